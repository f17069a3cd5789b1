"""Least angle regression and the LASSO (Efron, Hastie, Johnstone and Tibshirani 2004).

While the active columns A and their signs s stay the same, the coefficients at the penalty λ are
b − λ·d, with b their least-squares fit and d = (AᵀA)⁻¹s. Each knot is solved afresh from a QR factor,
so errors do not build up along the path.
"""

from __future__ import annotations

import math

import numpy as np

from bigreg.errors import ModelError, listed
from bigreg.models.least_squares.paths.standardised import Standardised, Trace
from bigreg.models.least_squares.solution import residual_rounding
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats

TIED = 1e-11
MOVES_PER_COLUMN = 50


def least_angle(data: Standardised, lasso: bool) -> Trace:
    """The path of least angle regression. With `lasso`, a column leaves when its coefficient reaches 0."""
    active = _Active(data)
    knots: list[Floats] = []
    penalties: list[float] = []
    penalty = math.inf
    for _ in range(MOVES_PER_COLUMN * (len(data.columns) + 1)):
        fit, direction, events = active.segment(lasso)
        column, at = active.next_event(events, penalty)
        if at < penalty * (1 - TIED):
            penalty = at
            knots.append(fit - penalty * direction)
            penalties.append(penalty)
        if column is None:
            return _trace(data, np.array(knots), np.array(penalties))
        knots[-1][column] = 0
        active.move(column)
    raise ModelError("the path does not end, as the predictors are too nearly collinear. Use br.ridge.")


def _trace(data: Standardised, knots: Floats, penalties: Floats) -> Trace:
    problem, warnings = data.problem, []
    if aliased := sorted(set(data.columns) - set(data.independent)):
        warnings.append(
            f"{listed(problem.names[j] for j in aliased)} can be made of earlier terms, so other "
            "coefficients may fit as well as those of the path."
        )
    df = np.count_nonzero(knots, axis=1).astype(np.float64)
    # Per unit of weight, on predictors of unit variance, a penalty means the same in every fold.
    penalty = penalties / math.sqrt(problem.stats.weight)
    return Trace(data.slopes(knots), df, penalty, warnings=tuple(warnings))


class _Active:
    """The predictors and the response, rotated so that the active columns are a triangle."""

    def __init__(self, data: Standardised) -> None:
        self._data = data
        self._rotated = np.column_stack([data.x, data.y])
        self._sizes = data.problem.sizes[data.columns] / data.norms
        self._columns: list[int] = []
        self._signs = np.zeros(len(data.columns))

    def _solved(self, right: Floats, transposed: bool = False) -> Floats:
        from scipy.linalg import solve_triangular

        upper = self._rotated[: len(self._columns), self._columns]
        return solve_triangular(upper, right, trans=int(transposed), check_finite=False)

    def segment(self, lasso: bool) -> tuple[Floats, Floats, Floats]:
        """b, d, and for each column the penalty at which it would enter or leave; 0 for never."""
        data, columns, rank = self._data, self._columns, len(self._columns)
        inside, outside = self._rotated[:rank], self._rotated[rank:]
        fit, direction, events = np.zeros((3, len(self._signs)))
        bisector = self._solved(self._signs[columns], transposed=True)
        fit[columns], direction[columns] = self._solved(np.column_stack([inside[:, -1], bisector])).T
        if rank < len(data.independent):
            # A column's product with the residual is left + λ·drift, and it enters when that is ±λ.
            left, drift = outside[:, -1] @ outside[:, :-1], bisector @ inside[:, :-1]
            rounding = residual_rounding(data.problem, fit / data.norms, data.columns)
            useful = np.abs(left) > rounding * np.linalg.norm(outside[:, :-1], axis=0)
            useful[columns] = False
            self._signs[useful] = np.sign(left[useful])
            room = np.maximum(1 - self._signs * drift, np.finfo(np.float64).eps)
            events[useful] = np.abs(left[useful]) / room[useful]
        negligible = np.abs(fit) <= residual_rounding(data.problem, fit / data.norms, data.columns)
        fit[negligible] = 0
        if lasso:
            crossing = self._signs * fit < 0
            pull = np.maximum(-self._signs * direction, np.finfo(np.float64).eps)
            events[crossing] = np.abs(fit[crossing]) / pull[crossing]
        return fit, direction, events

    def next_event(self, events: Floats, penalty: float) -> tuple[int | None, float]:
        """Of tied events the first column's is taken, an order in which they cannot cycle."""
        events = np.minimum(events, penalty)
        while (at := float(events.max(initial=0))) > 0:
            column = int(np.argmax(events >= at * (1 - TIED)))
            if column in self._columns or not self._is_aliased(column):
                return column, at
            events[column] = 0
        return None, 0.0

    def _is_aliased(self, column: int) -> bool:
        inside, outside = np.split(self._rotated[:, column], [len(self._columns)])
        size = self._sizes[column] + np.abs(self._solved(inside)) @ self._sizes[self._columns]
        return bool(np.linalg.norm(outside) <= ROUNDING * size)

    def move(self, column: int) -> None:
        """Enter the column, or remove it if it is active."""
        columns = self._columns
        if column not in columns:
            _reflect(self._rotated[len(columns) :], column)
            columns.append(column)
            return
        start = columns.index(column)
        del columns[start]
        for row in range(start, len(columns)):
            _reflect(self._rotated[row : row + 2], columns[row])


def _reflect(rows: Floats, column: int) -> None:
    """Householder's reflection, in place, that leaves the column only its first element."""
    normal = rows[:, column].copy()
    normal[0] += math.copysign(float(np.linalg.norm(normal)), normal[0])
    rows -= np.outer(normal * (2 / (normal @ normal)), normal @ rows)
    rows[1:, column] = 0
