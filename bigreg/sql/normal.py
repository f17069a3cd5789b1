"""The normal distribution function from the arithmetic that every database has."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_DEGREE = 22


def normal_cdf(call: Callable[..., Any], x: Any) -> Any:
    """Φ(x), to 12 digits in both tails. `call` applies a function to values, as `Compiler.call` does."""
    size = call("abs", x)
    t = call("/", 3.0, call("+", 3.0, size))
    u = call("-", call("*", 2.0, t), 1.0)
    series = call("+", *(call("*", c, call("^", u, float(j))) if j else c for j, c in enumerate(_series())))
    # PostgreSQL stops at a product that underflows, so the tail is one exponential.
    tail = call("exp", call("-", call("log", call("*", t, series)), call("*", 0.5, size, size)))
    above = call(">", x, 0.0)
    return call("+", above, call("*", call("-", 1.0, call("*", 2.0, above)), tail))


@cache
def _series() -> list[float]:
    """Φ(−x)·exp(x²/2)/t, with t = 3/(3 + x), is smooth in u = 2t − 1. These are its coefficients."""
    from numpy.polynomial import chebyshev
    from scipy.special import erfcx

    def smooth(u: Any) -> Any:
        t = (u + 1) / 2
        return erfcx((3 / t - 3) / np.sqrt(2)) / 2 / t

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, _DEGREE)).tolist()
