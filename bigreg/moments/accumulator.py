"""Blocks → Sums: cross-products while they hold enough digits, and QR when they do not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigreg.arrays import Floats
from bigreg.formula.design import Cell
from bigreg.moments import conditioning
from bigreg.moments.block import Block, Layout
from bigreg.moments.sums import Location, Sums, spread

SMALL_WORK = 50_000
"""Below this many multiplications QR costs no more than the test of whether it is needed."""


class Products(NamedTuple):
    """Like Sums, but with the centred cross-products themselves."""

    cells: tuple[Cell, ...]
    location: Location
    matrix: Floats
    squares: Floats
    """The sums of squares that went into the matrix, to which its rounding is proportional."""

    @classmethod
    def of(cls, sums: Sums) -> Products:
        matrix = sums.factor.T @ sums.factor
        return cls(sums.cells, sums.location, matrix, matrix.diagonal())

    def is_safe(self) -> bool:
        return conditioning.is_safe(self.matrix, self.squares, conditioning.identities(self.cells))

    def sums(self) -> Sums:
        factor = conditioning.factor_of(self.matrix, self.squares, conditioning.identities(self.cells))
        return Sums(self.cells, self.location, factor)

    def merge(self, other: Products) -> Products:
        if other.cells != self.cells:
            cells = tuple(dict.fromkeys(self.cells + other.cells))
            return self._among(cells).merge(other._among(cells))
        location, gap = self.location.merge(other.location)
        matrix = self.matrix + other.matrix + gap[:, None] * gap
        return Products(self.cells, location, matrix, self.squares + other.squares + gap * gap)

    def _among(self, cells: tuple[Cell, ...]) -> Products:
        if cells == self.cells:
            return self
        index = {cell: position for position, cell in enumerate(cells)}
        positions, size = np.array([index[cell] for cell in self.cells], np.intp), len(cells)
        matrix = spread(spread(self.matrix, positions, size).T, positions, size)
        squares = spread(self.squares[None], positions, size)[0]
        return Products(cells, self.location.spread(positions, size), matrix, squares)


class Accumulator:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._total: Sums | Products = Sums.empty()

    def add(self, block: Block) -> None:
        if block.cells != self._total.cells:
            self._layout.check_width({*self._total.cells, *block.cells})
        products = self._with_products(block)
        self._total = products or self.result() + Sums(block.cells, *block.by_reflections())

    @property
    def width(self) -> int:
        return len(self._total.cells)

    def result(self) -> Sums:
        return self._total if isinstance(self._total, Sums) else self._total.sums()

    def _with_products(self, block: Block) -> Products | None:
        """The new total, unless it would not be safe or would save no time."""
        total = self._total
        if isinstance(total, Sums):
            if block.size * len(block.cells) ** 2 < SMALL_WORK:
                return None
            total = Products.of(total)
            # Once the rows far outnumber the columns, one more block will seldom mend the conditioning.
            if total.location.rows > 20 * len(total.cells) and not total.is_safe():
                return None
        width = len(block.dense)
        near = total.cells[:width] == block.cells[:width] and total.location.rows >= block.size / 4
        shift = block.shift_near(total.location.mean if near else block.own_centre())
        own = Products(block.cells, *block.by_products(shift))
        merged = total.merge(own) if total.location.rows else own
        return merged if merged.is_safe() else None
