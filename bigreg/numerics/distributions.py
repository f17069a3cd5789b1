"""Tail probabilities and quantiles. NaN marks one that is undefined.

SciPy is imported on first use, as it takes as long to load as the rest of the package.
"""

import math
from typing import Any

import numpy as np


def f_tail(f: Any, df1: Any, df2: Any) -> Any:
    from scipy.special import fdtrc

    return fdtrc(df1, df2, f)


def t_two_sided(t: Any, df: Any) -> Any:
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(t))


def t_quantile(confidence: float, df: Any) -> Any:
    """The multiple of a standard error that gives two-sided limits."""
    from scipy.special import stdtrit

    return -stdtrit(np.where(df > 0, df, np.nan), (1 - confidence) / 2)


def chi_squared_tail(statistic: Any, df: Any) -> Any:
    from scipy.special import chdtrc

    return chdtrc(df, statistic)


def log_f_tail(f: float, df1: float, df2: float) -> float:
    """The logarithm of `f_tail`, which still ranks tests whose p values underflow to 0."""
    from scipy.special import betaln

    if (tail := f_tail(f, df1, df2)) > 1e-280:
        return math.log(tail)
    if math.isinf(f):
        return -math.inf
    # The first convergent of the incomplete beta's continued fraction is accurate this far out.
    a, b, ratio = df2 / 2, df1 / 2, df1 * f / df2
    log_x, rest = -math.log1p(ratio), ratio / (1 + ratio)
    correction = math.log(rest + (1 - b) * (1 - rest) / (a + 1))
    return a * log_x + b * math.log(rest) - math.log(a) - float(betaln(a, b)) - correction
