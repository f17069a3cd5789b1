"""Numbers the levels of a factor, which may be millions, with no step in Python for each.

A factor is one of a design's keys, or several whose combinations are its levels. A level is known by the
64-bit key that `keys_of` gives it.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bigreg.design.rows import Rows
from bigreg.errors import DataError
from bigreg.formula.levels import as_level
from bigreg.numerics.arrays import Indices, Mask
from bigreg.passes.keyed import crossed, keys_of
from bigreg.passes.rows import RowReader

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def factor_values(rows: Rows, keys: Sequence[str]) -> list[pl.Series]:
    """The values of these keys of the design, in types that do not depend on how a source stores them."""
    assert rows.keys is not None
    return [_plain(rows.keys[name]) for name in keys]


def _plain(series: pl.Series) -> pl.Series:
    dtype = series.dtype
    if dtype.is_float() or (isinstance(dtype, pl.Decimal) and dtype.scale):
        return _as_levels((series if dtype.is_float() else series.cast(pl.String)).cast(pl.Float64))
    if not dtype.is_numeric() or dtype == pl.UInt64:
        return series
    whole = series.cast(pl.Int64, strict=False)
    if whole.null_count() > series.null_count():
        raise DataError("a column that groups the rows has numbers beyond 64 bits. Cast it to text.")
    return whole


def _as_levels(numbers: pl.Series) -> pl.Series:
    """`as_level` of each. It can change only a fraction that single precision holds, and those are few."""
    doubtful = numbers.filter((numbers != numbers.round()) & (numbers == numbers.cast(pl.Float32))).unique()
    return numbers.replace(doubtful, [float(as_level(one)) for one in doubtful]) if len(doubtful) else numbers


def level_keys(columns: Sequence[pl.Series]) -> tuple[Indices, Mask]:
    """The key of each row's level, and which rows have one."""
    keys, present = zip(
        *(keys_of(c.cast(pl.Int8) if c.dtype == pl.Boolean else c) for c in columns), strict=True
    )
    return functools.reduce(crossed, keys), functools.reduce(np.logical_and, present)


class Numbering:
    """Levels numbered from 0 in the order of arrival, in a hash table that NumPy probes by the array."""

    def __init__(self, levels: pl.DataFrame | None = None) -> None:
        """Start empty, or with these distinct levels in their order."""
        self._parts: list[pl.DataFrame] = []
        self._count = 0
        self._keys = np.zeros(8, np.int64)
        self._slots = np.full(32, -1, np.int32)
        if levels is not None:
            self._append(level_keys(levels.get_columns())[0], levels)

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> Indices:
        """The key of each level."""
        return self._keys[: self._count]

    @property
    def levels(self) -> pl.DataFrame:
        """A row for each level, and a column for each of the factor's variables."""
        if len(self._parts) > 1:
            self._parts = [pl.concat(self._parts, how="vertical_relaxed", rechunk=True)]
        return self._parts[0]

    def order(self) -> Indices:
        """The numbers of the levels, sorted by level. That order is the same on every source."""
        levels = self.levels
        return levels.select(pl.arg_sort_by(levels.columns)).to_series().to_numpy().astype(np.intp)

    def find(self, columns: Sequence[pl.Series]) -> Indices:
        """The number of each row's level; -1 if that is missing or unknown."""
        keys, present = level_keys(columns)
        numbers = self.numbers_of(keys)
        return numbers if present.all() else np.where(present, numbers, -1)

    def numbers_of(self, keys: Indices) -> Indices:
        """The number of the level that has each key, or -1."""
        slots = self._home(keys)
        numbers = self._slots.take(slots).astype(np.intp)
        astray = np.flatnonzero((self._keys.take(numbers) != keys) & (numbers >= 0))
        slots = slots[astray]
        while len(astray):
            slots = (slots + 1) & (len(self._slots) - 1)
            numbers[astray] = found = self._slots.take(slots)
            still = (self._keys.take(found) != keys[astray]) & (found >= 0)
            astray, slots = astray[still], slots[still]
        return numbers

    def add(self, columns: Sequence[pl.Series], keys: Indices | None = None) -> Indices:
        """The number of each row's level, which may be new but not missing. `keys` spares `level_keys`."""
        keys = level_keys(columns)[0] if keys is None else keys
        numbers = self.numbers_of(keys)
        if len(new := np.flatnonzero(numbers < 0)):
            fresh, first, index = np.unique(keys[new], return_index=True, return_inverse=True)
            numbers[new] = self._count + index
            self._append(fresh, pl.DataFrame({str(j): _copied(c[new[first]]) for j, c in enumerate(columns)}))
        return numbers

    def merge(self, other: Numbering) -> Indices:
        """Add the other's levels, and give the number that each has here."""
        return self.add(other.levels.get_columns(), other.keys) if len(other) else np.zeros(0, np.intp)

    def _home(self, keys: Indices) -> Indices:
        shift = np.uint64(65 - len(self._slots).bit_length())
        return ((keys.view(np.uint64) * _GOLDEN) >> shift).view(np.int64)

    def _append(self, keys: Indices, levels: pl.DataFrame) -> None:
        start, self._count = self._count, self._count + len(keys)
        self._parts.append(levels)
        if self._count > len(self._keys):
            room = 1 << self._count.bit_length()
            self._keys = np.concatenate([self._keys[:start], np.zeros(room - start, np.int64)])
            self._slots = np.full(4 * room, -1, np.int32)
            waiting = np.arange(self._count)
        else:
            waiting = np.arange(start, self._count)
        self._keys[start : self._count] = keys
        slots = self._home(self._keys[waiting])
        while len(waiting):
            # Of the keys that want one free slot, the last gets it. The others try the next.
            free = self._slots[slots] < 0
            self._slots[slots[free]] = waiting[free]
            left = self._slots[slots] != waiting
            waiting, slots = waiting[left], (slots[left] + 1) & (len(self._slots) - 1)


def _copied(series: pl.Series) -> pl.Series:
    """Gathered text points into its batch, and would keep all of that alive."""
    return series + "" if series.dtype == pl.String else series


@dataclass(frozen=True)
class NumberLevels:
    """The reducer that gives a `Numbering` of each factor's levels on the fitted rows."""

    reader: RowReader
    factors: Sequence[Sequence[str]]
    """For each factor, the names of its keys in the design."""

    in_order = False

    def empty(self) -> list[Numbering]:
        return [Numbering() for _ in self.factors]

    def add(self, numberings: list[Numbering], rows: Rows, /) -> list[Numbering]:
        if (rows := self.reader.complete(rows)).size:
            for numbering, keys in zip(numberings, self.factors, strict=True):
                numbering.add(factor_values(rows, keys))
        return numberings

    def merge(self, numberings: list[Numbering], others: list[Numbering], /) -> list[Numbering]:
        for numbering, other in zip(numberings, others, strict=True):
            numbering.merge(other)
        return numberings
