"""QR that leaves out each column which is a linear combination of those kept before it.

Column j is aliased if its residual norm is at most ROUNDING·(‖xⱼ‖ + Σ|bᵢ|·‖xᵢ‖), with uncentred norms:
no more than the rounding that the input itself carries.
"""

from typing import NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import back_substituted, triangular

ROUNDING = 1e-13


class Reduced(NamedTuple):
    """The QR factors of the columns that are not aliased, and the regression of trailing columns on them."""

    kept: list[int]
    factor: Floats
    """The triangular factor of the kept columns."""

    inverse: Floats
    fitted: Floats
    """The trailing columns in the basis of the kept ones; `factor` times their coefficients."""

    residual: Floats
    """A factor of the trailing columns' residual cross-products."""


def reduce(factor: Floats, sizes: Floats, most: int) -> Reduced:
    """Screen the first `len(sizes)` columns and keep at most `most`. The rest trail along."""
    count, width = len(sizes), factor.shape[1]
    upper = triangular(factor)
    if len(upper) < width:
        upper = np.vstack([upper, np.zeros((width - len(upper), width))])
    plainly_aliased = np.abs(upper.diagonal()[:count]) <= ROUNDING * sizes
    start = min(int(np.argmax(plainly_aliased)) if plainly_aliased.any() else count, most)
    inverse = np.zeros((count, count))
    inverse[:start, :start] = back_substituted(upper[:start, :start], np.eye(start))
    if (aliased := ~(ROUNDING * (sizes[:start] @ np.abs(inverse[:start, :start])) < 1)).any():
        start = int(aliased.argmax())
    kept = list(range(start))
    for j in range(start, count):
        if len(kept) < most and _admit(upper, inverse, kept, j, sizes):
            kept.append(j)
    rank = len(kept)
    return Reduced(
        kept, upper[:rank, kept], inverse[:rank, :rank], upper[:rank, count:], upper[rank:, count:]
    )


def _admit(upper: Floats, inverse: Floats, kept: list[int], j: int, sizes: Floats) -> bool:
    """Unless column j is aliased, reflect it onto the diagonal and extend the inverse."""
    rank = len(kept)
    below = upper[rank : j + 1, j:]
    coefficients = inverse[:rank, :rank] @ upper[:rank, j]
    norm = np.linalg.norm(below[:, 0])
    if norm <= ROUNDING * (sizes[j] + np.abs(coefficients) @ sizes[kept]):
        return False
    pivot = -np.copysign(norm, below[0, 0])
    normal = below[:, 0].copy()
    normal[0] -= pivot
    normal /= np.linalg.norm(normal)
    below -= np.outer(2 * normal, normal @ below)
    below[:, 0] = 0
    below[0, 0] = pivot
    inverse[:rank, rank], inverse[rank, rank] = -coefficients / pivot, 1 / pivot
    return True
