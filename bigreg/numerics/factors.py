"""Factors of cross-products: matrices F for which FᵀF is XᵀX.

Each cross-product carries a rounding error of about eps·dᵢ·dⱼ, where d² are the sums of squares that went
into it, called `squares` here. Divided by d, the matrix loses log₁₀ of its least eigenvalue in digits.
`known` has a column for each combination of X's columns that is known to be 0, and is set aside.
"""

import numpy as np

from bigreg.numerics.arrays import Floats

LEAST_EIGENVALUE = 1e-5
"""Below this, cross-products would cost digits that QR keeps."""


LARGE_TRIANGLE = 1_500
"""From this size on, SciPy's triangular solver saves more time than it takes to import."""


def triangular(*blocks: Floats) -> Floats:
    """R of the Householder QR of the blocks, one below the other."""
    stacked = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if stacked.size else stacked[:0]


def back_substituted(upper: Floats, right: Floats) -> Floats:
    """R⁻¹B, for an upper triangle R."""
    if len(upper) < LARGE_TRIANGLE:
        # Elimination finds nothing to do on a triangle, so this is back substitution.
        return np.asarray(np.linalg.solve(upper, right), np.float64)
    from scipy.linalg import solve_triangular

    return solve_triangular(upper, right, check_finite=False)


def is_safe(
    cross_products: Floats, squares: Floats, known: Floats | None = None, least: float = LEAST_EIGENVALUE
) -> bool:
    """Whether every eigenvalue of the scaled matrix, but those known to be 0, is above `least`."""
    padded = _padded(cross_products, squares, known)[0]
    padded.flat[:: len(padded) + 1] -= least
    try:
        np.linalg.cholesky(padded)
    except np.linalg.LinAlgError:
        return False
    return True


def scaled_eigenvalues(cross_products: Floats, squares: Floats, known: Floats | None = None) -> Floats:
    """The eigenvalues of the scaled matrix, ascending, with 1 in place of each that is known to be 0."""
    return np.asarray(np.linalg.eigvalsh(_padded(cross_products, squares, known)[0]), np.float64)


def factor_of(
    cross_products: Floats, squares: Floats, known: Floats | None = None, rounding: float | None = 1e-13
) -> Floats:
    """The factor of a matrix that may be singular.

    A column that is a combination of others, but for an error of `rounding`·dᵢ·dⱼ in each product, becomes
    exactly that. Pass None for a matrix that `is_safe` has passed.
    """
    if rounding and not is_safe(cross_products, squares, known, rounding):
        return _column_by_column(cross_products, squares, rounding)
    padded, null = _padded(cross_products, squares, known)
    factor = np.linalg.cholesky(padded).T
    if null is not None:
        factor -= (factor @ null) @ null.T
    return factor * np.sqrt(squares)


def _padded(cross_products: Floats, squares: Floats, known: Floats | None) -> tuple[Floats, Floats | None]:
    """The scaled matrix, with eigenvalue 1 in place of each that is known to be 0."""
    norms = np.sqrt(squares)
    inverse = 1 / np.where(norms > 0, norms, np.inf)
    padded = cross_products * inverse
    padded *= inverse[:, None]
    padded.flat[:: len(padded) + 1] += norms == 0
    if known is None or not known.shape[1]:
        return padded, None
    # The rank comes from the exact 0 and ±1 entries, which no scale of the data can blur.
    present = known * (norms > 0)[:, None]
    values, vectors = np.linalg.eigh(present.T @ present)
    null = np.linalg.qr(present @ vectors[:, values > 1e-7] * norms[:, None])[0]
    padded += null @ null.T
    return padded, null


def _column_by_column(cross_products: Floats, squares: Floats, rounding: float) -> Floats:
    """Cholesky's method, passing over each column that those before it determine."""
    norms = np.sqrt(np.where(squares > 0, squares, 1))
    scaled = cross_products / np.outer(norms, norms)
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
