"""Weighted means and a factor of the centred cross-products, and the one rule by which they merge."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.arrays import Floats, Indices
from bigreg.formula.design import MAX_COLUMNS, Cell, too_many_columns


class Location(NamedTuple):
    rows: int
    cases: float
    weight: float
    mean: Floats
    remainder: Floats
    """What rounding took from each mean. With it, a large offset costs the merges no digits."""

    minimum: Floats
    maximum: Floats

    @classmethod
    def empty(cls, size: int = 0) -> Location:
        return cls(0, 0.0, 0.0, *np.zeros((4, size)))

    def merge(self, other: Location) -> tuple[Location, Floats]:
        """The provisional-means update, and the vector whose outer product joins the cross-products."""
        if not self.rows or not other.rows:
            return self if self.rows else other, np.zeros_like(self.mean)
        if other.weight > self.weight:
            return other.merge(self)
        weight = self.weight + other.weight
        gap = (other.mean - self.mean) + (other.remainder - self.remainder)
        merged = Location(
            self.rows + other.rows,
            self.cases + other.cases,
            weight,
            *two_sum(self.mean, self.remainder + gap * (other.weight / weight)),
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
        )
        return merged, gap * math.sqrt(self.weight * (other.weight / weight))

    def spread(self, positions: Indices, size: int) -> Location:
        return Location(*self[:3], *spread(np.array(self[3:]), positions, size))


def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded sum, and exactly what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def spread(matrix: Floats, positions: Indices, size: int) -> Floats:
    """Place the columns among `size`, the rest being zero."""
    wide = np.zeros((len(matrix), size))
    wide[:, positions] = matrix
    return wide


def triangular(*blocks: Floats) -> Floats:
    """R of the Householder QR of the blocks, one below the other."""
    stacked = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if stacked.size else stacked[:0]


def root_of(products: Floats) -> Floats | None:
    """F with FᵀF = `products`, which may be singular; None if it is not positive semi-definite."""
    norms = np.sqrt(np.maximum(products.diagonal(), 0))
    scale = np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    if len(values) and values[0] < -1e-10:
        return None
    return (vectors * np.sqrt(np.where(values > 1e-13, values, 0))).T * norms


def joined(first: Iterable[Cell], second: Iterable[Cell]) -> tuple[Cell, ...]:
    cells = tuple(dict.fromkeys((*first, *second)))
    if len(cells) > MAX_COLUMNS + 1:
        raise too_many_columns("the parts have too many levels between them.")
    return cells


@dataclass(frozen=True, eq=False)
class Sums:
    cells: tuple[Cell, ...]
    location: Location
    factor: Floats
    """Its product with itself, FᵀF, is the centred cross-products. Triangular after a merge."""

    @classmethod
    def empty(cls) -> Sums:
        return cls((), Location.empty(), np.zeros((0, 0)))

    @cached_property
    def _positions(self) -> dict[Cell, int]:
        return {cell: position for position, cell in enumerate(self.cells)}

    def select(self, cells: Sequence[Cell]) -> Sums:
        """These cells, in this order. One that no row had is a column of zeros."""
        if tuple(cells) == self.cells:
            return self
        chosen = [self._positions.get(cell, -1) for cell in cells]
        padded = np.pad(np.vstack([*self.location[3:], self.factor]), ((0, 0), (0, 1)))[:, chosen]
        return Sums(tuple(cells), Location(*self.location[:3], *padded[:4]), padded[4:])

    def __add__(self, other: Sums) -> Sums:
        if not self.location.rows or not other.location.rows:
            return self if self.location.rows else other
        cells = joined(self.cells, other.cells)
        a, b = self.select(cells), other.select(cells)
        location, gap = a.location.merge(b.location)
        return Sums(cells, location, triangular(a.factor, b.factor, gap[None]))
