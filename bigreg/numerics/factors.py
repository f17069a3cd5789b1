"""A factor of cross-products that were summed elsewhere, in which some columns may determine others."""

import numpy as np

from bigreg.numerics.arrays import Floats


def exact_root(products: Floats, squares: Floats, rounding: float) -> Floats:
    """F with FᵀF = `products`, where a column that is a combination of others within rounding is one exactly.

    Each product is off by up to `rounding`·dᵢ·dⱼ, where d² are the `squares` that went into it.
    """
    norms = np.sqrt(np.where(squares > 0, squares, 1))
    scaled = products / np.outer(norms, norms)
    factor, inverse = np.zeros((2, *scaled.shape))
    kept: list[int] = []
    for j in range(len(scaled)):
        k = len(kept)
        shared = inverse[:k, :k].T @ scaled[kept, j]
        slopes, rest = inverse[:k, :k] @ shared, scaled[j, j] - shared @ shared
        if rest > (noise := rounding * (1 + slopes @ slopes)):
            factor[:k, j], factor[k, j] = shared, np.sqrt(rest)
            inverse[: k + 1, k] = np.append(-slopes, 1) / factor[k, j]
            kept.append(j)
            continue
        # Rounding gives every column a slope. One left on the response would pass for a perfect fit.
        needed = slopes**2 > noise * np.sum(inverse[:k, :k] ** 2, axis=1)
        basis = np.linalg.qr(factor[:k, kept][:, needed])[0]
        projected = basis @ (basis.T @ shared)
        factor[:k, j] = projected if np.sum((shared - projected) ** 2) <= noise * k else shared
    return factor * norms


def triangular(*blocks: Floats) -> Floats:
    """R of the Householder QR of the blocks, one below the other."""
    stacked = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if stacked.size else stacked[:0]


def root_of(products: Floats) -> Floats | None:
    """F with FᵀF = `products`, which may be singular; None if it is not positive semi-definite."""
    norms = np.sqrt(np.maximum(products.diagonal(), 0))
    scale = np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    if len(values) and values[0] < -1e-10:
        return None
    return (vectors * np.sqrt(np.where(values > 1e-13, values, 0))).T * norms
