"""A problem with predictors of unit length, on which every coefficient path is traced."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import is_constant, screen
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import triangular


class Trace(NamedTuple):
    """The slopes along a path and their degrees of freedom, with a row for each step."""

    slopes: Floats
    """In the data's units, for every column of the problem. NaN marks one that has no estimate."""

    df: Floats
    """What the slopes count for in the criteria."""

    penalty: Floats | None = None
    """Of a path that is linear in a falling penalty between its steps."""

    k: Floats | None = None
    vif: Floats | None = None
    warnings: tuple[str, ...] = ()


class Spectrum(NamedTuple):
    """The singular value decomposition X = U·diag(values)·axes, cut to the rank of X."""

    values: Floats
    axes: Floats
    response: Floats
    """Uᵀy."""


class Standardised:
    """A problem as a small regression of `y` on `x`, whose columns have length 1."""

    def __init__(self, problem: Problem, columns: Sequence[int] | None = None) -> None:
        """Of the `columns`, by default all, those that are constant are left out."""
        self.problem = problem
        norms = np.sqrt(problem.squares)
        wanted = range(problem.y) if columns is None else columns
        self.columns = [j for j in wanted if norms[j] > ROUNDING * problem.sizes[j]]
        self.norms = norms[self.columns]
        factor = triangular(problem.factor_of([*self.columns, problem.y]))
        self.x = factor[:, :-1] / self.norms
        self.y = np.zeros(len(factor)) if is_constant(problem, problem.y) else factor[:, -1]

    @cached_property
    def independent(self) -> list[int]:
        """The columns that least squares would keep."""
        return screen(self.problem, self.columns).kept

    @cached_property
    def spectrum(self) -> Spectrum:
        """The principal components of the predictors."""
        left, values, axes = np.linalg.svd(self.x, full_matrices=False)
        rank = len(self.independent)
        return Spectrum(values[:rank], axes[:rank], self.y @ left[:, :rank])

    def spread(self, values: Floats) -> Floats:
        """Widen rows of values for these columns to all the problem's, with NaN for the rest."""
        wide = np.full((len(values), self.problem.y), np.nan)
        wide[:, self.columns] = values
        return wide

    def slopes(self, standardised: Floats) -> Floats:
        """Rows of standardised slopes in the data's units, for every column of the problem."""
        return self.spread(standardised / self.norms)
