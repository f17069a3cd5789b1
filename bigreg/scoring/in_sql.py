"""A model's per-row variables as SQL expressions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import polars as pl

from bigreg.design.coding import Coding
from bigreg.errors import ModelError, quoted
from bigreg.formula.design import ColumnKey, ColumnSet, Level, Variable, require_expressible
from bigreg.formula.levels import stored_forms
from bigreg.formula.nodes import Column, Reading, columns_of, inputs_of
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Computed, Linear, Output
from bigreg.scoring.rescan import Scorable
from bigreg.sql.compiler import Compiler, Sql, Value, joined, present, sql, when
from bigreg.sql.dialects import Dialect, TableName

_FINITE = "CASE WHEN abs({0}) < 1e308 THEN {0} END"


class RowInSql:
    """What a row holds of a model's variables. Whatever is not finite is NULL."""

    def __init__(self, model: Scorable, dialect: Dialect, held_out: bool) -> None:
        self._moments, self._held_out = model.moments, held_out
        self._design, self._rules = self._moments.design, self._moments.rules
        self._response = model.predictor.coding.design.responses[0].key
        self._outcomes = model.predictor.coding.outcomes
        self.compiler = Compiler(dialect)
        self._columns: dict[str, Sql] = {}
        self._products: dict[str, Sql] = {}

    def _as_stored(self, name: str) -> Sql:
        dialect = self.compiler.dialect
        return Sql(dialect.as_number(dialect.identifier(name), self._design.kinds.get(name) == "boolean"))

    def _column(self, name: str) -> Sql:
        return self._columns.setdefault(name, sql(_FINITE, self._as_stored(name)))

    def _is_missing(self, variable: Variable) -> Sql:
        """As against infinite or undefined."""
        inputs = [
            self.compiler.reading(one) if isinstance(one, Reading) else self._as_stored(*columns_of(one))
            for one in inputs_of(*variable.nodes)
        ]
        return joined("OR", [sql("(NULLIF({0}, 'NaN') IS NULL)", value) for value in inputs])

    def _number(self, variable: Variable) -> Sql:
        require_expressible([variable], "SQL")
        node = variable.nodes[0]
        value = self.compiler.literal(self.compiler.compile(node, self._column))
        return value if isinstance(node, Column) else sql(_FINITE, value)

    def product(self, key: str) -> Sql:
        """The product of numeric variables that has this key, after any mean substitution."""
        if key not in self._products:
            self._products[key] = self._number(self._design.products[key])
            if self._rules.missing == "mean":
                mean = self.compiler.literal(
                    self._moments.substitutes[list(self._design.products).index(key)]
                )
                # A mean stands in for the response only where the fit made it do so.
                counted = self.counted if key == self._response else []
                filler = when([self._is_missing(self._design.products[key]), *counted], mean)
                self._products[key] = sql("COALESCE({0}, {1})", self._products[key], filler)
        return self._products[key]

    def has(self, key: str, level: Level) -> Sql:
        return self._has(self._design.categoricals[key], level)

    def has_key(self, name: str, level: Level) -> Sql:
        """The condition that one of the design's keys has this value."""
        return self._has(self._design.keys[name], level)

    def key_as_text(self, name: str, levels: pl.Series) -> Sql | None:
        """One of the design's keys as Polars would write these levels; None if databases differ in that."""
        key = self._design.keys[name]
        require_expressible([key], "SQL")
        node, dialect = key.nodes[0], self.compiler.dialect
        value = Sql(dialect.identifier(node.name)) if isinstance(node, Column) else self._number(key)
        if levels.dtype == pl.Boolean:
            return sql("CASE WHEN {0} THEN 'true' WHEN NOT {0} THEN 'false' END", value)
        if levels.dtype == pl.Int64:
            whole = "CASE WHEN {0} = CAST({0} AS bigint) THEN CAST(CAST({0} AS bigint) AS text) END"
            return when([sql(f"(abs({{0}}) <= {2**63 - 1})", value)], sql(whole, value))
        is_time = isinstance(node, Column) and self._design.kinds.get(node.name) == "time"
        if levels.dtype.is_float() or (is_time and levels.str.contains(":").any()):
            return None
        return sql("CAST({0} AS text)", value)

    def _has(self, categorical: Variable, level: Level) -> Sql:
        dialect = self.compiler.dialect
        require_expressible([categorical], "SQL")
        node = categorical.nodes[0]
        if not isinstance(node, Column) or isinstance(level, float):
            forms = ", ".join(map(dialect.number, stored_forms(float(level))))
            return sql(f"{{0}} IN ({forms})", self._number(categorical))
        column = dialect.identifier(node.name)
        if not isinstance(level, str):
            return Sql(f"{column} = {str(level).upper()}")
        is_time = self._design.kinds.get(node.name) == "time"
        return Sql(f"{column if is_time else dialect.as_text(column)} = {dialect.text(level)}")

    @property
    def y(self) -> Sql:
        """The response, or its position among the levels if it is a categorical."""
        if not self._outcomes:
            return self.product(self._response)
        branches = " ".join(f"WHEN {{{i}}} THEN {i}" for i in range(len(self._outcomes)))
        return sql(f"CASE {branches} END", *(self.has(self._response, level) for level in self._outcomes))

    @property
    def g(self) -> Value:
        """The regression weight, which is 1 if the model has none."""
        weight = self._rules.reg_weight
        return self.compiler.call("positive", self._number(weight)) if weight else 1.0

    @cached_property
    def counted(self) -> list[Sql]:
        """The conditions under which a row went into the moments."""
        if self._held_out:
            return [Sql("1 = 0")]
        conditions = [sql("({0} > 0)", self._number(weight)) for weight in self._rules.weights]
        if trials := self._design.roles.get("trials"):
            conditions.append(sql("({0} <> 0)", self.product(trials.key)))
        if fit_on := self._rules.fit_on:
            if not fit_on.is_sql:
                raise ModelError(
                    f"SQL cannot tell the fitted rows by the Polars expression {quoted(fit_on.shown)}. "
                    "Give fit_on= as a SQL condition, or pass held_out=True."
                )
            conditions.append(Sql(f"({fit_on.text}\n)"))
        if self._rules.missing == "listwise":
            conditions += [present(self.product(key)) for key in self._design.products]
            conditions += [self._has_level(categorical) for categorical in self._design.categoricals.values()]
            keyed = columns_of(*(key.nodes[0] for key in self._design.keys.values()))
            conditions += [present(Sql(self.compiler.dialect.identifier(name))) for name in keyed]
        return conditions

    def _has_level(self, categorical: Variable) -> Sql:
        require_expressible([categorical], "SQL")
        levels = (
            level
            for column_key in self._moments.column_keys
            for key, level in column_key.levels
            if key == categorical.key
        )
        if isinstance(next(levels), str | bool):
            return present(Sql(self.compiler.dialect.identifier(columns_of(*categorical.nodes)[0])))
        return present(self._number(categorical))


class VariablesInSql:
    """The counterpart of `RowVariables`: each variable as an expression on a table's row."""

    def __init__(
        self, model: Scorable, dialect: Dialect, held_out: bool, effects: TableName | None = None
    ) -> None:
        self._predictor, self._held_out = model.predictor, held_out
        self.effects = effects
        """The user's table of effects, in which a factor of many levels is looked up."""

        self.row = RowInSql(model, dialect, held_out)
        self._compiler = self.row.compiler
        self._form = cache(self._predictor.form)
        self._values: dict[tuple[str, int | None], Value] = {}
        self._pieces: dict[ColumnKey, Sql] = {}

    def output(self, output: Output) -> Sql:
        """The SQL of one column of `augment`."""
        aliased = output.coefficient is not None and output.coefficient < 0
        value = math.nan if aliased else self.value(output.variable, output.coefficient)
        if not output.labels:
            return self._compiler.literal(value)
        labels = [Sql(self._compiler.dialect.text(label)) for label in output.labels]
        branches = " ".join(f"WHEN {i} THEN {{{i + 1}}}" for i in range(len(labels)))
        return sql(f"CASE {{0}} {branches} END", self._compiler.literal(value), *labels)

    def value(self, name: str, coefficient: int | None = None) -> Value:
        """The SQL of a variable, or its value if that is the same on every row."""
        key = name, coefficient if name in self._predictor.per_coefficient else None
        if key not in self._values:
            self._values[key] = (
                self._by_formula(*key) if name in self._predictor.formulas else self._input(*key)
            )
        return self._values[key]

    def _by_formula(self, name: str, coefficient: int | None) -> Value:
        nodes = self._predictor.trees(name)[-1 if self._held_out else 0 :]
        values = [self._compiler.compile(node, lambda leaf: self.value(leaf, coefficient)) for node in nodes]
        if len(values) == 1:
            return values[0]
        return sql("CASE WHEN {0} THEN {1} ELSE {2} END", self._fitted, *map(self._compiler.literal, values))

    @cached_property
    def _fitted(self) -> Sql:
        return joined("AND", [*self.row.counted, present(self.row.y)])

    def _input(self, name: str, coefficient: int | None) -> Value:
        predictor, coding = self._predictor, self._predictor.coding
        if name in ("y", "g"):
            return getattr(self.row, name)
        if name in predictor.constants:
            return float(predictor.constants[name])
        if role := coding.design.roles.get(name):
            return self.row.product(role.key)
        form = self._form(name)
        if isinstance(form, Computed):
            if form.sql is None:
                raise ModelError(f"SQL cannot compute {quoted(name)}. Use augment or write.")
            return self._blanked(form.sql(self))
        if not isinstance(form, Linear):
            values = [self._combination(coding, column) for column in form.root.T]
            return self._blanked(self._sum([self._compiler.call("*", value, value) for value in values]))
        weights = form.weights if coefficient is None else form.weights[:, coefficient]
        if np.isnan(weights).any():
            return math.nan
        if name != "deviation":
            return self._blanked(self._combination(coding, weights))
        deviation = self._combination(coding, weights, every=True)
        if not coding.aliases:
            return deviation
        gap = self._compiler.literal(self._combination(*coding.aliases))
        return when([sql("(abs({0}) <= 1)", gap)], self._compiler.literal(deviation))

    def _combination(self, coding: Coding, weights: Floats, every: bool = False) -> Value:
        """x·b. With `every`, it is NULL if the row lacks any predictor or has a new level."""
        first = int(coding.design.intercept)
        weight_of: dict[ColumnKey, float] = defaultdict(float)
        for column, weight in zip(coding.columns, weights[first:].tolist(), strict=True):
            weight_of[column] += weight
        centres = dict(zip(coding.columns, coding.centre.tolist(), strict=True))
        offsets = (-weight * centres[column] for column, weight in weight_of.items() if column.levels)
        constant = math.fsum([*weights[:first], *offsets])
        used = {column.column_set for column, weight in weight_of.items() if weight}
        terms = [self._term(one, weight_of, centres) for one in coding.column_sets if every or one in used]
        return self._sum([*terms, constant] if constant else terms)

    def _term(
        self, column_set: ColumnSet, weights: Mapping[ColumnKey, float], centres: Mapping[ColumnKey, float]
    ) -> Value:
        literal, key = self._compiler.literal, column_set.product
        if not column_set.categoricals:
            column = ColumnKey(key)
            centred = joined("-", [self.row.product(key), literal(centres.get(column, 0.0))])
            # A column without an estimate has no centre, so its piece cannot be shared.
            piece = self._pieces.setdefault(column, centred) if column in centres else centred
            return self._compiler.call("*", weights.get(column, 0.0), piece)
        columns = [column for column in self._predictor.coding.seen if column.column_set == column_set]
        for column in columns:
            if column not in self._pieces:
                self._pieces[column] = joined("AND", [self.row.has(*pair) for pair in column.levels])
        branches = " ".join(
            f"WHEN {{{i}}} THEN {literal(weights.get(c, 0.0)).text}" for i, c in enumerate(columns)
        )
        chosen = sql(f"CASE {branches} END", *(self._pieces[column] for column in columns))
        return joined("*", [chosen, self.row.product(key)]) if key else chosen

    def _sum(self, values: Sequence[Value]) -> Value:
        return self._compiler.call("+", *values) if values else 0.0

    def _blanked(self, value: Value) -> Value:
        deviation = self.value("deviation")
        return (
            when([present(deviation)], self._compiler.literal(value)) if isinstance(deviation, Sql) else value
        )
