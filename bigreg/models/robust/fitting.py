"""Takes a robust estimator from its starts to its fit of all the rows, and its covariance."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.errors import ModelError
from bigreg.formula.design import Variable
from bigreg.models.common.held import or_ones
from bigreg.models.common.observations import Observations
from bigreg.models.robust.descent import LEAST_DAMPING, Descent, collapsed, loss_sums, repaired
from bigreg.models.robust.losses import LTS_LOSS, MM_LOSS, NORMAL_MAD, S_LOSS, Loss, loss_of
from bigreg.models.robust.stages import Fit, Frame, Stage, stages_of
from bigreg.models.robust.starts import SUBSETS, Search
from bigreg.models.robust.state import RobustState
from bigreg.models.robust.trimming import EDGE_ROWS, concentrated
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.newton import inverse_root
from bigreg.passes.reducers import Named, Sum

MOST_LISTED = 1000
OUTLYING = 3
"""In scales."""

_ROUGH = 1e-2, 200
"""The convergence and the most steps of a fit that is only a start."""


class RobustFitter:
    """Fits one estimator to some observations."""

    def __init__(self, data: Observations, estimator: str, psi: str) -> None:
        n, k = data.solution.problem.cases, data.solution.rank
        if not k:
            raise ModelError("the model has no coefficient. Give it an intercept or a term.")
        if n < k:
            raise ModelError(f"the case weights sum to {n:g}, which is less than the {k:,} coefficients.")
        self._data, self._estimator, self._psi, self._loss = data, estimator, psi, loss_of(estimator, psi)
        self._newton = data.newton(advice="Raise max_iterations=, or try another estimator or fewer terms.")
        self._limits = self._newton.convergence, self._newton.max_iterations
        self._pool, self._sample, self._all = stages_of(data)
        self._frame, self._follower = self._all.frame, dict[bytes, Floats]()
        self._allowed = 1 - math.floor((n + k + 1) / 2) / n if estimator == "lts" else (n - k) / (2 * n)

    def fit(self, **shown: Any) -> RobustState:
        """The fitted model. `shown` are further fields."""
        if self._estimator == "m":
            fit = self._m()
            return self._state(fit, fit.scale, self._closing(fit, fit.scale), shown)
        scale, fit = self._high_breakdown()
        if self._estimator != "mm" or not scale:
            return self._state(fit, scale, self._closing(fit, scale), shown)
        # If it has followed the S-estimate's passes, it is usually there already.
        if (theta := self._follower.get(fit.theta.tobytes())) is not None:
            sums = self._closing(fit := Fit(theta, scale), scale)
            if Descent(self._all, MM_LOSS, "fixed", 0).step(fit, sums)[1] <= self._newton.convergence:
                return self._state(fit, scale, sums, shown)
        damping = 1 if theta is None else LEAST_DAMPING
        fit = self._finished(Descent(self._all, MM_LOSS, "fixed", 0, damping), fit)
        return self._state(fit, scale, self._closing(fit, scale), shown)

    def _m(self) -> Fit:
        """It starts from least squares, as in R, unless most rows fit exactly or wild values ruin that."""
        allowed, theta = 0.5 - 1e-11, self._data.solution.theta
        theta = theta - np.eye(1, len(theta))[0] * self._frame.level
        start = Search(self._pool, S_LOSS, self._allowed).best(20, self._data.seed)[0]
        start = Descent(self._pool, S_LOSS, "share", self._allowed, 1).run(start, *_ROUGH)[0]
        if (scale := self._sample.quantile(theta, 0.5)[0] / NORMAL_MAD) < 1000 * start.scale:
            start = Fit(theta, scale)
        start = Descent(self._sample, self._loss, "median", allowed, 1).run(start, *_ROUGH)[0]
        descent = Descent(self._all, self._loss, "median", allowed)
        fit, is_settled = descent.run(start, *self._limits)
        if fit.scale and (exact := collapsed(self._sample, self._loss, fit)):
            self._count(descent.iterations, True)
            return self._finished(descent, exact)
        self._count(descent.iterations, is_settled)
        return fit

    def _high_breakdown(self) -> tuple[float, Fit]:
        """The S or LTS estimate. A start goes on to more rows while chance could still make it the best."""
        loss = LTS_LOSS if self._estimator == "lts" else S_LOSS
        fits = Search(self._pool, loss, self._allowed).best(SUBSETS, self._data.seed)
        between = [] if self._sample is self._pool or self._sample is self._all else [self._sample]
        for stage in (self._pool, *between):
            found = sorted((self._refined(stage, fit, False) for fit in fits), key=lambda pair: pair[0])
            fits, apart = [], 0.5 if loss is LTS_LOSS and stage is not self._all else 0.02
            for scale, fit in found:
                gaps = (np.abs(self._pool.blocks[0].times(fit.theta - other.theta)) for other in fits)
                is_new = all(np.median(gap) > apart * scale * self._typical for gap in gaps)
                if not fits or (is_new and scale < found[0][0] * (1 + 8 / math.sqrt(stage.rows))):
                    fits.append(fit)
        return min((self._refined(self._all, fit, True) for fit in fits), key=lambda pair: pair[0])

    @property
    def _typical(self) -> float:
        """A typical row's spread, over the scale."""
        block = self._pool.blocks[0]
        return float(np.median(or_ones(block.rows.reg_weight, block)) ** -0.5)

    def _refined(self, stage: Stage, fit: Fit, is_final: bool) -> tuple[float, Fit]:
        """The scale that is to be least, and the fit."""
        if self._estimator == "lts":
            return self._trimmed(stage, fit, is_final)
        descent = Descent(
            stage,
            S_LOSS,
            "share",
            self._allowed,
            1 if stage is self._pool and not is_final else LEAST_DAMPING,
        )
        if stage.data and self._estimator == "mm" and fit.scale:
            rough = Descent(self._pool, MM_LOSS, "fixed", 0, 1).run(fit, *_ROUGH)[0]
            descent.follower = Descent(self._sample, MM_LOSS, "fixed", 0).run(rough, *_ROUGH)[0].theta
        fit = self._finished(descent, fit) if is_final else descent.run(fit, *_ROUGH)[0]
        if descent.follower is not None:
            self._follower[fit.theta.tobytes()] = descent.follower
        return fit.scale, fit

    def _trimmed(self, stage: Stage, fit: Fit, is_final: bool) -> tuple[float, Fit]:
        if fit.scale and stage.rows > EDGE_ROWS:
            # On so many rows the criterion is nearly smooth, and Newton's steps go much further.
            descent = Descent(stage, LTS_LOSS, "share", self._allowed)
            fit = descent.run(fit, 3 * math.sqrt(len(fit.theta)), 6)[0]
        fit = repaired(stage, LTS_LOSS, fit) if fit.scale else fit
        found = concentrated(stage, fit, self._allowed, *(self._limits if is_final else (_ROUGH[0], 3)))
        if is_final:
            self._count(found.rounds, found.is_settled)
        # The mean square of the same central share of a standard normal variable.
        z = NormalDist().inv_cdf(min(1 - self._allowed / 2, 1 - 1e-15))
        consistent = 1 - 2 * z * NormalDist().pdf(z) / (1 - self._allowed)
        return math.sqrt(max(found.mean_square, 0) / consistent), found.fit

    def _finished(self, descent: Descent, fit: Fit) -> Fit:
        fit, is_settled = descent.run(fit, *self._limits)
        self._count(descent.iterations, is_settled)
        return fit

    def _count(self, iterations: int, is_settled: bool) -> None:
        if not is_settled:
            raise self._newton.failure(f"after {iterations:,} steps it still moves")
        self._newton.iterations += iterations

    def _closing(self, fit: Fit, scale: float) -> Named:
        loss = self._loss if scale and self._estimator != "lts" else None
        limit = max(OUTLYING * scale, self._frame.rounding(fit.theta))
        closing = partial(_closing, self._frame, self._data.plan.design.roles.get("offset"), loss, fit, limit)
        # Only an ordered pass has true row numbers on Spark.
        return self._data.reduce(Sum(closing, in_order=True))[0]

    def _state(self, fit: Fit, scale: float, sums: Named, shown: dict[str, Any]) -> RobustState:
        solution, frame = self._data.solution, self._frame
        root = errors = np.full_like(solution.root, np.nan)
        if "meat" in sums:
            with suppress(ModelError):
                curvature = frame.whitened(sums["curvature"])
                if np.linalg.eigvalsh(curvature)[0] > 1e-14 * curvature.trace():
                    values, vectors = np.linalg.eigh(frame.whitened(sums["meat"]))
                    root = frame.basis.root @ (half := inverse_root(curvature))
                    errors = scale * root @ half.T @ (vectors * np.sqrt(np.maximum(values, 0)))
        _, numbers, y, resid = sums["worst"].rows
        rounding = frame.rounding(fit.theta)
        return RobustState(
            **shown,
            solution=solution,
            theta=fit.theta + np.eye(1, solution.rank)[0] * frame.level,
            root=root,
            error_root=errors,
            scale=scale,
            estimator=self._estimator,
            psi=self._psi,
            cutoff=self._loss.tuning * fit.scale + (rounding if self._estimator == "lts" or not scale else 0),
            limit=max(OUTLYING * scale, rounding),
            outlying_rows=int(sums["outlying_rows"]),
            outlying_cases=float(sums["outlying_cases"]),
            listed=table({"row": pl.Series(numbers.astype(np.int64))}, y=y, pred=y - resid, resid=resid),
            iterations=self._newton.iterations,
            passes=self._data.passes,
        )


@dataclass(frozen=True)
class _Worst:
    rows: Floats
    """The size of the residual, the row's number, its response and its residual."""

    def __add__(self, other: _Worst) -> _Worst:
        return _Worst.of(np.hstack([self.rows, other.rows]))

    @staticmethod
    def of(rows: Floats) -> _Worst:
        return _Worst(rows[:, np.lexsort([rows[1], -rows[0]])[:MOST_LISTED]])


def _closing(
    frame: Frame, offset: Variable | None, loss: Loss | None, fit: Fit, limit: float, block: DesignBlock
) -> Named:
    r = frame.residuals(fit.theta, block)
    far = np.flatnonzero(np.abs(r) > limit)
    plain = r[far] / np.sqrt(or_ones(block.rows.reg_weight, block)[far])
    numbers = block.rows.numbers
    numbers = far + numbers.start if isinstance(numbers, range) else numbers[far]
    y = block.y[far] + (block.rows.product(offset.key)[far] if offset else 0)
    sums = Named(
        outlying_rows=len(far),
        outlying_cases=or_ones(block.rows.case_weight, block)[far].sum(),
        worst=_Worst.of(np.array([np.abs(r[far]), numbers, y, plain])),
    )
    if loss:
        sums["meat"] = frame.products((r / fit.scale * loss.weight(r / fit.scale)) ** 2, block)
        sums += loss_sums(frame, loss, fit, None, block)
    return sums
