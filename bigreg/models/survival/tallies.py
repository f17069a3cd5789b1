"""Reducers and running sums over as many keys as there are distinct times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.reducers import Reducer

B = TypeVar("B")
Columns = list[Any]
Reduce = Callable[[Reducer[Any, Any]], Any]
"""Makes a pass over `DesignBlock`s of the fitted rows, and gives the reducer's final state."""

_SHORT = 32


@dataclass(frozen=True)
class Tally(Generic[B]):
    """The reducer that sorts rows by their first `keys` columns, and sums the rest where those tie."""

    columns: Callable[[B], Columns]
    keys: int = 1
    in_order = False

    def empty(self) -> list[Columns]:
        return []

    def add(self, parts: list[Columns], block: B, /) -> list[Columns]:
        parts.append(self.joined([self.columns(block)]))
        # Joining only once they have doubled keeps the work in proportion to the rows.
        if sum(len(part[0]) for part in parts) > 2 * len(parts[0][0]) + 200_000:
            return [self.joined(parts)]
        return parts

    def merge(self, parts: list[Columns], others: list[Columns], /) -> list[Columns]:
        return [self.joined(parts + others)] if parts and others else parts + others

    def joined(self, parts: Sequence[Columns]) -> Columns:
        """The tally of all the parts. It empties them as it goes, to save memory."""
        columns = [np.concatenate([part.pop(0) for part in parts]) for _ in range(len(parts[0]))]
        order = np.argsort(columns[0]) if self.keys == 1 else np.lexsort(columns[: self.keys][::-1])
        for j in range(len(columns)):
            columns[j] = columns[j][order]
        new = np.ones(len(order), np.bool_)
        new[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in columns[: self.keys]])
        if new.all():
            return columns
        order = np.flatnonzero(new)
        return [c[order] if j < self.keys else np.add.reduceat(c, order) for j, c in enumerate(columns)]


@dataclass(frozen=True)
class ByPosition(Generic[B]):
    """The reducer that combines values into an array, at the positions that `entries` gives them."""

    entries: Callable[[B], tuple[Indices, Any]]
    size: int
    combine: np.ufunc = np.add
    initial: float = 0.0
    in_order = False

    def empty(self) -> Floats:
        return np.full(self.size, self.initial)

    def add(self, array: Floats, block: B, /) -> Floats:
        self.combine.at(array, *self.entries(block))
        return array

    def merge(self, array: Floats, other: Floats, /) -> Floats:
        return self.combine(array, other, out=array)


@dataclass(frozen=True)
class Adapted:
    """A reducer that gets what `convert` makes of each block, unless that is None."""

    reducer: Reducer[Any, Any]
    convert: Callable[[Any], Any]

    @property
    def in_order(self) -> bool:
        return self.reducer.in_order

    def empty(self) -> Any:
        return self.reducer.empty()

    def add(self, state: Any, block: Any, /) -> Any:
        with np.errstate(all="ignore"):
            converted = self.convert(block)
            return state if converted is None else self.reducer.add(state, converted)

    def merge(self, state: Any, other: Any, /) -> Any:
        return self.reducer.merge(state, other)


@dataclass(frozen=True)
class Both:
    """Two reducers as one."""

    first: Reducer[Any, Any]
    second: Reducer[Any, Any]

    @property
    def in_order(self) -> bool:
        return self.first.in_order or self.second.in_order

    def empty(self) -> Any:
        return self.first.empty(), self.second.empty()

    def add(self, state: Any, block: Any, /) -> Any:
        return self.first.add(state[0], block), self.second.add(state[1], block)

    def merge(self, state: Any, other: Any, /) -> Any:
        return self.first.merge(state[0], other[0]), self.second.merge(state[1], other[1])


def accumulate(values: Floats, bounds: Indices) -> None:
    """Turn values into running sums along the first axis, which start afresh at each of the `bounds`.

    Differences of one long running sum would lose the digits of a stratum whose values are small.
    """
    starts, lengths = bounds[:-1], np.diff(bounds)
    for start, length in zip(*(a[lengths > _SHORT].tolist() for a in (starts, lengths)), strict=True):
        np.cumsum(values[start : start + length], axis=0, out=values[start : start + length])
    starts, lengths = starts[lengths <= _SHORT], lengths[lengths <= _SHORT]
    for step in range(1, lengths.max(initial=0)):
        starts, lengths = starts[lengths > step], lengths[lengths > step]
        values[starts + step] += values[starts + step - 1]


def search(table: Any, values: Any, side: Any = "left") -> Indices:
    """As `np.searchsorted`, which in a long table is several times as fast for values in order."""
    if len(table) < 1000:
        return np.searchsorted(table, values, side)
    order, found = np.argsort(values), np.empty(len(values), np.intp)
    found[order] = np.searchsorted(table, values[order], side)
    return found
