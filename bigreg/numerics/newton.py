"""Newton's method with step halving, for every likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.errors import ModelError
from bigreg.numerics.arrays import Floats

_NEGLIGIBLE = 1e-3
"""A step of fewer standard errors than this changes the criterion by little more than its rounding."""

_MOST_HALVINGS = 40


class Point(NamedTuple):
    """A criterion at some parameters. Outside their domain its `value` is not finite."""

    value: float
    gradient: Floats
    information: Floats
    """Minus the second derivatives, or something near that."""

    dispersion: float = 1.0
    """Times the inverse information, this is the covariance by which steps are judged."""

    details: Any = None

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.information))


class NotConverged(ModelError):
    """Iteration found no maximum. Its last iterate is no answer."""


@dataclass
class Newton:
    """Climbs to a maximum. `iterations` counts its steps, over all its climbs."""

    max_iterations: int = 100
    convergence: float = 1e-8
    thrifty: bool = False
    """Whether evaluations are so dear that a last small step is taken on trust."""

    advice: str = "Raise max_iterations=, or try fewer terms."
    iterations: int = 0
    revise: Callable[[Floats, Point], Point] | None = None
    """May change the criterion before each step, as by choosing a penalty anew, and gives its new point."""

    def maximise(
        self,
        evaluate: Callable[[Floats], Point],
        start: Floats,
        safe: Floats | None = None,
        when_slow: Callable[[Floats, Floats, bool], None] | None = None,
    ) -> tuple[Floats, Point]:
        """The parameters of the maximum, and the point evaluated last, which is as good as there.

        A `start` outside the domain retreats towards `safe`. Steps that shrink only by a steady factor
        suggest a maximum at infinity: then `when_slow` gets the parameters, the step and whether it is the
        last, and may raise.
        """
        at, point = self._opening(evaluate, start, safe)
        before, slow = math.inf, 0
        while True:
            point = self.revise(at, point) if self.revise else point
            with np.errstate(over="ignore", invalid="ignore"):
                step = newton_step(point.gradient, point.information)
                # No combination of the parameters moves by more standard errors than this.
                size = math.sqrt(max(float(step @ point.gradient), 0) / point.dispersion)
            if not np.isfinite(step).all():
                raise self.failure("some estimates grow without limit")
            rate = size / before if before < math.inf else 1.0
            trusted = self.thrifty and size * rate <= self.convergence and rate < 0.1
            settled = size <= self.convergence or (size < _NEGLIGIBLE and (trusted or size >= before))
            slow = slow + 1 if rate > 0.3 and before < math.inf else 0
            if when_slow and slow and (settled or slow % 3 == 0):
                when_slow(at, step, settled)
            if settled:
                return at + step, point
            if self.iterations >= self.max_iterations:
                raise self.failure(f"after {self.iterations:,} steps it still moves by {size:.2g} errors")
            at, point = self._improved(evaluate, at, step, point, size)
            self.iterations, before = self.iterations + 1, size

    def failure(self, cause: str) -> NotConverged:
        """The error that says why there is no answer, and what to try."""
        return NotConverged(f"the fit did not converge: {cause}. {self.advice}")

    # A trial may leave the domain, which its point then shows.
    @np.errstate(all="ignore")
    def _opening(
        self, evaluate: Callable[[Floats], Point], start: Floats, safe: Floats | None
    ) -> tuple[Floats, Point]:
        for at in [start] if safe is None else [start, (start + safe) / 2, safe]:
            if (point := evaluate(at)).is_finite:
                return at, point
        raise self.failure("the likelihood is undefined at the starting values")

    @np.errstate(all="ignore")
    def _improved(
        self, evaluate: Callable[[Floats], Point], at: Floats, step: Floats, point: Point, size: float
    ) -> tuple[Floats, Point]:
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(at + step)
            loss = point.value - trial.value if trial.is_finite else math.inf
            if loss <= 1e-13 * abs(point.value) or (trial.is_finite and size < _NEGLIGIBLE):
                return at + step, trial
            # At least halved, and cut further where a parabola says that it went much too far.
            rise = float(step @ point.gradient)
            step = step * (max(rise / (rise + loss) / 2, 0.1) if trial.is_finite else 0.5**2)
        raise self.failure("no step improves on the last, so the best fit may lie at the edge of its range")


def newton_step(gradient: Floats, information: Floats) -> Floats:
    """The information's inverse times the gradient. Negative curvatures lose their sign to make it climb."""
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    scaled = information / np.outer(scale, scale)
    try:
        np.linalg.cholesky(scaled)
        return np.linalg.solve(scaled, gradient / scale) / scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-12)) / scale


def inverse_root(information: Floats) -> Floats:
    """K with KKᵀ the inverse of the information. Refuses one that is not positive definite."""
    try:
        return np.linalg.inv(np.linalg.cholesky(information)).T.astype(np.float64)
    except np.linalg.LinAlgError:
        raise NotConverged(
            "the likelihood has no single maximum: these data do not determine every parameter. "
            "Try fewer terms."
        ) from None
