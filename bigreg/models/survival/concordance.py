"""Harrell's concordance, in bounded memory.

The linear predictor is cut into bins, at up to 32,767 of its own values. The slots are then swept from the
last backwards, while rows join and leave a histogram of the risk set, with which each event is compared.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.survival.cox_state import CoxState
from bigreg.models.survival.later_passes import passes_over
from bigreg.models.survival.risk_sets import Risks, Ties
from bigreg.models.survival.syntax import requirements
from bigreg.models.survival.tallies import Adapted, ByPosition, Columns, Reduce, Tally, search
from bigreg.models.survival.timeline import event_riders, timeline_of
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.keyed import crossed
from bigreg.passes.rules import columns_read
from bigreg.scoring.rescan import Rescan, require_columns

BITS = 15
MOST_ENTRIES = 5_000_000
"""How many entries a pass keeps. More take further passes."""

_CHUNK = 1 << 15
_JOINS, _ASKS, _DIES = range(3)
"""The order within a slot: events are compared with all who are at risk, but not with one another."""


def concordance_on(rescan: Rescan[CoxState]) -> float:
    """The share of comparable pairs in which the row with the earlier event has the higher risk."""
    risks, design = rescan.model.risks, rescan.model.moments.design
    if not rescan.own:
        # Other rows have event times of their own.
        require_columns(rescan.source, columns_read(*design.variables, *design.keys.values()))
        riders = [*event_riders(rescan.reader), *requirements(rescan.reader)]
        states = rescan.scan(wide=False).reduce(*(Adapted(rider, attrgetter("rows")) for rider in riders))
        if (timeline := timeline_of(design, states)) is None:
            return math.nan
        risks = replace(risks, ties=Ties(timeline, efron=False))
    return _concordance(risks, passes_over(rescan))


def _concordance(risks: Risks, reduce: Reduce) -> float:
    edges = np.sort(reduce(_Edges(risks)))
    counts = reduce(ByPosition(partial(_slots, risks), len(risks.timeline)))
    slabs = np.cumsum(np.minimum(counts, 3 << BITS)) // MOST_ENTRIES
    cuts = [0, *(np.flatnonzero(np.diff(slabs)) + 1).tolist(), len(counts)]
    histogram, totals = np.zeros(1 << BITS), np.zeros(2)
    for begin, end in reversed(list(pairwise(cuts))):
        tally = Tally(partial(_entries, risks, edges, begin, end))
        keys, weights = tally.joined(reduce(tally))
        for start in range(0, len(keys), _CHUNK):
            totals += _compared(keys[start : start + _CHUNK], weights[start : start + _CHUNK], histogram)
    return float(0.5 + totals[0] / totals[1] / 2) if totals[1] > 0 else math.nan


def _linear(risks: Risks, block: DesignBlock) -> Any:
    """In single precision, as equal rows must tie however their sums were rounded."""
    return risks.linear(block).astype(np.float32)


@dataclass(frozen=True)
class _Edges:
    """The reducer that keeps the distinct linear predictors with the least hashes, whatever their order."""

    risks: Risks
    in_order = False

    def empty(self) -> Any:
        return np.zeros(0, np.float32)

    def add(self, edges: Any, block: DesignBlock, /) -> Any:
        return self.merge(edges, _linear(self.risks, block))

    def merge(self, edges: Any, other: Any, /) -> Any:
        edges, most = np.unique(np.append(edges, other)), (1 << BITS) - 1
        bits = edges.view(np.int32).astype(np.int64)
        return edges if len(edges) <= most else edges[np.argpartition(crossed(bits, bits), most)[:most]]


def _moves(risks: Risks, block: DesignBlock) -> tuple[Any, ...]:
    """The row, slot, kind and sign of each time that a row joins or leaves a risk set, or is compared."""
    places = risks.timeline.place(risks.coding.design, block.rows)
    at_risk, events = places.last >= 0, np.flatnonzero(places.event)
    left = np.broadcast_to(risks.timeline.first_slots(places) - 1, len(at_risk))
    joining, leaving = np.flatnonzero(at_risk), np.flatnonzero(at_risk & (left >= 0))
    sizes = [len(joining), len(events), len(leaving)]
    kinds = np.repeat([_JOINS, _ASKS, _JOINS], sizes)
    kinds[: len(joining)][places.event[joining]] = _DIES
    slots = np.concatenate([places.last[joining], places.last[events], left[leaving]])
    return np.concatenate([joining, events, leaving]), slots, kinds, np.repeat([1.0, 1.0, -1.0], sizes)


def _slots(risks: Risks, block: DesignBlock) -> tuple[Indices, float]:
    return _moves(risks, block)[1], 1.0


def _entries(risks: Risks, edges: Any, begin: int, end: int, block: DesignBlock) -> Columns:
    moves, weight = _moves(risks, block), block.rows.weight
    inside = np.flatnonzero((moves[1] >= begin) & (moves[1] < end))
    rows, slots, kinds, signs = (values[inside] for values in moves)
    keys = ((end - slots) * 4 + kinds) << BITS | search(edges, _linear(risks, block)[rows])
    return [keys, signs if weight is None else signs * weight[rows]]


def _compared(keys: Indices, weights: Floats, histogram: Floats) -> Floats:
    """The concordant less the discordant pairs of these entries' events, and all their pairs."""
    bins, asks = (keys & ((1 << BITS) - 1)).astype(np.int16), (keys >> BITS) % 4 == _ASKS
    asked, joined = weights * asks, weights * ~asks
    running = np.cumsum(histogram)
    net, pairs = (
        asked @ (2 * running - histogram - running[-1])[bins],
        asked @ (running[-1] + np.cumsum(joined)),
    )
    histogram += np.bincount(bins, joined, len(histogram))
    # Two bins are ordered by the first bit in which they differ. Each round takes the pairs of one bit.
    for bit in reversed(range(BITS)):
        high, group = (bins >> bit) & 1 == 1, bins >> (bit + 1)
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        for side, sign in ((high, 1), (~high, -1)):
            own, others = asked * side, joined * ~side
            earlier = np.cumsum(others) - others
            net += sign * (own @ earlier - np.add.reduceat(own, starts) @ earlier[starts])
        # A stable split keeps each group together, and in the order of time.
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        bins, asked, joined = bins[order], asked[order], joined[order]
    return np.array([net, pairs])
