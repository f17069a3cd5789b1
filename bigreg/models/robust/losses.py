"""The loss ρ of each robust estimator, as a function of u, a residual over the scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bigreg.numerics.arrays import Floats

NORMAL_MAD = 0.6745
"""The median absolute value of a standard normal variable, rounded as is customary."""


@dataclass(frozen=True)
class Loss(ABC):
    """About u²/2 near 0, and less than that beyond `tuning`."""

    tuning: float
    is_bounded: ClassVar[bool] = True
    formula: ClassVar[str]
    """The weight in the language of scoring, from a residual's `size` and the `cutoff` in its units."""

    @abstractmethod
    def rho(self, u: Floats) -> Floats: ...

    @abstractmethod
    def weight(self, u: Floats) -> Floats:
        """ψ(u)/u, where ψ is the derivative of ρ."""

    @abstractmethod
    def slope(self, u: Floats) -> Floats:
        """ψ′(u)."""

    def outside(self, u: Floats, cases: Floats) -> tuple[Floats, Floats]:
        """How many cases count as beyond the scale, and how fast that falls as its logarithm rises."""
        raise NotImplementedError


class Huber(Loss):
    is_bounded = False
    formula = "cutoff / greatest(size, cutoff)"

    def rho(self, u: Floats) -> Floats:
        psi = u.clip(-self.tuning, self.tuning)
        return psi * (u - psi / 2)

    def weight(self, u: Floats) -> Floats:
        return self.tuning / np.maximum(np.abs(u), self.tuning)

    def slope(self, u: Floats) -> Floats:
        return (np.abs(u) <= self.tuning).astype(np.float64)


class Bisquare(Loss):
    formula = "greatest(1 - (size / cutoff)^2, 0)^2"

    def rho(self, u: Floats) -> Floats:
        room = self._room(u)
        return (1 - room * room * room) * (self.tuning**2 / 6)

    def weight(self, u: Floats) -> Floats:
        return self._room(u) ** 2

    def slope(self, u: Floats) -> Floats:
        room = self._room(u)
        return room * (5 * room - 4)

    def outside(self, u: Floats, cases: Floats) -> tuple[Floats, Floats]:
        room = self._room(u)
        cubes = ((squares := room * room) * room) @ cases
        return cases.sum() - cubes, 6 * (squares @ cases - cubes)

    def _room(self, u: Floats) -> Floats:
        return np.maximum(1 - u * u * self.tuning**-2, 0)


class Trimmed(Loss):
    """Its scale is the largest residual that is kept. Its derivatives are smoothed across that edge."""

    formula = "size <= cutoff"

    def rho(self, u: Floats) -> Floats:
        return np.minimum(u * u, 1) / 2

    def weight(self, u: Floats) -> Floats:
        return (np.abs(u) <= 1).astype(np.float64)

    def slope(self, u: Floats) -> Floats:
        return self.weight(u) - self._edge(u)

    def outside(self, u: Floats, cases: Floats) -> tuple[Floats, Floats]:
        return (np.abs(u) > 1) @ cases, self._edge(u) @ cases

    def _edge(self, u: Floats) -> Floats:
        return (np.abs(np.abs(u) - 1) < 0.1) / 0.2


S_LOSS, MM_LOSS, LTS_LOSS = Bisquare(1.54764), Bisquare(4.685061), Trimmed(1.0)
M_LOSSES = {"huber": Huber(1.345), "bisquare": Bisquare(4.685)}


def loss_of(estimator: str, psi: str) -> Loss:
    """The loss that an estimator's coefficients minimise."""
    return M_LOSSES[psi] if estimator == "m" else {"s": S_LOSS, "mm": MM_LOSS, "lts": LTS_LOSS}[estimator]
