"""Fitted rows as columns of moments, and the two ways to reduce them."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from bigreg.design.rows import Table
from bigreg.design.values import combine
from bigreg.errors import ModelError, printable, quoted
from bigreg.formula.design import MAX_COLUMNS, ColumnKey, ColumnSet, Design, too_many_columns
from bigreg.moments.stiffness import Stiffness
from bigreg.moments.sums import ColumnStats
from bigreg.numerics.arrays import Floats
from bigreg.numerics.double_double import two_sum
from bigreg.numerics.factors import triangular
from bigreg.numerics.kernels import STRIP, Indicators, add_cross_products, symmetric
from bigreg.passes.rows import UsedRows

CHUNK_VALUES = 180_000
"""Small enough to stay in cache, large enough that Python's share is slight."""

QR_VALUES = 70_000
"""Fewer, as NumPy copies them twice for LAPACK."""

_scratch = threading.local()


def gap_key(part: str) -> ColumnKey:
    """The indicator of a product's missing values, from which mean substitution is worked out afterwards."""
    return ColumnKey(f"missing {part}")


@dataclass
class Block:
    """Fitted rows with a column for every level that they have, as the first pass knows no coding yet."""

    column_keys: tuple[ColumnKey, ...]
    dense: Table
    """The values of the leading, numeric columns."""

    indicators: list[Indicators]
    size: int
    cases: float
    weights: Floats | None
    minimum: Floats
    maximum: Floats

    def shift_near(self, centre: Floats) -> Floats:
        """A shift for the dense columns that makes a constant one exactly zero."""
        width = len(self.dense)
        constant = self.minimum[:width] == self.maximum[:width]
        return np.where(constant, self.minimum[:width], centre[:width])

    def own_centre(self) -> Floats:
        """The weighted mean of each dense column on these rows."""
        if self.weights is not None:
            return np.array([column @ self.weights for column in self.dense]) / self.weights.sum()
        if isinstance(self.dense, np.ndarray):
            return self.dense.mean(axis=1)
        return np.array([column.mean() for column in self.dense])

    def by_products(self, shift: Floats) -> tuple[ColumnStats, Floats, Floats]:
        """Cross-products, and the uncentred squares, to which their rounding is proportional."""
        width = len(self.dense) + 1
        raw = np.zeros((len(self.column_keys) + 1,) * 2)
        for rows, chunk in self._chunks(shift, width, CHUNK_VALUES):
            indicators = [one.take(rows) for one in self.indicators]
            add_cross_products(raw, chunk, indicators, None if self.weights is None else chunk[0])
        raw = symmetric(raw)
        weight, totals = raw[0, 0], raw[0, 1:]
        offset = totals / weight
        return (
            self._stats(weight, shift, offset),
            raw[1:, 1:] - totals[:, None] * offset,
            raw.diagonal()[1:],
        )

    def by_reflections(self) -> tuple[ColumnStats, Floats]:
        """The triangular factor by Householder QR. Its first column, the root weights, centres the rest."""
        shift = self.shift_near(self.own_centre())
        factors = []
        for rows, chunk in self._chunks(shift, len(self.column_keys) + 1, QR_VALUES):
            chunk[len(self.dense) + 1 :] = 0
            for start, _, index, values in (one.take(rows) for one in self.indicators):
                chunk[start + index, np.arange(len(index))] = (
                    chunk[0] if values is None else chunk[0] * values
                )
            factors.append(triangular(chunk.T))
            if len(factors) > 1 and len(factors) * len(chunk) > chunk.shape[1]:
                factors = [triangular(*factors)]
        factor = triangular(*factors) if len(factors) > 1 else factors[0]
        weight = self.size if self.weights is None else self.weights.sum()
        return self._stats(weight, shift, factor[0, 1:] / factor[0, 0]), factor[1:, 1:]

    def _stats(self, weight: float, shift: Floats, offset: Floats) -> ColumnStats:
        origin = np.pad(shift, (0, len(offset) - len(shift))) if self.indicators else shift
        return ColumnStats(
            self.size, self.cases, float(weight), *two_sum(origin, offset), self.minimum, self.maximum
        )

    def _chunks(self, shift: Floats, width: int, values: int) -> Iterator[tuple[slice, Floats]]:
        """Runs of rows in one reused buffer: ones, then the shifted columns, all times the root weight."""
        length = min(self.size, max(values // width // STRIP, 2) * STRIP)
        buffer = _buffer(width * length)
        for start in range(0, self.size, length):
            rows = slice(start, min(start + length, self.size))
            chunk = buffer[: width * (rows.stop - start)].reshape(width, -1)
            shifted = chunk[1 : len(shift) + 1]
            if isinstance(self.dense, np.ndarray):
                np.subtract(self.dense[:, rows], shift[:, None], out=shifted)
            else:
                for column, centre, target in zip(self.dense, shift, shifted, strict=True):
                    np.subtract(column[rows], centre, out=target)
            if self.weights is None:
                chunk[0] = 1
            else:
                shifted *= np.sqrt(self.weights[rows], out=chunk[0])
            yield rows, chunk


def _buffer(size: int) -> Floats:
    if size > 4 * CHUNK_VALUES:
        return np.empty(size)
    if len(getattr(_scratch, "buffer", ())) < size:
        _scratch.buffer = np.empty(size)
    return _scratch.buffer


class Layout:
    """Lays out a design's products and levels as columns."""

    def __init__(self, design: Design) -> None:
        self._design, self.stiffness = design, Stiffness(design)
        column_sets = set(design.column_sets)
        self.dense = tuple(ColumnKey(key) for key in design.products if ColumnSet(key) in column_sets)
        self._column_sets = [column_set for column_set in design.column_sets if column_set.categoricals]

    def block(self, fitted: UsedRows) -> Block:
        """The fitted rows as columns of moments."""
        rows, width = fitted.rows, len(self.dense)
        column_keys, dense = self.dense, rows.products[:width]
        minimum, maximum = fitted.minimum[:width], fitted.maximum[:width]
        if len(fitted.gaps):
            dense = list(dense)
            for j in fitted.gaps:
                holes = np.isnan(dense[j])
                dense[j] = np.where(holes, 0.0, dense[j])
                dense.append(holes.astype(np.float64))
            column_keys += tuple(gap_key(column_keys[j].product) for j in fitted.gaps)
        indicators = []
        for column_set in self._column_sets:
            index, combinations = combine([rows.codes[key] for key in column_set.categoricals])
            if len(column_keys) + len(combinations) > MAX_COLUMNS + 1:
                raise self._too_wide(column_set)
            values = rows.product(column_set.product) if column_set.product else None
            indicators.append(Indicators(1 + len(column_keys), len(combinations), index, values))
            column_keys += tuple(
                ColumnKey(column_set.product, tuple(zip(column_set.categoricals, c, strict=True)))
                for c in combinations
            )
        if extra := len(column_keys) - width:
            # Only the range of a numeric column is ever asked for.
            minimum, maximum = np.append(minimum, np.zeros(extra)), np.append(maximum, np.ones(extra))
        return Block(column_keys, dense, indicators, rows.size, rows.cases, rows.weight, minimum, maximum)

    def check_width(self, column_keys: Collection[ColumnKey]) -> None:
        """Refuse more columns than the limit, and blame the set of columns that has the most."""
        if len(column_keys) > MAX_COLUMNS + 1:
            raise self._too_wide(
                Counter(column_key.column_set for column_key in column_keys).most_common(1)[0][0]
            )

    def _too_wide(self, widest: ColumnSet) -> ModelError:
        if not widest.categoricals:
            return too_many_columns("there are too many terms and responses.")
        name = ":".join(self._design.categoricals[key].name for key in widest.categoricals)
        return too_many_columns(
            f"{quoted(name)} has too many levels. If it is an identifier, leave it out, as in "
            f'"y ~ . - id". If it should hold numbers, make it numeric. To adjust for it, absorb it, as in '
            f'br.panel(..., "y ~ x | {printable(name)}"). Otherwise group its rare levels, '
            f"or fit each level apart with br.fit_by(..., by={quoted(name.partition(':')[0])})."
        )
