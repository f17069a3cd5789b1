"""A run of rows as arrays: the numbers and the levels that a design's terms are made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.design.values import Codes
from bigreg.numerics.arrays import Floats, Indices, Mask

Table = Sequence[Floats] | Floats
"""An array for each column: a list of the batch's own arrays, or one matrix, which is quicker when short."""


class Rows(NamedTuple):
    """Every row of a run, fitted or not. NaN and the code -1 mark missing values."""

    numbers: Any
    """The number of each row in the source, from 0: a range or an array."""

    positions: Mapping[str, int]
    """Where each product of numbers stands in `products`, by its key."""

    products: Table
    codes: Mapping[str, Codes]
    """By the key of each categorical."""

    case_weight: Floats | None = None
    reg_weight: Floats | None = None
    chosen: Mask | None = None
    """Which rows meet `fit_on`; None if there is no such condition."""

    folds: Codes | None = None
    batch: pl.DataFrame | None = None
    """The columns as they were read. It is None once rows have been taken."""

    keys: Mapping[str, pl.Series] | None = None
    """The values of the design's keys, if it has any, with null for what is missing."""

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.numbers)

    @property
    def weight(self) -> Floats | None:
        """The case weight times the regression weight; None if there is neither."""
        if self.case_weight is None or self.reg_weight is None:
            return self.reg_weight if self.case_weight is None else self.case_weight
        return self.case_weight * self.reg_weight

    @property
    def cases(self) -> float:
        """The number of cases, which is the sum of the case weights."""
        return float(self.size if self.case_weight is None else self.case_weight.sum())

    @property
    def log_weights(self) -> Floats:
        """The case weight times the logarithm of the regression weight, which the rows must have."""
        assert self.reg_weight is not None
        return np.log(self.reg_weight) * (1 if self.case_weight is None else self.case_weight)

    def product(self, key: str) -> Floats:
        """The values of the product of numeric variables that has this key."""
        return self.products[self.positions[key]]

    def values_of(self, key: str) -> Floats:
        """The same, or NaN if these rows were read without it."""
        return self.product(key) if key in self.positions else np.full(self.size, np.nan)

    def take(self, rows: Indices | slice, scattered: bool = False) -> Rows:
        """Some of the rows. `scattered` says that they are not in their order."""
        products = self.products
        if isinstance(rows, slice):
            numbers = self.numbers[rows]
            taken = products[:, rows] if isinstance(products, np.ndarray) else [p[rows] for p in products]
        else:
            numbers = rows + self.numbers.start if isinstance(self.numbers, range) else self.numbers[rows]
            taken = np.empty((len(products), len(rows)))
            for column, target in zip(products, taken, strict=True):
                if scattered:
                    # A read in order brings the column into the cache, which halves the time.
                    column.max()
                column.take(rows, out=target, mode="clip")
        codes = {key: levels.take(rows) for key, levels in self.codes.items()}
        case, reg = (
            None if weight is None else weight[rows] for weight in (self.case_weight, self.reg_weight)
        )
        chosen = None if self.chosen is None else self.chosen[rows]
        folds = self.folds and self.folds.take(rows)
        keys = self.keys and {name: values[rows] for name, values in self.keys.items()}
        return Rows(numbers, self.positions, taken, codes, case, reg, chosen, folds, None, keys)

    def split(self, index: Indices) -> list[tuple[int, Rows]]:
        """Each code of `index` that occurs, with its rows in their order."""
        order, spans = sorted_runs(index)
        ordered = self.take(order, scattered=True)
        return [(code, ordered.take(span)) for code, span in spans]


def sorted_runs(index: Indices) -> tuple[Indices, list[tuple[int, slice]]]:
    """An order that brings equal codes together, keeping the rows' order, and each code's run in it."""
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(index.astype(np.int16) if index.max() < 2**15 else index, kind="stable")
    sizes = np.bincount(index + 1)
    stops = np.cumsum(sizes).tolist()
    present = np.flatnonzero(sizes).tolist()
    return order, [(code - 1, slice(stops[code] - int(sizes[code]), stops[code])) for code in present]
