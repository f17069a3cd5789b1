"""Takes the absorbed effects out of a model's columns, from sums by level and by pair of levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bigreg.design.block import DesignBlock
from bigreg.errors import ModelError
from bigreg.models.common.lookup import Factor
from bigreg.models.common.observations import Observations
from bigreg.models.panel.equations import Equations, Pairs, by_size, connected_sets
from bigreg.models.panel.within import SOLVER_ERROR, Within, values_within
from bigreg.numerics.aliasing import reduce
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.factors import factor_of, is_safe, triangular

LEAST_SHARE = 1e-4
"""If less than this of any combination of columns varies within the levels, the rows are read again."""

MOST_REFINEMENTS = 6
WAITING_ROWS = 200_000
SMALL_TABLE = 1 << 20


class PairWeights:
    """The weight of each pair of levels of two factors. Rows wait, and join a sparse table many at a time."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape, self._is_small = shape, shape[0] * shape[1] <= SMALL_TABLE
        self._table: Any = np.zeros(shape) if self._is_small else sparse.csr_array(shape)
        self._waiting: list[tuple[Any, Any, Floats]] = []
        self._rows = 0

    def add(self, first: Indices, second: Indices, weights: Floats) -> None:
        if self._is_small:
            np.add.at(self._table.reshape(-1), first * self._shape[1] + second, weights)
            return
        self._waiting.append((first.astype(np.int32), second.astype(np.int32), weights))
        self._rows += len(weights)
        if self._rows > max(WAITING_ROWS, self._table.nnz // 4):
            self._flush()

    def merge(self, other: PairWeights) -> None:
        self._flush()
        self._table = self._table + (other.table().toarray() if self._is_small else other.table())

    def table(self) -> Any:
        """The sparse table."""
        self._flush()
        return sparse.csr_array(self._table)

    def _flush(self) -> None:
        if self._waiting:
            first, second, weights = map(np.concatenate, zip(*self._waiting, strict=True))
            self._waiting, self._rows = [], 0
            self._table = self._table + sparse.csr_array((weights, (first, second)), shape=self._shape)


@dataclass
class Sums:
    """What a pass gathers."""

    by_level: list[Floats]
    """For each factor: the weight of each level, and then a row of sums for each column."""

    pairs: dict[tuple[int, int], PairWeights]
    factor: Floats


@dataclass(frozen=True)
class SumByLevel:
    """The reducer. At first it weighs the pairs. Given `effects`, it factors what they leave instead."""

    factors: Sequence[Factor]
    width: int
    effects: Sequence[Floats] = ()
    in_order = False

    def empty(self) -> Sums:
        sizes = [len(factor) for factor in self.factors]
        pairs = () if self.effects else itertools.combinations(by_size(sizes), 2)
        return Sums(
            [np.zeros((1 + self.width, size)) for size in sizes],
            {(i, j): PairWeights((sizes[i], sizes[j])) for i, j in pairs},
            np.zeros((0, self.width)),
        )

    def add(self, sums: Sums, block: DesignBlock, /) -> Sums:
        rows, weights = block.rows, block.rows.weight
        levels = [factor.find_fitted(rows) for factor in self.factors]
        values = values_within(block, self.effects, levels)
        if self.effects:
            sums.factor = triangular(
                sums.factor, (values if weights is None else values * np.sqrt(weights)).T
            )
        weighted = [np.ones(rows.size), *values] if weights is None else [weights.copy(), *values * weights]
        for totals, index in zip(sums.by_level, levels, strict=True):
            for total, column in zip(totals, weighted, strict=True):
                if len(total) <= rows.size:
                    # Summing each block apart keeps the rounding of a large level low.
                    total += np.bincount(index, column, len(total))
                else:
                    np.add.at(total, index, column)
        for (i, j), pairs in sums.pairs.items():
            pairs.add(levels[i], levels[j], weighted[0])
        return sums

    def merge(self, sums: Sums, other: Sums, /) -> Sums:
        for totals in sums.by_level:
            totals += other.by_level.pop(0)
        for key, pairs in sums.pairs.items():
            pairs.merge(other.pairs.pop(key))
        sums.factor = triangular(sums.factor, other.factor)
        return sums


def absorb(
    data: Observations, pooled: Within, factors: Sequence[Factor], most_steps: int, tolerance: float
) -> tuple[Within, int]:
    """The columns without the factors' effects, and the number of steps that the solver took."""
    coding, reducer = pooled.coding(data.moments), SumByLevel(factors, len(pooled.columns))
    (sums,) = data.reduce(reducer, coding=coding)
    weights = [totals[0].copy() for totals in sums.by_level]
    pairs = {key: sums.pairs.pop(key).table() for key in list(sums.pairs)}
    equations, products = Equations(weights, pairs, most_steps, tolerance), pooled.factor.T @ pooled.factor
    squares = products.diagonal()
    effects, explained = equations.solve([totals[1:].T for totals in sums.by_level], np.sqrt(squares))
    left, sizes = products - explained, pooled.sizes
    factor = factor_of(left, squares, rounding=None) if is_safe(left, squares, least=LEAST_SHARE) else None
    refinements = itertools.count()
    while factor is None:
        if next(refinements) == MOST_REFINEMENTS:
            raise ModelError(
                "the absorbed effects cannot be told from the predictors to enough digits. "
                "Lower convergence=, or leave out predictors that barely vary within the levels."
            )
        del sums
        (sums,) = data.reduce(replace(reducer, effects=effects), coding=coding, label="Refining")
        norms = np.linalg.norm(sums.factor, axis=0)
        changes, explained = equations.solve([totals[1:].T for totals in sums.by_level], norms)
        effects = [own + change for own, change in zip(effects, changes, strict=True)]
        sizes = pooled.sizes + SOLVER_ERROR * norms
        factor = _downdated(sums.factor, explained, sizes)
    sets, members = _normalise(effects, weights, pairs)
    rank = sum(map(len, factors)) - (sets + len(factors) - 2 if pairs else 0)
    within = Within(pooled.columns, factor, sizes, tuple(factors), tuple(effects), rank, sets, members)
    return within, equations.steps


def _downdated(factor: Floats, explained: Floats, sizes: Floats) -> Floats | None:
    """The factor less the cross-products `explained`; None if those are so much that it would lose digits."""
    kept = reduce(factor, sizes, len(sizes)).kept
    if not kept:
        return factor
    basis, upper = np.linalg.qr(factor[:, kept])
    inverse = np.linalg.inv(upper)
    shares = inverse.T @ explained[np.ix_(kept, kept)] @ inverse
    if not np.abs(shares).sum() < 0.01:
        return None
    downdated: Floats = np.linalg.cholesky(np.eye(len(kept)) - shares).T @ basis.T @ factor
    return downdated


def _normalise(
    effects: list[Floats], weights: Sequence[Floats], pairs: Pairs
) -> tuple[int, tuple[Indices, ...]]:
    """Move the mean of each later factor into the first, and find the connected sets of the first two.

    The second factor has a mean in each of those sets.
    """
    if not pairs:
        return 1, ()
    count, first, second = connected_sets(pairs)
    totals = np.column_stack([np.bincount(second, column * weights[1]) for column in effects[1].T])
    means = totals / np.bincount(second, weights[1])[:, None]
    effects[0] += means[first]
    effects[1] -= means[second]
    for own, weight in zip(effects[2:], weights[2:], strict=True):
        effects[0] += (mean := weight @ own / weight.sum())
        own -= mean
    return count, (first, second) if count > 1 else ()
