"""Rows → the columns of a model, less their means."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigreg.design.values import Codes, combine
from bigreg.errors import quoted
from bigreg.formula.design import ColumnKey, ColumnSet, Design, Level, Term
from bigreg.models.least_squares.problem import Problem
from bigreg.numerics.arrays import Floats, Mask
from bigreg.passes.rows import Rows


class Predictors(NamedTuple):
    centred: Floats
    """A row for each column, with 0 in place of what is missing."""

    complete: Mask | None
    """Which rows have every predictor; None for all."""

    unseen: str | None
    """The first level, or combination of levels, that no fitted row had. Its rows are not complete."""


class PredictorBuilder:
    def __init__(
        self, problem: Problem, terms: Sequence[Term], columns: Sequence[int], layout: Design
    ) -> None:
        """`layout` is the design that the rows are read with."""
        self._layout = layout
        self._centre = problem.centre[list(columns)]
        self._part = {key: position for position, key in enumerate(layout.products)}
        self._targets: dict[ColumnKey, list[int]] = defaultdict(list)
        for target, column in enumerate(columns):
            self._targets[problem.columns[column].column_key].append(target)
        self._column_sets = list(dict.fromkeys(piece.column_set for term in terms for piece in term.pieces))
        self._seen = set(problem.moments.column_keys)

    def build(self, rows: Rows) -> Predictors:
        centred = np.empty((len(self._centre), rows.size))
        if any(column_set.categoricals for column_set in self._column_sets):
            centred[:] = -self._centre[:, None]
        complete, unseen = np.ones(rows.size, np.bool_), None
        for column_set in self._column_sets:
            values = rows.products[self._part[column_set.product]] if column_set.product else None
            if values is not None and not (finite := np.isfinite(values)).all():
                complete &= finite
                values = np.where(finite, values, np.nan)
            if column_set.categoricals:
                unseen = self._fill_cells(centred, complete, column_set, rows, values) or unseen
            elif values is not None:
                for target in self._targets.get(ColumnKey(column_set.product), ()):
                    np.subtract(values, self._centre[target], out=centred[target])
        if complete.all():
            return Predictors(centred, None, None)
        return Predictors(np.nan_to_num(centred, copy=False), complete, unseen)

    def _fill_cells(
        self, centred: Floats, complete: Mask, column_set: ColumnSet, rows: Rows, values: Floats | None
    ) -> str | None:
        factors = [rows.codes[key] for key in column_set.categoricals]
        index, combinations = combine([Codes(codes + 1, [None, *levels]) for codes, levels in factors])  # type: ignore[list-item]
        column_keys = [
            ColumnKey(column_set.product, tuple(zip(column_set.categoricals, levels, strict=True)))
            for levels in combinations
        ]
        complete &= np.array([column_key in self._seen for column_key in column_keys])[index]
        targets = np.array([self._targets.get(column_key, [-1])[0] for column_key in column_keys])[index]
        coded = np.flatnonzero(targets >= 0)
        centred[targets[coded], coded] += 1.0 if values is None else values[coded]
        strangers = (
            c for c in column_keys if c not in self._seen and all(level is not None for _, level in c.levels)
        )
        return next((describe_levels(self._layout, column_key.levels) for column_key in strangers), None)


def describe_levels(design: Design, levels: Sequence[tuple[str, Level]]) -> str:
    return " with ".join(
        f"the level {quoted(level)} of {quoted(design.categoricals[key].name)}" for key, level in levels
    )
