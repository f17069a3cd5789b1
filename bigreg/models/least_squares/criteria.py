"""Measures of fit, for one model or many at once. NaN or an infinity marks one that is undefined."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigreg.errors import ModelError
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, is_constant, solve
from bigreg.numerics.arrays import Floats

MEASURES = ("r_squared", "adj_r_squared", "cp", "aic", "aicc", "sbc")
"""What a table of subsets or of a path's steps shows."""


@dataclass(frozen=True)
class Criteria:
    """R², AIC, Cp and the other measures of fit, for any models of one problem."""

    problem: Problem
    solved: Solution | None = None
    """A model at hand. If it has every candidate, Cp need not solve that model again."""

    @cached_property
    def total(self) -> float:
        """The total sum of squares, which is 0 if the response is constant to rounding."""
        problem = self.problem
        return 0.0 if is_constant(problem, problem.y) else float(problem.squares[problem.y])

    @cached_property
    def full_variance(self) -> float:
        """σ̂², that of the model with every candidate."""
        if self.solved and not self.solved.restrictions and self.solved.terms == self.problem.design.terms:
            return self.solved.variance
        try:
            return solve(self.problem, self.problem.design.terms).variance
        except ModelError:  # Pairwise correlations may hold together on a subset only.
            return math.nan

    def require(self, criterion: str) -> None:
        """Refuse a criterion that the problem leaves undefined for every model."""
        if criterion == "cp" and not self.full_variance > 0:
            raise ModelError(
                "Cp needs the error variance of the model with every candidate, which has none here. "
                'Use criterion="aic" or "sbc".'
            )

    def value(self, name: str, sse: Any, rank: Any) -> Floats:
        """A measure for models with these sums of squares and `rank` coefficients."""
        cases, intercept = self.problem.cases, self.problem.intercept
        return measure(name, sse, rank, cases, self.total, intercept, lambda: self.full_variance)

    def values(self, names: tuple[str, ...], sse: Any, rank: Any) -> dict[str, Floats]:
        """Several measures by name, each as from `value`."""
        return {name: self.value(name, sse, rank) for name in names}

    def loss(self, name: str, sse: Any, rank: Any) -> Floats:
        """The measure, turned so that less is better and an undefined one is worst."""
        value = self.value(name, sse, rank)
        value = -value if name in ("r_squared", "adj_r_squared") else value
        return np.where(np.isnan(value), np.inf, value)


def measure(
    name: str, sse: Any, rank: Any, cases: Any, total: Any, intercept: bool, full_variance: Callable[[], Any]
) -> Floats:
    """A measure of fit by its name, elementwise. Only Cp and Sawa's BIC ask for `full_variance`."""
    sse, k, n = np.asarray(sse, np.float64), np.asarray(rank, np.float64), cases
    with np.errstate(all="ignore"):
        df = np.where(n > k, n - k, np.nan)
        unexplained = sse / total
        if intercept:
            # Without this, rounding would give the intercept alone an R² of ±1e-16.
            unexplained = np.where((k == 1) & (abs(unexplained - 1) < 1e-12), 1.0, unexplained)
        misfit = n * np.log(sse / n)
        match name:
            case "r":
                return np.sqrt(1 - unexplained)
            case "r_squared":
                return 1 - unexplained
            case "adj_r_squared":
                return 1 - unexplained * (n - intercept) / df
            case "sigma":
                return np.sqrt(sse / df)
            case "aic":
                return misfit + 2 * k
            case "aicc":
                return misfit + 2 * k + 2 * k * (k + 1) / np.where(df > 1, df - 1, np.nan)
            case "sbc":
                return misfit + k * np.log(n)
            case "pc":
                return unexplained * (n + k) / df
            case "cp":
                return sse / full_variance() + 2 * k - n
            case "bic_sawa":
                u = n * full_variance() / sse
                return misfit + 2 * (k + 2) * u - 2 * u * u
    raise KeyError(name)
