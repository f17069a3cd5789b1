"""Sums blocks of rows: by cross-products while they hold enough digits, and by QR when they do not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigreg.formula.design import ColumnKey
from bigreg.moments.block import Block, Layout
from bigreg.moments.identities import identities
from bigreg.moments.stiffness import Stiffness
from bigreg.moments.sums import ColumnStats, Sums, spread
from bigreg.numerics import factors
from bigreg.numerics.arrays import Floats

SMALL_WORK = 50_000
"""Below this many multiplications QR costs no more than the test of whether it is needed."""


class CrossProducts(NamedTuple):
    """Like Sums, but with the centred cross-products themselves."""

    column_keys: tuple[ColumnKey, ...]
    stats: ColumnStats
    matrix: Floats
    squares: Floats
    """The sums of squares that went into the matrix, to which its rounding is proportional."""

    @classmethod
    def of(cls, sums: Sums) -> CrossProducts:
        """The same moments, with the factor multiplied out."""
        matrix = sums.factor.T @ sums.factor
        return cls(sums.column_keys, sums.stats, matrix, matrix.diagonal())

    def is_safe(self, stiffness: Stiffness) -> bool:
        """Whether the matrix is well enough conditioned to be factored without losing digits that matter."""
        matrix = self.matrix + stiffness.of(self.column_keys, self.squares) if stiffness else self.matrix
        return factors.is_safe(matrix, self.squares, identities(self.column_keys))

    def sums(self, stiffness: Stiffness) -> Sums:
        """The same moments, with the matrix factored."""
        matrix, known = self.matrix, identities(self.column_keys)
        if stiffness:
            # Without its penalty a smooth may be singular, which a ridge of the size of rounding mends.
            ridge = np.diag(self.squares * (stiffness.of(self.column_keys, self.squares).diagonal() > 0))
            for size in (1e-15, 1e-14, 1e-13, 1e-12):
                if factors.is_safe(matrix, self.squares, known, least=0):
                    break
                matrix = self.matrix + size * ridge
        factor = factors.factor_of(matrix, self.squares, known, rounding=None)
        return Sums(self.column_keys, self.stats, factor)

    def merge(self, other: CrossProducts) -> CrossProducts:
        """The moments of both sets of rows, on all the columns that either has."""
        if other.column_keys != self.column_keys:
            column_keys = tuple(dict.fromkeys(self.column_keys + other.column_keys))
            return self._among(column_keys).merge(other._among(column_keys))
        stats, gap = self.stats.merge(other.stats)
        matrix = self.matrix + other.matrix + gap[:, None] * gap
        return CrossProducts(self.column_keys, stats, matrix, self.squares + other.squares + gap * gap)

    def _among(self, column_keys: tuple[ColumnKey, ...]) -> CrossProducts:
        if column_keys == self.column_keys:
            return self
        index = {column_key: position for position, column_key in enumerate(column_keys)}
        positions, size = (
            np.array([index[column_key] for column_key in self.column_keys], np.intp),
            len(column_keys),
        )
        matrix = spread(spread(self.matrix, positions, size).T, positions, size)
        squares = spread(self.squares[None], positions, size)[0]
        return CrossProducts(column_keys, self.stats.spread(positions, size), matrix, squares)


class Accumulator:
    """The running moments of one set of rows."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._total: Sums | CrossProducts = Sums.empty()

    def add(self, block: Block) -> None:
        """Take in a block of rows."""
        if block.column_keys != self._total.column_keys:
            self._layout.check_width({*self._total.column_keys, *block.column_keys})
        products = self._with_products(block)
        self._total = products or self.result() + Sums(block.column_keys, *block.by_reflections())

    def merge(self, other: Accumulator) -> Accumulator:
        """Take in the other's rows."""
        ours, theirs = self._total, other._total
        if isinstance(ours, CrossProducts) and isinstance(theirs, CrossProducts):
            self._layout.check_width({*ours.column_keys, *theirs.column_keys})
            if (merged := ours.merge(theirs)).is_safe(self._layout.stiffness):
                self._total = merged
                return self
        self._total = self.result() + other.result()
        return self

    @property
    def width(self) -> int:
        """The number of columns seen so far."""
        return len(self._total.column_keys)

    def result(self) -> Sums:
        """The moments of all the rows taken in."""
        return self._total if isinstance(self._total, Sums) else self._total.sums(self._layout.stiffness)

    def _with_products(self, block: Block) -> CrossProducts | None:
        """The new total, unless it would not be safe or would save no time."""
        total = self._total
        if isinstance(total, Sums):
            if block.size * len(block.column_keys) ** 2 < SMALL_WORK:
                return None
            total = CrossProducts.of(total)
            # Once the rows far outnumber the columns, one more block will seldom mend the conditioning.
            if total.stats.rows > 20 * len(total.column_keys) and not total.is_safe(self._layout.stiffness):
                return None
        width = len(block.dense)
        near = total.column_keys[:width] == block.column_keys[:width] and total.stats.rows >= block.size / 4
        shift = block.shift_near(total.stats.mean if near else block.own_centre())
        own = CrossProducts(block.column_keys, *block.by_products(shift))
        merged = total.merge(own) if total.stats.rows else own
        return merged if merged.is_safe(self._layout.stiffness) else None
