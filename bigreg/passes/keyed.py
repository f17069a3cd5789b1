"""Sums by key, such as by cluster or by group, in one array."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from bigreg.numerics.arrays import Floats, Indices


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
        if len(known) > len(self._array):
            # The spare rows cost no memory until they are written to.
            grown = np.zeros((len(known) * 3 // 2, self._array.shape[1]))
            grown[: len(self._array)] = self._array
            self._array = grown
        return positions

    def add(self, keys: Iterable[Hashable], values: Floats) -> None:
        """Add a row of `values` to the sums of each key. The keys must be distinct."""
        rows = self.positions(keys)
        self._array[rows] = self._combine(self._array[rows], values)

    def merge(self, other: KeyedSums) -> KeyedSums:
        """Add the other's sums to these."""
        self.add(other.keys, other.values)
        return self
