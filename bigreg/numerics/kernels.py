"""Products of short, wide matrices, at the sizes that BLAS is fastest at."""

from functools import lru_cache

import numpy as np

from bigreg.numerics.arrays import Floats, Mask

STRIP = 1000
SMALL_PRODUCT = 1_000_000
"""Up to this many multiplications OpenBLAS does not repack, which makes `gemm` twice as fast as `syrk`."""


def gram(rows: Floats) -> Floats:
    """rows @ rows.T, symmetric only to rounding."""
    width, size = rows.shape
    if width * width * STRIP > SMALL_PRODUCT:
        return rows @ rows.T
    whole = size - size % STRIP
    strips, rest = rows[:, :whole].reshape(width, -1, STRIP).transpose(1, 0, 2), rows[:, whole:]
    products = np.empty((width, width))
    # NumPy would choose `syrk` for a matrix times its own transpose, so the first row is done apart.
    np.matmul(rest[1:], rest.T, out=products[1:])
    if whole:
        products[1:] += (strips[:, 1:] @ strips.transpose(0, 2, 1)).sum(axis=0)
    products[0, 0], products[0, 1:] = rows[0] @ rows[0], products[1:, 0]
    return products


@lru_cache(maxsize=4)
def upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=np.bool_).T
