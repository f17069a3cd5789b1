"""What some columns of a model add to others, for one response or several."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.formula.design import Term
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import screen
from bigreg.numerics.aliasing import Reduced
from bigreg.numerics.arrays import Floats


class Gain(NamedTuple):
    """An extra sum of squares and the error beside it. Each is FᵀF, with a column of F for each response."""

    explained: Floats
    """What some terms add. It has a row for each degree of freedom."""

    residual: Floats
    """What is left once they have joined."""


class Layers:
    """Columns of a problem, fitted one after another in the order given."""

    def __init__(self, problem: Problem, columns: Sequence[int]) -> None:
        self.problem, self._columns = problem, columns

    @cached_property
    def reduced(self) -> Reduced:
        """The QR factors of the columns that are not aliased, with the responses carried along."""
        return screen(self.problem, self._columns, range(self.problem.y, len(self.problem.names)))

    def in_order(self, columns: Sequence[int]) -> Gain:
        """What a run of the columns adds to those before it."""
        kept, fitted = self.reduced.kept, self.reduced.fitted
        later = self._columns[self._columns.index(columns[-1]) + 1 :] if columns else self._columns
        residual = np.vstack([fitted[np.isin(kept, later)], self.reduced.residual])
        return Gain(fitted[np.isin(kept, columns)], residual)

    def last(self, columns: Sequence[int]) -> Gain:
        """What some of the columns add to all the others."""
        reduced = self.reduced
        if len(reduced.kept) == len(self._columns):
            directions = np.linalg.qr(reduced.inverse[np.isin(reduced.kept, columns)].T)[0]
            return Gain(directions.T @ reduced.fitted, reduced.residual)
        tested = set(columns)
        return Layers(self.problem, [*(j for j in self._columns if j not in tested), *columns]).in_order(
            columns
        )


def gain_of(problem: Problem, terms: Sequence[Term], after: Sequence[Term]) -> Gain:
    """What the terms add to the model of those `after`, both models being coded for their own terms."""
    recoded = problem.with_columns(problem.coding.columns([*after, *terms]))
    return Layers(recoded, range(recoded.y)).in_order(recoded.columns_of(terms))
