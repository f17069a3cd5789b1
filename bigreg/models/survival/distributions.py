"""The distributions of `br.censored`, each as a standard error z on the scale of y or of log y."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats


class Error(ABC):
    """A distribution with location 0 and scale 1."""

    median = 0.0

    @abstractmethod
    def density(self, z: Floats) -> tuple[Floats, Floats, Any]:
        """log f, and its first two derivatives."""

    @abstractmethod
    def below(self, z: Floats) -> tuple[Floats, Floats]:
        """log F, and its derivative."""

    def above(self, z: Floats) -> tuple[Floats, Floats]:
        """log(1 − F), and its derivative. This form holds if the distribution is symmetric."""
        value, slope = self.below(-z)
        return value, -slope


class Normal(Error):
    def density(self, z: Floats) -> tuple[Floats, Floats, Any]:
        return -(z * z + math.log(2 * math.pi)) / 2, -z, -1.0

    def below(self, z: Floats) -> tuple[Floats, Floats]:
        from scipy.special import log_ndtr

        value = log_ndtr(z)
        return value, np.exp(self.density(z)[0] - value)


class Logistic(Error):
    def density(self, z: Floats) -> tuple[Floats, Floats, Any]:
        value = -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))
        return value, -np.tanh(z / 2), -2 * np.exp(value)

    def below(self, z: Floats) -> tuple[Floats, Floats]:
        value = np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))
        return value, np.exp(value - z)


class ExtremeValue(Error):
    """That of the logarithm of an exponential time."""

    median = math.log(math.log(2))

    def density(self, z: Floats) -> tuple[Floats, Floats, Any]:
        hazard = np.exp(np.minimum(z, 300))
        return z - hazard, 1 - hazard, -hazard

    def below(self, z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(held := z.clip(-700, 300))
        share = -np.expm1(-hazard)
        return np.log(share) + np.minimum(z - held, 0), np.exp(held - hazard) / share

    def above(self, z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(np.minimum(z, 300))
        return -hazard, -hazard


class Distribution(NamedTuple):
    """One choice of `distribution=`."""

    title: str
    error: Error
    log_time: bool = True
    has_scale: bool = True


DISTRIBUTIONS = {
    "weibull": Distribution("Weibull", ExtremeValue()),
    "exponential": Distribution("Exponential", ExtremeValue(), has_scale=False),
    "lognormal": Distribution("Lognormal", Normal()),
    "loglogistic": Distribution("Log-logistic", Logistic()),
    "gaussian": Distribution("Tobit", Normal(), log_time=False),
    "logistic": Distribution("Censored logistic", Logistic(), log_time=False),
}
