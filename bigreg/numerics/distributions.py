"""Tail probabilities and quantiles, elementwise. NaN marks one that is undefined.

SciPy is imported on first use, and a short table does without it.
"""

import math
from typing import Any

import numpy as np

from bigreg.numerics import beta

FEW = 64
"""So many values take about 2 ms in plain Python."""


def f_tail(f: Any, df1: Any, df2: Any) -> Any:
    """P(F > f). With `df2` infinite, that is the tail of χ² at `df1` times f."""
    if (triples := np.broadcast(f, df1, df2)).size <= FEW:
        return np.reshape([_one_f_tail(*map(float, triple)) for triple in triples], triples.shape)[()]
    from scipy.special import fdtrc

    tails, limiting = fdtrc(df1, df2, f), np.isposinf(df2)
    return np.where(limiting, _limiting_f_tail(f, df1), tails) if np.any(limiting) else tails


def _one_f_tail(f: float, df1: float, df2: float) -> float:
    if df2 != math.inf:
        return beta.f_tail(f, df1, df2)
    return math.erfc(math.sqrt(f / 2)) if df1 == 1 and f >= 0 else float(_limiting_f_tail(f, df1))


def _limiting_f_tail(f: Any, df1: Any) -> Any:
    with np.errstate(all="ignore"):
        defined = np.greater(df1, 0) & np.greater_equal(f, 0)
        return np.where(defined, chi_squared_tail(np.multiply(f, df1), df1), np.nan)


def t_two_sided(t: Any, df: Any) -> Any:
    """P(|T| > |t|)."""
    with np.errstate(over="ignore"):
        return f_tail(np.square(t), 1, df)


def t_quantile(confidence: float, df: Any) -> Any:
    """The multiple of a standard error that gives two-sided limits."""
    if np.isscalar(df) and df >= 1 and confidence >= 0.5:  # type: ignore[operator]
        return beta.t_quantile(1 - confidence, float(df))  # type: ignore[arg-type]
    from scipy.special import ndtri, stdtrit

    tail = (1 - confidence) / 2
    return -np.where(np.isposinf(df), ndtri(tail), stdtrit(np.where(np.greater(df, 0), df, np.nan), tail))[()]


def chi_squared_tail(statistic: Any, df: Any) -> Any:
    """P(χ² > statistic)."""
    from scipy.special import chdtrc

    return chdtrc(df, statistic)
