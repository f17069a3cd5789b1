"""Sums of the scores within clusters, and within the cells where two kinds of cluster cross.

A cluster is known by a 64-bit key. That of a number or a date is its own bits. That of a text or a cell is a
hash: among ten million of those, two share a key about once in 400,000 tables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bigreg.design.block import Packing
from bigreg.design.values import series_of
from bigreg.errors import DataError, quoted
from bigreg.formula.design import Variable
from bigreg.formula.nodes import Column, Native
from bigreg.inference.sandwich import factor_of_rows
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.passes.keyed import IntegerKeyedSums, crossed, keys_of
from bigreg.passes.reducers import Reducer
from bigreg.passes.scan import Scan
from bigreg.scoring.scores import Scores
from bigreg.scoring.variables import RowVariables

CELL_VALUES = 12_000_000
"""How many sums a thread keeps for cells, which may be as many as the rows. More cells take more passes."""

LEAST_KEY, GREATEST_KEY = -(2**63), 2**63 - 1

Keys = Callable[[RowVariables], tuple[Indices, Mask]]
"""Gives each row's key, and which rows have one."""


def values_of(variable: Variable, batch: pl.DataFrame) -> pl.Series:
    """The values of an option that names one column or expression."""
    node = variable.nodes[0]
    assert isinstance(node, Column | Native)
    return series_of(node, batch)


def fitted_keys(variable: Variable, role: str, variables: RowVariables) -> tuple[Indices, Mask]:
    """The keys of a variable that every fitted row must have."""
    keys, present = keys_of(values_of(variable, variables.batch))
    if (variables.fitted & ~present).any():
        raise DataError(f"the {role} column {quoted(variable.name)} is missing on a fitted row.")
    return keys, present


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The keys that occur, in ascending order, and each row's position among them."""
    low = int(keys.min())
    if int(keys.max()) - low > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys - low) > 0
    return np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1)[keys - low]


@dataclass(frozen=True)
class Clusters:
    """The `Keys` of the fitted rows by one variable, or by the cells of two."""

    by: tuple[Variable, ...]

    def __call__(self, variables: RowVariables) -> tuple[Indices, Mask]:
        first, *second = (fitted_keys(variable, "cluster", variables)[0] for variable in self.by)
        return crossed(first, *second) if second else first, variables.fitted


@dataclass
class Totals:
    """The sums of the scores for each key up to `high`, over the blocks' own columns."""

    high: int
    sums: IntegerKeyedSums | None = None
    packing: Packing | None = None

    def __len__(self) -> int:
        return len(self.sums or ())

    def rows(self) -> Floats:
        """A row for each key, in the coordinates of the basis."""
        assert self.sums is not None
        return self.packing.gathered(self.sums.values.T).T if self.packing else self.sums.values

    def factor(self, scores: Scores) -> Floats:
        """A factor of the rows' cross-products, in coordinates where the information is the identity."""
        return scores.basis.whitened(factor_of_rows(self.rows()).T).T


@dataclass(frozen=True)
class ScoreTotals:
    """The reducer that sums the scores by key. If `bounded`, it narrows its range of keys to what fits."""

    scores: Scores
    keys: Keys
    bounded: bool = False
    low: int = LEAST_KEY
    high: int = GREATEST_KEY
    in_order = False

    def empty(self) -> Totals:
        return Totals(self.high)

    def add(self, totals: Totals, variables: RowVariables, /) -> Totals:
        keys, wanted = self.keys(variables)
        if self.bounded:
            wanted = wanted & (keys >= self.low) & (keys <= totals.high)
        if not wanted.any():
            return totals
        block, scale = self.scores.of(variables)
        scale = scale * variables.cases
        if not wanted.all():
            rows = np.flatnonzero(wanted)
            codes = [one._replace(index=one.index[rows]) for one in block.indicators]
            block = replace(block, dense=block.dense.take(rows, axis=1), indicators=codes)
            keys, scale = keys[rows], scale[rows]
        if totals.sums is None:
            totals.sums, totals.packing = IntegerKeyedSums(block.width), block.packing
        found, index = distinct(keys)
        targets = totals.sums.positions(found)
        block.add_sums_by(totals.sums.values, targets, index, scale)
        return self._narrowed(totals, CELL_VALUES)

    def merge(self, totals: Totals, other: Totals, /) -> Totals:
        if totals.sums is None:
            totals, other = other, totals
        totals.high = min(totals.high, other.high)
        if totals.sums is not None and other.sums is not None:
            totals.sums.merge(other.sums)
        return self._narrowed(totals, 4 * CELL_VALUES)

    def _narrowed(self, totals: Totals, most: int) -> Totals:
        if self.bounded and totals.sums is not None:
            totals.sums.drop_above(totals.high)
            while len(totals) > 1 and totals.sums.values.size > most:
                totals.high -= (totals.high - self.low + 3) // 4
                totals.sums.drop_above(totals.high)
        return totals


def one_way(
    scan: Scan[RowVariables], scores: Scores, by: Variable, *riders: Reducer[RowVariables, Any]
) -> tuple[Floats, int, list[Any]]:
    """A factor of the meat, the number of clusters, and the states of the riders, which share the pass."""
    totals, *states = scan.reduce(ScoreTotals(scores, Clusters((by,))), *riders)
    return totals.factor(scores), len(totals), states


def two_way(
    scan: Scan[RowVariables], scores: Scores, by: tuple[Variable, ...], *riders: Reducer[RowVariables, Any]
) -> tuple[Floats, Floats, list[int], list[Any]]:
    """Factors of the two variables' meats together and of their cells' meat, and the rest as `one_way`."""
    reducer = ScoreTotals(scores, Clusters(by), bounded=True)
    first, second, cells, *states = scan.reduce(
        *(ScoreTotals(scores, Clusters((one,))) for one in by), reducer, *riders
    )
    each = first, second
    added, counts = np.vstack([totals.factor(scores) for totals in each]), [len(totals) for totals in each]
    shared = added[:0]
    while True:
        if len(cells):
            shared = factor_of_rows(np.vstack([shared, cells.factor(scores)]))
        if (high := cells.high) == GREATEST_KEY:
            return added, shared, counts, states
        del cells
        reducer = replace(reducer, low=high + 1, high=min(2 * high + 1 - reducer.low, GREATEST_KEY))
        (cells,) = scan.reduce(reducer)
