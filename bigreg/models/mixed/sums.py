"""The pass that sums the cross-products of X, Z and y, by level and by pair of levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.models.common.lookup import Factor
from bigreg.models.mixed.terms import Grouping
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.numbering import Numbering


class PairSums:
    """The products of two factors' columns of Z, for each pair of their levels that occurs."""

    def __init__(self, first: int, second: int) -> None:
        """Takes the number of columns of each factor."""
        self._pairs, self._sums = Numbering(), np.zeros((first, second, 0))

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, first: Indices, second: Indices, products: Floats) -> None:
        """Add products, which lie along the last axis, for these levels of the two factors."""
        keys = first << 32 | second
        numbers = self._pairs.add([pl.Series(keys)], keys)
        if len(self) > (room := self._sums.shape[2]):
            self._sums = np.pad(self._sums, ((0, 0), (0, 0), (0, len(self) * 3 // 2 - room)))
        for place in np.ndindex(products.shape[:2]):
            np.add.at(self._sums[place], numbers, products[place])

    def entries(self) -> tuple[Indices, Indices, Floats]:
        """The pairs and their sums, as `add` takes them."""
        keys = self._pairs.keys
        return keys >> 32, keys & (2**32 - 1), self._sums[..., : len(self)]


@dataclass
class CrossProducts:
    """Weighted sums, in which X is orthonormal and y is the residual of least squares."""

    fixed: Floats
    """[X y]ᵀ[X y]."""

    levels: list[Floats]
    """For each factor, Zᵀ[Z X y] of each level. The levels lie along the last axis."""

    pairs: dict[tuple[int, int], PairSums] = field(default_factory=dict)
    log_weights: float = 0.0
    """The sum over the cases of the logarithm of the regression weight."""

    def between(self, first: int, second: int) -> tuple[Indices, Indices, Floats]:
        """The entries of `PairSums` for two factors in either order."""
        if first < second:
            return self.pairs[first, second].entries()
        others, own, sums = self.pairs[second, first].entries()
        return own, others, sums.swapaxes(0, 1)

    def is_nested(self, inner: int, outer: int) -> bool:
        """Whether each level of one factor occurs with a single level of another."""
        return len(self.pairs[min(inner, outer), max(inner, outer)]) == self.levels[inner].shape[2]


@dataclass(frozen=True, eq=False)
class SumCrossProducts:
    """The reducer. `theta` and `root` are those of the least-squares fit."""

    groupings: Sequence[Grouping]
    factors: Sequence[Factor]
    theta: Floats
    root: Floats
    in_order = False

    def empty(self) -> CrossProducts:
        width, sizes = len(self.theta) + 1, [len(grouping.names) for grouping in self.groupings]
        return CrossProducts(
            np.zeros((width, width)),
            [np.zeros((q, q + width, len(factor))) for q, factor in zip(sizes, self.factors, strict=True)],
            {(f, g): PairSums(sizes[f], sizes[g]) for f, g in combinations(range(len(sizes)), 2)},
        )

    def add(self, sums: CrossProducts, block: DesignBlock, /) -> CrossProducts:
        rows, fixed = block.rows, block.times(np.column_stack([self.root, -self.theta]))
        fixed[-1] += block.y
        random = [grouping.standard_columns(rows) for grouping in self.groupings]
        levels = [factor.find_fitted(rows) for factor in self.factors]
        if (weight := rows.weight) is not None:
            roots = np.sqrt(weight)
            fixed, random = fixed * roots, [columns * roots for columns in random]
        if rows.reg_weight is not None:
            logs = np.log(rows.reg_weight)
            sums.log_weights += float(logs.sum() if rows.case_weight is None else logs @ rows.case_weight)
        sums.fixed += fixed @ fixed.T
        for totals, level, columns in zip(sums.levels, levels, random, strict=True):
            for own, column in zip(totals, columns, strict=True):
                for total, other in zip(own, [*columns, *fixed], strict=True):
                    np.add.at(total, level, column * other)
        for (f, g), pairs in sums.pairs.items():
            pairs.add(levels[f], levels[g], random[f][:, None] * random[g])
        return sums

    def merge(self, sums: CrossProducts, other: CrossProducts, /) -> CrossProducts:
        sums.fixed += other.fixed
        sums.log_weights += other.log_weights
        for totals, others in zip(sums.levels, other.levels, strict=True):
            totals += others
        for factors, pairs in sums.pairs.items():
            if len(other.pairs[factors]):
                pairs.add(*other.pairs[factors].entries())
        return sums
