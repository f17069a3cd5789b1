"""Sums by key, such as by cluster or by group, in one array."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import polars as pl

from bigreg.formula.expressions import is_text
from bigreg.numerics.arrays import Floats, Indices, Mask

_INTEGERS = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)


def keys_of(series: pl.Series) -> tuple[Indices, Mask]:
    """The 64-bit key of each value, and which values are not missing. That of a text is a hash."""
    if series.dtype.is_float() or series.dtype == pl.Null:
        numbers = series.cast(pl.Float64).to_numpy()
        whole = (np.abs(numbers) < 2**51) & (numbers == np.rint(numbers))
        keys = np.where(whole, np.where(whole, numbers, 0).astype(np.int64), numbers.view(np.int64))
        return keys, ~np.isnan(numbers)
    present = series.is_not_null().to_numpy()
    # The codes of a Categorical may differ from batch to batch.
    series = series.cast(pl.String) if is_text(series.dtype) else series.to_physical()
    if series.dtype in _INTEGERS:
        return series.fill_null(0).to_numpy().astype(np.int64, copy=False), present
    return series.hash().to_numpy().view(np.int64), present


def crossed(first: Indices, second: Indices) -> Indices:
    """The key of each pair of keys. They are spread evenly over the 64-bit integers."""
    return _mixed(_mixed(first.view(np.uint64)) + second.view(np.uint64)).view(np.int64)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """A step of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


class KeyedSums:
    """A row of `width` sums for each key, in the order in which the keys were first seen.

    `combine` joins two stacks of such rows. It must take a row of zeros for one that has seen nothing.
    """

    def __init__(self, width: int, combine: Callable[[Floats, Floats], Floats] = np.add) -> None:
        self._positions: dict[Hashable, int] = {}
        self._array = np.zeros((0, width))
        self._combine = combine

    def __len__(self) -> int:
        return len(self._positions)

    @property
    def keys(self) -> list[Hashable]:
        """The keys, in the order of the rows of `values`."""
        return list(self._positions)

    @property
    def values(self) -> Floats:
        """The sums, as a view that may be added to until the next key arrives."""
        return self._array[: len(self)]

    def positions(self, keys: Iterable[Hashable]) -> Indices:
        """The row of each key in `values`. A new key gets a row of zeros."""
        known = self._positions
        positions = np.array([known.setdefault(key, len(known)) for key in keys], np.intp)
        self._make_room()
        return positions

    def _make_room(self) -> None:
        if len(self) > len(self._array):
            # The spare rows cost no memory until they are written to.
            grown = np.zeros((len(self) * 3 // 2, self._array.shape[1]))
            grown[: len(self._array)] = self._array
            self._array = grown

    def add(self, keys: Iterable[Hashable], values: Floats) -> None:
        """Add a row of `values` to the sums of each key. The keys must be distinct."""
        rows = self.positions(keys)
        self._array[rows] = self._combine(self._array[rows], values)

    def merge(self, other: KeyedSums) -> KeyedSums:
        """Add the other's sums to these."""
        self.add(other.keys, other.values)
        return self


class IntegerKeyedSums(KeyedSums):
    """The same for arrays of distinct 64-bit integers as keys, with no step in Python for each key."""

    def __init__(self, width: int, combine: Callable[[Floats, Floats], Floats] = np.add) -> None:
        super().__init__(width, combine)
        self._sorted, self._rows = np.zeros(0, np.int64), np.zeros(0, np.intp)

    def __len__(self) -> int:
        return len(self._sorted)

    @property
    def keys(self) -> Any:
        """The keys, in the order of the rows of `values`."""
        keys = np.empty_like(self._sorted)
        keys[self._rows] = self._sorted
        return keys

    def positions(self, keys: Any) -> Indices:
        """The row of each key in `values`. A new key gets a row of zeros."""
        order = np.argsort(keys, kind="stable")
        ascending, positions = keys[order], np.empty(len(keys), np.intp)
        places = np.searchsorted(self._sorted, ascending)
        new = self._sorted.take(places, mode="clip") != ascending if len(self) else np.ones(len(keys), bool)
        positions[order[~new]] = self._rows[places[~new]]
        if new.any():
            positions[order[new]] = rows = len(self) + np.arange(np.count_nonzero(new))
            self._sorted = np.insert(self._sorted, places[new], ascending[new])
            self._rows = np.insert(self._rows, places[new], rows)
            self._make_room()
        return positions

    def drop_above(self, limit: int) -> None:
        """Forget the keys that are greater than `limit`."""
        if (count := int(np.searchsorted(self._sorted, limit, "right"))) < len(self):
            self._array = self._array[self._rows[:count]]
            self._sorted, self._rows = self._sorted[:count], np.arange(count)
