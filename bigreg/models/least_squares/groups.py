"""A least-squares fit for each group."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from bigreg.design.columns import code, label_of, observed_levels
from bigreg.errors import BigregError, DataError, ModelError, listed, quoted
from bigreg.formula.design import INTERCEPT, ColumnKey, Design, Level
from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.methods import Method
from bigreg.models.least_squares.stacked import StackedTables, solve_stack
from bigreg.moments.groups import GroupMoments
from bigreg.numerics.arrays import table
from bigreg.passes.groups import Key

GROUP = "group"
"""The column of the tables that holds each group's position among the keys."""


class GroupModels(Mapping[Key, LeastSquaresFit | None]):
    """From each key to its model, or to None if it cannot be fitted.

    The tables of ordinary groups come from one stacked solution, and their models are made on first use.
    """

    def __init__(
        self, moments: GroupMoments, design: Design, blocks: Sequence[Method] | None, confidence: float
    ) -> None:
        self._moments, self._design, self._blocks, self._confidence = moments, design, blocks, confidence
        self._positions = {key: position for position, key in enumerate(moments)}
        self._terms: list[str] = []
        self._stacked: list[Key] = []
        self._stack = self._solve_stack() if blocks is None and design.terms else None
        stacked = set(self._stacked)
        self._singles = {key: self._solve(key) for key in moments if key not in stacked}
        self._known = dict(self._singles)
        errors = [outcome for outcome in self._singles.values() if isinstance(outcome, BigregError)]
        if len(errors) == len(moments):
            nothing = DataError("0 rows were read.")
            error = max(errors, key=lambda e: isinstance(e, ModelError), default=nothing)
            raise type(error)(f"no group can be fitted: {error}")

    def __getitem__(self, key: Key) -> LeastSquaresFit | None:
        if key not in self._known:
            self._known[key] = self._solve(key)
        return outcome if isinstance(outcome := self._known[key], LeastSquaresFit) else None

    def __iter__(self) -> Iterator[Key]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def _solve(self, key: Key) -> LeastSquaresFit | BigregError:
        moments = self._moments[key]
        try:
            if moments.counts.used == 1:
                raise DataError("one row is too few.")
            return LeastSquaresFit.of(Problem.of(moments, self._design), self._blocks, self._confidence)
        except BigregError as error:
            return error

    def _solve_stack(self) -> StackedTables | None:
        keys, sums = self._moments.stack()
        if not keys:
            return None
        design, held = self._design, self._moments.column_keys
        columns = code(design, held)
        wanted = [*(column.column_key for column in columns), ColumnKey(design.responses[0].key)]
        stack = solve_stack(sums, [held.index(key) for key in wanted], design.intercept, self._confidence)
        self._terms = [INTERCEPT] * design.intercept + [column.name for column in columns]
        self._stacked = [key for key, ordinary in zip(keys, stack.ordinary, strict=True) if ordinary]
        return stack if self._stacked else None

    def coefficients(self) -> pl.DataFrame:
        """Each group's coefficients, after `GROUP`. One that cannot be fitted has nulls."""
        solutions = {key: model.solution for key in self._singles if (model := self[key])}
        names = {key: solution.names_of(solution.columns) for key, solution in solutions.items()}
        every = list(dict.fromkeys([*self._terms, *(name for own in names.values() for name in own)]))
        figures = {key: tables.coefficient_figures(own, self._confidence) for key, own in solutions.items()}
        parts = [figures.get(key, {}) for key in self._singles]
        if self._stack:
            parts.append({name: own.ravel() for name, own in self._stack.coefficients.items()})
        blank = np.full(len(every), np.nan)
        columns = {
            name: np.concatenate([own.get(name, blank) for own in parts]) for name in max(parts, key=len)
        }
        terms = [names.get(key, every) for key in self._singles] + [self._terms] * len(self._stacked)
        body = table({"term": [name for own in terms for name in own]}, **columns)
        return self._in_order(body, [len(own) for own in terms])

    def stats(self) -> pl.DataFrame:
        """A row of `Stats` for each group, after `GROUP`."""
        rows = [vars(tables.stats(model.solution)) if (model := self[key]) else {} for key in self._singles]
        parts = [pl.DataFrame(rows, tables.STATS_SCHEMA)]
        counts = [self._moments.counts(key) for key in [*self._singles, *self._stacked]]
        if self._stack:
            stats, logs = self._stack.stats, np.array([own.log_weight for own in counts[len(rows) :]])
            frame = table(**stats, log_likelihood=tables.log_likelihood(stats["sse"], stats["n"], logs))
            parts.append(frame.with_columns(pl.col("df_model").cast(pl.Int64)))
        body = pl.concat(parts, how="diagonal").with_columns(
            rows_read=pl.Series([own.read for own in counts]),
            rows_used=pl.Series([own.used for own in counts]),
        )
        return self._in_order(body, [1] * len(counts))

    def _in_order(self, body: pl.DataFrame, heights: Sequence[int]) -> pl.DataFrame:
        """`body` has so many rows for each group that was solved singly, then for each in the stack."""
        positions = np.repeat([self._positions[key] for key in [*self._singles, *self._stacked]], heights)
        return body.insert_column(0, pl.Series(GROUP, positions)).sort(GROUP, maintain_order=True)

    @cached_property
    def warnings(self) -> list[str]:
        """What befell single groups."""
        fitted = (model for key in self._singles if (model := self[key]))
        columns = (column for model in fitted for column in model.moments.column_keys)
        levels = observed_levels(self._design, columns)
        return [
            f"Group {listed(key)}: {message}"
            for key, outcome in self._singles.items()
            for message in (
                [*outcome.warnings, *_other_references(outcome, levels)]
                if isinstance(outcome, LeastSquaresFit)
                else [f"Not fitted, as {outcome}"]
            )
        ]


def _other_references(model: LeastSquaresFit, levels: Mapping[str, Sequence[Level]]) -> Iterator[str]:
    """A coefficient of one name means something else in a group that lacks the common reference level."""
    design = model.moments.design
    for key, own in observed_levels(design, model.moments.column_keys).items() if levels else ():
        if len(own) > 1 and own[0] != levels[key][0]:
            common, used = (quoted(label_of(level, design.levels[key])) for level in (levels[key][0], own[0]))
            yield (
                f"It lacks the reference level {common} of {quoted(design.categoricals[key].name)}, so its "
                f"coefficients compare with {used}, unlike other groups'. "
                "Choose one that all have with C(..., ref=)."
            )
