"""The range of k standard normal values over an independent estimate of their standard deviation."""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

from bigreg.numerics.arrays import Floats

_WIDEST = 52.0
"""A wider range has a probability below 1e-290."""


class StudentisedRange:
    """Its tail, to about 7 digits however small. SciPy's takes a thousand times as long for each value."""

    def __init__(self, k: int) -> None:
        # P(range > w) = k∫φ(z)·Φ(z)^(k−1)·(1 − (1 − Φ(z − w)/Φ(z))^(k−1))dz, where z is the greatest value.
        w = np.append(np.arange(0, 12, 0.02), np.arange(12, _WIDEST + 1, 0.2))
        z = w[:, None] / 2 + np.arange(-9, 9, 0.08)
        below = log_ndtr(z)
        with np.errstate(divide="ignore"):
            inside = (k - 1) * np.log1p(-np.exp(log_ndtr(z - w[:, None]) - below))
            logs = logsumexp((k - 1) * below - z * z / 2 + np.log(-np.expm1(inside)), axis=1)
        self._log_tail = CubicSpline(w, logs - logs[0])

    def tail(self, q: Floats, df: float) -> Floats:
        """P(Q > q)."""
        if math.isinf(df) or df > 1e9:
            return np.exp(self._known_scale(q))
        # The trapezoid rule in u, the logarithm of the estimate, about the peak of the integrand.
        spread = 1 / math.sqrt(2 * df)
        steps = np.arange(-36 / df - 9 * spread, min(4, 14 * spread), min(0.025, 0.4 * spread))
        whole = logsumexp(df * (steps - np.expm1(2 * steps) / 2))
        tails = []
        for part in np.array_split(q, len(q) * len(steps) // 200_000 + 1):
            u = steps - np.log1p(part[:, None] ** 2 / (2 * df)) / 2
            logs = df * (u - np.expm1(2 * u) / 2) + self._known_scale(part[:, None] * np.exp(u))
            tails.append(np.exp(logs - whole).sum(axis=1))
        return np.minimum(np.concatenate(tails), 1)

    def quantile(self, confidence: float, df: float) -> float:
        """The q for which P(Q ≤ q) is `confidence`."""
        log_q = brentq(lambda v: self.tail(np.exp([v]), df)[0] - (1 - confidence), -40, 300, xtol=1e-13)
        return math.exp(log_q)

    def _known_scale(self, w: Floats) -> Floats:
        return np.where(w > _WIDEST, -np.inf, np.minimum(self._log_tail(np.minimum(w, _WIDEST)), 0))
