"""The moments of many small groups at once, in arrays whose first axis is the group."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bigreg.design.rows import Rows
from bigreg.formula.design import ColumnKey
from bigreg.moments.accumulator import SMALL_WORK
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.double_double import two_sum
from bigreg.numerics.factors import LEAST_EIGENVALUE
from bigreg.numerics.kernels import gram

STEP_VALUES = 200_000
"""Groups are factored and merged so many values at a time, as each step makes several copies."""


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
    def of_rows(cls, rows: Rows, order: Indices, sizes: Indices) -> StackedSums:
        """In this order, the rows are in runs of these sizes, a run for each group."""
        starts, width = np.cumsum(sizes) - sizes, len(rows.products)
        weights = None if (weights := rows.weight) is None else weights[order]
        counts = sizes.astype(np.float64)
        weight = counts if weights is None else np.add.reduceat(weights, starts)
        cases = counts if rows.case_weight is None else np.add.reduceat(rows.case_weight[order], starts)
        table = np.empty((width + 1, rows.size + 1))
        table[0, :-1], table[:, -1] = 1 if weights is None else np.sqrt(weights), 0
        minimum, maximum, shift = np.empty((3, len(sizes), width))
        # Each column is finished while it is in the cache.
        for j, (column, values) in enumerate(zip(rows.products, table[1:, :-1], strict=True)):
            # A read in order brings it there, which halves the time of the scattered one.
            column.max()
            column.take(order, out=values, mode="clip")
            low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
            total = np.add.reduceat(values if weights is None else values * weights, starts)
            # This shift makes a constant column exactly zero.
            minimum[:, j], maximum[:, j], shift[:, j] = low, high, np.where(low == high, low, total / weight)
            values -= np.repeat(shift[:, j], sizes)
            if weights is not None:
                values *= table[0, :-1]
        upper = _triangles(table, starts, sizes)
        mean = two_sum(shift, upper[:, 0, 1:] / upper[:, 0, :1])
        return cls(counts, cases, weight, *mean, minimum, maximum, upper[:, 1:, 1:])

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


def _triangles(table: Floats, starts: Indices, sizes: Indices) -> Floats:
    """The triangular factor of each run of the table, which has a row for each variable and ends in zeros."""
    width = len(table)
    upper = np.zeros((len(sizes), width, width))
    # Groups of about one size share a call of LAPACK.
    bands = np.ceil(2 * np.log2(sizes))
    for band in (np.flatnonzero(bands == band) for band in np.unique(bands)):
        steps = np.arange(sizes[band].max())
        for members in np.array_split(
            band, min(len(band) * len(steps) * width // STEP_VALUES + 1, len(band))
        ):
            if len(steps) * width**2 >= SMALL_WORK:
                runs = (
                    table[:, start : start + size]
                    for start, size in zip(starts[members], sizes[members], strict=True)
                )
                if (factors := _safe_factors(np.array([gram(run) for run in runs]))) is not None:
                    upper[members] = factors
                    continue
            picks = np.where(steps < sizes[members, None], starts[members, None] + steps, -1)
            upper[members, : len(steps)] = np.linalg.qr(table.take(picks, 1).transpose(1, 2, 0), mode="r")
    return upper


def _safe_factors(products: Floats) -> Floats | None:
    """The Cholesky factors of a stack of cross-products, if every one passes the test of `is_safe`."""
    norms, identity = np.sqrt(products.diagonal(0, 1, 2))[:, None], np.eye(products.shape[1])
    inverse = 1 / np.where(norms > 0, norms, np.inf)
    scaled = products * inverse * inverse.mT + identity * (norms == 0)
    try:
        np.linalg.cholesky(scaled - LEAST_EIGENVALUE * identity)
    except np.linalg.LinAlgError:
        return None
    return np.linalg.cholesky(scaled).mT * norms


def merge_packed(first: Floats, second: Floats) -> Floats:
    """Merge packed sums row by row. A row of `first` may be empty."""
    merged, shared = second.copy(), np.flatnonzero(first[:, 0])
    step = max(STEP_VALUES // first.shape[1], 1)
    for rows in (shared[start : start + step] for start in range(0, len(shared), step)):
        merged[rows] = StackedSums.unpacked(first[rows]).merge(StackedSums.unpacked(second[rows])).packed()
    return merged
