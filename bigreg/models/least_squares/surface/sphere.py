"""The highest point of a quadratic on a sphere, which is Hoerl's ridge analysis."""

import math

import numpy as np

from bigreg.numerics.arrays import Floats

SMALLEST_SHIFT = 1e-30


def highest_on_sphere(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """The u of this length with the greatest bᵀu + uᵀBu. It is (μI − B)⁻¹b/2, for a μ above B's spectrum."""
    from scipy.optimize import brentq

    values, vectors = np.linalg.eigh(curvature)
    pull, gaps = gradient @ vectors / 2, values[-1] - values
    if not radius or not pull.any():
        return radius * vectors[:, -1]
    scale = float(np.linalg.norm(pull)) / radius

    def point(log_shift: float) -> Floats:
        return pull / (gaps + scale * math.exp(log_shift))

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(point(log_shift))) - radius

    least = math.log(SMALLEST_SHIFT)
    if excess(least) > 0:
        return vectors @ point(brentq(excess, least, 1, xtol=1e-14))
    # The gradient has no part along the top axis, so the rest of the radius goes there, either way.
    best = point(least)
    best[-1] = math.sqrt(max(radius**2 - float(best[:-1] @ best[:-1]), 0))
    return vectors @ best
