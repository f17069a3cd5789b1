"""Weighted means and a factor of the centred cross-products, and the one rule by which they merge."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.formula.design import MAX_COLUMNS, ColumnKey, too_many_columns
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.double_double import two_sum
from bigreg.numerics.factors import triangular


class ColumnStats(NamedTuple):
    """The counts of some rows, with the weighted mean and the range of each column."""

    rows: int
    cases: float
    weight: float
    mean: Floats
    remainder: Floats
    """What rounding took from each mean. With it, a large offset costs the merges no digits."""

    minimum: Floats
    maximum: Floats

    @classmethod
    def empty(cls, size: int = 0) -> ColumnStats:
        """The statistics of `size` columns on no rows."""
        return cls(0, 0.0, 0.0, *np.zeros((4, size)))

    def merge(self, other: ColumnStats) -> tuple[ColumnStats, Floats]:
        """The provisional-means update, and the vector whose outer product joins the cross-products."""
        if not self.rows or not other.rows:
            return self if self.rows else other, np.zeros_like(self.mean)
        if other.weight > self.weight:
            return other.merge(self)
        weight = self.weight + other.weight
        gap = (other.mean - self.mean) + (other.remainder - self.remainder)
        merged = ColumnStats(
            self.rows + other.rows,
            self.cases + other.cases,
            weight,
            *two_sum(self.mean, self.remainder + gap * (other.weight / weight)),
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
        )
        return merged, gap * math.sqrt(self.weight * (other.weight / weight))

    def spread(self, positions: Indices, size: int) -> ColumnStats:
        """Place the columns at these positions among `size`, the rest being zero."""
        return ColumnStats(*self[:3], *spread(np.array(self[3:]), positions, size))


def spread(matrix: Floats, positions: Indices, size: int) -> Floats:
    """Place the columns among `size`, the rest being zero."""
    wide = np.zeros((len(matrix), size))
    wide[:, positions] = matrix
    return wide


def joined(first: Iterable[ColumnKey], second: Iterable[ColumnKey]) -> tuple[ColumnKey, ...]:
    """The column keys of both, each once and in order. Refuses more than the limit on columns."""
    column_keys = tuple(dict.fromkeys((*first, *second)))
    if len(column_keys) > MAX_COLUMNS + 1:
        raise too_many_columns("the parts have too many levels between them.")
    return column_keys


@dataclass(frozen=True, eq=False)
class Sums:
    """The moments of some rows: the means of the columns, and a factor of their centred cross-products."""

    column_keys: tuple[ColumnKey, ...]
    stats: ColumnStats
    factor: Floats
    """Its product with itself, FᵀF, is the centred cross-products. Triangular after a merge."""

    @classmethod
    def empty(cls) -> Sums:
        """The sums of no rows and no columns."""
        return cls((), ColumnStats.empty(), np.zeros((0, 0)))

    @cached_property
    def _positions(self) -> dict[ColumnKey, int]:
        return {column_key: position for position, column_key in enumerate(self.column_keys)}

    def select(self, column_keys: Sequence[ColumnKey]) -> Sums:
        """The sums of these columns, in this order. One that no row had is a column of zeros."""
        if tuple(column_keys) == self.column_keys:
            return self
        chosen = [self._positions.get(column_key, -1) for column_key in column_keys]
        padded = np.pad(np.vstack([*self.stats[3:], self.factor]), ((0, 0), (0, 1)))[:, chosen]
        return Sums(tuple(column_keys), ColumnStats(*self.stats[:3], *padded[:4]), padded[4:])

    def __add__(self, other: Sums) -> Sums:
        if not self.stats.rows or not other.stats.rows:
            return self if self.stats.rows else other
        column_keys = joined(self.column_keys, other.column_keys)
        a, b = self.select(column_keys), other.select(column_keys)
        stats, gap = a.stats.merge(b.stats)
        return Sums(column_keys, stats, triangular(a.factor, b.factor, gap[None]))
