"""Maximises the partial likelihood: first on the sample, then on every row.

Newton moves in coordinates in which the design is orthonormal. There an eigenvalue of the information that is
near 0 marks a direction that the risk sets do not determine: one that never varies within them, or one along
which the estimates have run off.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from bigreg.errors import DataError, ModelError, quoted
from bigreg.models.common.observations import Observations
from bigreg.models.survival.partial_likelihood import Hazards, derivatives, saturated
from bigreg.models.survival.risk_sets import Risks, Ties, basis_with_ones
from bigreg.models.survival.runaway import terms_along
from bigreg.models.survival.separation import leaders, overshoot
from bigreg.models.survival.syntax import mean_offset
from bigreg.models.survival.timeline import Timeline, event_riders, timeline_of
from bigreg.numerics.arrays import Floats
from bigreg.numerics.newton import Newton, NotConverged, Point, inverse_root
from bigreg.passes.reducers import Reducer

_FLAT = 1e-9
"""An eigenvalue below this share of the usual one counts as 0."""

_EXACT = 1e-8
"""The covariance may come from a forecast of the hazards that had no greater relative error."""

_LEAP = 20
"""So many more Newton steps leave separated rows with less risk than rounding does."""


class CoxFitter:
    """The fit of all the terms of some observations."""

    def __init__(self, data: Observations, timeline: Timeline | None, efron: bool) -> None:
        self._data, self._solution, self._newton = data, data.solution, data.newton(revise=self._inspect)
        if timeline is None:
            raise DataError(
                f"{quoted(data.plan.design.roles['event'].name)} is never an event on the fitted rows."
            )
        solution, size = data.solution, data.solution.rank - 1
        self._basis = basis_with_ones(solution)
        self._own = self._basis.root[:, 1:]
        """Leads from the orthonormal coordinates to X's columns."""

        self._ties, self._level = Ties(timeline, efron), np.eye(size + 1)[0] * -mean_offset(data.moments)
        self._usual = timeline.events.sum() / solution.problem.stats.weight
        self._centre, self._frame, self._loose = np.zeros(size), np.eye(size), np.zeros((size, 0))
        self._last: tuple[Floats, Point] | None = None

    def fit(self) -> dict[str, Any]:
        """The fields of the fitted state."""
        if not self._data.is_small:
            self._centre = self._sample_fit()
        if self._centre.any() and not (self._whole(self._centre).is_finite and self._least() > _FLAT):
            self._centre = np.zeros(len(self._centre))
        idle = self._set_idle_aside()
        at, point = self._climb()
        at = self._centre + self._frame @ at
        if point.details.error > _EXACT:
            point = self._within(self._point(at))
        theta, hazards = self._level + self._own @ at, point.details.hazards
        fields: dict[str, Any] = {}
        if self._loose.size:
            runaway = self._own @ self._loose @ (self._loose.T @ at) / _LEAP
            # Against the means of all rows, every risk would be 0 or infinite.
            means, offset = leaders(self._risks(runaway), self._reduce)
            shift = means @ theta + offset
            theta[0], runaway[0] = theta[0] - shift, -means @ runaway
            hazards = Hazards(*(values * np.exp(shift) for values in hazards))
            fields = {"unbounded": self._own @ self._loose, "runaway": runaway}
        root = self._own @ self._frame @ inverse_root(point.information)
        theta[idle], root[idle] = 0, 0
        return fields | {
            "solution": self._solution,
            "theta": theta,
            "root": root,
            "idle": tuple(idle),
            "timeline": self._ties.timeline,
            "hazards": hazards,
            "log_likelihood": point.value,
            "iterations": self._newton.iterations,
            "passes": self._data.passes,
        }

    def _within(self, point: Point) -> Point:
        frame = self._frame
        return point._replace(
            gradient=frame.T @ point.gradient, information=frame.T @ point.information @ frame
        )

    def _climb(self) -> tuple[Floats, Point]:
        def evaluate(at: Floats) -> Point:
            return self._within(self._whole(self._centre + self._frame @ at))

        try:
            return self._newton.maximise(evaluate, np.zeros(self._frame.shape[1]), None, self._watch)
        except _Narrowed:
            return self._climb()
        except NotConverged:
            if self._last and np.linalg.norm(self._last[0]) > 5 * np.sqrt(
                self._solution.problem.stats.weight
            ):
                raise self._refusal(
                    self._last[0], "perfectly, or so nearly that the risks cannot be summed"
                ) from None
            raise

    def _reduce(self, reducer: Reducer[Any, Any], on_sample: bool = False) -> Any:
        return self._data.reduce(
            reducer, on_sample=on_sample, label=f"Iteration {self._newton.iterations + 1}"
        )[0]

    def _risks(self, theta: Floats) -> Risks:
        return Risks(self._solution.coding, self._ties, theta, self._basis)

    def _point(self, at: Floats, sample: Ties | None = None, forecast: Hazards | None = None) -> Point:
        risks = self._risks(self._level + self._own @ at)
        risks, whitened = replace(risks, ties=sample) if sample else risks, self._basis.whitened
        found = derivatives(risks, partial(self._reduce, on_sample=bool(sample)), forecast=forecast)
        with np.errstate(all="ignore"):
            information = whitened(whitened(found.informations[0]).T)[1:, 1:]
            return Point(found.value, whitened(found.gradients[0])[1:], information, details=found)

    def _whole(self, at: Floats) -> Point:
        if not self._last or not np.array_equal(self._last[0], at):
            self._last = at, self._point(at, forecast=self._forecast(at))
        return self._last[1]

    def _forecast(self, at: Floats) -> Hazards | None:
        """The hazards by their slopes at the last point, if that is near and saving a pass is worth it."""
        if self._data.is_small or not self._last or not (last := self._last[1].details).slopes:
            return None
        step = at - self._last[0]
        # Separation is told by an information near 0, which a forecast would blur.
        if step @ step > 2e-3 * self._solution.problem.stats.weight or self._least() < 1e-2:
            return None
        step = np.append(0, step) if self._basis.is_rotated else self._own @ step
        return Hazards(
            *(level + slope @ step for level, slope in zip(last.hazards, last.slopes, strict=True))
        )

    def _sample_fit(self) -> Floats:
        """The fit of the sample, held near 0 where that has little to say."""
        design, stats, start = self._data.plan.design, self._solution.problem.stats, self._centre
        states = [
            reducer.add(reducer.empty(), self._data.sample)
            for reducer in event_riders(self._data.plan.reader)
        ]
        timeline = timeline_of(design, states)
        if timeline is None or not len(start):
            return start
        ties, stiff = (
            Ties(timeline, self._ties.efron),
            self._own[1:] * (stats.maximum - stats.minimum)[self._solution.kept, None],
        )
        penalty = stiff.T @ stiff * (0.05 * stats.weight / stats.rows)

        def evaluate(at: Floats) -> Point:
            value, gradient, information, *_ = self._point(at, ties)
            return Point(value - float(at @ penalty @ at) / 2, gradient - penalty @ at, information + penalty)

        with suppress(NotConverged):
            return Newton(40, 1e-1, thrifty=True).maximise(evaluate, start)[0]
        return start

    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of the last information within the frame, against the usual, and their vectors."""
        assert self._last
        values, vectors = np.linalg.eigh(self._frame.T @ self._last[1].information @ self._frame)
        return values / self._usual, self._frame @ vectors

    def _least(self) -> float:
        return float(self._spectrum()[0].min(initial=1))

    def _set_idle_aside(self) -> list[int]:
        """Hold at 0 the columns that earlier ones reproduce within every risk set, and list them."""
        if not self._whole(self._centre).is_finite:
            raise self._newton.failure("the offsets are too far apart for the risks to be summed")
        (values, vectors), idle = self._spectrum(), []
        flat = (self._own @ vectors[:, values <= _FLAT]) * self._solution.norms[:, None]
        while flat.shape[1]:
            flat = np.linalg.qr(flat)[0].astype(np.float64)
            idle.append(int(np.flatnonzero(np.linalg.norm(flat, axis=1) > 1e-4)[-1]))
            flat = flat @ _complement(flat[idle[-1:]])
        if idle:
            self._frame = _complement(self._own[idle])
        return sorted(idle)

    def _watch(self, at: Floats, step: Floats, last: bool) -> None:
        """Look for separation along a slow step, and if it is proved, take those rows to their limits."""
        if self._least() > 1e-5 and not last:
            return
        step = self._frame @ step
        excess, extent = overshoot(self._risks(self._own @ step), self._reduce)
        if extent < 0.1:
            return
        if excess > 1e-7:
            if last:
                raise self._newton.failure("some estimates grow without limit")
            return
        self._narrow(self._centre + self._frame @ at + _LEAP * step, step)

    def _inspect(self, at: Floats, point: Point) -> Point:
        """One long step may reach the limit, and then no slow ones follow to give it away."""
        values, vectors = self._spectrum()
        if (flat := vectors[:, values < _FLAT / 100]).size:
            at = self._centre + self._frame @ at
            direction = flat @ (flat.T @ at) / _LEAP
            excess, extent = overshoot(self._risks(self._own @ direction), self._reduce)
            if extent >= 0.1 and excess <= 1e-7:
                self._narrow(at, direction)
        return point

    def _narrow(self, far: Floats, direction: Floats) -> NoReturn:
        """Start again from far along a separating direction, in the directions that are still determined."""
        self._centre, point = far, self._whole(far)
        if not point.is_finite:
            raise self._refusal(direction, "so well that no limit can be computed")
        if abs(point.value - saturated(self._ties)) < 1e-7 * self._ties.timeline.events.sum():
            raise self._refusal(self._centre, "perfectly, so no estimate is finite")
        values, vectors = self._spectrum()
        self._loose, self._frame = (
            np.hstack([self._loose, vectors[:, values <= _FLAT]]),
            vectors[:, values > _FLAT],
        )
        raise _Narrowed

    def _refusal(self, direction: Floats, how: str) -> ModelError:
        terms = terms_along(self._own @ direction, self._solution)
        return ModelError(
            f"the order of the events is predicted by {terms} {how}. "
            "Leave out a term that gives the answer away."
        )


class _Narrowed(Exception):
    """Newton is to start again, in fewer directions."""


def _complement(rows: Floats) -> Floats:
    """Orthonormal columns that span all that is orthogonal to these independent rows."""
    return np.linalg.qr(rows.T, "complete")[0][:, len(rows) :].astype(np.float64)
