"""The proof that the partial likelihood rises for ever along a direction.

It does if, along that direction, no row is ever above an event that happens while it is at risk.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.survival.risk_sets import Risks
from bigreg.models.survival.tallies import ByPosition, Reduce
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.reducers import Named, Sum


def overshoot(along: Risks, reduce: Reduce) -> tuple[float, float]:
    """With the direction as `theta`: the most by which a row is above such an event, and the rows' range."""
    levels = [_lowest_events(along, reduce)]
    while len(levels[-1]) > 1:
        levels.append(np.minimum.reduceat(levels[-1], np.arange(0, len(levels[-1]), 2)))
    excess, top, depth = reduce(ByPosition(partial(_extremes, along, levels), 3, np.maximum, -np.inf))
    return excess, top + depth


def leaders(along: Risks, reduce: Reduce) -> tuple[Floats, float]:
    """The means of X and of the offset, over the rows that are level with the highest events."""
    sums = reduce(Sum(partial(_level_with, along, _lowest_events(along, reduce).max())))
    return sums["x"] / sums["x"][0], sums["offset"] / sums["x"][0]


def _lowest_events(along: Risks, reduce: Reduce) -> Floats:
    return reduce(ByPosition(partial(_events, along), len(along.timeline), np.minimum, np.inf))


def _events(along: Risks, block: DesignBlock) -> tuple[Indices, Floats]:
    places = along.timeline.place(along.coding.design, block.rows)
    return places.last[places.event], block.times(along.theta)[places.event]


def _extremes(along: Risks, levels: list[Floats], block: DesignBlock) -> tuple[Indices, Floats]:
    places, heights = along.timeline.place(along.coding.design, block.rows), block.times(along.theta)
    low, high, least = along.timeline.first_slots(places), places.last + 1, np.full(len(heights), np.inf)
    # Each level has the least of each pair in the one before, so a range needs at most two from each.
    for level in levels:
        for end, place in ((low, low), (high, high - 1)):
            least = np.where(
                (low < high) & (end % 2 == 1), np.minimum(least, level.take(place, mode="clip")), least
            )
        low, high = (low + 1) // 2, high // 2
    return np.arange(3), np.array([(heights - least).max(), heights.max(), -heights.min()])


def _level_with(along: Risks, height: float, block: DesignBlock) -> Named:
    weight, offset = block.rows.weight, along.coding.design.roles.get("offset")
    weights: Any = (np.abs(block.times(along.theta) - height) < 1e-6) * (1.0 if weight is None else weight)
    return Named(x=block.sums(weights), offset=weights @ block.rows.product(offset.key) if offset else 0.0)
