"""The search among many starts for the few fits that are worth refining, as in FAST-S and FAST-LTS."""

from __future__ import annotations

import numpy as np

from bigreg.models.common.held import or_ones, stacked
from bigreg.models.robust.losses import LTS_LOSS, NORMAL_MAD, S_LOSS, Loss
from bigreg.models.robust.stages import Fit, Stage, remoteness, scaled
from bigreg.numerics.arrays import Floats

SUBSETS = 500
BEST = 5
_VALUES = 2_000_000
"""Starts are tried together, in arrays of about this size."""


class Search:
    """Tries starts on the rows of a pool. `allowed` is the share of cases that may lie beyond the scale."""

    def __init__(self, pool: Stage, loss: Loss, allowed: float) -> None:
        self._frame, self._loss, self._allowed = pool.frame, loss, allowed
        self._block = block = stacked(pool.blocks)
        self._x = scaled(block.times(pool.frame.basis.root), block)
        self._y = scaled(block.y - pool.frame.level, block)
        self._cases = or_ones(block.rows.case_weight, block)

    def best(self, subsets: int, seed: int) -> list[Fit]:
        """The best few after two steps from each start."""
        rng, together = np.random.default_rng(seed % 2**64), max(_VALUES // self._x.size, 1)
        found = self._stepped(self._central())
        for done in range(0, subsets, together):
            found += self._stepped(self._through_subsets(min(together, subsets - done), rng))
        return [fit for _, fit in sorted(found, key=lambda pair: pair[0])[:BEST]]

    def _through_subsets(self, count: int, rng: np.random.Generator) -> Floats:
        """Planes through random rows. As in Koller's method, a row that adds no rank is passed over."""
        size, rows = self._x.shape
        priority = rng.random((count, rows)) ** (self._cases.mean() / self._cases) + 1e-300
        at, lengths = np.zeros((count, size)), np.linalg.norm(self._x, axis=0)
        # Each plane's directions that leave it on the rows chosen so far.
        free = np.tile(np.linalg.qr(rng.standard_normal((size, size)))[0], (count, 1, 1))
        for _ in range(size):
            edge, free = free[:, 0] / np.linalg.norm(free[:, 0], axis=1, keepdims=True), free[:, 1:]
            chosen = (priority * (np.abs(edge @ self._x) > 1e-7 * lengths)).argmax(axis=1)
            x = self._x[:, chosen].T
            moves = (edge * x).sum(axis=1, keepdims=True)
            edge = edge / np.where(np.abs(moves) > 1e-7 * lengths[chosen, None], moves, np.inf)
            at += edge * (self._y[chosen] - (at * x).sum(axis=1))[:, None]
            free -= (free @ x[:, :, None]) * edge[:, None]
        return at

    def _central(self) -> Floats:
        """Rough median fits of all the rows, and of the halves with the most usual responses or predictors.

        With many predictors or levels, few random subsets are free of outliers, and these find the bulk.
        """
        block = self._block
        distances = [remoteness(block.y[None]), remoteness(block.dense)]
        distances += [distances[0] + distances[1], np.zeros(len(block.y))]
        prior = np.array([np.where(d <= np.median(d), 1, 1e-4 / (1 + d)) for d in distances])
        at = np.zeros((len(prior), len(self._x)))
        for _ in range(15):
            r = self._y - at @ self._x
            least = np.median(np.abs(r), axis=1, keepdims=True) / 100 + 1e-13 * self._frame.spread
            at += self._solved(prior * self._cases / np.maximum(np.abs(r), least), r)
        return at

    def _stepped(self, at: Floats) -> list[tuple[float, Fit]]:
        for _ in range(2):
            r = self._y - at @ self._x
            at = at + self._solved(self._judged(r, 1)[0], r)
        _, scales, criteria = self._judged(self._y - at @ self._x, 4)
        fits = map(Fit, at @ self._frame.basis.root.T, scales.tolist())
        return list(zip(np.nan_to_num(criteria, nan=np.inf).tolist(), fits, strict=True))

    def _judged(self, r: Floats, rounds: int) -> tuple[Floats, Floats, Floats]:
        """For each start, the rows' weights, the scale, and what is to be least."""
        sizes, total = np.abs(r), self._cases.sum()
        order = np.argsort(sizes, axis=1)
        ordered, cases = np.take_along_axis(sizes, order, 1), self._cases[order]
        kept = ((1 - self._allowed - 1e-12) * total - cases.cumsum(axis=1) + cases).clip(0, cases)
        edge = np.maximum((ordered * (kept > 0)).max(axis=1, keepdims=True), 1e-14 * self._frame.spread)
        if self._loss is LTS_LOSS:
            return self._cases * (sizes <= edge), edge[:, 0], (kept * ordered**2).sum(axis=1)
        scale = edge / NORMAL_MAD
        for _ in range(rounds):
            outside, rate = S_LOSS.outside(sizes / scale, self._cases)
            scale *= np.exp(((outside - self._allowed * total) / (rate + 1e-100)).clip(-0.5, 0.5))[:, None]
        return self._cases * S_LOSS.weight(sizes / scale), scale[:, 0], scale[:, 0]

    def _solved(self, weights: Floats, r: Floats) -> Floats:
        """The weighted least-squares step of each start. It is 0 in a direction that has no weight."""
        normal = (weights[:, None] * self._x) @ self._x.T
        normal += np.eye(len(self._x)) * (1e-13 * np.trace(normal, 0, 1, 2)[:, None, None] + 1e-300)
        return np.linalg.solve(normal, ((weights * r) @ self._x.T)[..., None])[..., 0].astype(np.float64)
