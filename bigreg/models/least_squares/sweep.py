"""The sweep operator on the correlation matrix, a unit at a time.

This is its symmetric form. With I the columns in the model and O the rest (the response among them),
the matrix holds −r_II⁻¹, the coefficients of O on I, and the residual correlations of O.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import EXACT, is_constant, screen
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import triangular

REFRESH_BELOW = 1e-6
"""Sweeping finds 1 − R² by subtraction. Below this it is taken from the factor, which keeps its digits."""


def sweep(matrix: Floats, columns: Sequence[int], entering: bool) -> None:
    block = (
        np.linalg.inv(matrix[np.ix_(columns, columns)])
        if len(columns) > 1
        else 1 / matrix[columns][:, columns]
    )
    scaled = matrix[:, columns] @ block
    matrix -= scaled @ matrix[columns] if len(columns) > 1 else scaled * matrix[columns]
    matrix[:, columns] = scaled if entering else -scaled
    matrix[columns] = matrix[:, columns].T
    matrix[np.ix_(columns, columns)] = -block


class Sweep:
    def __init__(self, problem: Problem, inside: Iterable[int] = (), without: Collection[int] = ()) -> None:
        """Start with the units `inside` in the model, and never use the columns `without`."""
        self.problem = problem
        self.inside = set(inside)
        self.columns = [_usable(problem, unit, without) for unit in range(len(problem.units))]
        self.widths = np.array([len(columns) for columns in self.columns], np.intp)
        self._firsts = np.array([columns[0] if columns else 0 for columns in self.columns], np.intp)
        self._y = problem.y
        self._norms = np.sqrt(np.where(problem.squares > 0, problem.squares, 1))
        self._constant_response = is_constant(problem, problem.y)
        self.factor = None if problem.factor is None else self._standardised(problem.factor)
        self._refresh()

    def _standardised(self, factor: Floats) -> Floats:
        """Unit columns, orthogonal within a term, so that its tolerance is not its coding's."""
        factor = factor / self._norms
        for columns in self.columns:
            if len(columns) > 1:
                factor[:, columns] = np.linalg.qr(factor[:, columns])[0]
        return factor

    def _refresh(self) -> None:
        inside = self.model_columns
        if self.factor is not None and inside:
            self.matrix = _swept(self.factor, inside)
            return
        if self.factor is None:
            self.matrix = self.problem.cross_products / np.outer(self._norms, self._norms)
        else:
            self.matrix = self.factor.T @ self.factor
        np.fill_diagonal(self.matrix, self.problem.squares > 0)
        if inside:
            sweep(self.matrix, inside, entering=True)

    def copy(self) -> Sweep:
        twin = copy.copy(self)
        twin.inside, twin.matrix = set(self.inside), self.matrix.copy()
        return twin

    @property
    def model_columns(self) -> list[int]:
        return [column for unit in sorted(self.inside) for column in self.columns[unit]]

    @property
    def rank(self) -> int:
        return int(self.widths[list(self.inside)].sum()) + self.problem.intercept

    @property
    def df_residual(self) -> float:
        return self.problem.cases - self.rank

    @property
    def unexplained(self) -> float:
        """1 − R², which is 0 once the fit is exact to rounding."""
        left = float(self.matrix[self._y, self._y])
        if left > REFRESH_BELOW and not self._constant_response:
            return left
        inside, sizes = self.model_columns, self.problem.sizes / self._norms
        rounding = EXACT * (sizes[self._y] + np.abs(self.matrix[inside, self._y]) @ sizes[inside])
        floor = rounding**2 if self.factor is not None else ROUNDING
        return 0.0 if left <= floor or self._constant_response else left

    @property
    def sse(self) -> float:
        return self.unexplained * float(self.problem.squares[self._y])

    def move(self, unit: int) -> None:
        """Enter the unit, or remove it if it is in."""
        before = self.matrix[self._y, self._y]
        if self.columns[unit]:
            sweep(self.matrix, self.columns[unit], entering=unit not in self.inside)
        self.inside ^= {unit}
        if self.factor is not None and min(before, self.matrix[self._y, self._y]) < REFRESH_BELOW:
            self._refresh()

    def changes(self, units: Sequence[int]) -> Floats:
        """By how much moving each unit would change R², in size."""
        firsts = self._firsts[units]
        with np.errstate(all="ignore"):
            changes = self.matrix[firsts, self._y] ** 2 / np.abs(self.matrix[firsts, firsts])
        for position in np.flatnonzero(self.widths[units] != 1).tolist():
            columns = self.columns[units[position]]
            reach = self.matrix[columns, self._y]
            changes[position] = abs(reach @ np.linalg.lstsq(self.matrix[np.ix_(columns, columns)], reach)[0])
        return np.nan_to_num(changes, nan=0.0, posinf=0.0)

    def f_tests(self, units: Sequence[int], entering: bool) -> tuple[Floats, Floats, Floats]:
        """F to enter or to remove each unit, and its two degrees of freedom."""
        changes, df1 = self.changes(units), self.widths[units].astype(np.float64)
        df2 = self.df_residual - df1 * entering
        left = np.maximum(self.unexplained - changes * entering, 0)
        with np.errstate(all="ignore"):
            f = np.where(df2 > 0, changes / df1 / (left / df2), np.nan)
        if not self.unexplained and not entering:
            # In an exact fit, a term is either needed or not.
            f = np.where((changes > EXACT) & (not self._constant_response), np.inf, 0.0)
        return f, df1, df2

    def tolerances(self, units: Sequence[int]) -> Floats:
        """For units outside the model, the least share of a column's variance that the others leave."""
        tolerances = self.matrix.diagonal()[self._firsts[units]]
        for position in np.flatnonzero(self.widths[units] != 1).tolist():
            columns = self.columns[units[position]]
            tolerances[position] = (
                np.linalg.eigvalsh(self.matrix[np.ix_(columns, columns)])[0] if columns else 0
            )
        return np.maximum(tolerances, 0)

    def min_tolerance(self, unit: int) -> float:
        """The least tolerance of any column in the model, if the unit were to enter."""
        own = float(self.tolerances([unit])[0])
        inside, columns = self.model_columns, self.columns[unit]
        if own <= ROUNDING**2 or not inside:
            return own
        reach = self.matrix[np.ix_(inside, columns)]
        added = np.sum(reach @ np.linalg.pinv(self.matrix[np.ix_(columns, columns)], 0) * reach, axis=1)
        return min(own, 1 / float(np.max(added - self.matrix.diagonal()[inside])))

    def beta_in(self, unit: int) -> float:
        if self.widths[unit] != 1:
            return math.nan
        column = self.columns[unit][0]
        with np.errstate(all="ignore"):
            return float(self.matrix[column, self._y] / self.matrix[column, column])


def _usable(problem: Problem, unit: int, without: Collection[int]) -> list[int]:
    """The unit's columns, less those aliased within it or with the terms that it contains."""
    columns = [column for column in problem.units[unit].columns if column not in without]
    if len(columns) <= 1:
        return [j for j in columns if math.sqrt(problem.squares[j]) > ROUNDING * problem.sizes[j]]
    margins = sorted(column for other in problem.margins[unit] for column in problem.units[other].columns)
    kept = set(screen(problem, margins + columns).kept)
    return [column for column in columns if column in kept]


def _swept(factor: Floats, inside: list[int]) -> Floats:
    """The swept matrix, by QR in place of subtraction."""
    rank, width = len(inside), factor.shape[1]
    outside = sorted(set(range(width)) - set(inside))
    upper = triangular(factor[:, inside + outside])
    inverse = np.linalg.inv(upper[:rank, :rank])
    coefficients, residual = inverse @ upper[:rank, rank:], upper[rank:, rank:]
    ordered = np.block([[-inverse @ inverse.T, coefficients], [coefficients.T, residual.T @ residual]])
    back = np.argsort(inside + outside)
    return ordered[np.ix_(back, back)]
