"""The risk of each risk set and its mean predictors, from rows in any order.

A row adds its risk to the last slot in which it is at risk, and takes it from the slot before its first. Sums
from the last slot backwards are then those of the risk sets.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import Basis, DesignBlock
from bigreg.design.coding import Coding
from bigreg.models.least_squares.solution import Solution
from bigreg.models.survival.efron import efron_sums
from bigreg.models.survival.tallies import Reduce, accumulate
from bigreg.models.survival.timeline import WHOLE, Places, Timeline
from bigreg.numerics.arrays import Floats, Indices

SLAB_VALUES = 30_000_000
"""How many sums a pass keeps. More slots than fit are taken in slabs, with a pass for each."""

CHUNK_VALUES = 200_000
HIGHEST = 600.0
"""A linear predictor is cut to this. One row so far above all others has all the risk either way."""

_MOST_CANCELLED = 1e10


@dataclass(frozen=True, eq=False)
class Ties:
    """The slots whose events are taken in Efron's steps. Under Breslow's rule there are none."""

    timeline: Timeline
    efron: bool

    @cached_property
    def slots(self) -> Indices:
        return np.flatnonzero(self.timeline.cases > (WHOLE if self.efron else np.inf))

    def of(self, places: Places) -> Indices:
        """For each row that is one of their events, its position among `slots`. For any other, −1."""
        if not len(self.slots):
            return np.full(len(places.last), -1)
        return np.where(places.event, self._positions[places.last], -1)

    @cached_property
    def _positions(self) -> Any:
        positions = np.full(len(self.timeline) + 1, -1, np.int32)
        positions[self.slots] = np.arange(len(self.slots))
        return positions


@dataclass(frozen=True, eq=False)
class Risks:
    """Coefficients, by which each row has a risk. The first, for X's ones, only sets their level."""

    coding: Coding
    ties: Ties
    theta: Floats
    basis: Basis | None = None
    """The coordinates of the sums, if not X's own. It keeps the column of ones."""

    @property
    def timeline(self) -> Timeline:
        return self.ties.timeline

    def linear(self, block: DesignBlock) -> Floats:
        eta, offset = block.times(self.theta), self.coding.design.roles.get("offset")
        return eta + block.rows.product(offset.key) if offset else eta

    def of(self, block: DesignBlock) -> tuple[DesignBlock, Places, Floats, Floats]:
        """The block in the basis, with its rows' places, linear predictors and weighted risks."""
        eta, weight = np.minimum(self.linear(block), HIGHEST), block.rows.weight
        places = self.timeline.place(self.coding.design, block.rows)
        risk = np.exp(eta) if weight is None else np.exp(eta) * weight
        return self.basis.of(block) if self.basis else block, places, eta, risk


def basis_with_ones(solution: Solution) -> Basis:
    """The solution's basis, but with the column of ones left as it is, so that its sums are the risk."""
    basis = copy(solution.basis)
    basis.root = basis.root.copy()
    basis.root[0, 0] = 1
    return basis


class RiskSets(NamedTuple):
    """Neighbouring slots. At an Efron's step, a tied slot's mean predictors are `mean` + g·`gap`."""

    span: slice
    events: Floats
    risk: Floats
    """NaN where rounding has left it too few digits."""

    mean: Floats
    tie_span: slice
    """The tied ones among `Ties.slots`. The fields below are for those alone."""

    tied: Indices
    """Their positions in `span`."""

    dying: Floats
    """The risk of their events."""

    gap: Floats
    logs: Floats
    g: Floats
    g_squared: Floats

    @property
    def hazard(self) -> Floats:
        hazard = self.events / self.risk
        hazard[self.tied] *= 1 + self.g
        return hazard

    @property
    def relief(self) -> Floats:
        """How much less of a slot's hazard one of its tied events bears."""
        return self.events[self.tied] * self.g / self.dying

    @property
    def expected(self) -> Floats:
        """The predictors that an event is expected to have."""
        expected = self.mean.copy()
        expected[self.tied] += self.g[:, None] * self.gap
        return expected

    @property
    def moments(self) -> tuple[Floats, Floats]:
        """`hazard` and `relief`, with each step's share of them times its mean predictors."""
        g, squared, tied = self.g[:, None], self.g_squared[:, None], self.tied
        shared = self.events[tied, None] * (g * self.mean[tied] + squared * self.gap)
        hazard = self.expected * (self.events / self.risk)[:, None]
        hazard[tied] += shared / self.risk[tied, None]
        return hazard, shared / self.dying[:, None]


def risk_sets(risks: Risks, reduce: Reduce) -> Iterator[RiskSets]:
    """Every slot, from the last backwards."""
    timeline, ties = risks.timeline, risks.ties.slots
    packing = None if risks.basis and risks.basis.is_rotated else risks.coding.packing
    width = 1 + (packing.size if packing else risks.coding.size)
    slab = max(int(SLAB_VALUES / width / (1 + len(ties) / len(timeline))), 1)
    chunk, carried = max(CHUNK_VALUES // width, 1), np.zeros(width)
    for end in range(len(timeline), 0, -slab):
        begin = max(end - slab, 0)
        first_tie, last_tie = np.searchsorted(ties, [begin, end]).tolist()
        reducer = _Slab(risks, begin, end, first_tie, last_tie, width)
        table = reducer.table(reduce(reducer))
        for stop in range(end, begin, -chunk):
            start = max(stop - chunk, begin)
            low, high = np.searchsorted(ties, [start, stop]).tolist()
            sums, tied = table[start - begin : stop - begin].copy(), ties[low:high] - start
            dead = table[reducer.tie_row + low : reducer.tie_row + high].copy()
            sums[tied] += dead
            bounds = timeline.bounds[slice(*np.searchsorted(timeline.bounds, [start + 1, stop + 1]))]
            if stop not in bounds[-1:]:
                sums[-1] += carried
            accumulate(sums[::-1], np.concatenate([[0], stop - bounds[::-1], [stop - start]]))
            carried = sums[0].copy()
            risk = np.where(sums[:, -1] < _MOST_CANCELLED * sums[:, 0], sums[:, 0], np.nan)
            dying = np.maximum(dead[:, 0], 1e-300)
            sums, dead = (packing.gathered(own.T).T if packing else own[:, :-1] for own in (sums, dead))
            mean = sums / risk[:, None]
            yield RiskSets(
                slice(start, stop),
                timeline.events[start:stop],
                risk,
                mean,
                slice(low, high),
                tied,
                dying,
                mean[tied] - dead / dying[:, None],
                *efron_sums(timeline.cases[start + tied], dying / risk[tied]),
            )
        del table


@dataclass(frozen=True, eq=False)
class _Slab:
    """The reducer that sums risk × X for some slots, with a further row for the events of each tied one.

    The last column sums the risk without its sign. A state is that table, or a list of pieces to add to it.
    """

    risks: Risks
    begin: int
    end: int
    first_tie: int
    last_tie: int
    width: int
    in_order = True
    """So that the threads hand over their pieces, and do not each keep a table."""

    @property
    def tie_row(self) -> int:
        """Plus a position among the tied slots, this is its row."""
        return self.end - self.begin - self.first_tie

    def empty(self) -> Any:
        return []

    def add(self, state: Any, block: DesignBlock, /) -> Any:
        block, places, _, risk = self.risks.of(block)
        tie = self.risks.ties.of(places)
        rows = np.where(tie < 0, places.last - self.begin, tie + self.tie_row)
        pieces = [self._piece(block, places.last, rows, risk)]
        if places.before is not None:
            pieces.append(self._piece(block, places.before, places.before - self.begin, -risk))
        return self.merge(state, pieces) if len(state) else pieces

    def merge(self, state: Any, other: Any, /) -> Any:
        table = self.table(state)
        with np.errstate(all="ignore"):
            for rows, sums in other if isinstance(other, list) else [(slice(None), other)]:
                table[rows] += sums
        return table

    def table(self, state: Any) -> Floats:
        if isinstance(state, list):
            return self.merge(np.zeros((self.tie_row + self.last_tie, self.width)), state)
        return state

    def _piece(self, block: DesignBlock, slots: Indices, rows: Indices, risk: Floats) -> tuple[Any, Floats]:
        inside, size = (slots >= self.begin) & (slots < self.end), self.tie_row + self.last_tie
        if size <= len(rows):
            targets: Any = slice(None)
            index, risk = np.where(inside, rows, 0), np.where(inside, risk, 0)
        else:
            kept = np.flatnonzero(inside)
            indicators = [one._replace(index=one.index[kept]) for one in block.indicators]
            block, risk = (
                replace(block, dense=block.dense.take(kept, axis=1), indicators=indicators),
                risk[kept],
            )
            targets, index = np.unique(rows[kept], return_inverse=True)
            size = len(targets)
        sums = np.zeros((size, block.width))
        block.add_sums_by(sums, np.arange(size), index, risk)
        return targets, np.column_stack([sums, np.bincount(index, np.abs(risk), size)])
