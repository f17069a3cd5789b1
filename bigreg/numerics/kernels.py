"""Products of short, wide matrices, at the sizes that BLAS is fastest at."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats, Indices, Mask

STRIP = 1000
SMALL_PRODUCT = 1_000_000
"""Up to this many multiplications, OpenBLAS has a `gemm` that does not repack, on these processors."""

SMALL_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")


@cache
def blas() -> Any:
    """The controller of the BLAS libraries that are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def prefers_gemm() -> bool:
    """Whether small products are faster by `gemm` than by `syrk`.

    The library is asked and not timed, so that one machine gives the same bits on every run.
    """
    return any(library.get("architecture") in SMALL_KERNELS for library in blas().info())


def gram(rows: Floats) -> Floats:
    """rows @ rows.T, symmetric only to rounding."""
    width, size = rows.shape
    if not (size >= STRIP and 0 < width * width * STRIP <= SMALL_PRODUCT and prefers_gemm()):
        # `@` holds the GIL unless its result has over 500 values, however long the rows. `dot` never does.
        rows = np.ascontiguousarray(rows)
        return np.asarray(np.dot(rows, rows.T))
    whole = size - size % STRIP
    strips, rest = rows[:, :whole].reshape(width, -1, STRIP).transpose(1, 0, 2), rows[:, whole:]
    products = np.empty((width, width))
    # NumPy would choose `syrk` for a matrix times its own transpose, so the first row is done apart.
    np.matmul(rest[1:], rest.T, out=products[1:])
    products[1:] += (strips[:, 1:] @ strips.transpose(0, 2, 1)).sum(axis=0)
    products[0, 0], products[0, 1:] = rows[0] @ rows[0], products[1:, 0]
    return products


class Indicators(NamedTuple):
    """Adjacent columns of a matrix, of which each row has a value in just one, such as a set of dummies."""

    start: int
    width: int
    index: Indices  # type: ignore[assignment]
    """For each row, which of the columns that is."""

    values: Floats | None = None
    """None for 1."""

    def take(self, rows: slice) -> "Indicators":
        """The same columns, on some of the rows."""
        return self._replace(
            index=self.index[rows], values=None if self.values is None else self.values[rows]
        )


def add_cross_products(
    total: Floats, dense: Floats, indicators: Sequence[Indicators], roots: Floats | None
) -> None:
    """Add XᵀWX to the upper triangle of `total`, without laying out the indicators.

    `dense` has a row for each leading column of X, already multiplied by `roots`, the roots of the weights.
    """
    total[: len(dense), : len(dense)] += gram(dense)
    scales = [_times(one.values, roots) for one in indicators]
    for i, ((start, width, index, _), scale) in enumerate(zip(indicators, scales, strict=True)):
        columns, own = slice(start, start + width), np.arange(start, start + width)
        for j, column in enumerate(dense):
            total[j, columns] += np.bincount(index, _times(column, scale), width)
        total[own, own] += np.bincount(index, _times(scale, scale), width)
        for other, others in zip(indicators[:i], scales, strict=False):
            sums = np.bincount(other.index * width + index, _times(scale, others), other.width * width)
            total[other.start : other.start + other.width, columns] += sums.reshape(other.width, width)


def _times(first: Floats | None, second: Floats | None) -> Floats | None:
    return second if first is None else first if second is None else first * second


def symmetric(upper: Floats) -> Floats:
    """The symmetric matrix with this upper triangle."""
    return np.where(_upper_triangle(len(upper)), upper, upper.T)


@lru_cache(maxsize=4)
def _upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=np.bool_).T
