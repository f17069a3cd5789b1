"""The families of one linear predictor: their ranges, variances, deviances and derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.models.glm.links import Link
from bigreg.numerics.arrays import Floats, Mask

LINKS_OF = {
    "binomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log", "identity", "sqrt"),
    "negative_binomial": ("log",),
    "gaussian": ("identity", "log"),
    "gamma": ("log", "inverse", "identity"),
    "inverse_gaussian": ("log", "inverse", "identity"),
    "tweedie": ("log", "inverse", "identity"),
    "multinomial": ("logit",),
    "ordinal": ("logit", "probit", "cloglog"),
}
"""The default comes first."""

POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
_TINY = 1e-300


class Terms(NamedTuple):
    """What a row of weight 1 adds to the deviance, and the derivatives of its log-likelihood by η."""

    deviance: Floats
    """NaN where the mean is outside the family's range."""

    score: Floats
    expected: Floats
    observed: Floats
    """The information, which is minus the second derivative, and `expected` is its mean."""

    @property
    def pearson(self) -> Floats:
        """The square of Pearson's residual, which is 0 on a separated row."""
        return np.where(self.expected > 0, self.score**2 / self.expected, 0)


class Family(ABC):
    """A distribution of the response. In its formulas, `outcome` has the mean `pred`."""

    has_dispersion = False
    range: str
    """The responses that it takes, in words."""

    @abstractmethod
    def outside(self, y: Floats) -> Mask:
        """Which responses are out of its range."""

    @abstractmethod
    def terms(self, link: Link, y: Floats, eta: Floats) -> Terms:
        """Each row's deviance and derivatives."""

    @abstractmethod
    def saturated(self, y: Floats, trials: Any, weight: Any, dispersion: float) -> Any:
        """The log-likelihood of a case whose mean is its own response. NaN if it has no closed form."""

    @abstractmethod
    def formulas(self, link: Link) -> dict[str, str]:
        """The variance function `spread` and the `unit_deviance`, for scoring."""

    def sides(self, link: Link, y: Floats) -> Floats:
        """−1 where a row's likelihood only rises as η falls, 1 where it does so as η rises, and else 0."""
        return -1.0 * (y == 0) * link.ends[0]


def _x_log(x: Floats, ratio: Floats) -> Floats:
    return x * np.log(np.maximum(ratio, _TINY))


def _log_gamma(values: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(values)


@dataclass(frozen=True)
class Binomial(Family):
    """The response is the share of events among the trials, which is 0 or 1 unless it is `grouped`."""

    grouped: bool = False
    range = "0 or 1"

    def outside(self, y: Floats) -> Mask:
        return (y != 0) & (y != 1)

    def terms(self, link: Link, y: Floats, eta: Floats) -> Terms:
        assert link.tails
        log_p, log_q, up, down, bend = link.tails(eta)
        rest = 1 - y
        deviance = y * log_p + rest * log_q
        if self.grouped:
            deviance -= _x_log(y, y) + _x_log(rest, rest)
        rising, falling, expected = y * up, rest * down, up * down
        observed = expected if link.name == "logit" else rising * (up - bend) + falling * (down + bend)
        return Terms(-2 * deviance, rising - falling, expected, observed)

    def saturated(self, y: Floats, trials: Any, weight: Any, dispersion: float) -> Any:
        if not self.grouped:
            return 0.0
        ways = _log_gamma(trials + 1) - _log_gamma(trials * y + 1) - _log_gamma(trials * (1 - y) + 1)
        return weight * (ways + trials * (_x_log(y, y) + _x_log(1 - y, 1 - y)))

    def sides(self, link: Link, y: Floats) -> Floats:
        return super().sides(link, y) + (y == 1) * link.ends[1]

    def formulas(self, link: Link) -> dict[str, str]:
        def part(share: str, chance: str) -> str:
            return f"({share}) * (log(greatest({share}, {_TINY})) - log(greatest({chance}, {_TINY})))"

        return {
            "rest": link.complement.format("eta"),
            "resid": "outcome * rest - (1 - outcome) * pred",
            "spread": "pred * rest",
            "unit_deviance": f"2 * ({part('outcome', 'pred')} + {part('1 - outcome', 'rest')})",
        }


@dataclass(frozen=True)
class Power(Family):
    """The variance is the dispersion times μ to a power: 0 is Gaussian, 1 Poisson, 2 gamma, and so on."""

    power: float
    has_dispersion: bool = True

    @property
    def range(self) -> str:  # type: ignore[override]
        return "above 0" if self.power >= 2 else "0 or more"

    def outside(self, y: Floats) -> Mask:
        return y <= 0 if self.power >= 2 else (y < 0) & (self.power > 0)

    def terms(self, link: Link, y: Floats, eta: Floats) -> Terms:
        assert link.mean
        (mu, slope, curve), p = link.mean(eta), self.power
        mu = mu if not p or mu.min() > 0 else np.where(mu > 0, mu, np.nan)
        gap, variance = y - mu, mu if p == 1 else mu**p
        rate = slope / variance
        expected = rate * slope
        is_canonical = (link.name, p) in (("identity", 0), ("log", 1), ("inverse", 2))
        turn = 0 if is_canonical else gap * (curve / variance - (p * expected / mu if p else 0))
        return Terms(self._deviance(y, mu), gap * rate, expected, expected - turn)

    def _deviance(self, y: Floats, mu: Floats) -> Floats:
        p = self.power
        if p in (0, 3):
            return (y - mu) ** 2 / (y * mu * mu if p else 1)
        if p in (1, 2):
            return 2 * (_x_log(y, y / mu) - (y - mu) if p == 1 else (y - mu) / mu - np.log(y / mu))
        part = mu ** (1 - p)
        return 2 * (y ** (2 - p) / ((1 - p) * (2 - p)) - y * part / (1 - p) + mu * part / (2 - p))

    def saturated(self, y: Floats, trials: Any, weight: Any, dispersion: float) -> Any:
        if not self.has_dispersion:
            return weight * (_x_log(y, y) - y - _log_gamma(y + 1))
        if self.power == 2:
            shape = weight / np.float64(dispersion)
            return shape * (np.log(shape) - 1) - _log_gamma(shape) - np.log(y)
        return (
            -np.log(2 * math.pi * dispersion / weight * y**self.power) / 2 if self.power in (0, 3) else np.nan
        )

    def formulas(self, link: Link) -> dict[str, str]:
        p, mu = self.power, "greatest(pred, 1e-130)"
        deviances = {
            0.0: "resid^2",
            1.0: f"2 * (y * (log(greatest(y, {_TINY})) - log({mu})) - resid)",
            2.0: "2 * (resid / pred - log(y / pred))",
        }
        return {
            "spread": f"pred^{p!r}",
            "unit_deviance": deviances.get(p)
            or f"2 * (y^({2 - p!r}) / ({(1 - p) * (2 - p)!r}) - y * {mu}^({1 - p!r}) / ({1 - p!r}) "
            f"+ pred^({2 - p!r}) / ({2 - p!r}))",
        }


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """The variance is μ + μ²/θ, and the link is the log."""

    theta: float
    range = "0 or more"

    def outside(self, y: Floats) -> Mask:
        return y < 0

    def terms(self, link: Link, y: Floats, eta: Floats) -> Terms:
        mu, theta = np.exp(np.maximum(eta, -300)), self.theta
        rest = theta / (theta + mu)
        deviance = 2 * (_x_log(y, y / mu) - (y + theta) * np.log1p((y - mu) / (theta + mu)))
        return Terms(deviance, (y - mu) * rest, mu * rest, (y + theta) * mu / theta * rest * rest)

    def saturated(self, y: Floats, trials: Any, weight: Any, dispersion: float) -> Any:
        rising = self.rising(y)[0] - _log_gamma(y + 1)
        return weight * (rising + _x_log(y, y) - (y + self.theta) * np.log1p(y / self.theta))

    def rising(self, y: Floats) -> Floats:
        """log Γ(y + θ) − log Γ(θ) − y·log θ, and its first two derivatives by log θ."""
        theta = self.theta
        if y.max() <= 4 * len(y) + 1000 and (y == (whole := y.astype(np.intp))).all():
            # These sums are quicker than the gamma functions, and keep their digits when θ is large.
            i = np.maximum(np.arange(-1, whole.max()), 0)
            return np.cumsum([np.log1p(i / theta), -i / (theta + i), i * theta / (theta + i) ** 2], 1)[
                :, whole
            ]
        from scipy.special import digamma, polygamma

        first = theta * (digamma(y + theta) - digamma(theta))
        second = first + theta**2 * (polygamma(1, y + theta) - polygamma(1, theta))
        return np.array([_log_gamma(y + theta) - _log_gamma(theta) - y * np.log(theta), first - y, second])

    def formulas(self, link: Link) -> dict[str, str]:
        own, theta = f"y * (log(greatest(y, {_TINY})) - log(greatest(pred, {_TINY})))", repr(self.theta)
        return {
            "spread": f"pred * (1 + pred / {theta})",
            "unit_deviance": f"2 * ({own} - (y + {theta}) * log1p(resid / ({theta} + pred)))",
        }


def family_of(name: str, parameter: float | None, grouped: bool = False) -> Family:
    """The family with this name. Its `parameter` is Tweedie's power, or the negative binomial's θ."""
    if name == "binomial":
        return Binomial(grouped)
    if name == "poisson" or (name == "negative_binomial" and parameter is None):
        return Power(1.0, has_dispersion=False)
    parameter = POWERS.get(name, parameter)
    assert parameter is not None
    return NegativeBinomial(parameter) if name == "negative_binomial" else Power(parameter)
