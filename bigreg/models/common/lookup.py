"""Scores a row by looking its level up in a table of effects, in NumPy and in SQL."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bigreg.design.rows import Rows
from bigreg.errors import DataError, ModelError, quoted
from bigreg.formula.design import Design
from bigreg.formula.nodes import Column
from bigreg.models.common.result import F, ModelResult
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.numbering import Numbering, factor_values
from bigreg.scoring.predictor import Computed, Variables
from bigreg.sql.compiler import Sql, joined, sql
from bigreg.sql.dialects import TableName, dialect_named

if TYPE_CHECKING:
    from bigreg.scoring.in_sql import VariablesInSql
    from bigreg.scoring.variables import RowVariables

CASE_LEVELS = 500
"""Up to this many levels of a factor are written into the SQL."""


@dataclass(frozen=True, eq=False)
class Factor:
    """The fitted levels of a key of the design, or of an interaction of several. It can be saved."""

    name: str
    keys: tuple[str, ...]
    """The names of its variables among the design's keys."""

    levels: pl.DataFrame
    """As `Numbering.levels` gives them."""

    def __len__(self) -> int:
        return self.levels.height

    @functools.cached_property
    def numbering(self) -> Numbering:
        return Numbering(self.levels)

    def labels(self) -> pl.Series:
        """Each level as text, with ":" between the parts of an interaction."""
        parts = (pl.lit(_whole(column).cast(pl.String)) for column in self.levels)
        return pl.select(level=pl.concat_str(parts, separator=":")).to_series()

    def text_columns(self, design: Design) -> list[str]:
        """The columns that new rows must give as text, for `Predictor.text_columns`."""
        nodes = (
            design.keys[k].nodes[0]
            for k, c in zip(self.keys, self.levels, strict=True)
            if c.dtype == pl.String
        )
        return [n.name for n in nodes if isinstance(n, Column) and design.kinds.get(n.name) != "time"]

    def find(self, rows: Rows) -> Indices:
        """The position of each row's level; -1 if that is missing or was not fitted."""
        columns = factor_values(rows, self.keys)
        for given, fitted in zip(columns, self.levels.dtypes, strict=True):
            if given.null_count() < len(given) and (given.dtype == pl.String) != (fitted == pl.String):
                kind = "text" if fitted == pl.String else "numbers"
                raise DataError(
                    f"{quoted(self.name)} is {given.dtype} here, but its fitted levels are {kind}."
                )
        return self.numbering.find(columns)

    def find_fitted(self, rows: Rows) -> Indices:
        """The same in a later pass over the fitted rows, each of which must have a level."""
        if (positions := self.find(rows)).min() < 0:
            raise DataError(
                "the source gave other levels than in the first pass. Fit again, with cache=True."
            )
        return positions

    def choice(self, values: Sequence[Sql], variables: VariablesInSql) -> Sql:
        """SQL that picks the value of each row's level, or else NULL."""
        tests = [
            joined("AND", [variables.row.has_key(*pair) for pair in zip(self.keys, level, strict=True)])
            for level in pl.DataFrame([_whole(column) for column in self.levels]).iter_rows()
        ]
        branches = " ".join(f"WHEN {{{i}}} THEN {{{len(tests) + i}}}" for i in range(len(tests)))
        return sql(f"CASE {branches} END", *tests, *values)

    def lookup(self, effects: Floats, where: Mapping[str, str], unseen: float = math.nan) -> Computed:
        """The form that gives the effect of each row's level, or else `unseen`.

        In the model's public table, the rows that have the values `where` hold the same effects, in the
        columns `level` and `estimate`.
        """
        found = _Lookup(self, np.append(effects, unseen), where)
        return Computed(found.values, found.sql)


def _whole(column: pl.Series) -> pl.Series:
    """Floats as integers if they are all whole, so that 2.0 is shown as 2."""
    if column.dtype.is_float() and ((column == column.round()) & (column.abs() < 2.0**62)).all():
        return column.cast(pl.Int64)
    return column


@dataclass(frozen=True, eq=False)
class _Lookup:
    factor: Factor
    effects: Floats
    """The last is for a level that was not fitted."""

    where: Mapping[str, str]

    def values(self, variables: RowVariables) -> Floats:
        return self.effects.take(self.factor.find(variables.rows))

    def sql(self, variables: VariablesInSql) -> Sql:
        found = self._written(variables) if len(self.factor) <= CASE_LEVELS else self._joined(variables)
        unseen = variables.row.compiler.literal(self.effects[-1])
        return found if np.isnan(self.effects[-1]) else sql("COALESCE({0}, {1})", found, unseen)

    def _written(self, variables: VariablesInSql) -> Sql:
        effects = map(variables.row.compiler.literal, self.effects[:-1].tolist())
        return self.factor.choice(list(effects), variables)

    def _joined(self, variables: VariablesInSql) -> Sql:
        factor, dialect = self.factor, variables.row.compiler.dialect
        if variables.effects is None:
            raise ModelError(
                f"{quoted(factor.name)} has {len(factor):,} levels, and to_sql writes out at most "
                f"{CASE_LEVELS}. Store the fit's table of effects in the database, and name it in effects=."
            )
        columns: Sequence[pl.Series] = [_whole(column) for column in factor.levels]
        parts = [variables.row.key_as_text(*pair) for pair in zip(factor.keys, columns, strict=True)]
        if None in parts or (parts[1:] and factor.labels().is_duplicated().any()):
            raise ModelError(
                f"SQL cannot match the levels of {quoted(factor.name)} by their text. "
                "Group by whole numbers, dates, or text without colons."
            )
        chosen = " AND ".join(f"{dialect.identifier(c)} = {dialect.text(v)}" for c, v in self.where.items())
        # Renamed, as the scored table may have a column called `level` too.
        table = Sql(
            "(SELECT level AS _bigreg_level, estimate AS _bigreg_effect "
            f"FROM {dialect.table(variables.effects)} WHERE {chosen}) AS _bigreg_effects"
        )
        label = joined("|| ':' ||", [part for part in parts if part])
        return sql("(SELECT _bigreg_effect FROM {0} WHERE _bigreg_level = {1})", table, label)


class WithLevels(ModelResult[F]):
    """A model that has an effect for each level of a factor, and a public table of them."""

    def to_sql(
        self,
        table: TableName = "data",
        *,
        variables: Variables = ("pred",),
        dialect: str = "duckdb",
        held_out: bool = False,
        effects: TableName | None = None,
    ) -> str:
        """A SELECT that scores a table inside its database: the table's columns plus the `variables`.

        Args:
            table: The table's name, which may start with a schema, as in "shop.sales".
            variables: The variables to add.
            dialect: "duckdb", "postgresql" or "sqlite".
            held_out: Whether the table's rows are new, and not those that were fitted.
            effects: The table in which you stored the fit's table of effects. A factor of more than 500
                levels is looked up there. In PostgreSQL and SQLite, give it an index on `level`.
        """
        from bigreg.scoring.select import scoring_select

        outputs = self._model.predictor.outputs(variables)
        return scoring_select(self._model, outputs, table, dialect_named(dialect), held_out, effects)
