"""Newton's method on the coefficients and the scale together.

Reweighting converges only by a steady factor, which would cost too many passes. It is the fallback here:
no curvature is taken as less than `damping` times that of reweighting, so a damping of 1 is a reweighting.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.common.held import or_ones
from bigreg.models.robust.losses import MM_LOSS, NORMAL_MAD, S_LOSS, Loss
from bigreg.models.robust.stages import Fit, Frame, Stage, scaled
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named

LEAST_DAMPING = 0.02
_FAR = 1e7
"""Out here every loss is a straight line, and a larger u would only cost digits."""


def loss_sums(frame: Frame, loss: Loss, fit: Fit, before: Floats | None, block: DesignBlock) -> Named:
    """The derivatives of Σρ, and how much less it is than at the coefficients `before`."""
    r, cases = frame.residuals(fit.theta, block), or_ones(block.rows.case_weight, block)
    u = (r / fit.scale).clip(-_FAR, _FAR)
    slope = loss.slope(u)
    sums = Named(
        cases=cases.sum(),
        inexact=cases @ (np.abs(r) > frame.rounding(fit.theta)),
        gradient=frame.sums(u * loss.weight(u), block),
        by_scale=frame.sums(u * slope, block),
        curvature=frame.products(slope, block),
        outside=np.array(loss.outside(u, cases) if loss.is_bounded else ()),
        gain=0.0,
    )
    if before is not None:
        move = scaled(block.times(fit.theta - before), block) / fit.scale
        u = u if np.abs(move).max() < _FAR / 2 else np.where(np.abs(move) < _FAR / 2, u, r / fit.scale)
        sums["gain"] = cases @ (loss.rho(u + move) - loss.rho(u))
    return sums


@dataclass
class Descent:
    """Lowers one loss on the rows of one stage."""

    stage: Stage
    loss: Loss
    rule: Literal["fixed", "median", "share"]
    """The scale is given, or is from the median residual, or leaves the share `allowed` of cases outside."""

    allowed: float
    damping: float = LEAST_DAMPING
    follower: Floats | None = None
    """Coefficients that take the MM estimate's steps in the same passes, at the same scale."""

    iterations: int = 0
    size: float = math.inf
    """About how many standard errors the last step was."""

    def run(self, fit: Fit, convergence: float, most: int) -> tuple[Fit, bool]:
        """The fit after at most so many steps, and whether it has converged."""
        frame, before, medians, sizes = self.stage.frame, None, list[tuple[float, float]](), [math.inf]
        fit = Fit(fit.theta, fit.scale or self._opening_scale(fit.theta))
        for self.iterations in range(most + 1):
            fit = fit if before is not None else repaired(self.stage, self.loss, fit)
            median, sums, following = self._evaluated(fit, before)
            if self.rule != "fixed" and sums["inexact"] <= (self.allowed + 1e-12) * sums["cases"]:
                return Fit(fit.theta, 0.0), True
            if before is not None and sums["gain"] < 0 and self.size > 1e-3:
                fit, before, self.damping = Fit(before, fit.scale), None, max(4 * self.damping, 0.5)
                continue
            medians.append((fit.scale, median / NORMAL_MAD))
            change = self._scale_change(sums, medians)
            step, length = self.step(fit, sums, change)
            if self.loss is S_LOSS and sums["outside"][1] > 0:
                fall = 3 / S_LOSS.tuning**2 * float(sums["gradient"] @ step) / sums["outside"][1]
                change -= min(max(fall, -1.0), 0.1)
            if following:
                self._follow(Fit(self.follower, fit.scale), following, change)  # type: ignore[arg-type]
            before = fit.theta
            fit = Fit(before + fit.scale * frame.basis.root @ step, fit.scale * math.exp(change))
            self.size = length + abs(change) * math.sqrt(sums["cases"])
            noise = 1e-15 * frame.spread / fit.scale * math.sqrt(sums["cases"])
            if self._is_settled(sizes, max(convergence, noise)):
                if (whole := repaired(self.stage, self.loss, fit)) is fit:
                    return fit, True
                fit, before = whole, None
            sizes.append(self.size)
            self.damping = max(self.damping * 0.6, LEAST_DAMPING)
        return fit, False

    def step(self, fit: Fit, sums: Named, change: float = 0.0) -> tuple[Floats, float]:
        """The step in whitened coordinates as the log scale moves by `change`, and its length in errors."""
        values, vectors = _reweighting(self.stage, self.loss, fit)
        root = vectors / np.sqrt(np.maximum(values, 1e-13 * values[-1] + 1e-300))
        curvatures, axes = np.linalg.eigh(root.T @ self.stage.frame.whitened(sums["curvature"]) @ root)
        gradient = (root @ axes).T @ (sums["gradient"] - np.clip(change, -0.1, 0.1) * sums["by_scale"])
        step = gradient / np.maximum(np.abs(curvatures), self.damping)
        return root @ axes @ step, float(max(np.linalg.norm(step), np.linalg.norm(gradient)))

    def _evaluated(self, fit: Fit, before: Floats | None) -> tuple[float, Named, Named | None]:
        frame = self.stage.frame
        summaries = [partial(loss_sums, frame, self.loss, fit, before)]
        if self.follower is not None:
            summaries.append(partial(loss_sums, frame, MM_LOSS, Fit(self.follower, fit.scale), None))
        if self.rule == "median":
            median, sums = self.stage.quantile(fit.theta, 0.5, *summaries)
        else:
            median, sums = math.nan, self.stage.sums(*summaries)
        return median, sums[0], sums[1] if sums[1:] else None

    def _scale_change(self, sums: Named, medians: list[tuple[float, float]]) -> float:
        """The change in the logarithm of the scale that its rule asks for."""
        if self.rule == "fixed":
            return 0.0
        if self.rule == "share":
            outside, rate = sums["outside"]
            return float(np.clip((outside - self.allowed * sums["cases"]) / max(rate, 1e-100), -1, 1))
        scale, wanted = medians[-1]
        change = math.log(max(wanted / scale, 1e-3))
        if len(medians) < 3 or self.damping > 0.2 or not (moved := math.log(scale / medians[-2][0])):
            return change
        # A median has no useful derivative, so the last two tell how it follows the scale.
        slope = math.log(max(wanted, 1e-300) / max(medians[-2][1], 1e-300)) / moved
        most = max(abs(change), min(2 * abs(moved), 1))
        return float(np.clip(change / (1 - np.clip(slope, -20, 0.999)), -most, most))

    def _follow(self, fit: Fit, sums: Named, change: float) -> None:
        step, length = Descent(self.stage, MM_LOSS, "fixed", 0).step(fit, sums, change)
        if length < 0.2 * math.sqrt(sums["cases"]):
            self.follower = fit.theta + fit.scale * self.stage.frame.basis.root @ step

    def _is_settled(self, sizes: list[float], convergence: float) -> bool:
        # Where passes are dear, a last small step of a smooth problem is taken on trust.
        is_smooth, rate = self.stage.data and self.rule != "median", self.size / sizes[-1] if sizes[1:] else 1
        trusted = is_smooth and self.size < 1e-3 and rate < 0.1 and self.size * rate <= convergence
        only_rounding = len(sizes) > 4 and min(sizes[:-3]) <= min(self.size, *sizes[-3:]) <= self.size < 1e-5
        return bool(self.size <= convergence or trusted or only_rounding)

    def _opening_scale(self, theta: Floats) -> float:
        """For a fit that was exact on fewer rows: one of the smaller residuals that are not 0."""
        sizes = self.stage.sizes(theta)[0]
        sizes = sizes[sizes > self.stage.frame.rounding(theta)]
        return float(np.quantile(sizes, 0.01)) if len(sizes) else self.stage.frame.spread


def repaired(stage: Stage, loss: Loss, fit: Fit) -> Fit:
    """If every row of a level has lost its weight, no step would move it. It goes to their median."""
    frame = stage.frame
    for _ in fit.theta if loss.is_bounded else ():
        values, vectors = _reweighting(stage, loss, fit)
        if values[0] > 1e-12 * values[-1]:
            break
        edge = frame.basis.root @ vectors[:, 0]
        moves = np.concatenate([scaled(block.times(edge), block) for block in stage.blocks])
        r = np.concatenate([frame.residuals(fit.theta, block) for block in stage.blocks])
        lost = (np.abs(moves) > 1e-3 * np.abs(moves).max()) & (loss.weight(r / fit.scale) < 1e-6)
        if not lost.any():
            break
        fit = Fit(fit.theta + edge * np.quantile(r[lost] / moves[lost], 0.5, method="lower"), fit.scale)
    return fit


def collapsed(stage: Stage, loss: Loss, fit: Fit) -> Fit | None:
    """The plane through the rows inside the cutoff, if more than half the cases lie exactly on it.

    Huber's residuals of those rows are then proportional to the scale, so both shrink by a steady factor and
    no number of steps would reach 0.
    """
    frame, theta = stage.frame, fit.theta
    cutoff = loss.tuning * fit.scale
    inside = [(b, (np.abs(frame.residuals(theta, b)) <= cutoff).astype(np.float64)) for b in stage.blocks]
    products: Any = sum(frame.products(rows, block) for block, rows in inside)
    for _ in range(2):  # The second step mends the rounding of the first.
        gradient: Any = sum(frame.sums(rows * frame.residuals(theta, block), block) for block, rows in inside)
        theta = theta + frame.basis.root @ np.linalg.lstsq(frame.whitened(products), gradient, 1e-13)[0]
    return Fit(theta, 0.0) if stage.quantile(theta, 0.5)[0] <= frame.rounding(theta) else None


def _reweighting(stage: Stage, loss: Loss, fit: Fit) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of XᵀWX under the robust weights, from the rows in memory."""
    frame = stage.frame
    products: Any = sum(
        frame.products(loss.weight(frame.residuals(fit.theta, b) / fit.scale), b) for b in stage.blocks
    )
    values, vectors = np.linalg.eigh(frame.whitened(products))
    return values, vectors
