"""The moments of many small groups at once, in arrays whose first axis is the group."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bigreg.design.rows import Rows
from bigreg.formula.design import ColumnKey
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.double_double import two_sum

MERGED_VALUES = 500_000
"""Groups are merged so many values at a time, as each step makes several copies."""


class StackedSums(NamedTuple):
    """The fields of `ColumnStats`, then the triangular factor, for each group."""

    rows: Floats
    cases: Floats
    weight: Floats
    mean: Floats
    remainder: Floats
    minimum: Floats
    maximum: Floats
    factor: Floats

    @staticmethod
    def packed_size(width: int) -> int:
        return 3 + 4 * width + width**2

    @classmethod
    def unpacked(cls, packed: Floats) -> StackedSums:
        """From a row of numbers for each group, as `KeyedSums` holds them."""
        width = math.isqrt(packed.shape[1] + 1) - 2
        vectors = packed[:, 3:].reshape(len(packed), 4 + width, width)
        return cls._make([*packed[:, :3].T, *vectors[:, :4].transpose(1, 0, 2), vectors[:, 4:]])

    def packed(self) -> Floats:
        return np.hstack([field.reshape(len(field), -1) for field in self])

    @classmethod
    def of_rows(cls, rows: Rows, sizes: Indices) -> StackedSums:
        """The rows are in runs of these sizes, a run for each group."""
        values, starts = np.asarray(rows.products), np.cumsum(sizes) - sizes
        weights = np.ones(rows.size) if rows.weight is None else rows.weight
        weight = np.add.reduceat(weights, starts)
        cases = sizes if rows.case_weight is None else np.add.reduceat(rows.case_weight, starts)
        minimum, maximum = (ufunc.reduceat(values, starts, axis=1) for ufunc in (np.minimum, np.maximum))
        # This shift makes a constant column exactly zero.
        shift = np.where(minimum == maximum, minimum, np.add.reduceat(values * weights, starts, 1) / weight)
        table = np.zeros((rows.size + 1, len(values) + 1))
        table[:-1, 0] = roots = np.sqrt(weights)
        table[:-1, 1:] = ((values - np.repeat(shift, sizes, axis=1)) * roots).T
        upper = np.zeros((len(sizes), table.shape[1], table.shape[1]))
        # Groups of about one size share a call of LAPACK, filled up with the table's last row of zeros.
        bands = np.ceil(2 * np.log2(sizes))
        for members in (np.flatnonzero(bands == band) for band in np.unique(bands)):
            steps = np.arange(sizes[members].max())
            picks = np.where(steps < sizes[members, None], starts[members, None] + steps, -1)
            upper[members, : len(steps)] = np.linalg.qr(table[picks], mode="r")
        mean = two_sum(shift.T, upper[:, 0, 1:] / upper[:, 0, :1])
        return cls(
            sizes.astype(np.float64),
            cases.astype(np.float64),
            weight,
            *mean,
            minimum.T,
            maximum.T,
            upper[:, 1:, 1:],
        )

    def merge(self, other: StackedSums) -> StackedSums:
        """The rule of `ColumnStats.merge`, for groups that have rows on both sides."""
        weight, ours = (self.weight + other.weight)[:, None], (self.weight >= other.weight)[:, None]
        gap = (other.mean - self.mean) + (other.remainder - self.remainder)
        # The heavier side's mean moves least, and so loses least.
        rest = np.where(
            ours,
            self.remainder + gap * (other.weight[:, None] / weight),
            other.remainder - gap * (self.weight[:, None] / weight),
        )
        gap *= np.sqrt(self.weight[:, None] * (other.weight[:, None] / weight))
        return StackedSums(
            self.rows + other.rows,
            self.cases + other.cases,
            weight[:, 0],
            *two_sum(np.where(ours, self.mean, other.mean), rest),
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
            np.asarray(np.linalg.qr(np.hstack([self.factor, other.factor, gap[:, None]]), mode="r")),
        )

    def sums(self, group: int, column_keys: tuple[ColumnKey, ...]) -> Sums:
        """One group's."""
        rows, cases, weight, *vectors, factor = (field[group] for field in self)
        return Sums(column_keys, ColumnStats(int(rows), float(cases), float(weight), *vectors), factor)


def merge_packed(first: Floats, second: Floats) -> Floats:
    """Merge packed sums row by row. A row of `first` may be empty."""
    merged, shared = second.copy(), np.flatnonzero(first[:, 0])
    step = max(MERGED_VALUES // first.shape[1], 1)
    for rows in (shared[start : start + step] for start in range(0, len(shared), step)):
        merged[rows] = StackedSums.unpacked(first[rows]).merge(StackedSums.unpacked(second[rows])).packed()
    return merged
