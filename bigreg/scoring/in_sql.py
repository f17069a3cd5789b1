"""The residual variables as SQL expressions: the second back end of `formulas`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from bigreg.errors import ModelError, quoted
from bigreg.formula.design import ColumnKey, ColumnSet, Level, Variable, require_expressible
from bigreg.formula.levels import stored_forms
from bigreg.formula.nodes import Column, columns_of
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.formulas import (
    PER_COEFFICIENT,
    Output,
    constants,
    formulas,
    unit_errors,
)
from bigreg.numerics.arrays import Floats
from bigreg.sql.compiler import Compiler, Sql, Value, joined, present, sql, when
from bigreg.sql.dialects import Dialect

_FINITE = "CASE WHEN abs({0}) < 1e308 THEN {0} END"


class RowInSql:
    """What a row holds of a model's variables. Whatever is not finite is NULL."""

    def __init__(self, model: LeastSquaresFit, dialect: Dialect, held_out: bool) -> None:
        self._moments, self._held_out = model.problem.moments, held_out
        self._design, self._rules = self._moments.design, self._moments.rules
        self._response = model.problem.design.responses[0].key
        self.compiler = Compiler(dialect)
        self._columns: dict[str, Sql] = {}
        self._parts: dict[str, Sql] = {}

    def _as_stored(self, name: str) -> Sql:
        dialect = self.compiler.dialect
        return Sql(dialect.as_number(dialect.identifier(name), self._design.kinds.get(name) == "boolean"))

    def _column(self, name: str) -> Sql:
        return self._columns.setdefault(name, sql(_FINITE, self._as_stored(name)))

    def _is_missing(self, variable: Variable) -> Sql:
        """As against infinite or undefined."""
        names = columns_of(*variable.nodes)
        return joined("OR", [sql("(NULLIF({0}, 'NaN') IS NULL)", self._as_stored(name)) for name in names])

    def _number(self, variable: Variable) -> Sql:
        require_expressible([variable], "SQL")
        node = variable.nodes[0]
        value = self.compiler.literal(self.compiler.compile(node, self._column))
        return value if isinstance(node, Column) else sql(_FINITE, value)

    def part(self, key: str) -> Sql:
        if key not in self._parts:
            self._parts[key] = self._number(self._design.products[key])
            if self._rules.missing == "mean":
                mean = self.compiler.literal(
                    self._moments.substitutes[list(self._design.products).index(key)]
                )
                # A mean stands in for the response only where the fit made it do so.
                counted = self.counted if key == self._response else []
                filler = when([self._is_missing(self._design.products[key]), *counted], mean)
                self._parts[key] = sql("COALESCE({0}, {1})", self._parts[key], filler)
        return self._parts[key]

    def has(self, key: str, level: Level) -> Sql:
        categorical, dialect = self._design.categoricals[key], self.compiler.dialect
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
        return self.part(self._response)

    @property
    def g(self) -> Value:
        weight = self._rules.reg_weight
        return self.compiler.call("positive", self._number(weight)) if weight else 1.0

    @cached_property
    def counted(self) -> list[Sql]:
        """The conditions under which a row went into the moments."""
        if self._held_out:
            return [Sql("1 = 0")]
        conditions = [sql("({0} > 0)", self._number(weight)) for weight in self._rules.weights]
        if fit_on := self._rules.fit_on:
            if not fit_on.is_sql:
                raise ModelError(
                    f"SQL cannot tell the fitted rows by the Polars expression {quoted(fit_on.shown)}. "
                    "Give fit_on= as a SQL condition, or pass held_out=True."
                )
            conditions.append(Sql(f"({fit_on.text}\n)"))
        if self._rules.missing == "listwise":
            conditions += [present(self.part(key)) for key in self._design.products]
            conditions += [self._has_level(categorical) for categorical in self._design.categoricals.values()]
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


class ScoredInSql:
    def __init__(self, model: LeastSquaresFit, dialect: Dialect, held_out: bool) -> None:
        self._model, self._solution, self._held_out = model, model.solution, held_out
        self._row = RowInSql(model, dialect, held_out)
        self._compiler = self._row.compiler
        self._formulas = formulas(self._solution.robust is not None)
        self._values: dict[tuple[str, int | None], Value] = {
            (name, None): float(value) for name, value in constants(model).items()
        }
        self._column_keys = [model.problem.columns[j].column_key for j in self._solution.kept]
        self._column_sets = list(
            dict.fromkeys(piece.column_set for t in self._solution.terms for piece in t.pieces)
        )
        self._pieces: dict[ColumnKey, Sql] = {}

    def output(self, output: Output) -> Sql:
        aliased = output.coefficient is not None and output.coefficient < 0
        value = math.nan if aliased else self._value(output.variable, output.coefficient)
        return self._compiler.literal(value)

    def _value(self, name: str, coefficient: int | None = None) -> Value:
        key = name, coefficient if name in (*PER_COEFFICIENT, "pull", "unit_error") else None
        if key not in self._values:
            self._values[key] = self._by_formula(*key) if name in self._formulas else self._input(*key)
        return self._values[key]

    def _by_formula(self, name: str, coefficient: int | None) -> Value:
        nodes = self._formulas[name][-1:] if self._held_out else self._formulas[name]
        values = [self._compiler.compile(node, lambda leaf: self._value(leaf, coefficient)) for node in nodes]
        if len(values) == 1:
            return values[0]
        return sql("CASE WHEN {0} THEN {1} ELSE {2} END", self._fitted, *map(self._compiler.literal, values))

    @cached_property
    def _fitted(self) -> Sql:
        return joined("AND", [*self._row.counted, present(self._row.y)])

    def _input(self, name: str, coefficient: int | None) -> Value:
        solution = self._solution
        match name:
            case "y" | "g":
                return getattr(self._row, name)
            case "unit_error":
                return float(unit_errors(self._model)[coefficient])
            case "deviation":
                return self._combination(solution.slopes, 0.0, every=True)
            case "spread" if solution.restrictions:
                share = solution.intercept / solution.problem.stats.weight
                return self._blanked(self._compiler.call("-", self._squares(self._whitened), share))
            case "spread":
                return self._blanked(self._squares(self._whitened[solution.intercept :]))
            case "pull":
                pairs = zip(solution.uncentred(solution.root)[coefficient], self._whitened, strict=True)
                return self._blanked(self._sum([self._compiler.call("*", a, b) for a, b in pairs if a]))
            case "robust":
                return self._blanked(self._squares(self._through(solution.error_root)))
        raise KeyError(name)

    @cached_property
    def _whitened(self) -> list[Value]:
        return self._through(self._solution.root)

    def _through(self, root: Floats) -> list[Value]:
        first = int(self._solution.intercept)
        return [self._combination(column[first:], float(column[0]) if first else 0.0) for column in root.T]

    def _combination(self, weights: Floats, constant: float, every: bool = False) -> Value:
        """Of the centred predictors. With `every`, it is NULL if the row lacks one or has a new level."""
        weight_of: dict[ColumnKey, float] = {}
        for column_key, weight in zip(self._column_keys, weights.tolist(), strict=True):
            weight_of[column_key] = weight_of.get(column_key, 0.0) + weight
        centres = dict(zip(self._column_keys, self._solution.centre.tolist(), strict=True))
        constant -= math.fsum(
            weight * centres[column_key] for column_key, weight in weight_of.items() if column_key.levels
        )
        used = {column_key.column_set for column_key, weight in weight_of.items() if weight}
        terms = [self._term(f, weight_of, centres) for f in self._column_sets if every or f in used]
        return self._sum([*terms, constant] if constant else terms)

    def _term(
        self, column_set: ColumnSet, weights: Mapping[ColumnKey, float], centres: Mapping[ColumnKey, float]
    ) -> Value:
        literal = self._compiler.literal
        if not column_set.categoricals:
            column_key = ColumnKey(column_set.product)
            centred = joined("-", [self._row.part(column_set.product), literal(centres.get(column_key, 0.0))])
            return self._compiler.call(
                "*", weights.get(column_key, 0.0), self._pieces.setdefault(column_key, centred)
            )
        column_keys = [
            column_key
            for column_key in self._model.problem.moments.column_keys
            if column_key.column_set == column_set
        ]
        for column_key in column_keys:
            if column_key not in self._pieces:
                self._pieces[column_key] = joined("AND", [self._row.has(*pair) for pair in column_key.levels])
        branches = " ".join(
            f"WHEN {{{i}}} THEN {literal(weights.get(c, 0.0)).text}" for i, c in enumerate(column_keys)
        )
        chosen = sql(f"CASE {branches} END", *(self._pieces[column_key] for column_key in column_keys))
        return joined("*", [chosen, self._row.part(column_set.product)]) if column_set.product else chosen

    def _sum(self, values: Sequence[Value]) -> Value:
        return self._compiler.call("+", *values) if values else 0.0

    def _squares(self, values: Sequence[Value]) -> Value:
        return self._sum([self._compiler.call("*", value, value) for value in values])

    def _blanked(self, value: Value) -> Value:
        deviation = self._value("deviation")
        return (
            when([present(deviation)], self._compiler.literal(value)) if isinstance(deviation, Sql) else value
        )
