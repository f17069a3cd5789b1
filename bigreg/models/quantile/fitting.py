"""Finds the exact quantile fit of all the rows, proves it, and estimates its covariance.

The fit at each τ is a generator that yields the reducers of its next pass, so that several share passes.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import Basis, DesignBlock, QuadraticForm
from bigreg.errors import ModelError
from bigreg.models.common.held import location_of, or_ones, picked
from bigreg.models.common.observations import Observations
from bigreg.models.quantile.band import Band, Gathered, Plane, chances
from bigreg.models.quantile.programme import COLLINEAR, Programme
from bigreg.models.quantile.state import QuantileState
from bigreg.numerics.arrays import Floats
from bigreg.numerics.newton import inverse_root
from bigreg.passes.quantiles import Quantiles, Weighted
from bigreg.passes.reducers import Named, Sum
from bigreg.passes.workers import one_blas_thread

BAND_ROWS = 100_000
BAND_VALUES = 6_000_000
"""What the bands of one pass hold together."""

MOST_TOGETHER = 10
JITTER = 1e-10
"""As a share of the response's spread."""

Passes = Generator[list[Any], list[Any], Any]


class _Step(NamedTuple):
    band: Band
    """The band that was solved, at its final width."""

    moved: Plane
    """The minimum for the shifted responses."""

    exact: Plane
    """The plane through the same rows' true responses."""

    is_inside: bool
    """Whether the held rows give no sign that the step left the band."""

    is_unique: bool


class QuantileFitter:
    """Fits any quantiles to some observations."""

    def __init__(self, data: Observations, **shown: Any) -> None:
        self._data, self._solution, self._shown = data, data.solution, shown
        if not data.solution.rank:
            raise ModelError("the model has no coefficient. Give it an intercept or a term.")
        self._leverage = QuadraticForm(data.solution.root, data.solution.coding.packing)
        self._stats = data.solution.problem.stats

    def fit(self, taus: Sequence[float]) -> list[QuantileState]:
        """The model at each τ."""
        states: dict[float, QuantileState] = {}
        for start in range(0, len(taus), MOST_TOGETHER):
            group = taus[start : start + MOST_TOGETHER]
            width = self._solution.coding.dense_width + 8
            capacity = min(BAND_ROWS, max(BAND_VALUES // width // len(group), 50 * self._solution.rank))
            fits = {tau: self._fit(tau, capacity) for tau in group}
            asked = {tau: next(fit) for tau, fit in fits.items()}
            while asked:
                answers = self._data.reduce(*(reducer for own in asked.values() for reducer in own))
                for tau, own in list(asked.items()):
                    try:
                        asked[tau] = fits[tau].send([answers.pop(0) for _ in own])
                    except StopIteration as finished:
                        states[tau] = finished.value
                        del asked[tau]
        return [replace(states[tau], passes=self._data.passes) for tau in taus]

    def _fit(self, tau: float, capacity: int) -> Passes:
        data, newton = self._data, self._data.newton(advice="Raise max_iterations=, or try fewer terms.")
        step, best, caution = self._of_sample(tau), None, 1.0
        plane, proved = step.moved, data.is_small
        while True:
            if proved or (newton.iterations and step.is_inside and plane is step.moved):
                values = partial(_weighted_residuals, step.exact)
                quartiles = Quantiles(values, self._sampled(values), [0.25, 0.75])
                sums, counted = yield [
                    Sum(partial(_closing, step.band, step.moved, step.exact)),
                    quartiles.reducer,
                ]
                if proved or not sums["crossed"]:
                    break
            if newton.iterations >= newton.max_iterations:
                raise newton.failure(f"after {newton.iterations:,} steps, rows still change sides")
            newton.iterations += 1
            band = self._band(replace(step.band, plane=plane, seed=data.seed + newton.iterations), capacity)
            (gathered,) = yield [band]
            if best and gathered.loss > best[0] * (1 + 1e-12) + 8 * plane.jitter * self._stats.weight:
                plane, caution = replace(plane, theta=best[1] + (plane.theta - best[1]) / 4), 4 * caution
            else:
                best, step = (gathered.loss, plane.theta), self._solved(band, gathered, caution)
                plane, caution = step.moved, max(caution / 2, 1)
            del gathered
        quartiles.advance(counted)
        while not quartiles.is_found:
            quartiles.advance(*(yield [quartiles.reducer]))
        return (yield from self._closed(step, sums, float(np.ptp(quartiles.result)), newton.iterations))

    def _of_sample(self, tau: float) -> _Step:
        solution, blocks = self._solution, self._data.sampled()
        level, spread = location_of(np.concatenate([block.y for block in blocks]), solution.intercept)
        plane = Plane(np.zeros(solution.rank), level, JITTER * spread)
        band = Band(plane, tau, self._leverage, self._stats.weight / self._stats.rows, self._data.sample.size)
        step = self._solved(band, *self._data.reduce(band, on_sample=True))
        if self._data.is_small and not step.is_inside:
            raise ModelError(COLLINEAR)
        return step

    def _band(self, band: Band, capacity: int) -> Band:
        """The sample tells how wide a band will about fill the capacity."""
        band = replace(band, width=math.inf, opening=math.inf, mobility=self._mobility(band.plane))
        share = self._data.sample.size / self._stats.rows
        trial = replace(band, capacity=int(capacity * share) + self._solution.rank + 10)
        width = trial.narrowed(*self._data.reduce(trial, on_sample=True)).width
        return replace(band, width=width, opening=width, capacity=capacity)

    def _mobility(self, plane: Plane) -> QuadraticForm | None:
        """A rough sandwich, without which rows of small spread would crowd the others out of the band."""
        blocks, solution, form = self._data.sampled(), self._solution, None
        basis, share = solution.basis, self._data.sample.size / self._stats.rows
        residuals = [plane.sides(block) for block in blocks]
        opening = np.median(np.abs(np.concatenate(residuals))) / 10
        for _ in range(5):
            density = np.zeros_like(solution.root)
            for block, r in zip(blocks, residuals, strict=True):
                width = plane.jitter + (np.sqrt(form.of(block)) if form else opening)
                kernel = or_ones(block.rows.weight, block) * width / (width**2 + r**2) / (np.pi * share)
                density += basis.of(block).cross_products(np.sqrt(kernel))
            values, vectors = np.linalg.eigh(basis.whitened(basis.whitened(density).T))
            if values[-1] <= 4 * values[0] or values[-1] <= 0:
                return None
            root = solution.root @ vectors / np.maximum(values, 1e-12 * values[-1])
            root *= math.sqrt(self._stats.weight / self._stats.rows / share) / 2
            form = QuadraticForm(root, solution.coding.packing)
        return form

    def _solved(self, band: Band, gathered: Gathered, caution: float = 1.0) -> _Step:
        """`caution` multiplies the weight of the sampled rows, which shortens a step that leaves the band."""
        gathered, plane, solution = band.narrowed(gathered), band.plane, self._solution
        block, (weights, pulls), odds = gathered.parts[0]
        chance, r = chances(odds[0], odds[1], gathered.width), plane.residuals(block) + plane.shifts(block)
        whole = solution.basis, solution.norms, self._stats.weight
        for more in (1, 4, 64):
            factor = np.where(chance < 1, caution * more / chance, 1)
            rest = gathered.pull - block.sums(pulls * factor)
            with one_blas_thread():
                vertex = Programme(block, r, weights * factor, rest, band.tau, *whole).solve()
            if vertex.is_least or chance.min() == 1:
                break
        moved = exact = replace(plane, theta=plane.theta + vertex.step)
        changed = (r < 0) != (r < block.times(vertex.step))
        changed[vertex.rows] = True
        if vertex.is_least:
            through = picked(block, vertex.rows)
            theta = np.linalg.solve(through.times(np.eye(solution.rank)).T, through.y - plane.level)
            exact = replace(plane, theta=theta.astype(np.float64))
        is_inside = vertex.is_least and bool((chance[changed] == 1).all())
        return _Step(
            replace(band, width=gathered.width), moved, exact, is_inside, vertex.slack < 1e3 * plane.jitter
        )

    def _sampled(self, values: Any) -> Weighted:
        r, cases = zip(*map(values, self._data.sampled()), strict=True)
        return np.concatenate(r), None if cases[0] is None else np.concatenate(cases)

    def _closed(self, step: _Step, sums: Named, quartile_range: float, iterations: int) -> Passes:
        """Powell's sandwich, which needs the density of the residuals at 0."""
        solution, tau, n = self._solution, step.band.tau, self._solution.problem.cases
        root = errors = np.full_like(solution.root, np.nan)
        deviation = math.sqrt(max(sums["squares"] - sums["sum"] ** 2 / n, 0) / (n - 1)) if n > 1 else 0.0
        width = _bandwidth(tau, n) * min(deviation, quartile_range / 1.34)
        if width > 0 and solution.df_residual > 0:
            (kernel,) = yield [Sum(partial(_kernel_sums, step.exact, width, solution.basis))]
            density, *plain = (solution.basis.whitened(solution.basis.whitened(one).T) for one in kernel)
            with suppress(ModelError, np.linalg.LinAlgError):
                half = inverse_root(density)
                meat = np.linalg.cholesky(plain[0]) if plain else np.eye(len(half))
                root = solution.root @ half
                errors = math.sqrt(tau * (1 - tau)) * root @ half.T @ meat
        theta = step.exact.theta + np.eye(1, solution.rank)[0] * step.exact.level
        return QuantileState(
            **self._shown,
            solution=solution,
            theta=theta,
            root=root,
            error_root=errors,
            tau=tau,
            loss=float(sums["loss"]),
            below=float(sums["below"]),
            on_plane=float(sums["on"]),
            rounding=step.exact.jitter / 100,
            is_unique=step.is_unique,
            iterations=iterations,
        )


def _bandwidth(tau: float, n: float) -> float:
    """Hall and Sheather's, for residuals whose spread is 1."""
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    reach = (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    while not 0 < tau - reach <= tau + reach < 1:
        reach /= 2
    return normal.inv_cdf(tau + reach) - normal.inv_cdf(tau - reach)


def _weighted_residuals(plane: Plane, block: DesignBlock) -> Weighted:
    r, g = plane.residuals(block), block.rows.reg_weight
    r[np.abs(r) <= plane.jitter / 100] = 0
    return r if g is None else r * g, block.rows.case_weight


def _closing(band: Band, moved: Plane, exact: Plane, block: DesignBlock) -> Named:
    r, given = _weighted_residuals(exact, block)
    cases = or_ones(given, block)
    return Named(
        crossed=band.crossed(moved, block) if band.width < math.inf else 0,
        loss=cases @ (r * (band.tau - (r < 0))),
        below=cases @ (r < 0),
        on=cases @ (r == 0),
        sum=cases @ r,
        squares=cases @ (r * r),
    )


def _kernel_sums(plane: Plane, width: float, basis: Basis, block: DesignBlock) -> Floats:
    """XᵀFX, and XᵀX too if regression weights make it other than that of least squares."""
    (r, cases), g = _weighted_residuals(plane, block), block.rows.reg_weight
    roots = np.sqrt(or_ones(cases, block)) * or_ones(g, block)
    # Beyond 9 widths the kernel is under 1e-17 of its peak.
    near = np.flatnonzero(np.abs(r) < 9 * width)
    kernel = np.exp(-((r[near] / width) ** 2) / 4) / math.sqrt(width * math.sqrt(2 * math.pi))
    density = basis.of(picked(block, near)).cross_products(roots[near] * kernel)
    return np.array([density] if g is None else [density, basis.of(block).cross_products(roots)])
