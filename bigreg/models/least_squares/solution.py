"""One solved model.

It is held about the predictors' means, as ŷ = θ·[1, x − x̄], where large offsets cost no digits.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.formula.design import INTERCEPT, Term
from bigreg.models.least_squares.problem import Problem
from bigreg.numerics.aliasing import ROUNDING, Reduced, reduce
from bigreg.numerics.arrays import Floats

EXACT = ROUNDING / 10
"""The aliasing rule for the response. It is stricter, as a small true error should still be reported."""


class SandwichCovariance(NamedTuple):
    kind: str
    root: Floats
    """The covariance of θ is its product with its transpose."""

    df: float


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    terms: tuple[Term, ...]
    kept: list[int]
    """The problem's columns that have an estimate."""

    factor: Floats
    """The triangular factor of the kept columns."""

    theta: Floats
    root: Floats
    """K with KKᵀ = M⁻¹ for θ. A restriction takes away one of its columns."""

    sse: float
    explained: float
    restrictions: tuple[str, ...] = ()
    robust: SandwichCovariance | None = None

    @property
    def intercept(self) -> bool:
        return self.problem.intercept

    @property
    def rank(self) -> int:
        """k, the number of free coefficients."""
        return self.root.shape[1]

    @property
    def df_model(self) -> int:
        return self.rank - self.intercept

    @property
    def df_residual(self) -> float:
        return self.problem.cases - self.rank

    @property
    def df_test(self) -> float:
        return self.robust.df if self.robust else self.df_residual

    @property
    def total(self) -> float:
        return self.sse + self.explained

    @property
    def variance(self) -> float:
        return self.sse / self.df_residual if self.df_residual > 0 else math.nan

    @property
    def slopes(self) -> Floats:
        return self.theta[self.intercept :]

    @cached_property
    def centre(self) -> Floats:
        return self.problem.centre[self.kept]

    @cached_property
    def columns(self) -> list[int]:
        """The problem's columns of the model's terms, aliased or not."""
        return self.problem.columns_of(self.terms)

    @cached_property
    def aliased(self) -> list[int]:
        return sorted(set(self.columns) - set(self.kept))

    def names_of(self, columns: Iterable[int]) -> list[str]:
        return [INTERCEPT] * self.intercept + [self.problem.names[j] for j in columns]

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients that have an estimate."""
        return self.names_of(self.kept)

    def uncentred(self, centred: Floats) -> Floats:
        """From the coordinates of θ to those of the coefficients, along the first axis."""
        result = centred.copy()
        if self.intercept:
            result[0] -= self.centre @ centred[1:]
        return result

    @cached_property
    def estimates(self) -> Floats:
        return self.uncentred(self.theta)

    @cached_property
    def error_root(self) -> Floats:
        """The covariance of θ is its product with its transpose."""
        return self.robust.root if self.robust else math.sqrt(self.variance) * self.root

    @cached_property
    def errors(self) -> Floats:
        return np.linalg.norm(self.uncentred(self.error_root), axis=1)

    @cached_property
    def covariance(self) -> Floats:
        root = self.uncentred(self.error_root)
        return root @ root.T

    def padded(self, values: Floats) -> Floats:
        """A value for each estimate → one for each coefficient, with NaN for the aliased."""
        padded = np.full(len(self.columns) + self.intercept, np.nan)
        padded[self.slots] = values
        return padded

    @cached_property
    def slots(self) -> list[int]:
        """Where the estimates stand among all the coefficients."""
        slot = {column: position + self.intercept for position, column in enumerate(self.columns)}
        return [0] * self.intercept + [slot[j] for j in self.kept]


def screen(problem: Problem, columns: Sequence[int], trailing: Sequence[int] = ()) -> Reduced:
    """QR of the columns that are not aliased, with `kept` as positions in the problem."""
    most = max(problem.stats.rows - problem.intercept, 0)
    reduced = reduce(problem.factor_of([*columns, *trailing]), problem.sizes[list(columns)], most)
    return reduced._replace(kept=[columns[j] for j in reduced.kept])


def residual_sizes(problem: Problem, reduced: Reduced, trailing: Sequence[int]) -> Floats:
    """For each trailing column of `screen`, what the rounding of its residual is proportional to."""
    slopes = reduced.inverse @ reduced.fitted
    return problem.sizes[list(trailing)] + problem.sizes[reduced.kept] @ np.abs(slopes)


def residual_rounding(problem: Problem, slopes: Floats, columns: Sequence[int]) -> Floats:
    """The norm of the residual that rounding alone may leave, for each row of slopes on these columns."""
    return EXACT * (problem.sizes[problem.y] + np.abs(slopes) @ problem.sizes[list(columns)])


def is_constant(problem: Problem, column: int) -> bool:
    return bool(math.sqrt(problem.squares[column]) <= EXACT * problem.sizes[column])


def solve(problem: Problem, terms: Iterable[Term]) -> Solution:
    chosen, y, at = set(terms), problem.y, problem.stats
    ordered = tuple(term for term in problem.design.terms if term in chosen)
    kept, factor, inverse, fitted, residual = screen(problem, problem.columns_of(ordered), [y])
    # Elimination finds nothing to do on a triangle, so this is back substitution.
    slopes = np.asarray(np.linalg.solve(factor, fitted[:, 0]), np.float64)
    sse, explained = float(np.sum(residual**2)), float(np.sum(fitted**2))
    if is_constant(problem, y):
        slopes, sse, explained = np.zeros_like(slopes), 0.0, 0.0
    if math.sqrt(sse) <= residual_rounding(problem, slopes, kept) or len(kept) + problem.intercept >= at.rows:
        sse = 0.0
    if not problem.intercept:
        return Solution(problem, ordered, kept, factor, slopes, inverse, sse, explained)
    level = at.mean[y] + (at.remainder[y] - slopes @ at.remainder[kept])
    root = np.zeros((len(kept) + 1,) * 2)
    root[0, 0], root[1:, 1:] = 1 / math.sqrt(at.weight), inverse
    return Solution(problem, ordered, kept, factor, np.append(level, slopes), root, sse, explained)
