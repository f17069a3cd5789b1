"""The incomplete beta function for single values, from which t and F probabilities follow.

SciPy has it too, but takes longer to import than a million rows take to fit.
"""

import math
from statistics import NormalDist

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def f_tail(f: float, df1: float, df2: float) -> float:
    """P(F > f). It is NaN where that is undefined."""
    return math.exp(log_f_tail(f, df1, df2))


def log_f_tail(f: float, df1: float, df2: float) -> float:
    """The logarithm of `f_tail`, which still ranks tests whose p values underflow to 0."""
    if not (f >= 0 and 0 < df1 < math.inf and 0 < df2 < math.inf):
        return math.nan
    if (odds := df1 * f / df2) in (0, math.inf):
        return -odds
    a, b, x, y = df2 / 2, df1 / 2, 1 / (1 + odds), odds / (1 + odds)
    log_x = -math.log1p(odds)
    log_y = -math.log1p(1 / odds) if odds > 1 else math.log(odds) + log_x
    front = a * log_x + b * log_y - _log_beta(a, b)
    if y * (a + b + 2) > b + 1:
        return front - math.log(_fraction(a, b, x, y))
    return math.log1p(-math.exp(front) / _fraction(b, a, y, x))


def t_quantile(tails: float, df: float) -> float:
    """The t with P(|T| > t) = `tails`, by Newton's method on the logarithms of both. It needs df ≥ 1."""
    t = -NormalDist().inv_cdf(tails / 2)
    if df == math.inf:
        return t
    for _ in range(100):
        log_tails = log_f_tail(t * t, 1, df)
        log_density = -(df + 1) / 2 * math.log1p(t * t / df) - math.log(df) / 2 - _log_beta(df / 2, 0.5)
        step = (log_tails - math.log(tails)) * math.exp(log_tails - log_density) / (2 * t)
        t *= math.exp(step)
        if abs(step) < 1e-9:
            break
    return t


def _log_beta(a: float, b: float) -> float:
    small, large = sorted((a, b))
    if large < 15:
        return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    # Stirling's series, in which the large terms of two log-gammas cancel exactly.
    series = sum(c * (large ** -(2 * k + 1) - (a + b) ** -(2 * k + 1)) for k, c in enumerate(_STIRLING))
    leading = small - (large - 0.5) * math.log1p(small / large) - small * math.log(a + b)
    return math.lgamma(small) + leading + series


def _fraction(a: float, b: float, x: float, y: float) -> float:
    """xᵃyᵇ / B(a, b) over the incomplete beta, with y = 1 − x.

    This is DiDonato and Morris's continued fraction (1992), which keeps its digits when x is near 1.
    """
    gap = a * y - b * x + 1
    value = upper = a * gap / (a + 1)
    lower, m = 0.0, 0
    while True:
        m += 1
        share = m * (b - m) * x / (a + 2 * m - 1)
        top = share * x * (a + m - 1) * (a + b + m - 1) / (a + 2 * m - 1)
        bottom = m + share + (a + m) * (gap + m * (1 + y)) / (a + 2 * m + 1)
        upper, lower = bottom + top / upper, 1 / (bottom + top * lower)
        value *= upper * lower
        if not abs(upper * lower - 1) > 1e-15:
            return value
