"""The analysis of a fitted quadratic, as SAS's PROC RSREG.

In factors u coded to [−1, 1], and with the covariates at their means, it is ŷ = a + bᵀu + uᵀBu.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import polars as pl

from bigreg.errors import ModelError, listed, quoted
from bigreg.models.least_squares.effects import f_tests
from bigreg.models.least_squares.layers import Layers
from bigreg.models.least_squares.search.methods import numbers_up_to
from bigreg.models.least_squares.solution import Solution, residual_rounding
from bigreg.models.least_squares.surface.quadratic_design import Quadratic
from bigreg.models.least_squares.surface.sphere import highest_on_sphere
from bigreg.numerics.arrays import Floats, table

GOALS = {"maximum": 1, "minimum": -1}
MAX_RADIUS = 1e6
FLAT = 1e-10
"""A curvature of less than this share of the largest coded coefficient is rounding."""


class Surface:
    """The shape of a fitted quadratic, and its tests. It stands behind `br.response_surface`."""

    def __init__(self, solution: Solution, quadratic: Quadratic) -> None:
        self._solution, self._quadratic, problem = solution, quadratic, solution.problem
        self._names = [problem.design.term_names[term] for term in quadratic.linear]
        columns = problem.columns_of(quadratic.linear)
        low, high = problem.stats.minimum[columns], problem.stats.maximum[columns]
        if not np.isfinite(high - low).all():
            raise ModelError("these moments lack the factors' ranges, which coding needs. Pass the rows.")
        if constant := [name for name, same in zip(self._names, low == high, strict=True) if same]:
            raise ModelError(f"{listed(constant)} has one value on the fitted rows. Leave it out.")
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        self._pairs = np.triu_indices(len(columns), 1)
        self._width = len(quadratic.terms)
        self._aliased = [problem.names[j] for j in solution.aliased if j >= columns[0]]
        self._layers = Layers(problem, solution.columns)

    def coding(self) -> pl.DataFrame:
        """A table of the midpoint and half range that map each factor to [−1, 1]."""
        return table({"factor": self._names}, midpoint=self._middle, half_range=self._half)

    def tests(self) -> pl.DataFrame:
        """A table of sequential (Type 1) F tests: covariates, then linear, quadratic and cross-products."""
        parts = self._quadratic
        runs = {"covariates": list(parts.covariates), "linear": parts.linear, "quadratic": parts.squares}
        runs |= {"crossproduct": parts.products, "total_model": list(self._solution.terms)}
        columns_of = self._solution.problem.columns_of
        gains = {name: self._layers.in_order(columns_of(terms)) for name, terms in runs.items() if terms}
        tests = f_tests(self._solution, list(gains.values()))
        return table(
            {"source": list(gains)}, **tests, r_squared=tests["sum_sq"] / (self._solution.total or np.nan)
        )

    def factor_tests(self) -> pl.DataFrame:
        """The joint test of all the terms that hold each factor."""
        quadratic, columns_of = self._quadratic, self._solution.problem.columns_of
        gains = [self._layers.last(columns_of(quadratic.terms_with(factor))) for factor in quadratic.factors]
        return table({"factor": self._names}, **f_tests(self._solution, gains))

    def _row(self, coded: Floats) -> Floats:
        """What combines θ to the prediction at a point."""
        solution, x = self._solution, self._middle + self._half * coded
        row = np.zeros(len(solution.theta))
        values = np.concatenate([x, x * x, np.outer(x, x)[self._pairs]])
        row[0], row[-self._width :] = 1, values - solution.centre[-self._width :]
        return row

    @cached_property
    def _shape(self) -> tuple[Floats, Floats]:
        """b and B."""
        count, slopes = len(self._names), self._solution.theta[-self._width :]
        upper = np.diag(slopes[count : 2 * count])
        upper[self._pairs] = slopes[2 * count :]
        curvature = (upper + upper.T) / 2
        gradient = slopes[:count] + 2 * curvature @ self._middle
        return gradient * self._half, curvature * np.outer(self._half, self._half)

    def coded_estimates(self) -> Floats:
        """For each coefficient, its estimate had the factors been coded."""
        solution = self._solution
        if self._aliased:
            return solution.estimates.padded(np.full(len(solution.theta), np.nan))
        (gradient, curvature), coded = self._shape, solution.theta.copy()
        covariates = solution.centre[: -self._width] @ solution.slopes[: -self._width]
        coded[0] = self._row(np.zeros(len(gradient))) @ solution.theta - covariates
        coded[-self._width :] = np.concatenate([gradient, curvature.diagonal(), 2 * curvature[self._pairs]])
        return solution.estimates.padded(coded)

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """The eigenvalues of B, descending, and a row for each eigenvector, whose largest element is > 0."""
        count = len(self._names)
        if self._aliased:
            return np.full(count, np.nan), np.full((count, count), np.nan)
        values, vectors = np.linalg.eigh(self._shape[1])
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
        return values[::-1], vectors.T[::-1]

    def eigen(self) -> pl.DataFrame:
        """A table of the surface's principal axes, and the curvature along each."""
        (values, vectors), count = self._axes, len(self._names)
        axes = pl.Series(np.repeat(np.arange(1, count + 1), count), dtype=pl.Int64)
        labels = {"axis": axes, "factor": self._names * count}
        return table(labels, eigenvalue=np.repeat(values, count), loading=vectors.ravel())

    @cached_property
    def kind(self) -> str | None:
        """A "maximum", "minimum", "saddle" or "flat"; None if a term of the quadratic is aliased."""
        if self._aliased:
            return None
        solution, values = self._solution, self._axes[0]
        rounding = float(residual_rounding(solution.problem, solution.slopes, solution.kept))
        largest = max(np.abs(values).max(), np.abs(self._shape[0]).max())
        if np.abs(values).min() <= max(FLAT * largest, rounding / math.sqrt(solution.problem.stats.weight)):
            return "flat"
        return "minimum" if values[-1] > 0 else "maximum" if values[0] < 0 else "saddle"

    @cached_property
    def _stationary(self) -> Floats | None:
        return None if self.kind in (None, "flat") else -np.linalg.solve(self._shape[1], self._shape[0]) / 2

    def stationary_point(self) -> pl.DataFrame:
        """A table of the point where the gradient is 0, with nulls if there is no one such point."""
        coded = np.full(len(self._names), np.nan) if self._stationary is None else self._stationary
        return table({"factor": self._names}, coded=coded, value=self._middle + self._half * coded)

    def stationary_response(self) -> float | None:
        """The prediction at the stationary point, if there is one."""
        return None if self._stationary is None else float(self._row(self._stationary) @ self._solution.theta)

    def ridge(self, goal: str, radii: float | Iterable[float] | None) -> pl.DataFrame:
        """A table of the highest or the lowest point at each coded distance from the midpoints."""
        if not isinstance(goal, str) or goal not in GOALS:
            raise ModelError(f"goal= is one of {listed(GOALS)}, not {quoted(goal)}.")
        if self._aliased:
            raise ModelError(f"{listed(self._aliased)} has no estimate, so the surface has no ridge.")
        distances, count = _checked_radii(radii), len(self._names)
        gradient, curvature = (GOALS[goal] * part for part in self._shape)
        points = np.array([highest_on_sphere(gradient, curvature, radius) for radius in distances])
        rows = np.array([self._row(point) for point in points])
        errors = self._solution.estimates.errors_of(rows)
        return table(
            {"factor": self._names * len(points)},
            radius=np.repeat(distances, count),
            pred=np.repeat(rows @ self._solution.theta, count),
            sepred=np.repeat(errors, count),
            coded=points.ravel(),
            value=(self._middle + self._half * points).ravel(),
        ).select("radius", "pred", "sepred", "factor", "coded", "value")

    def warnings(self) -> Iterator[str]:
        """Why the surface has no stationary point, if it has none."""
        if self._aliased:
            yield (
                f"Without an estimate for {listed(self._aliased)} the shape of the surface is unknown. "
                "Name a factor that has two values in covariates=, and centre one that is far from 0."
            )
        elif self.kind == "flat":
            yield "The surface has no curvature in some direction, so it has no one stationary point."

    def notes(self) -> Iterator[str]:
        """The warnings, and whether the stationary point lies outside the data."""
        yield from self.warnings()
        if self._stationary is not None and np.abs(self._stationary).max() > 1:
            yield "The stationary point lies outside the range of the data. The ridge shows the way to go."


def _checked_radii(radii: float | Iterable[float] | None) -> Floats:
    if radii is None:
        return np.arange(11) / 10
    return numbers_up_to("radii", radii, MAX_RADIUS, "one coded distance or several, as in radii=[0.5, 1]")
