"""Maximises a likelihood of linear predictors: first on the sample, then on every row.

The parameters are one or more sets of coefficients for X, and then any others. If the likelihood rises for
ever along some direction, the rows that this predicts perfectly are *separated*. The fit goes so far that
way that they take their limits, and then on in the directions that the other rows determine.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigreg.design.block import Basis, DesignBlock
from bigreg.models.common.observations import Observations
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats, Mask
from bigreg.numerics.newton import Newton, NotConverged, Point, inverse_root
from bigreg.passes.reducers import Named, Sum

FAR = 800.0
"""At a linear predictor of this size, every probability is exactly 0 or 1."""

_MOVING = 0.02
"""A Newton step moves a separated row by far more than this, and late in the fit the others by far less."""


class Likelihood(ABC):
    """A log-likelihood that is a sum over the rows. It is pickled for Spark."""

    sets = 1
    """How many sets of coefficients for X lead the parameters."""

    nuisances = 0
    """How many parameters at the end, such as a scale, cannot separate the rows."""

    separates = False
    """Whether its maximum can lie at infinity."""

    prior = 1.0
    """About how much information a row has on its linear predictor. It steadies the fit of the sample."""

    @abstractmethod
    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        """The block's `value`, `gradient` and `information`, and anything else that is to be summed."""

    def dispersion(self, sums: Named) -> float:
        """The factor of the inverse information in the covariance, near enough to judge convergence."""
        return 1.0

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        """Linear functions of a direction, with a row of values for each. Only needed if it `separates`.

        The likelihood of a row never falls along the direction if all its margins are at least 0. One that
        does not apply to the row is NaN, and one that must be 0 is minus its absolute value.
        """
        raise NotImplementedError

    def pinned(self, tied: Mask, block: DesignBlock) -> Floats:
        """Σw·aaᵀ over the `tied` margins a·direction, without the nuisances. w is the row's weight."""
        weight = block.rows.weight
        return block.cross_products(np.sqrt(tied.sum(axis=0) * (1.0 if weight is None else weight)))


class Separated(Exception):
    """Every row is predicted perfectly along `direction`, so nothing can be estimated."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


@dataclass(frozen=True)
class Maximum:
    """Where a likelihood is greatest, in the terms of X's own columns."""

    theta: Floats
    root: Floats
    """Its product with its transpose is the inverse information."""

    sums: Named
    iterations: int
    unbounded: Floats | None = None
    """Columns that span the directions in which the estimates have no finite value."""

    runaway: Floats | None = None
    """One of those, along which the margin of each separated row is at least 1."""


class Maximiser:
    """The fit of a likelihood on the columns of a least-squares solution, by default that of all terms."""

    def __init__(self, data: Observations, likelihood: Likelihood, solution: Solution | None = None) -> None:
        self._data, self._likelihood, self._solution = data, likelihood, solution or data.solution
        self._basis: Basis = self._solution.basis
        self._label = "Fitting"

    def on_sample(self, start: Floats) -> Floats:
        """A better start: the fit of the sample, held near `start` where that has little to say."""
        self._begin(start)
        stats, kept = self._solution.problem.stats, self._solution.kept
        ranges = np.append([1.0] * self._solution.intercept, (stats.maximum - stats.minimum)[kept])
        ranges = np.append(np.tile(ranges, self._likelihood.sets), np.ones(self._extras))
        stiff = (self._own @ self._frame) * ranges[:, None]
        penalty = stiff.T @ stiff * (0.05 * self._likelihood.prior * stats.weight / stats.rows)

        def evaluate(at: Floats) -> Point:
            value, gradient, information, *rest = self._point(at, on_sample=True)
            return Point(value - at @ penalty @ at / 2, gradient - penalty @ at, information + penalty, *rest)

        with suppress(NotConverged):
            at, _ = Newton(40, 1e-1, thrifty=True).maximise(evaluate, np.zeros(len(start)))
            return self._own @ self._parameters(at)
        return start

    def maximum(
        self,
        start: Floats,
        newton: Newton,
        near: Floats | None = None,
        adjust: Callable[[Maximiser, Floats, Named], Named] | None = None,
    ) -> Maximum:
        """The maximum on all the rows. `start` is surely in the domain, and `near` may be a better one.

        `adjust` may change the sums of each pass, as a penalty does. The sample is then fitted without it.
        """
        near = near if near is not None else start if self._data.is_small else self.on_sample(start)
        self._begin(near)
        safe: Any = np.linalg.solve(self._own @ self._frame, start - near) if near is not start else None

        def evaluate(at: Floats) -> Point:
            self._label = f"Iteration {newton.iterations + 1}"
            return self._point(at, adjust=adjust)

        while True:
            with suppress(_Narrowed):
                watch = partial(self._watch, newton) if self._likelihood.separates and not adjust else None
                at, point = newton.maximise(evaluate, np.zeros(self._frame.shape[1]), safe, watch)
                break
            safe = None
        self._centre = self._parameters(at)
        theta, root = self._own @ self._centre, self.root_of(point.details["information"])
        if not self._unbounded.size:
            return Maximum(theta, root, point.details, newton.iterations)
        unbounded, runaway = self._own @ self._unbounded, self._own @ self._runaway
        return Maximum(theta, root, point.details, newton.iterations, unbounded, runaway)

    def sum(self, summarise: Callable[[Floats, DesignBlock], Any], at: Floats | None = None) -> Any:
        """One more pass, as for `Likelihood.sums`, by default at the maximum."""
        return self._summed(partial(summarise, self._centre if at is None else at))

    def root_of(self, information: Floats) -> Floats:
        """A root of the inverse of information that `sum` gave, in the directions that have estimates."""
        return self._own @ self._frame @ inverse_root(self._frame.T @ information @ self._frame)

    def _begin(self, theta: Floats) -> None:
        """Newton moves in the `frame`, where the design is orthonormal. `own` leads back to X's columns."""
        root, plain = self._basis.root, np.eye(len(self._basis.root))
        self._extras = len(theta) - self._likelihood.sets * len(root)
        own, frame = (root, plain) if self._basis.is_rotated else (plain, root)
        self._own = self._tiled(own, 1.0)
        self._frame = self._tiled(frame, self._solution.problem.stats.weight**-0.5)
        self._centre = (
            np.linalg.solve(self._own, theta).astype(np.float64) if self._basis.is_rotated else theta
        )
        self._unbounded, self._runaway = np.zeros((len(theta), 0)), np.zeros(len(theta))

    def _tiled(self, matrix: Floats, extra: float) -> Floats:
        size = self._likelihood.sets * len(matrix)
        tiled = np.eye(size + self._extras) * extra
        tiled[:size, :size] = np.kron(np.eye(self._likelihood.sets), matrix)
        return tiled

    def _parameters(self, at: Floats) -> Floats:
        return self._centre + self._frame @ at

    def _summed(self, summarise: Callable[[DesignBlock], Any], on_sample: bool = False) -> Any:
        work = Sum(partial(_in_basis, self._basis, summarise))
        return self._data.reduce(work, coding=self._solution.coding, on_sample=on_sample, label=self._label)[
            0
        ]

    def _point(self, at: Floats, on_sample: bool = False, adjust: Any = None) -> Point:
        parameters, frame = self._parameters(at), self._frame
        sums = steered = self._summed(partial(self._likelihood.sums, parameters), on_sample)
        with np.errstate(all="ignore"):
            if adjust and np.isfinite(sums["value"]):
                steered = adjust(self, parameters, sums)
            gradient, information = frame.T @ steered["gradient"], frame.T @ steered["information"] @ frame
        return Point(steered["value"], gradient, information, self._likelihood.dispersion(sums), sums)

    def _held(self) -> Floats:
        """Rows whose products with the parameters a penalty keeps finite."""
        return np.zeros((0, len(self._centre)))

    def _watch(self, newton: Newton, at: Floats, step: Floats, last: bool, tries: int = 3) -> None:
        """Look for separation along a slow step, and if it is proved, take those rows to their limits."""
        trial = _Trial(self._likelihood, self._runaway, self._frame @ step)
        ties = self._summed(trial.ties)
        if not ties["moving"]:
            return
        pinned = np.eye(len(trial.step)) * self._solution.problem.stats.weight
        pinned[: len(ties["pinned"]), : len(ties["pinned"])] = ties["pinned"]
        values, vectors = np.linalg.eigh(
            self._frame.T @ (pinned + (held := self._held()).T @ held) @ self._frame
        )
        loose = vectors[:, values < 1e-9]
        direction = self._frame @ loose @ (loose.T @ step)
        moving, tied, earlier = (
            self._summed(partial(trial.least, direction)).values if loose.size else np.zeros(3)
        )
        if not (moving > _MOVING / 10 and tied > -1e-4 * moving):
            if tries and moving > _MOVING / 10 > -tied:
                # Some separated rows moved too little to tell them from tied ones. A longer step does.
                self._watch(newton, at, loose @ (loose.T @ step) * (_MOVING / 3 / -tied), last, tries - 1)
            if last:
                raise newton.failure("some estimates grow without limit")
            return
        runaway = direction / moving + self._runaway * max(1, 1 - earlier / moving)
        if tied == np.inf:
            raise Separated(self._own @ runaway)
        self._centre = self._parameters(at) + FAR * (runaway - self._runaway)
        self._unbounded, self._runaway = np.hstack([self._unbounded, self._frame @ loose]), runaway
        self._frame = self._frame @ vectors[:, values >= 1e-9]
        raise _Narrowed


class _Narrowed(Exception):
    """Newton is to start again, in fewer directions."""


def _in_basis(basis: Basis, summarise: Callable[[DesignBlock], Any], block: DesignBlock) -> Any:
    return summarise(basis.of(block))


@dataclass(frozen=True)
class _Least:
    values: Floats

    def __add__(self, other: _Least) -> _Least:
        return _Least(np.minimum(self.values, other.values))


@dataclass(frozen=True)
class _Trial:
    """The two passes that prove separation: which margins a step leaves tied, and what a direction does."""

    likelihood: Likelihood
    runaway: Floats
    step: Floats

    def ties(self, block: DesignBlock) -> Named:
        moving, tied, _ = self._kinds(block)
        return Named(moving=np.count_nonzero(moving), pinned=self.likelihood.pinned(tied, block))

    def least(self, direction: Floats, block: DesignBlock) -> _Least:
        margins = self.likelihood.margins(direction, block)
        return _Least(np.array([margins[kind].min(initial=np.inf) for kind in self._kinds(block)]))

    def _kinds(self, block: DesignBlock) -> tuple[Mask, Mask, Mask]:
        earlier, margins = (
            self.likelihood.margins(self.runaway, block) > 0.5,
            self.likelihood.margins(self.step, block),
        )
        return (margins >= _MOVING) & ~earlier, (margins < _MOVING) & ~earlier, earlier
