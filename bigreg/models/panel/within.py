"""The columns of a model with the absorbed effects taken out, from which every estimate follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.design.coding import Coding
from bigreg.formula.design import ColumnKey
from bigreg.models.common.lookup import Factor
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.aliasing import reduce
from bigreg.numerics.arrays import Floats, Indices

SOLVER_ERROR = 1e4
"""How much more than rounding the solver may leave in a column, beside what varies within the levels."""


@dataclass(frozen=True, eq=False)
class Within:
    """Predictors, instruments and the response, less their means and what the factors explain of them."""

    columns: tuple[ColumnKey, ...]
    factor: Floats
    """Its product with itself, FᵀF, is their cross-products."""

    sizes: Floats
    """What the rounding in each column is proportional to."""

    factors: tuple[Factor, ...] = ()
    effects: tuple[Floats, ...] = ()
    """For each factor, a row for each level: what that takes from each column."""

    rank: int = 0
    """The degrees of freedom that the effects use, or the intercept if there are none."""

    sets: int = 1
    """The number of connected sets of the first two factors."""

    members: tuple[Indices, ...] = ()
    """If there are several, the set of each level of those two."""

    singletons: int = 0

    @classmethod
    def pooled(cls, moments: Accumulation, columns: Sequence[ColumnKey]) -> Within:
        """The columns with nothing absorbed but the intercept, if there is one."""
        sums, intercept = moments.sums.select(columns), moments.design.intercept
        uncentred = np.vstack([np.sqrt(sums.stats.weight) * sums.stats.mean, sums.factor])
        factor = sums.factor if intercept else uncentred
        return cls(tuple(columns), factor, np.linalg.norm(uncentred, axis=0), rank=int(intercept))

    def coding(self, moments: Accumulation) -> Coding:
        """The recipe by which rows become these columns."""
        design = replace(moments.design, terms=moments.design.all_terms)
        centre = moments.sums.select(self.columns).stats.mean * design.intercept
        return Coding(design, self.columns, centre, moments.column_keys)

    def positions(self, columns: Sequence[ColumnKey]) -> list[int]:
        """Where some of the columns stand."""
        places = {column: j for j, column in enumerate(self.columns)}
        return [places[column] for column in columns]


def values_within(block: DesignBlock, effects: Sequence[Floats], levels: Sequence[Indices]) -> Floats:
    """Every column of the block but the ones, laid out, less the effects of each row's levels."""
    values = (block.times(np.eye(len(block.packing.positions))) if block.packing else block.dense)[1:]
    for own, index in zip(effects, levels, strict=False):
        values = values - own.take(index, axis=0).T
    return values


def regressed(independent: Floats, columns: Floats) -> Floats:
    """The slopes of each of `columns` on the `independent` ones."""
    count = independent.shape[1]
    reduced = reduce(np.hstack([independent, columns]), np.zeros(count), count)
    return reduced.inverse @ reduced.fitted
