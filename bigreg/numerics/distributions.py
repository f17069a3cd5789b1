"""Tail probabilities and quantiles, elementwise. NaN marks one that is undefined.

SciPy is imported on first use, and a short table does without it.
"""

from typing import Any

import numpy as np

from bigreg.numerics import beta

FEW = 64
"""So many values take about 2 ms in plain Python."""


def f_tail(f: Any, df1: Any, df2: Any) -> Any:
    """P(F > f)."""
    if (triples := np.broadcast(f, df1, df2)).size <= FEW:
        return np.reshape([beta.f_tail(*map(float, triple)) for triple in triples], triples.shape)[()]
    from scipy.special import fdtrc

    return fdtrc(df1, df2, f)


def t_two_sided(t: Any, df: Any) -> Any:
    """P(|T| > |t|)."""
    with np.errstate(over="ignore"):
        return f_tail(np.square(t), 1, df)


def t_quantile(confidence: float, df: Any) -> Any:
    """The multiple of a standard error that gives two-sided limits."""
    if np.isscalar(df) and df >= 1 and confidence >= 0.5:  # type: ignore[operator]
        return beta.t_quantile(1 - confidence, float(df))  # type: ignore[arg-type]
    from scipy.special import stdtrit

    return -stdtrit(np.where(np.greater(df, 0), df, np.nan), (1 - confidence) / 2)


def chi_squared_tail(statistic: Any, df: Any) -> Any:
    """P(χ² > statistic)."""
    from scipy.special import chdtrc

    return chdtrc(df, statistic)
