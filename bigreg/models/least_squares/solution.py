"""One solved model.

It is held about the predictors' means, as ŷ = θ·[1, x − x̄], where large offsets cost no digits.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from bigreg.design.block import Basis
from bigreg.design.coding import Aliases, Coding
from bigreg.formula.design import INTERCEPT, Term
from bigreg.inference.estimates import Estimates, wald
from bigreg.inference.sandwich import SandwichCovariance
from bigreg.models.least_squares.problem import Problem
from bigreg.numerics.aliasing import ROUNDING, Reduced, reduce
from bigreg.numerics.arrays import Floats
from bigreg.numerics.double_double import DoubleDouble
from bigreg.numerics.factors import back_substituted

UNIT_ROUNDOFF = 2.0**-53

EXACT = ROUNDING / 10
"""The aliasing rule for the response. It is stricter, as a small true error should still be reported."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The least-squares fit of some of a problem's terms."""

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
    is_least_squares: bool = True
    """False for a step of a path, whose columns outside `kept` have the estimate 0."""

    refined: DoubleDouble | None = None
    """After iterative refinement, the coefficients that users see. θ is then rounded from them."""

    @property
    def intercept(self) -> bool:
        return self.problem.intercept

    @property
    def is_survey(self) -> bool:
        return self.robust is not None and self.robust.is_survey

    @property
    def rank(self) -> int:
        """k, the number of free coefficients."""
        return self.root.shape[1]

    @property
    def df_model(self) -> int:
        """The number of free coefficients besides the intercept."""
        return self.rank - self.intercept

    @property
    def df_residual(self) -> float:
        """n − k, the cases less the free coefficients."""
        return self.problem.cases - self.rank

    @property
    def total(self) -> float:
        """The total sum of squares."""
        return self.sse + self.explained

    @property
    def variance(self) -> float:
        """s² = SSE/(n − k), or NaN if no degrees of freedom are left."""
        return self.sse / self.df_residual if self.df_residual > 0 else math.nan

    @property
    def slopes(self) -> Floats:
        """The estimates of the kept columns, without the intercept."""
        return self.theta[self.intercept :]

    @cached_property
    def centre(self) -> Floats:
        """The means of the kept columns, or zeros if there is no intercept."""
        return self.problem.centre[self.kept]

    @cached_property
    def columns(self) -> list[int]:
        """The problem's columns of the model's terms, aliased or not."""
        return self.problem.columns_of(self.terms)

    @cached_property
    def aliased(self) -> list[int]:
        """The model's columns that have no estimate, as earlier ones reproduce them."""
        return sorted(set(self.columns) - set(self.kept))

    def names_of(self, columns: Iterable[int]) -> list[str]:
        """The names of these columns of the problem, after the intercept's if there is one."""
        return [INTERCEPT] * self.intercept + [self.problem.names[j] for j in columns]

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients that have an estimate."""
        return self.names_of(self.kept)

    @cached_property
    def norms(self) -> Floats:
        """The weighted norm of each column of the design, the intercept's first."""
        problem = self.problem
        return np.sqrt(np.append([problem.stats.weight] * self.intercept, problem.squares[self.kept]))

    @cached_property
    def rounding(self) -> float:
        """The norm of the residual that rounding alone may leave."""
        return float(residual_rounding(self.problem, self.slopes, self.kept))

    @property
    def least_error(self) -> float:
        """Robust errors count as 0 if they are below the ordinary errors of a fit with this σ."""
        return max(1e-7 * math.sqrt(self.variance), self.rounding / 10)

    @cached_property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance, which is the robust one if the fit has that."""
        robust, first = self.robust, int(self.intercept)
        return Estimates(
            self.names_of(self.columns),
            self.theta,
            robust.root if robust else math.sqrt(self.variance) * self.root,
            robust.df if robust else self.df_residual,
            missing=np.searchsorted(self.columns, self.aliased) + first,  # type: ignore[arg-type]
            centres={0: np.append(0, self.centre)} if first else {},
            restrictions=self.restrictions,
            scales=1 / self.norms,
            floor=self.least_error * self.root if robust and self.sse else None,
            refined=self.refined,
        )

    def refined_to(self, coefficients: DoubleDouble) -> Solution:
        """The same solution with these coefficients, of which the intercept is the level at 0."""
        theta = coefficients.high.copy()
        if self.intercept:
            level, *slopes = coefficients.fractions()
            theta[0] = level + sum(Fraction(mean) * b for mean, b in zip(self.centre, slopes, strict=True))
        return replace(self, theta=theta, refined=coefficients)

    @cached_property
    def sensitivities(self) -> Floats:
        """The standard error that each coefficient would have if σ were 1."""
        norms = np.sqrt(np.einsum("ij,ij->i", self.root, self.root))
        if self.intercept:
            norms[0] = np.linalg.norm(self.root[0] - self.centre @ self.root[1:])
        return norms

    def rounding_errors(self, sizes: Floats) -> Floats:
        """About how far each coefficient moves if the problem's columns, with these norms, are rounded.

        This is the first-order bound for least squares. Its last term has the square of the condition number.
        """
        columns = sizes[self.kept]
        condition = np.linalg.norm(self.sensitivities[self.intercept :] * columns)
        reach = sizes[self.problem.y] + np.abs(self.slopes) @ columns + condition * math.sqrt(self.sse)
        errors = self.sensitivities * reach
        if self.intercept:
            errors[0] += abs(self.theta[0]) + np.abs(self.slopes) @ np.abs(self.centre)
        return UNIT_ROUNDOFF * errors

    @cached_property
    def robust_statistic(self) -> float:
        """Wald's F for all slopes being 0, in a fit with robust errors and no restrictions."""
        # Scaled by the factor, the slopes have about equal errors, which makes the rank plain.
        root = self.factor @ self.estimates.root[self.intercept :]
        floor = self.least_error if self.sse else None
        return wald(self.factor @ self.slopes, root, floor) / max(self.df_model, 1)

    @cached_property
    def basis(self) -> Basis:
        """The coordinates in which a later pass sums products of the model's columns."""
        return Basis(self.root, self.norms)

    @cached_property
    def coding(self) -> Coding:
        """The recipe by which rows become this model's design matrix."""
        return self._coding(self.kept, self._aliases() if self.aliased and self.is_least_squares else None)

    def _coding(self, columns: Sequence[int], aliases: Aliases | None = None) -> Coding:
        problem, design = self.problem, replace(self.problem.design, terms=self.terms)
        keys = [problem.columns[j].column_key for j in columns]
        return Coding(design, keys, problem.centre[list(columns)], problem.moments.column_keys, aliases)

    def _aliases(self) -> Aliases:
        problem, columns = self.problem, [*self.kept, *self.aliased]
        reduced = screen(problem, self.kept, self.aliased)
        relations = np.vstack([-reduced.inverse @ reduced.fitted, np.eye(len(self.aliased))])
        noise = (1e-7 * np.sqrt(problem.squares) + 1e-12 * problem.sizes) / math.sqrt(problem.stats.weight)
        slack = np.maximum(noise[columns] @ np.abs(relations), 1e-150)
        # One haphazard mixture of the relations fails wherever any of them does.
        mixture = np.random.default_rng(0).uniform(0.5, 1, len(slack)) / slack / len(slack)
        return Aliases(self._coding(columns), np.append([0.0] * self.intercept, relations @ mixture))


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
    """Whether a column's spread about the problem's centre is no more than rounding."""
    return bool(math.sqrt(problem.squares[column]) <= EXACT * problem.sizes[column])


def solve(problem: Problem, terms: Iterable[Term]) -> Solution:
    """Fit these terms by least squares, leaving out any column that is aliased."""
    chosen, y, at = set(terms), problem.y, problem.stats
    ordered = tuple(term for term in problem.design.terms if term in chosen)
    kept, factor, inverse, fitted, residual = screen(problem, problem.columns_of(ordered), [y])
    slopes = back_substituted(factor, fitted[:, 0])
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
