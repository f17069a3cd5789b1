"""The times at which events happen in each stratum, and where any row stands among them.

A *slot* is a stratum with one of its event times. The slots are numbered by stratum, and then by time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.rows import Rows
from bigreg.formula.design import Design
from bigreg.models.common.lookup import Factor
from bigreg.models.survival.tallies import Adapted, Columns, Tally, search
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.passes.numbering import NumberLevels, factor_values, level_keys
from bigreg.passes.reducers import Reducer
from bigreg.passes.rows import RowReader

WHOLE = 1 + 1e-9
"""Case weights that sum to a whole number may miss it by this factor."""


class Places(NamedTuple):
    """Each row is at risk in its stratum's slots after `before`, up to `last`. −1 stands for no slot."""

    stratum: Any
    last: Indices
    before: Indices | None
    """None if the rows have no start."""

    event: Mask

    def within(self, running: Floats) -> Floats:
        """The sum over each row's slots, from running sums by stratum that end in a row of zeros."""
        return running[self.last] if self.before is None else running[self.last] - running[self.before]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The slots of some rows, and their events."""

    times: Floats
    """The distinct event times of all strata, ascending."""

    cases: Floats
    """The number of events in each slot."""

    weights: Floats | None = None
    """Their weight, if there are regression or survey weights."""

    strata: Factor | None = None
    codes: Indices | None = None
    """For each slot: its stratum times the number of `times`, plus its position among those."""

    def __len__(self) -> int:
        return len(self.cases)

    @property
    def events(self) -> Floats:
        """The weight of each slot's events."""
        return self.cases if self.weights is None else self.weights

    @cached_property
    def bounds(self) -> Indices:
        """The first slot of each stratum, and then the number of slots."""
        if self.strata is None or self.codes is None:
            return np.array([0, len(self)])
        return np.searchsorted(self.codes, np.arange(len(self.strata) + 1) * len(self.times))

    @property
    def ranks(self) -> Any:
        """Picks each slot's own from an array with a value for each of `times`."""
        return slice(None) if self.codes is None else self.codes % len(self.times)

    def place(self, design: Design, rows: Rows) -> Places:
        """Where the rows stand. One of an unknown stratum is in no slot."""
        stratum, event = self.stratum_of(rows), rows.values_of(design.roles["event"].key) == 1
        last = self.slot_at(stratum, rows.values_of(design.responses[0].key))
        if "start" not in design.roles:
            return Places(stratum, last, None, event)
        before = self.slot_at(stratum, rows.values_of(design.roles["start"].key))
        idle = before >= last
        last[idle], before[idle] = -1, -1
        return Places(stratum, last, before, event)

    def first_slots(self, places: Places) -> Any:
        """The first slot in which each row is at risk, if it is in any."""
        first = self.bounds[places.stratum]
        return first if places.before is None else np.maximum(first, places.before + 1)

    def stratum_of(self, rows: Rows) -> Any:
        """Each row's stratum, or −1 if that is missing or new."""
        if self.strata is None:
            return 0
        if not set(self.strata.keys) <= set(rows.keys or ()):
            return np.full(rows.size, -1)
        return self.strata.numbering.find(factor_values(rows, self.strata.keys))

    def slot_at(self, stratum: Any, times: Floats) -> Indices:
        """The last slot of each stratum that is no later than each time."""
        passed = self.passed(times)
        if self.codes is None:
            return passed - 1
        after = search(self.codes, stratum * len(self.times) + passed)
        return np.where((after > self.bounds[stratum]) & (stratum >= 0), after - 1, -1)

    def passed(self, times: Floats) -> Indices:
        """How many of the event times are no later than each time."""
        if (table := self._passed_by_day) is None:
            return search(self.times, times, "right")
        days = np.fmax(np.floor(times) - (self.times[0] - 1), 0)
        return table[np.minimum(days, len(table) - 1).astype(np.intp)]

    @cached_property
    def _passed_by_day(self) -> Indices | None:
        """Whole times in a short range are looked up, and need no search."""
        first, last = self.times[[0, -1]]
        if not (last - first < 200_000 and abs(first) < 1e15 and (self.times % 1 == 0).all()):
            return None
        return np.searchsorted(self.times, np.arange(first - 1, last + 1), "right")


def event_riders(reader: RowReader) -> list[Reducer[Rows, Any]]:
    """What a pass is to gather for `timeline_of`."""
    strata = [NumberLevels(reader, [tuple(reader.design.keys)])] if reader.design.keys else []
    return [Adapted(_events(reader.design), reader.complete), *strata]


def timeline_of(design: Design, states: list[Any]) -> Timeline | None:
    """The timeline from the final states of `event_riders`, or None if there is no event."""
    tally = _events(design)
    if not any(len(part[0]) for part in states[0]):
        return None
    columns = tally.joined(states[0])
    if not design.keys:
        return Timeline(*columns)
    (found,), name = states[1], ":".join(key.name for key in design.keys.values())
    strata, times = Factor(name, tuple(design.keys), found.levels[found.order()]), np.unique(columns[1])
    codes = strata.numbering.numbers_of(columns.pop(0)) * len(times) + search(times, columns.pop(0))
    columns.insert(0, codes)
    codes, cases, *weights = Tally(list).joined([columns])
    return Timeline(times, cases, weights[0] if weights else None, strata, codes)


def _events(design: Design) -> Tally[Rows]:
    return Tally(partial(_event_columns, design), 2 if design.keys else 1)


def _event_columns(design: Design, rows: Rows) -> Columns:
    events = np.flatnonzero(rows.product(design.roles["event"].key) == 1)
    columns: Columns = [level_keys(factor_values(rows, tuple(design.keys)))[0][events]] if design.keys else []
    columns.append(rows.product(design.responses[0].key)[events])
    columns.append(np.ones(len(events)) if rows.case_weight is None else rows.case_weight[events])
    return columns if rows.reg_weight is None else [*columns, columns[-1] * rows.reg_weight[events]]
