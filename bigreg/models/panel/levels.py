"""The levels of the absorbed factors, and the singletons: rows that are alone in a level.

Each level keeps its count of rows and, for each other factor, the sum of its rows' keys. Where one row is
left those sums are that row's own keys, so it can be taken out of the other factors without reading it again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigreg.design.rows import Rows
from bigreg.models.common.lookup import Factor
from bigreg.numerics.arrays import Indices, Mask
from bigreg.passes.numbering import Numbering, factor_values, level_keys
from bigreg.passes.rows import Counts, RowReader


class Tally:
    """One factor's levels. In `sums`, the row of the factor itself holds the counts."""

    def __init__(self, factors: int) -> None:
        self.numbering, self.sums = Numbering(), np.zeros((factors, 0), np.int64)

    def add(self, numbers: Indices, values: Sequence[Indices] | Indices) -> None:
        """Add to the sums of these levels. A sum may wrap around, as subtraction undoes that."""
        if (lacking := len(self.numbering) - self.sums.shape[1]) > 0:
            self.sums = np.pad(self.sums, ((0, 0), (0, lacking + len(self.numbering) // 4)))
        for sums, own in zip(self.sums, values, strict=True):
            np.add.at(sums, numbers, own)


@dataclass(frozen=True)
class TallyLevels:
    """The reducer that gives a `Tally` for each factor."""

    reader: RowReader
    factors: Sequence[Sequence[str]]
    in_order = False

    def empty(self) -> list[Tally]:
        return [Tally(len(self.factors)) for _ in self.factors]

    def add(self, tallies: list[Tally], rows: Rows, /) -> list[Tally]:
        if not (rows := self.reader.complete(rows)).size:
            return tallies
        columns = [factor_values(rows, names) for names in self.factors]
        keys = [level_keys(own)[0] for own in columns]
        # A row that stands for more than one case counts as two, so that it is never alone.
        counts = np.ones(rows.size, np.int64) + (rows.case_weight is not None and rows.case_weight > 1)
        for j, tally in enumerate(tallies):
            tally.add(tally.numbering.add(columns[j], keys[j]), [*keys[:j], counts, *keys[j + 1 :]])
        return tallies

    def merge(self, tallies: list[Tally], others: list[Tally], /) -> list[Tally]:
        for tally, other in zip(tallies, others, strict=True):
            tally.add(tally.numbering.merge(other.numbering), other.sums[:, : len(other.numbering)])
        return tallies


def drop_singletons(tallies: Sequence[Tally]) -> int:
    """Take out rows that are alone in a level until none is left, and say how many went."""
    suspects, dropped = [[np.flatnonzero(tally.sums[j] == 1)] for j, tally in enumerate(tallies)], 0
    while any(suspects):
        for j, tally in enumerate(tallies):
            levels, suspects[j] = np.concatenate([np.zeros(0, np.intp), *suspects[j]]), []
            if not len(alone := np.unique(levels[tally.sums[j, levels] == 1])):
                continue
            dropped += len(alone)
            keys = tally.sums[:, alone]
            keys[j] = tally.numbering.keys[alone]
            for i, other in enumerate(tallies):
                numbers, taken = other.numbering.numbers_of(keys[i]), -keys
                taken[i] = -1
                other.add(numbers, taken)
                suspects[i].append(numbers)
    return dropped


def factors_left(
    tallies: Sequence[Tally], named: Sequence[tuple[str, tuple[str, ...]]]
) -> tuple[Factor, ...]:
    """The factors with those levels that still have rows, sorted."""
    factors = []
    for j, (tally, (name, keys)) in enumerate(zip(tallies, named, strict=True)):
        order = tally.numbering.order()
        factors.append(Factor(name, keys, tally.numbering.levels[order[tally.sums[j, order] > 0]]))
    return tuple(factors)


def has_levels(factors: Sequence[Factor], rows: Rows) -> Mask:
    """Which rows have a fitted level of every factor. A singleton has not, as its level went with it."""
    return np.logical_and.reduce([factor.find(rows) >= 0 for factor in factors])


class WithoutSingletons(RowReader):
    """A reader that fits only the rows whose levels are left."""

    def __init__(self, reader: RowReader, factors: Sequence[Factor]) -> None:
        super().__init__(reader.design, reader.rules, reader.condition)
        self._factors = factors

    def mask(self, rows: Rows, gaps: Indices) -> tuple[Mask | None, Counts]:
        keep, counts = super().mask(rows, gaps)
        left = has_levels(self._factors, rows) & (True if keep is None else keep)
        used = int(np.count_nonzero(left))
        return None if used == rows.size else left, replace(counts, used=used)
