"""Finds the least sum of squares: on the sample from the user's start, and then on every row.

A pass reduces the rows to a small triangular factor, on which the sum of squares and its Gauss-Newton model
are those of the rows. SciPy's trust-region form of Levenberg and Marquardt's method then chooses the steps.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from bigreg.errors import ModelError, listed
from bigreg.models.common.observations import Observations
from bigreg.models.least_squares.solution import EXACT
from bigreg.models.nonlinear.curve import Curve
from bigreg.numerics.arrays import Floats, Mask

_NEAR = 1e-3
"""Within so many standard errors of the least, sums of squares are too alike to choose steps by."""

_ADVICE = "Try other values in start=, or give bounds=, or raise max_iterations=."


class Least(NamedTuple):
    """Where the sum of squares is least."""

    theta: Floats
    root: Floats
    """Its product with its transpose is (JᵀJ)⁻¹, with zeros for a parameter that is at a bound."""

    sse: float
    free: Mask
    iterations: int


class _Near(Exception):
    """Stops SciPy's search."""


class CurveFitter:
    """The fit of a curve within bounds, which have a row for the lower ends and one for the upper."""

    def __init__(self, data: Observations, curve: Curve, names: list[str], bounds: Floats) -> None:
        self._data, self._curve, self._names, self._bounds = data, curve, names, bounds
        self._limits = data.newton(advice=_ADVICE)
        self._on_sample, self._steps = True, 0
        self._at, self._upper = np.zeros(0), np.zeros((0, 0))

    def fit(self, start: Floats) -> Least:
        """Refuses a start outside the curve's domain, and parameters that the rows cannot tell apart."""
        theta = self._search(start)
        if not self._data.is_small:
            self._on_sample, self._at = False, np.zeros(0)
            # Rows that the sample missed may be outside the domain of its fit.
            theta = self._search(theta if np.isfinite(self._factor(theta)).all() else start)
        before, convergence = math.inf, self._limits.convergence
        while True:
            step, size, free = self._gauss_newton(theta)
            moved = np.clip(theta + step, *self._bounds)
            trusted = self._limits.thrifty and size * size <= convergence * before < math.inf
            if size <= convergence or trusted or size >= before:
                break
            upper = self._upper
            if not np.isfinite(self._factor(moved)).all():
                self._upper = upper
                break
            theta, before = moved, size
            self._count_step()
        sse = float(np.sum((self._upper[:, -1] - self._upper[:, :-1] @ step) ** 2))
        is_exact = math.sqrt(sse) <= EXACT * self._data.solution.problem.sizes[-1]
        return Least(moved, self._root(free), 0.0 if is_exact else sse, free, self._steps)

    def _search(self, start: Floats) -> Floats:
        if not np.isfinite(self._factor(start)).all():
            raise ModelError(
                "the formula or a derivative is undefined on some row at start=. Try other values."
            )

        def jacobian(theta: Floats) -> Floats:
            if self._gauss_newton(theta)[1] < _NEAR:
                raise _Near
            self._count_step()
            return -self._upper[:, :-1]

        with suppress(_Near), np.errstate(all="ignore"):
            tight = {
                "ftol": None,
                "gtol": None,
                "xtol": 1e-15,
                "max_nfev": 10 * self._limits.max_iterations + 100,
            }
            found = least_squares(lambda at: self._factor(at)[:, -1], start, jacobian, self._bounds, **tight)
            self._factor(found.x)
            self._root(np.ones(len(start), np.bool_))
            raise self._limits.failure("no step improves on the last")
        return self._at

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps > self._limits.max_iterations:
            raise self._limits.failure(f"it still moves after {self._steps - 1:,} steps")

    def _factor(self, theta: Floats) -> Floats:
        if not np.array_equal(theta, self._at):
            work, label = partial(self._curve.factor, theta), f"Iteration {self._steps + 1}"
            upper = self._data.sum(work, on_sample=self._on_sample, label=label).upper
            self._at, self._upper = theta.copy(), np.pad(upper, ((0, len(theta) + 1 - len(upper)), (0, 0)))
        return self._upper

    def _gauss_newton(self, theta: Floats) -> tuple[Floats, float, Mask]:
        """The step within the bounds, its size in standard errors, and the parameters that it leaves free."""
        upper, stats = self._factor(theta), self._data.solution.problem.stats
        scale = np.linalg.norm(upper[:, :-1], axis=0)
        scale[scale == 0] = 1
        scaled, gaps = upper[:, :-1] / scale, upper[:, -1]
        step, free = np.linalg.lstsq(scaled, gaps, rcond=1e-12)[0], np.ones(len(theta), np.bool_)
        low, high = (self._bounds - theta) * scale
        if (step < low).any() or (step > high).any():
            bounded = lsq_linear(scaled, gaps, (low, high), method="bvls", tol=1e-14)
            step, free = bounded.x, bounded.active_mask == 0
        share = self._data.sample.size / stats.rows if self._on_sample else 1
        # An exact fit has no standard errors, and is judged by the size of the response.
        rounding = 1e-9 * self._data.solution.problem.sizes[-1] * math.sqrt(share)
        sigma = max(float(np.linalg.norm(gaps)), rounding, 1e-300) / math.sqrt(stats.cases * share)
        return step / scale, float(np.linalg.norm(scaled @ step)) / sigma, free

    def _root(self, free: Mask) -> Floats:
        columns = self._upper[:, :-1][:, free]
        scale = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        _, sizes, right = np.linalg.svd(columns / scale, full_matrices=False)
        if (flat := sizes < 1e-11).any():
            tangled = np.array(self._names)[free][np.abs(right[flat]).max(axis=0) > 1e-4]
            raise ModelError(
                f"the rows do not determine {listed(tangled)}: where the fit ended, other values predict "
                "just as well. Leave out a parameter that others can stand in for, or change start=."
            )
        root = np.zeros((len(free), len(sizes)))
        root[free] = right.T / sizes / scale[:, None]
        return root
