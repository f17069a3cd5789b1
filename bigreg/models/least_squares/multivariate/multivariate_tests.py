"""The four multivariate tests, from the eigenvalues λ of E⁻¹H."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigreg.errors import ModelError
from bigreg.models.least_squares.multivariate.roots import RESOLUTION, Roots
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail

MAX_EXACT_ROOTS = 30
MAX_EXACT_DF = 5_000


class Outcome(NamedTuple):
    """A multivariate statistic and its F approximation."""

    value: float
    f: float
    df1: float
    df2: float
    p_value: float

    @classmethod
    def of(cls, value: float, odds: float, df1: float, df2: float) -> Outcome:
        """The outcome of a statistic for which F·df1/df2 is `odds`."""
        f = odds * df2 / df1
        return cls(value, f, df1, df2, float(f_tail(f, df1, df2)))


@dataclass(frozen=True)
class Eigenvalues:
    """The eigenvalues of E⁻¹H, for the cross-products H of a hypothesis and E of the errors."""

    values: Floats
    """The s = min(p, q) that need not be 0, descending."""

    p: int
    """The rank of H + E."""

    q: int
    v: float
    """The degrees of freedom of E; q is those of H."""

    @property
    def roots(self) -> Roots:
        """The distribution of the eigenvalues if the hypothesis holds."""
        return Roots(min(self.p, self.q), (abs(self.p - self.q) - 1) / 2, (self.v - self.p - 1) / 2)

    @property
    def log_sum(self) -> float:
        """−log Λ, which keeps its digits when Λ is near 0 or 1."""
        return float(np.log1p(self.values).sum())


def _wilks(e: Eigenvalues) -> Outcome:
    p, q = e.p, e.q
    t = math.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)) if p * p + q * q > 5 else 1
    df2 = (e.v - (p - q + 1) / 2) * t - (p * q - 2) / 2
    return Outcome.of(math.exp(-e.log_sum), math.expm1(e.log_sum / t), p * q, df2)


def _pillai(e: Eigenvalues) -> Outcome:
    s, _, n = e.roots
    value, rest = float(np.sum(e.values / (1 + e.values))), float(np.sum(1 / (1 + e.values)))
    return Outcome.of(value, value / rest, e.p * e.q, s * (2 * n + s + 1))


def _hotelling_lawley(e: Eigenvalues) -> Outcome:
    (s, _, n), value, df1 = e.roots, float(e.values.sum()), e.p * e.q
    if n <= 0:
        return Outcome.of(value, value / s, df1, 2 * (s * n + 1))
    # McKeon's 4 + (pq + 2)/(b − 1), multiplied out: b is infinite at n = 1, and all but 1 for large n.
    df2 = 4 + (df1 + 2) * 2 * (2 * n + 1) * (n - 1) / (df1 + 2 + 2 * n * (e.p + e.q + 1))
    return Outcome.of(value, value * 2 * n / (df2 - 2), df1, df2)


def _roy(e: Eigenvalues) -> Outcome:
    value, df1 = float(e.values[0]), max(e.p, e.q)
    return Outcome.of(value, value, df1, e.v - df1 + e.q)


_TESTS = {"wilks": _wilks, "pillai": _pillai, "hotelling_lawley": _hotelling_lawley, "roy": _roy}


def four_tests(e: Eigenvalues | None, exact: bool) -> dict[str, Outcome]:
    """Wilks', Pillai's, Hotelling and Lawley's and Roy's tests, by name.

    None stands for a hypothesis with no degrees of freedom. `exact` changes only the p values.
    """
    if e is None:
        return dict.fromkeys(_TESTS, Outcome._make([math.nan] * 5))
    outcomes = {name: test(e) for name, test in _TESTS.items()}
    if not exact or e.roots.s == 1:  # With one root every F is exact.
        return outcomes
    return {name: outcomes[name]._replace(p_value=p) for name, p in _exact(e, outcomes).items()}


def _exact(e: Eigenvalues, approximate: dict[str, Outcome]) -> dict[str, float]:
    roots = e.roots
    if roots.s > MAX_EXACT_ROOTS or e.p * e.q > MAX_EXACT_DF:
        raise ModelError(
            f"exact=True is limited to min(p, q) ≤ {MAX_EXACT_ROOTS} and p·q ≤ {MAX_EXACT_DF:,}, but there "
            f"are p = {e.p:,} responses and q = {e.q:,} degrees of freedom. Use the F approximations."
        )

    def resolved(name: str, tail: float) -> float:
        return min(tail, 1.0) if tail > RESOLUTION else min(approximate[name].p_value, RESOLUTION)

    wilks = approximate["wilks"].p_value  # Rao's F is exact for two roots.
    return {
        "wilks": wilks if roots.s == 2 else resolved("wilks", roots.log_sum_tail(e.log_sum)),
        "pillai": _muller(e, approximate["pillai"]),
        "hotelling_lawley": resolved("hotelling_lawley", roots.sum_tail(float(e.values.sum()))),
        "roy": resolved("roy", roots.largest_tail(float(e.values[0]))),
    }


def _muller(e: Eigenvalues, pillai: Outcome) -> float:
    """Muller's (1998) beta distribution for V/s, which scales both degrees of freedom of the usual F."""
    s, p, q, v = e.roots.s, e.p, e.q, e.v
    scale = (s * (v + s - p) * (v + q + 2) * (v + q - 1) / (v * (v + q - p)) - 2) / (s * (v + q))
    return float(f_tail(pillai.f, pillai.df1 * scale, pillai.df2 * scale))
