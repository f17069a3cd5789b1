"""Fits an additive model: a generalised linear one, whose penalties are chosen anew at each iteration."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.additive.smoothness import Penalties, Working, degrees_of_freedom
from bigreg.models.additive.state import GamState
from bigreg.models.common.likelihood import Likelihood, Maximiser, Maximum
from bigreg.models.common.observations import Observations
from bigreg.models.glm.fitting import GlmFitter
from bigreg.models.glm.likelihood import GlmLikelihood, newton_sums, weighted
from bigreg.models.glm.state import GlmState
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats
from bigreg.numerics.newton import Newton, Point
from bigreg.passes.reducers import Named


class GamFitter(GlmFitter):
    """Fits one family to a penalised solution's terms."""

    _chosen: _Chosen | _Smoother

    def fit(self, solution: Solution, near: Floats | None = None, **shown: Any) -> GlmState:
        request, likelihood, is_weighted = self.request, self.likelihood, self.data.moments.rules.reg_weight
        if (request.family, request.link) != ("gaussian", "identity") or self.outcome.offset or is_weighted:
            return super().fit(solution, near, **shown)
        # The first pass has given all the cross-products of a linear model.
        problem, penalties = solution.problem, Penalties(solution)
        keys = [problem.data.column_keys[j] for j in (*solution.kept, problem.y)]
        centred, cases = problem.moments.sums.select(keys).factor, problem.cases
        factor, target = np.pad(centred[:, :-1], ((1, 0), (1, 0))), np.append(0, centred[:, -1])
        factor[0, 0] = math.sqrt(cases)
        log_weights = penalties.choose(working := Working(factor, target, 0.0, cases))
        theta, root = penalties.fit(working, log_weights)
        sse = float(np.sum((target - factor @ theta) ** 2))
        theta[0] += problem.stats.mean[problem.y]
        self._chosen = _Chosen(penalties.root(log_weights), factor)
        saturated = -cases * math.log(2 * math.pi * max(sse / cases, 1e-300)) / 2
        sums = Named(deviance=sse, pearson=sse, null_deviance=target @ target, saturated=saturated)
        shown |= {"solution": solution, "family": request.family, "link": request.link}
        assert isinstance(likelihood, GlmLikelihood)
        return self._of_one_predictor(likelihood, Maximum(theta, root, sums, 0), sums, root, shown)

    def _maximiser(self, likelihood: Likelihood, solution: Solution) -> Maximiser:
        if type(likelihood) is GlmLikelihood:
            likelihood = _Scoring(**vars(likelihood))
        self._chosen = _Smoother(self.data, likelihood, solution, self.has_dispersion)
        return self._chosen

    def _parameters(self, root: Floats) -> float:
        return float(degrees_of_freedom(root, self._chosen.penalty)[0].sum())

    def _state(self, **fields: Any) -> GlmState:
        return GamState(**fields, penalty=self._chosen.penalty, factor=self._chosen.factor)


class _Chosen(NamedTuple):
    penalty: Floats
    factor: Floats


class _Scoring(GlmLikelihood):
    """Has the expected information and Pearson's χ², which are those of the working model."""

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        terms, weight = self.terms(parameters, block)
        sums = newton_sums(terms._replace(observed=terms.expected), weight, block)
        return Named(sums, pearson=weighted(terms.pearson, weight).sum())


class _Smoother(Maximiser):
    """Maximises the penalised likelihood, and after each step chooses the penalties for the working model."""

    factor: Floats
    """That of the last working model."""

    def __init__(self, data: Observations, likelihood: Likelihood, solution: Solution, unknown: bool) -> None:
        super().__init__(data, likelihood, solution)
        self._penalties, self._unknown = Penalties(solution), unknown
        self._log_weights: Floats | None = None
        self._is_far = True

    @property
    def penalty(self) -> Floats:
        """E, such that the penalty is |Eθ|²."""
        if self._log_weights is None:
            return np.zeros((0, self._solution.rank))
        return self._penalties.root(self._log_weights)

    def maximum(
        self, start: Floats, newton: Newton, near: Floats | None = None, adjust: Any = None
    ) -> Maximum:
        self._begin(start)
        self._revised(zeros := np.zeros(len(start)), self._point(zeros, on_sample=True))
        newton.revise = self._revised
        return super().maximum(start, newton, near)

    def root_of(self, information: Floats) -> Floats:
        rows = self._penalty_rows()
        return super().root_of(information + rows.T @ rows)

    def _penalty_rows(self) -> Floats:
        return self.penalty @ self._own[: self._solution.rank]

    def _held(self) -> Floats:
        rows = self._penalty_rows()
        sizes = np.linalg.norm(rows @ self._frame, axis=1, keepdims=True)
        return rows / np.where(sizes > 0, sizes, np.inf)

    def _point(self, at: Floats, on_sample: bool = False, adjust: Any = None) -> Point:
        return self._with_penalty(at, super()._point(at, on_sample).details)

    def _with_penalty(self, at: Floats, sums: Named) -> Point:
        rows, frame = self._penalty_rows(), self._frame
        gaps, rows = rows @ self._parameters(at), rows @ frame
        with np.errstate(all="ignore"):
            gradient, information = frame.T @ sums["gradient"], frame.T @ sums["information"] @ frame
        steered = sums["value"] - gaps @ gaps / 2, gradient - gaps @ rows, information + rows.T @ rows
        return Point(*steered, self._likelihood.dispersion(sums), sums)

    def _revised(self, at: Floats, point: Point) -> Point:
        if not point.is_finite:
            return point
        working, before = self._working(self._own @ self._parameters(at), point.details), self._log_weights
        self._log_weights = self._penalties.choose(working, None if self._is_far else before)
        self._is_far = before is None or bool(np.abs(self._log_weights - before).max(initial=0) > 0.3)
        return self._with_penalty(at, point.details)

    def _working(self, theta: Floats, sums: Named) -> Working:
        """The weighted linear model whose fit is the next step."""
        root, size = self._basis.root, self._solution.rank
        frame = np.eye(size) if self._basis.is_rotated else root
        information = frame.T @ sums["information"][:size, :size] @ frame
        values, vectors = np.linalg.eigh(information)
        real = values > 1e-13 * values[-1]
        sizes, vectors = np.sqrt(values[real]), vectors[:, real]
        # Separated rows leave directions that nothing determines, and that have no say in the smoothness.
        loose = np.linalg.solve(frame, self._unbounded[:size]) * sizes[-1]
        factor = np.linalg.solve(root.T, np.hstack([vectors * sizes, loose])).T.astype(np.float64)
        self.factor = factor[: len(sizes)]
        gaps = sums["gradient"][:size] @ frame @ vectors / sizes
        rest = max(sums["pearson"] - gaps @ gaps, 0.0) if self._unknown else 0.0
        # The intercept is free, so the size of its estimate need not cost digits.
        target = factor[:, 1:] @ theta[1:size] + np.pad(gaps, (0, loose.shape[1]))
        return Working(factor, target, rest, sums["cases"] if self._unknown else None)
