"""The linear programme of a quantile fit, on rows that are in memory.

An interior-point method comes near the minimum in a few steps, and the simplex method then reaches it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import Basis, DesignBlock
from bigreg.errors import ModelError
from bigreg.models.common.held import in_runs, picked
from bigreg.numerics.arrays import Floats, Indices

COLLINEAR = "the fit did not converge, as the predictors are too nearly collinear. Drop some."
_MOST_STEPS = 60
_NEAREST = 512
"""A line search sorts only so many crossings at first."""


class Vertex(NamedTuple):
    """A plane through as many rows as it has coefficients."""

    step: Floats
    rows: Indices
    """Those that it passes through, with -1 for a direction that no row determines."""

    inverse: Floats
    """The inverse of their X. Each column is an edge, which leaves one of them and stays on the others."""

    is_least: bool
    slack: float
    """How far a residual can change along an edge with no rise in the loss."""


@dataclass(frozen=True)
class Programme:
    """Minimises Σ weight·ρ(residual − x·step) − pull·step, where ρ is the check loss."""

    block: DesignBlock
    residuals: Floats
    weights: Floats
    pull: Floats
    """The sum of w·ρ′·x over the rows that are not held."""

    tau: float
    basis: Basis
    norms: Floats
    """The weighted norm of each column of X, over all the rows."""

    total: float
    """The weight of all the rows."""

    def solve(self) -> Vertex:
        """The minimum. If there is none, it goes as far as the rows do, and `is_least` is false."""
        start = np.zeros(len(self.pull))
        # The simplex method needs no start, and only takes longer without one.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            start = self._interior()
        return self._simplex(start)

    def _interior(self) -> Floats:
        """Mehrotra's predictor and corrector on the dual, which is the Frisch–Newton method."""
        block, whitened, root = self.basis.of(self.block), self.basis.whitened, self.basis.root
        own = np.eye(len(root)) if self.basis.is_rotated else root
        r, w, at = self.residuals, self.weights, np.zeros(len(root))
        # The dual of a row is `low` above its least value and `high` below its greatest.
        low, high, margin = (1 - self.tau) * w, self.tau * w, np.median(np.abs(r))
        over, under = np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin
        unmet, unmet_share, opening = root.T @ self.pull, 1.0, margin * w.sum()
        runs = list(in_runs(block))
        for _ in range(_MOST_STEPS):
            if not (gap := low @ under + high @ over) > 1e-7 * opening / np.sqrt(len(r)):
                break
            q = 1 / (under / low + over / high)
            products: Any = sum(run.cross_products(np.sqrt(q[rows])) for rows, run in runs)
            normal = whitened(whitened(products).T)
            normal[np.diag_indices_from(normal)] += 1e-13 * normal.trace()
            lift: Floats | float = 0.0
            drop: Floats | float = 0.0
            for corrected in (False, True):
                aim = over - under + lift - drop
                step = np.linalg.solve(normal, whitened(block.sums(q * aim)) + unmet_share * unmet)
                dual = q * (aim - block.times(own @ step))
                to_under, to_over = lift - under * (1 + dual / low), drop - over * (1 - dual / high)
                first = 1 / max(1, -(dual / low).min() / 0.9995, (dual / high).max() / 0.9995)
                second = 1 / max(1, -(to_under / under).min() / 0.9995, -(to_over / over).min() / 0.9995)
                moved = low + first * dual, high - first * dual
                parts = under + second * to_under, over + second * to_over
                if not corrected:
                    centre = ((moved[0] @ parts[0] + moved[1] @ parts[1]) / gap) ** 3 * gap / (2 * len(r))
                    lift, drop = (centre - dual * to_under) / low, (centre + dual * to_over) / high
            (low, high), (under, over) = moved, parts
            at, unmet_share = at + second * step, unmet_share * (1 - first)
        # If the dual has no solution, the loss has no minimum, and the steps have run off.
        left = unmet + whitened(block.sums(low - (1 - self.tau) * w))
        return (
            root @ at
            if np.abs(left).max() < 1e-9 * np.sqrt(self.total) and np.isfinite(at).all()
            else np.zeros_like(at)
        )

    def _simplex(self, step: Floats) -> Vertex:
        """Barrodale and Roberts's method: follow the steepest edge, past any rows, while the loss falls."""
        block, tau, weights, size = self.block, self.tau, self.weights, len(step)
        rows, inverse = np.full(size, -1), self.basis.root.copy()
        r = self.residuals - block.times(step)
        duals, free = weights * (tau - (r < 0)), np.ones(len(r), np.bool_)
        pull, stuck, is_least = self.pull + block.sums(duals), np.zeros(size, np.bool_), True

        def crossings(edge: Floats) -> tuple[Floats, Indices, Floats]:
            moves = block.times(edge)
            least = 1e-11 * (self.norms @ np.abs(edge)) / np.sqrt(self.total)
            ahead = np.flatnonzero(free & (np.where(duals > 0, moves, -moves) > least))
            return moves, ahead, np.maximum(r[ahead] / moves[ahead], 0)

        for pivot in range(1000 + 200 * size):
            along, own = pull @ inverse, np.where(rows < 0, 0, weights[rows])
            signs = np.where(along - (1 - tau) * own > -along - tau * own, 1.0, -1.0)
            gains = signs * along - np.where(signs > 0, 1 - tau, tau) * own
            lengths = self.norms @ np.abs(inverse)
            noise = 1e-14 * np.sqrt(self.total) * lengths
            wanted = np.where((gains > noise) | (rows < 0), gains / lengths + (rows < 0) * 1e30, -np.inf)
            wanted[stuck] = -np.inf
            if wanted[j := int(wanted.argmax())] == -np.inf:
                break
            edge = signs[j] * inverse[:, j]
            moves, ahead, distances = crossings(edge)
            if not len(ahead) and gains[j] <= noise[j]:
                moves, ahead, distances = crossings(edge := -edge)
            if not len(ahead):
                stuck[j], is_least = True, False
                continue
            order, spare = _passed(distances, weights[ahead] * np.abs(moves[ahead]), gains[j] - noise[j])
            changed, entering, leaving = ahead[order], int(ahead[order[-1]]), int(rows[j])
            step, r = step + distances[order[-1]] * edge, r - distances[order[-1]] * moves
            new = np.append(weights[changed[:-1]] * (tau - (duals[changed[:-1]] > 0)), 0)
            if leaving >= 0:
                changed, new = np.append(changed, leaving), np.append(new, own[j] * (tau - (signs[j] > 0)))
                free[leaving] = True
            pull += picked(block, changed).sums(new - duals[changed])
            duals[changed], free[entering], rows[j] = new, False, entering
            if spare > 0:
                return Vertex(step, rows, inverse, False, 0.0)
            x = picked(block, rows[j : j + 1]).times(inverse)[:, 0]
            column = inverse[:, j] / x[j]
            inverse -= np.outer(column, x)
            inverse[:, j] = column
            if pivot % max(size, 16) == 0 and rows.min() >= 0:
                inverse = np.linalg.inv(picked(block, rows).times(np.eye(size)).T).astype(np.float64)
        else:
            raise ModelError(COLLINEAR)
        level = np.flatnonzero(gains > -noise)
        edges = (crossings(signs[j] * inverse[:, j])[2] for j in level)
        return Vertex(step, rows, inverse, is_least, max((d.min() for d in edges if len(d)), default=0.0))


def _passed(distances: Floats, costs: Floats, gain: float) -> tuple[Indices, float]:
    """The crossings in order, up to that at which their costs use up the gain, and what is left of it."""
    count = _NEAREST
    while True:
        near = np.argpartition(distances, count)[:count] if count < len(costs) else np.arange(len(costs))
        near = near[np.argsort(distances[near], kind="stable")]
        spent = np.cumsum(costs[near])
        if spent[-1] >= gain or count >= len(costs):
            return near[: np.searchsorted(spent, gain) + 1], gain - spent[-1]
        count *= 16
