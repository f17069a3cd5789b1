"""The profile likelihood of the power λ in (y^λ − 1)/λ (Box and Cox 1964).

Each λ of a grid is one more response. Up to a constant, the log-likelihood is
−C/2·ln(SSE(λ)/C) + (λ − 1)·Σc·ln y.

On many rows the interval is far narrower than the grid. The residuals are smooth in λ even where the
likelihood has a sharp peak, so it is they that are interpolated between the grid's powers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.errors import ModelError
from bigreg.formula.design import Design, Variable
from bigreg.formula.nodes import Node, Number, call
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import EXACT, is_constant, residual_sizes, screen
from bigreg.numerics.arrays import Floats, table
from bigreg.options import require_number

MAX_POWER = 10
MAX_POWERS = 201
DECIMALS = 8
"""Powers are rounded, as a grid made by adding steps has 1e-16 for 0, and y to that power is 1."""

NEIGHBOURS = 10
"""How many powers of the grid each interpolating polynomial passes through."""


def power_grid(powers: Iterable[float] | None) -> Floats:
    """The option `powers=`, checked and sorted. By default it is −2 to 2 in steps of 0.1."""
    if powers is None:
        return np.arange(-20, 21) / 10
    values = list(powers) if isinstance(powers, Iterable) and not isinstance(powers, str) else []
    for value in values:
        require_number("powers", value, -MAX_POWER, MAX_POWER)
    grid: Floats = np.unique(np.round(np.array(values, np.float64), DECIMALS))
    grid[grid == 0] = 0  # Not −0.
    if not 4 <= len(grid) <= MAX_POWERS:
        raise ModelError(f"powers= lists from 4 to {MAX_POWERS} different numbers, as in [-1, 0, 0.5, 1].")
    return grid


def with_powers(design: Design, powers: Floats, reg_weight: Variable | None) -> Design:
    """The responses become ln y, the other powers, and last a column whose weighted sum is Σc·ln y."""
    (response,) = design.responses
    y = response.nodes[0]
    logarithm = call("log", y)
    nodes: list[Node] = [call("^", y, Number(float(power))) for power in powers if power]
    if not design.intercept:
        # An intercept absorbs the 1, and taking it from a tiny power would lose that power's digits.
        nodes = [call("-", node, Number(1.0)) for node in nodes]
    if reg_weight:
        nodes.append(call("/", logarithm, reg_weight.nodes[0]))
    # With one name for all, a missing response is counted once in the notes.
    name = f"Box-Cox transform of {response.name}"
    return replace(design, responses=tuple(Variable(name, (node,)) for node in [logarithm, *nodes]))


class Peak(NamedTuple):
    """The most likely power, and the limits of its likelihood-ratio interval."""

    best: float
    low: float | None
    high: float | None
    """None for a limit that lies off the grid."""


class Profile:
    """The likelihood of each power of a grid, with the other parameters at their best."""

    def __init__(self, problem: Problem, powers: Floats, confidence: float) -> None:
        """`problem` is on the design that `with_powers` made."""
        self.problem, self.powers, self.confidence = problem, powers, confidence
        at, y = problem.stats, problem.y
        columns = np.where(powers == 0, y, y + np.cumsum(powers != 0))
        reduced = screen(problem, range(y), columns.tolist())
        self._aliased = sorted(set(range(y)) - set(reduced.kept))
        if len(reduced.kept) + problem.intercept >= min(at.cases, at.rows):
            raise ModelError("no residual degrees of freedom are left, so every power fits. Use fewer terms.")
        if at.minimum[y] == at.maximum[y] or is_constant(problem, y):
            raise ModelError("the response is constant, so no power is best.")
        self._log_mean = at.mean[-1 if problem.moments.rules.reg_weight else y] * at.weight / at.cases
        norms = np.linalg.norm(reduced.residual, axis=0)
        self._exact = norms <= EXACT * residual_sizes(problem, reduced, columns.tolist())
        if self._exact.sum() > 1:
            raise ModelError("the terms fit several powers of the response exactly, so none is best.")
        self._r_squared = 1 - norms**2 / problem.squares[columns]
        # Divided by the geometric mean's power, the residuals of every λ are on one scale.
        scale = np.where(powers == 0, 1, powers) * np.exp(powers * self._log_mean)
        self._residuals = (reduced.residual / scale).T
        self.peak = self._peak(min(NEIGHBOURS, len(powers)))

    def log_likelihood(self) -> Floats:
        """The profile log-likelihood at each power of the grid; NaN where the fit is exact."""
        cases = self.problem.cases
        squares = np.where(self._exact, np.nan, np.sum(self._residuals**2, axis=1))
        return -cases * (np.log(squares / cases) / 2 + self._log_mean)

    def table(self) -> pl.DataFrame:
        """A table of the log-likelihood and R² at each power."""
        return table(power=self.powers, log_likelihood=self.log_likelihood(), r_squared=self._r_squared)

    def _squares(self, power: float, neighbours: int) -> float:
        """The scaled SSE at any power, by Lagrange's polynomial through its neighbours on the grid."""
        after = int(np.searchsorted(self.powers, power))
        start = min(max(after - neighbours // 2, 0), len(self.powers) - neighbours)
        nodes = self.powers[start : start + neighbours]
        ratios = (power - nodes) / (nodes[:, None] - nodes + np.eye(neighbours))
        np.fill_diagonal(ratios, 1)
        return float(np.sum((ratios.prod(axis=1) @ self._residuals[start : start + neighbours]) ** 2))

    def _peak(self, neighbours: int) -> Peak:
        from scipy.optimize import brentq, minimize_scalar
        from scipy.special import chdtri

        powers, on_grid = self.powers, np.sum(self._residuals**2, axis=1)
        top = int(on_grid.argmin())
        best, least = float(powers[top]), float(on_grid[top])
        if self._exact[top]:
            return Peak(best, best, best)
        bounds = powers[max(top - 1, 0)], powers[min(top + 1, len(powers) - 1)]
        found = minimize_scalar(self._squares, bounds=bounds, args=(neighbours,), options={"xatol": 1e-10})
        if found.fun < least:
            best, least = float(found.x), float(found.fun)
        level = least * math.exp(min(chdtri(1, 1 - self.confidence) / self.problem.cases, 100))

        def limit(outside: Floats) -> float | None:
            if not len(outside):
                return None
            return brentq(lambda power: self._squares(power, neighbours) - level, best, outside[0])

        worse = powers[on_grid > level]
        return Peak(best, limit(worse[worse < best][::-1]), limit(worse[worse > best]))

    def _is_coarse(self) -> bool:
        """Whether polynomials of a lower degree move the answer by a tenth of the interval."""
        _, low, high = self.peak
        width = (self.powers[-1] if high is None else high) - (self.powers[0] if low is None else low)
        rough = self._peak(min(NEIGHBOURS, len(self.powers)) - 1)
        shifts = (
            abs(a - b) for a, b in zip(rough, self.peak, strict=True) if a is not None and b is not None
        )
        return bool(max(shifts, default=0) > max(width / 10, 1e-7))

    def warnings(self) -> Iterator[str]:
        """What the user should be warned of, in the data or in the grid."""
        yield from remarks.problem_warnings(self.problem)
        yield from remarks.aliasing_warnings(self.problem, self._aliased)
        best = self.peak.best
        if self._exact.any():
            yield f"The fit is perfect at λ = {best:g}, where the likelihood is infinite."
        elif self.peak.low is None and self.peak.high is None:
            yield "Every power of the grid fits about as well as the best, so the data do not choose one."
        elif best in (self.powers[0], self.powers[-1]):
            yield f"The likelihood is highest at the end of the grid, λ = {best:g}. Widen powers=."
        elif self._is_coarse():
            yield f"The grid is too coarse to place λ and its limits. Give more powers= near {best:.3g}."
