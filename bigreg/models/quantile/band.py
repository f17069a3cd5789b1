"""The rows near a plane, which are all that the linear programme needs one by one.

As in Portnoy and Koenker's method, the rows outside the band enter only through their sum, on the
assumption that they stay on their side. A thinning sample of them is held too. It stands for those that
would cross, so that a step which leaves the band still lands near the minimum.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock, QuadraticForm
from bigreg.models.common.held import distinct, hashes, or_ones, picked, stacked
from bigreg.numerics.arrays import Floats
from bigreg.passes.folds import lots

ROWS_PER_COLUMN = 20
"""So many rows are held for their leverage alone, so that even a rare level has some."""


@dataclass(frozen=True)
class Plane:
    """A trial fit. To break ties, each response is moved by up to `jitter`, by the same in every pass."""

    theta: Floats
    level: float
    jitter: float

    def residuals(self, block: DesignBlock) -> Floats:
        """Those of the true response."""
        return block.y - self.level - block.times(self.theta)

    def shifts(self, block: DesignBlock) -> Floats:
        """What is added to each response."""
        return (hashes(block) * 2.0**-63 - 1) * self.jitter

    def sides(self, block: DesignBlock) -> Floats:
        """The residuals, shifted wherever that could change their sign."""
        r = self.residuals(block)
        if len(near := np.flatnonzero(np.abs(r) < 4 * self.jitter)):
            r[near] += self.shifts(picked(block, near))
        return r


class Held(NamedTuple):
    """Some rows of a band."""

    block: DesignBlock
    amounts: Floats
    """The weight, and the weight times the slope of the loss. Equal rows are held once, with their sums."""

    odds: Floats
    """The remoteness, the least chance of being held, and the lot that was drawn."""

    @property
    def keys(self) -> Floats:
        """The least width at which each row is held, or -1 if it always is."""
        remoteness, least, drawn = self.odds
        return np.where(drawn < least, -1, drawn * remoteness)

    def within(self, width: float) -> Held:
        """Those that a band of this width holds."""
        if len(rows := np.flatnonzero(self.keys <= width)) == len(self.block.y):
            return self
        return Held(picked(self.block, rows), self.amounts[:, rows], self.odds[:, rows])


@dataclass
class Gathered:
    """A band, with the loss and the sum of w·ρ′·x over all the rows."""

    width: float
    loss: float = 0.0
    pull: Floats | float = 0.0
    parts: list[Held] = field(default_factory=list)


@dataclass(frozen=True)
class Band:
    """The reducer that holds a row with the chance `width` over its remoteness, and narrows when full."""

    plane: Plane
    tau: float
    leverage: QuadraticForm
    mean_weight: float
    capacity: int
    width: float = np.inf
    seed: int = 0
    mobility: QuadraticForm | None = None
    """Proportional to the variance of each row's prediction, if the leverage is not."""

    opening: float = np.inf
    """The width before any narrowing."""

    in_order = False

    def empty(self) -> Gathered:
        return Gathered(self.width)

    def add(self, state: Gathered, block: DesignBlock, /) -> Gathered:
        r, weights = self.plane.sides(block), or_ones(block.rows.weight, block)
        pulls = weights * (self.tau - (r < 0))
        state.loss, state.pull = state.loss + float(pulls @ r), state.pull + block.sums(pulls)
        remoteness, least = self._odds(block, r)
        drawn = lots(int(block.rows.numbers[0]), len(r), self.seed) * 2.0**-64
        rows = np.flatnonzero((drawn < least) | (drawn * remoteness <= state.width))
        amounts, odds = [weights[rows], pulls[rows]], [remoteness[rows], least[rows], drawn[rows]]
        state.parts.append(Held(picked(block, rows), np.array(amounts), np.array(odds)))
        return self._within_bounds(state)

    def merge(self, state: Gathered, other: Gathered, /) -> Gathered:
        sums = state.loss + other.loss, state.pull + other.pull, state.parts + other.parts
        return self._within_bounds(Gathered(min(state.width, other.width), *sums))

    def narrowed(self, state: Gathered) -> Gathered:
        """Move the rows into one part, with none twice, and at most `capacity` beside those of leverage."""
        # Equal rows are joined only once they have all faced the same width.
        blocks, *arrays = zip(*(part.within(state.width) for part in state.parts), strict=True)
        block, (amounts, odds), width = stacked(blocks), map(np.hstack, arrays), state.width
        del blocks, state.parts[:]
        first, amounts = distinct(block, amounts)
        held = Held(block if len(first) == len(block.y) else picked(block, first), amounts, odds[:, first])
        if len(ranked := held.keys[held.keys >= 0]) > self.capacity:
            width = float(np.partition(ranked, self.capacity - 1)[self.capacity - 1])
        return replace(state, width=width, parts=[held.within(width)])

    def crossed(self, moved: Plane, block: DesignBlock) -> int:
        """How many rows that the band was not sure to hold are on the other side of a new plane."""
        r = self.plane.sides(block)
        rows = np.flatnonzero((r < 0) != (moved.sides(block) < 0))
        return int(np.count_nonzero(chances(*self._odds(picked(block, rows), r[rows]), self.width) < 1))

    def _odds(self, block: DesignBlock, r: Floats) -> tuple[Floats, Floats]:
        """A row is remote if its residual is large beside how far its prediction can move."""
        leverage, weights = self.leverage.of(block), or_ones(block.rows.weight, block)
        variance = self.mobility.of(block) if self.mobility else leverage
        z, least = np.abs(r) / np.sqrt(np.maximum(variance, 1e-100)), ROWS_PER_COLUMN * weights * leverage
        remoteness = z * np.sqrt(z) * self.mean_weight / weights
        if self.tau != 0.5:
            # The few rows beyond an extreme quantile hold it in place, however far out they are.
            rarity = np.abs(self.tau - (r < 0)) / min(self.tau, 1 - self.tau)
            remoteness = np.fmin(remoteness, self.opening / (least * rarity))
        return remoteness, least

    def _within_bounds(self, state: Gathered) -> Gathered:
        most = 1.5 * (self.capacity + ROWS_PER_COLUMN * len(self.plane.theta))
        full = len(state.parts) > 500 or sum(len(part.block.y) for part in state.parts) > most
        return self.narrowed(state) if full else state


def chances(remoteness: Floats, least: Floats, width: float) -> Floats:
    """The chance that a band of this width holds each row."""
    with np.errstate(all="ignore"):
        return np.where(remoteness <= width, 1.0, np.minimum(np.maximum(width / remoteness, least), 1))
