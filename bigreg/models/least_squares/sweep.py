"""The sweep operator on the correlation matrix, a unit at a time.

This is its symmetric form. With I the columns in the model and O the rest (the response among them),
the matrix holds −r_II⁻¹, the coefficients of O on I, and the residual correlations of O.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from bigreg.models.least_squares.layers import gain_of
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import EXACT, is_constant, screen
from bigreg.models.least_squares.unit_columns import Columns, UnitColumns
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.factors import back_substituted, triangular

REFRESH_BELOW = 1e-6
"""Sweeping finds 1 − R² by subtraction. Below this it is taken from the factor, which keeps its digits."""


def sweep(matrix: Floats, columns: Sequence[int], entering: bool) -> None:
    """Sweep the matrix in place on these columns, or undo that."""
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
    """A model that units enter and leave, with the figures that tell what each move would do.

    A unit outside the model has the columns that it would add to it. When a move changes the columns of
    other units, the matrix is made anew.
    """

    def __init__(self, problem: Problem, inside: Iterable[int] = (), hierarchical: bool = False) -> None:
        """Start with the units `inside`. If `hierarchical`, others are coded as after their prerequisites."""
        self.coding = UnitColumns(problem)
        self.inside = set(inside)
        self._assumed = problem.prerequisites if hierarchical else [frozenset()] * len(problem.units)
        self._expected: set[int] = set()
        self._constant_response = is_constant(problem, problem.y)
        self._coded: list[Columns] | None = None
        self._recode()

    def _recode(self) -> bool:
        """Give each unit its columns for the present model, and tell whether that changed any."""
        coding, model = self.coding, self.inside | self._expected
        own = coding.of_model(model)
        coded = [
            own[unit] if unit in own else coding.usable(unit, model | assumed if assumed else model)
            for unit, assumed in enumerate(self._assumed)
        ]
        if coded == self._coded:
            return False
        self._coded = coded
        self.problem = problem = coding.problem.with_columns(column for own in coded for column in own)
        inside = [column for unit in own if unit in self.inside for column in problem.units[unit].columns]
        self._aliased = set(inside).difference(screen(problem, inside).kept) if inside else set()
        self.columns = [[j for j in unit.columns if j not in self._aliased] for unit in problem.units]
        self.widths = np.array([len(columns) for columns in self.columns], np.intp)
        self._firsts = np.array([columns[0] if columns else 0 for columns in self.columns], np.intp)
        self._y = problem.y
        self._norms = np.sqrt(np.where(problem.squares > 0, problem.squares, 1))
        self.factor = None if problem.factor is None else self._standardised(problem.factor)
        self._refresh()
        return True

    def expect(self, units: Collection[int]) -> None:
        """Code these units as in a model that has them all, as they are about to enter together."""
        self._expected = set(units)
        self._recode()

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
        """An independent copy, on which to try a move."""
        twin = copy.copy(self)
        twin.inside, twin.matrix = set(self.inside), self.matrix.copy()
        return twin

    @property
    def model_columns(self) -> list[int]:
        """The positions in the matrix of the model's columns."""
        return [column for unit in sorted(self.inside) for column in self.columns[unit]]

    @property
    def rank(self) -> int:
        """The number of coefficients, the intercept among them."""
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
        """The residual sum of squares of the current model."""
        return self.unexplained * float(self.problem.squares[self._y])

    def move(self, unit: int) -> None:
        """Enter the unit, or remove it if it is in."""
        self.inside ^= {unit}
        if self._aliased and unit not in self.inside:
            self._coded = None  # A column that was aliased may no longer be.
        if (self._coded is None or unit in self.coding.influential) and self._recode():
            return
        before = self.matrix[self._y, self._y]
        if self.columns[unit]:
            sweep(self.matrix, self.columns[unit], entering=unit in self.inside)
        if self.factor is not None and min(before, self.matrix[self._y, self._y]) < REFRESH_BELOW:
            self._refresh()

    def changes(self, units: Sequence[int]) -> tuple[Floats, Indices]:
        """By how much moving each unit would change R² and the number of coefficients, in size."""
        firsts, widths = self._firsts[units], self.widths[units]
        with np.errstate(all="ignore"):
            changes = self.matrix[firsts, self._y] ** 2 / np.abs(self.matrix[firsts, firsts])
        for position in np.flatnonzero(widths != 1).tolist():
            columns = self.columns[units[position]]
            changes[position] = _explained(
                self.matrix[np.ix_(columns, columns)], self.matrix[columns, self._y]
            )
        for unit in self._leant_on(units):
            terms_of, position = self.coding.terms_of, units.index(unit)
            explained = gain_of(self.problem, terms_of([unit]), terms_of(self.inside - {unit})).explained
            changes[position] = np.sum((explained / self._norms[self._y]) ** 2)
            widths[position] = len(explained)
        return np.nan_to_num(changes, nan=0.0, posinf=0.0), widths

    def _leant_on(self, units: Sequence[int]) -> set[int]:
        """Those of the units that are in the model, and would leave others with more columns."""
        leaving = self.inside.intersection(units)
        if self._aliased:
            return leaving
        return leaving & self.coding.leant_on(self.inside) if leaving & self.coding.influential else set()

    def stands_alone(self, unit: int) -> bool:
        """Whether the unit is one column, whose move changes nothing for the other units."""
        return self.widths[unit] == 1 and unit not in self.coding.influential and not self._aliased

    def swap_gains(self, leaving: Sequence[int], entering: Sequence[int]) -> tuple[Floats, Floats]:
        """The rise in R² from each swap, with a row for each leaving unit, and 1 − R² without that unit.

        Every leaving unit must stand alone.
        """
        matrix, y, rows, firsts = self.matrix, self._y, self._firsts[leaving], self._firsts[entering]
        # Removing a column adds the outer product of its scaled row to the residual correlations.
        scaled = matrix[rows] / np.sqrt(np.abs(matrix[rows, rows]))[:, None]
        response, candidates = scaled[:, y, None], scaled[:, firsts]
        with np.errstate(all="ignore"):
            gains = (matrix[firsts, y] + candidates * response) ** 2 / (
                matrix[firsts, firsts] + candidates**2
            )
        for position in np.flatnonzero(self.widths[entering] != 1).tolist():
            columns = self.columns[entering[position]]
            block, reach = matrix[np.ix_(columns, columns)], matrix[columns, y]
            gains[:, position] = [
                _explained(block + np.outer(row[columns], row[columns]), reach + row[columns] * row[y])
                for row in scaled
            ]
        return gains - response**2, self.unexplained + response**2

    def f_tests(self, units: Sequence[int], entering: bool) -> tuple[Floats, Floats, Floats]:
        """F to enter or to remove each unit, and its two degrees of freedom. NaN if it changes nothing."""
        changes, widths = self.changes(units)
        df1 = widths.astype(np.float64)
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

    def min_tolerances(self, units: Sequence[int]) -> Floats:
        """For each unit outside the model, the least tolerance of any column if it were to enter."""
        own, inside = self.tolerances(units), self.model_columns
        if not inside:
            return own
        inflations, firsts = -self.matrix.diagonal()[inside], self._firsts[units]
        with np.errstate(all="ignore"):
            worst = np.max(self.matrix[firsts][:, inside] ** 2 / own[:, None] + inflations, axis=1)
        for position in np.flatnonzero((self.widths[units] > 1) & (own > ROUNDING**2)).tolist():
            columns = self.columns[units[position]]
            reach = self.matrix[np.ix_(inside, columns)]
            added = np.sum(reach @ np.linalg.pinv(self.matrix[np.ix_(columns, columns)], 0) * reach, axis=1)
            worst[position] = np.max(added + inflations)
        return np.where(own > ROUNDING**2, np.minimum(own, 1 / worst), own)

    def beta_in(self, unit: int) -> float:
        """The standardised slope that a unit of one column would have if it entered; NaN for others."""
        if self.widths[unit] != 1:
            return math.nan
        column = self.columns[unit][0]
        with np.errstate(all="ignore"):
            return float(self.matrix[column, self._y] / self.matrix[column, column])


def _explained(block: Floats, reach: Floats) -> float:
    """The share of the response that some columns explain, from their block and their products with it."""
    return abs(float(reach @ np.linalg.lstsq(block, reach)[0]))


def _swept(factor: Floats, inside: list[int]) -> Floats:
    """The swept matrix, by QR in place of subtraction."""
    rank, width = len(inside), factor.shape[1]
    outside = sorted(set(range(width)) - set(inside))
    upper = triangular(factor[:, inside + outside])
    inverse = back_substituted(upper[:rank, :rank], np.eye(rank))
    coefficients, residual = inverse @ upper[:rank, rank:], upper[rank:, rank:]
    ordered = np.block([[-inverse @ inverse.T, coefficients], [coefficients.T, residual.T @ residual]])
    back = np.argsort(inside + outside)
    return ordered[np.ix_(back, back)]
