"""Wood's (2013) test that a smooth is 0: a Wald statistic whose rank follows the effective df."""

import math

import numpy as np

from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail

_ANGLES = 64


def smooth_test(values: Floats, root: Floats, rank: float, df: float) -> tuple[float, float]:
    """The statistic over its rank, and the p value.

    `values` are the smooth's coefficients in a basis that is orthonormal over the rows, and `root` times its
    transpose is their covariance. `df` is that of the dispersion.
    """
    if not np.isfinite(root).all() or not root.any():
        return math.nan, math.nan
    axes, errors, _ = np.linalg.svd(root, full_matrices=False)
    rank = min(max(rank, 1.0), float(np.count_nonzero(errors > 1e-7 * errors[0])))
    whole, part = int(rank), rank % 1
    z = (values @ axes)[: whole + bool(part)] / errors[: whole + bool(part)]
    statistic = float(z[:whole] @ z[:whole] + part * z[-1] ** 2)
    if not part:
        return statistic / rank, float(f_tail(statistic / rank, rank, df))
    # The sign of an axis is arbitrary, so both signs of the last two's product count alike.
    cross = math.sqrt(2 * part * (1 - part)) * z[-2] * z[-1]
    return statistic / rank, sum(_tail(statistic + side, whole, part, df) for side in (cross, -cross)) / 2


def _tail(statistic: float, whole: int, part: float, df: float) -> float:
    """P(χ² on `whole` − 1 df + a·z₁² + b·z₂² > statistic), where the dispersion is estimated on `df`.

    That sum is a χ² on `whole` + 1 df times a factor that depends only on the direction of the normal vector.
    """
    from scipy.special import roots_jacobi

    angles = (np.arange(_ANGLES) + 0.5) * math.pi / _ANGLES
    factors = (1 + part + math.sqrt(1 - part * part) * np.cos(angles)) / 2
    places, weights = roots_jacobi(24, (whole - 3) / 2, 0) if whole > 1 else (np.ones(1), np.ones(1))
    scales = 1 + np.outer((places + 1) / 2, factors - 1)
    return float(
        weights @ f_tail(statistic / scales / (whole + 1), whole + 1, df).mean(axis=1) / weights.sum()
    )
