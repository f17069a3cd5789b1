"""Links: how the mean μ follows from the linear predictor η, in NumPy and as formulas for scoring."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats

Mean = tuple[Floats, Any, Any]
"""μ and its first two derivatives by η."""


class Tails(NamedTuple):
    """A probability p and q = 1 − p, in forms that keep their digits where either is near 0."""

    log_p: Floats
    log_q: Floats
    up: Any
    """p′/p."""

    down: Any
    """p′/q."""

    bend: Any
    """p″/p′."""


class Link(NamedTuple):
    """A link. In its formulas, {0} stands for η."""

    name: str
    of: Callable[[float], float]
    """η at a mean."""

    inverse: str
    slope: str
    mean: Callable[[Floats], Mean] | None = None
    tails: Callable[[Floats], Tails] | None = None
    complement: str = ""
    """1 − μ, for a probability."""

    ends: tuple[bool, bool] = (False, False)
    """Whether the mean has a finite limit as η falls, and as it rises, so that rows can be separated."""

    def __reduce__(self) -> tuple[Any, ...]:
        return link_named, (self.name,)


def _logit(eta: Floats) -> Tails:
    log_p = np.minimum(eta, 0)
    log_p -= np.log1p(np.exp(-np.abs(eta)))
    log_q = log_p - eta
    p, q = np.exp(log_p), np.exp(log_q)
    return Tails(log_p, log_q, q, p, q - p)


def _probit(eta: Floats) -> Tails:
    from scipy.special import log_ndtr

    eta = eta.clip(-1e4, 1e4)
    far = log_ndtr(-np.abs(eta))
    near, log_density = np.log1p(-np.exp(far)), -(eta * eta + math.log(2 * math.pi)) / 2
    log_p, log_q = np.where(eta < 0, far, near), np.where(eta < 0, near, far)
    return Tails(log_p, log_q, np.exp(log_density - log_p), np.exp(log_density - log_q), -eta)


def _cloglog(eta: Floats) -> Tails:
    hazard = np.exp(held := eta.clip(-700, 300))
    p = -np.expm1(-hazard)
    return Tails(
        np.log(p) + np.minimum(eta - held, 0), -hazard, np.exp(held - hazard) / p, hazard, 1 - hazard
    )


def _log_tails(eta: Floats) -> Tails:
    q = -np.expm1(eta)
    return Tails(eta, np.log(q), 1.0, np.exp(eta) / q, 1.0)


def _log_mean(eta: Floats) -> Mean:
    # Powers of a mean of exactly 0 would be undefined.
    mu = np.exp(np.maximum(eta, -300))
    return mu, mu, mu


def _inverse_mean(eta: Floats) -> Mean:
    mu = 1 / eta
    return mu, -mu * mu, 2 * mu * mu * mu


LINKS = {
    link.name: link
    for link in (
        Link(
            "logit",
            lambda p: math.log(p / (1 - p)),
            "exp(-greatest(-{0}, 0)) / (1 + exp(-abs({0})))",
            "exp(-abs({0})) / (1 + exp(-abs({0})))^2",
            tails=_logit,
            complement="exp(-greatest({0}, 0)) / (1 + exp(-abs({0})))",
            ends=(True, True),
        ),
        Link(
            "probit",
            NormalDist().inv_cdf,
            "normal_cdf({0})",
            f"exp(-{{0}} * {{0}} / 2 - {math.log(2 * math.pi) / 2!r})",
            tails=_probit,
            complement="normal_cdf(-{0})",
            ends=(True, True),
        ),
        Link(
            "cloglog",
            lambda p: math.log(-math.log1p(-p)),
            # Below −12, the first two terms of its series keep the digits that the difference would lose.
            "({0} >= -12) * (1 - exp(-exp(-greatest(-{0}, -9)))) "
            "+ ({0} < -12) * exp(-abs({0})) * (1 - exp(-abs({0})) / 2)",
            "exp({0} - exp(-greatest(-{0}, -300)))",
            tails=_cloglog,
            complement="exp(-exp(-greatest(-{0}, -9)))",
            ends=(True, True),
        ),
        Link("log", math.log, "exp({0})", "exp({0})", _log_mean, _log_tails, "1 - exp({0})", (True, False)),
        Link("identity", float, "{0}", "1", lambda eta: (eta, 1.0, 0.0)),
        Link(
            "sqrt",
            math.sqrt,
            "greatest({0}, 0)^2",
            "2 * greatest({0}, 0)",
            lambda eta: (eta * np.abs(eta), 2 * eta, 2.0),
        ),
        Link(
            "inverse",
            lambda mu: 1 / mu,
            "1 / positive({0})",
            "-1 / positive({0})^2",
            _inverse_mean,
        ),
    )
}


def link_named(name: str) -> Link:
    """The link with this name."""
    return LINKS[name]
