"""A run of rows as a model's design matrix X, and the products with X that models need.

X has a column of ones, if the model has an intercept, and then each predictor less its centre. Dummies of
many levels are never laid out: they stay integer codes, and the products look them up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigreg.design.rows import Rows
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.numerics.kernels import Indicators, add_cross_products, symmetric

WELL_CONDITIONED = 1e6
"""Up to this sum of variance inflation factors, cross-products keep 10 digits without a change of basis."""

_SHORT_RUN = 6_000


class Packing(NamedTuple):
    """Where the columns of X stand in a block that holds codes: the dense ones, then plain 0/1 dummies."""

    positions: Indices
    offsets: Floats
    """The centre of each dummy, which is taken off through the column of ones; 0 for a dense column."""

    dense: int
    size: int

    def spread(self, weights: Floats) -> Floats:
        """Turn weights for the columns of X into weights for the block's own, along the first axis."""
        packed = np.zeros((self.size, *weights.shape[1:]))
        packed[self.positions] = weights
        packed[0] -= self.offsets @ weights
        return packed

    def gathered(self, sums: Floats) -> Floats:
        """Turn sums over the block's own columns into sums over those of X, along the first axis."""
        return sums[self.positions] - np.multiply.outer(self.offsets, sums[0])


class QuadraticForm:
    """xᵀKKᵀx for the rows of any block with this packing."""

    def __init__(self, root: Floats, packing: Packing | None) -> None:
        self._dense, self._near, self._far = root.T, root[:0], root[:0]
        if packing:
            # Rotated so that the dense columns reach only the first few coordinates. What the dummies add
            # in all the others is then a table by pair of levels.
            packed = packing.spread(root)
            rotation, self._dense = np.linalg.qr(packed[: packing.dense].T)
            self._near = (packed @ rotation).T.copy()
            rest = packed - self._near.T @ rotation.T
            self._far = rest @ rest.T

    def of(self, block: DesignBlock) -> Floats:
        """The value of the form on each row of the block."""
        near, columns = self._dense @ block.dense, [one.start + one.index for one in block.indicators]
        for column in columns:
            near += self._near.take(column, axis=1)
        squares = np.einsum("ij,ij->j", near, near)
        for i, column in enumerate(columns):
            squares += self._far[column, column] + 2 * sum(self._far[column, other] for other in columns[:i])
        return np.maximum(squares, 0) if columns else squares


@dataclass(frozen=True, eq=False)
class DesignBlock:
    """X for a run of rows, with their response and weights. `Coding.block` makes it."""

    rows: Rows
    y: Floats
    """NaN where it is missing, or if the rows have no response."""

    dense: Floats
    """A row for each column that is laid out, with 0 in place of what is missing."""

    indicators: Sequence[Indicators] = ()
    packing: Packing | None = None
    complete: Mask | None = None
    """Which rows have every predictor, at levels that the model knows; None for all."""

    unseen: str | None = None
    """In words, the first level or combination of levels that no fitted row had."""

    @property
    def width(self) -> int:
        """The number of its own columns, dense or not."""
        return self.packing.size if self.packing else len(self.dense)

    def column(self, position: int) -> Floats:
        """A numeric column of X."""
        return self.dense[self.packing.positions[position] if self.packing else position]

    def times(self, weights: Floats) -> Floats:
        """Xb. For a matrix of weights, a row of results for each of its columns."""
        if not self.packing:
            return weights.T @ self.dense
        packed = self.packing.spread(weights).T
        product = packed[..., : len(self.dense)] @ self.dense
        for one in self.indicators:
            product += packed.take(one.start + one.index, axis=-1)
        return product

    def sums(self, values: Floats) -> Floats:
        """Xᵀv. For several rows of values, a column of results for each."""
        # For two rows of values, BLAS takes longer to repack X than to read it twice.
        few = values.ndim > 1 and len(values) == 2
        product = self.dense.dot  # Unlike `@`, it frees the GIL even for a small result.
        sums = np.column_stack([product(row) for row in values]) if few else product(values.T)
        if not self.packing:
            return sums
        by_level = (
            np.array([np.bincount(one.index, v, one.width) for v in np.atleast_2d(values)]).T.reshape(
                -1, *sums.shape[1:]
            )
            for one in self.indicators
        )
        return self.packing.gathered(np.concatenate([sums, *by_level]))

    def cross_products(self, roots: Floats | None = None) -> Floats:
        """XᵀWX, given the square roots of the weights."""
        total = np.zeros((self.width, self.width))
        # The weighted copy of a short run stays in the processor's cache.
        length = max(self.dense.shape[1], 1) if self.indicators or roots is None else _SHORT_RUN
        for rows in (slice(start, start + length) for start in range(0, self.dense.shape[1], length)):
            own = None if roots is None else roots[rows]
            dense = self.dense if own is None else self.dense[:, rows] * own
            add_cross_products(total, dense, self.indicators, own)
        total = symmetric(total)
        return self.packing.gathered(self.packing.gathered(total).T) if self.packing else total

    def weighted_products(self, weights: Floats) -> Floats:
        """XᵀWX, for weights of either sign."""
        if not (weights < 0).any():
            return self.cross_products(np.sqrt(weights))
        if not self.packing:
            return symmetric(np.dot(self.dense * weights, self.dense.T))
        below = self.cross_products(np.sqrt(np.maximum(-weights, 0)))
        return self.cross_products(np.sqrt(np.maximum(weights, 0))) - below if (weights > 0).any() else -below

    def add_sums_by(self, total: Floats, targets: Indices, index: Indices, values: Floats) -> None:
        """Add each row's x·v to row `targets[index]` of `total`, whose columns are the block's own."""
        for j, column in enumerate(self.dense):
            total[targets, j] += np.bincount(index, column * values, len(targets))
        for one in self.indicators:
            np.add.at(total.reshape(-1), targets[index] * self.width + one.start + one.index, values)


class Basis:
    """Coordinates in which to sum products of X's columns without squaring its condition number.

    They are X's own where that is safe, and else those of XK, in which XᵀWX is the identity.
    """

    def __init__(self, root: Floats, norms: Floats) -> None:
        """`root` is K, with KKᵀ = (XᵀWX)⁻¹. `norms` are the weighted norms of X's columns."""
        self.root = root
        self.is_rotated = bool(np.sum((root * norms[:, None]) ** 2) > WELL_CONDITIONED)

    def of(self, block: DesignBlock) -> DesignBlock:
        """The block in these coordinates."""
        return (
            replace(block, dense=block.times(self.root), indicators=(), packing=None)
            if self.is_rotated
            else block
        )

    def whitened(self, sums: Floats) -> Floats:
        """Turn sums over the columns in these coordinates into sums over XK's, along the first axis."""
        return sums if self.is_rotated else self.root.T @ sums
