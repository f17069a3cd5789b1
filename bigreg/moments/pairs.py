"""Moments of each pair of columns, over the rows that have both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigreg.formula.design import ColumnKey
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Floats
from bigreg.passes.rows import UsedRows

_CHUNK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Pairs:
    """Moments for pairwise deletion. Entry [i, j] describes column i on the rows that also have j."""

    column_keys: tuple[ColumnKey, ...]
    minimum: Floats
    maximum: Floats
    cases: Floats
    weight: Floats
    mean: Floats
    squares: Floats
    products: Floats

    @classmethod
    def of_sums(cls, sums: Sums) -> Pairs:
        """The pairwise moments of complete rows, on which every pair has the same cases."""
        products, at = sums.factor.T @ sums.factor, sums.stats
        columns = (at.cases, at.weight, at.mean[:, None], products.diagonal()[:, None])
        matrices = [np.broadcast_to(column, products.shape) for column in columns]
        return cls(sums.column_keys, at.minimum, at.maximum, *matrices, products)  # type: ignore[call-arg]

    @classmethod
    def of_rows(cls, column_keys: tuple[ColumnKey, ...], fitted: UsedRows) -> Pairs:
        """The pairwise moments of rows that may have missing values."""
        starts = range(0, fitted.rows.size, _CHUNK_ROWS)
        first, *rest = (
            cls._of_chunk(column_keys, fitted, slice(start, start + _CHUNK_ROWS)) for start in starts
        )
        return sum(rest, first)

    @classmethod
    def _of_chunk(cls, column_keys: tuple[ColumnKey, ...], fitted: UsedRows, chunk: slice) -> Pairs:
        rows = fitted.rows.take(chunk)
        values = np.array(rows.products)
        holes = np.isnan(values)
        present = 1.0 - holes
        weighted = present if rows.weight is None else present * rows.weight
        weight = weighted @ present.T
        values[holes] = 0
        centre = _ratio(np.einsum("ij,ij->i", values, weighted), weight.diagonal())
        centre = np.where(fitted.minimum == fitted.maximum, fitted.minimum, centre)
        values = (values - centre[:, None]) * present
        scaled = values * weighted
        totals = scaled @ present.T
        offset = _ratio(totals, weight)
        counted = present if rows.case_weight is None else present * rows.case_weight
        return cls(
            column_keys,
            fitted.minimum,
            fitted.maximum,
            weight if rows.reg_weight is None else counted @ present.T,
            weight,
            centre[:, None] + offset,
            np.maximum((scaled * values) @ present.T - totals * offset, 0),
            scaled @ values.T - totals * offset.T,
        )

    def select(self, column_keys: Sequence[ColumnKey]) -> Pairs:
        """The moments of these columns, in this order."""
        positions = {column_key: position for position, column_key in enumerate(self.column_keys)}
        chosen = [positions[column_key] for column_key in column_keys]
        matrices = (self.cases, self.weight, self.mean, self.squares, self.products)
        square = np.ix_(chosen, chosen)
        return Pairs(
            tuple(column_keys), self.minimum[chosen], self.maximum[chosen], *(m[square] for m in matrices)
        )

    def __add__(self, other: Pairs) -> Pairs:
        if other.column_keys != self.column_keys:
            other = other.select(self.column_keys)
        weight = self.weight + other.weight
        share, gap = _ratio(other.weight, weight), other.mean - self.mean
        return Pairs(
            self.column_keys,
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
            self.cases + other.cases,
            weight,
            np.where(self.weight > 0, self.mean + gap * share, other.mean),
            self.squares + other.squares + gap * gap * self.weight * share,
            self.products + other.products + gap * gap.T * self.weight * share,
        )

    @property
    def deviations(self) -> Floats:
        """Each column's standard deviation, on the rows that have it."""
        return np.sqrt(_ratio(self.squares.diagonal(), self.cases.diagonal() - 1, np.nan))

    @property
    def correlations(self) -> Floats:
        """The matrix of correlations, each on the rows that have both columns; NaN where undefined."""
        norms = np.sqrt(self.squares)
        r = np.clip(_ratio(self.products, norms * norms.T, np.nan), -1, 1)
        np.fill_diagonal(r, np.where(norms.diagonal() > 0, 1.0, np.nan))
        return r


def _ratio(top: Floats, bottom: Floats, otherwise: float = 0.0) -> Floats:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)
