"""Rows → the columns of a model, less their means."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigreg.arrays import Floats, Mask
from bigreg.errors import quoted
from bigreg.formula.design import Cell, Design, Family, Level, Term
from bigreg.linear.problem import Problem
from bigreg.moments.rows import Rows
from bigreg.moments.values import Codes, combine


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
        self._part = {key: position for position, key in enumerate(layout.parts)}
        self._targets: dict[Cell, list[int]] = defaultdict(list)
        for target, column in enumerate(columns):
            self._targets[problem.columns[column].cell].append(target)
        self._families = list(dict.fromkeys(piece.family for term in terms for piece in term.pieces))
        self._seen = set(problem.moments._cells)

    def build(self, rows: Rows) -> Predictors:
        centred = np.empty((len(self._centre), rows.size))
        if any(family.factors for family in self._families):
            centred[:] = -self._centre[:, None]
        complete, unseen = np.ones(rows.size, np.bool_), None
        for family in self._families:
            values = rows.parts[self._part[family.part]] if family.part else None
            if values is not None and not (finite := np.isfinite(values)).all():
                complete &= finite
                values = np.where(finite, values, np.nan)
            if family.factors:
                unseen = self._fill_cells(centred, complete, family, rows, values) or unseen
            elif values is not None:
                for target in self._targets.get(Cell(family.part), ()):
                    np.subtract(values, self._centre[target], out=centred[target])
        if complete.all():
            return Predictors(centred, None, None)
        return Predictors(np.nan_to_num(centred, copy=False), complete, unseen)

    def _fill_cells(
        self, centred: Floats, complete: Mask, family: Family, rows: Rows, values: Floats | None
    ) -> str | None:
        factors = [rows.codes[key] for key in family.factors]
        index, combinations = combine([Codes(codes + 1, [None, *levels]) for codes, levels in factors])  # type: ignore[list-item]
        cells = [
            Cell(family.part, tuple(zip(family.factors, levels, strict=True))) for levels in combinations
        ]
        complete &= np.array([cell in self._seen for cell in cells])[index]
        targets = np.array([self._targets.get(cell, [-1])[0] for cell in cells])[index]
        coded = np.flatnonzero(targets >= 0)
        centred[targets[coded], coded] += 1.0 if values is None else values[coded]
        strangers = (
            c for c in cells if c not in self._seen and all(level is not None for _, level in c.levels)
        )
        return next((describe_levels(self._layout, cell.levels) for cell in strangers), None)


def describe_levels(design: Design, levels: Sequence[tuple[str, Level]]) -> str:
    return " with ".join(
        f"the level {quoted(level)} of {quoted(design.factors[key].name)}" for key, level in levels
    )
