"""What a pass sums for a model of one linear predictor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock, QuadraticForm
from bigreg.formula.design import Design
from bigreg.models.common.likelihood import Likelihood, Maximiser
from bigreg.models.glm.families import Family, NegativeBinomial, Terms
from bigreg.models.glm.links import Link
from bigreg.numerics.arrays import Floats
from bigreg.numerics.newton import inverse_root
from bigreg.passes.reducers import Named

_MOST_EXACT = 15


class Outcome(NamedTuple):
    """Where the rows hold the response and the offset."""

    offset: str | None
    trials: str | None
    """The keys of those roles."""

    event_is_first: bool = False
    """Whether the event is the first of a categorical's two levels."""

    @classmethod
    def in_design(cls, design: Design, event_is_first: bool = False) -> Outcome:
        """By the roles that the parser gave."""
        offset, trials = (design.roles.get(role) for role in ("offset", "trials"))
        return cls(offset.key if offset else None, trials.key if trials else None, event_is_first)

    def of(self, block: DesignBlock) -> tuple[Floats, Any]:
        """The response, as a share if there are trials, and its weight in the likelihood, or None for 1."""
        y, weight = 1 - block.y if self.event_is_first else block.y, block.rows.weight
        if self.trials is None:
            return y, weight
        trials = block.rows.product(self.trials)
        return y / trials, trials if weight is None else trials * weight

    def linear(self, block: DesignBlock, coefficients: Floats) -> Floats:
        """The linear predictor, with the offset."""
        eta = block.times(coefficients)
        return eta if self.offset is None else eta + block.rows.product(self.offset)


def weighted(values: Any, weight: Floats | None) -> Any:
    """The values times the weights, if there are any."""
    return values if weight is None else values * weight


def newton_sums(terms: Terms, weight: Floats | None, block: DesignBlock) -> Named:
    """What a block's rows add to minus half the deviance, and to its gradient and observed information."""
    return Named(
        value=-weighted(terms.deviance, weight).sum() / 2,
        gradient=block.sums(weighted(terms.score, weight)),
        information=block.weighted_products(weighted(terms.observed, weight)),
        cases=block.rows.cases,
    )


@dataclass(frozen=True)
class GlmLikelihood(Likelihood):
    """Minus half the deviance, which is the log-likelihood but for the dispersion and a constant."""

    family: Family
    link: Link
    outcome: Outcome
    prior: float = 1.0
    least_dispersion: float = 0.0
    """What rounding leaves in an exact fit, if the family has a dispersion."""

    @property
    def separates(self) -> bool:  # type: ignore[override]
        return bool(self.family.sides(self.link, np.zeros(1))[0] and not self.family.outside(np.zeros(1))[0])

    def terms(self, parameters: Floats, block: DesignBlock) -> tuple[Terms, Floats | None]:
        """Each row's deviance and derivatives, and its weight."""
        y, weight = self.outcome.of(block)
        return self.family.terms(self.link, y, self.outcome.linear(block, parameters)), weight

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        return newton_sums(*self.terms(parameters, block), block)

    def expected_sums(self, parameters: Floats, block: DesignBlock) -> Named:
        """The gradient and the expected information, which make a score test."""
        terms, weight = self.terms(parameters, block)
        return Named(
            gradient=block.sums(weighted(terms.score, weight)),
            information=block.weighted_products(weighted(terms.expected, weight)),
        )

    def dispersion(self, sums: Named) -> float:
        return (
            max(-2 * sums["value"] / sums["cases"], self.least_dispersion) if self.least_dispersion else 1.0
        )

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        moves, sides = block.times(direction), self.family.sides(self.link, self.outcome.of(block)[0])
        return np.where(sides, sides * moves, -np.abs(moves))[None]

    def closing(self, null: float, dispersion: float, parameters: Floats, block: DesignBlock) -> Named:
        """The sums for the tables. `null` is the null model's intercept, and `dispersion` is deviance/n."""
        (terms, weight), (y, _), rows = self.terms(parameters, block), self.outcome.of(block), block.rows
        roles = self.outcome.trials, self.outcome.offset
        trials, offset = (rows.product(key) if key else None for key in roles)
        level = np.full(rows.size, null) if offset is None else null + offset
        prior = 1.0 if rows.reg_weight is None else rows.reg_weight
        saturated = np.broadcast_to(self.family.saturated(y, trials, prior, dispersion), rows.size)
        return Named(
            deviance=weighted(terms.deviance, weight).sum(),
            null_deviance=weighted(self.family.terms(self.link, y, level).deviance, weight).sum(),
            pearson=weighted(terms.pearson, weight).sum(),
            saturated=weighted(saturated, rows.case_weight).sum(),
            information=block.weighted_products(weighted(terms.expected, weight)),
        )

    def excess(self, parameters: Floats, block: DesignBlock) -> Floats:
        """Under a Poisson fit: Σw((y − μ)² − y), which is twice the score for 1/θ, and Σwμ²."""
        (y, weight), mu = self.outcome.of(block), np.exp(self.outcome.linear(block, parameters))
        return np.array([weighted((y - mu) ** 2 - y, weight).sum(), weighted(mu * mu, weight).sum()])


@dataclass(frozen=True)
class ThetaLikelihood(GlmLikelihood):
    """The negative binomial's log-likelihood, whose last parameter is log θ."""

    nuisances = 1

    def at(self, parameters: Floats) -> GlmLikelihood:
        """The likelihood with θ held where these parameters have it."""
        return GlmLikelihood(
            NegativeBinomial(float(np.exp(parameters[-1].clip(-50, 50)))), self.link, self.outcome
        )

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        (y, weight), eta = self.outcome.of(block), self.outcome.linear(block, parameters[:-1])
        family: Any = self.at(parameters).family
        theta, mu, (rising, first, second) = family.theta, np.exp(eta), family.rising(y)
        share, rest, growth = mu / (theta + mu), theta / (theta + mu), np.log1p(mu / theta)
        score, observed = (y - mu) * rest, (y + theta) * share * rest
        own = (
            rising + y * eta - (y + theta) * growth,
            first + (y + theta) * share - theta * growth,
            observed + theta * (growth - 2 * share) - second,
        )
        value, slope, curvature = (weighted(values, weight).sum() for values in own)
        gradient, mixed = block.sums(weighted(np.array([score, -score * share]), weight)).T
        products = block.weighted_products(weighted(observed, weight))
        information = np.block([[products, mixed[:, None]], [mixed, curvature]])
        return Named(value=value, gradient=np.append(gradient, slope), information=information)

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        return super().margins(direction[:-1], block)


@dataclass(frozen=True)
class FirthLikelihood(GlmLikelihood):
    """A likelihood to which `penalised` adds half the log determinant of the expected information."""

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        terms, weight = self.terms(parameters, block)
        expected = block.weighted_products(weighted(terms.expected, weight))
        return Named(newton_sums(terms, weight, block), expected=expected)

    def penalised(self, maximiser: Maximiser, parameters: Floats, sums: Named) -> Named:
        """The sums with the penalty, whose derivatives need each row's leverage, and so another pass."""
        scale = np.sqrt(sums["expected"].diagonal())
        sign, log_determinant = np.linalg.slogdet(scaled := sums["expected"] / np.outer(scale, scale))
        if not (sign > 0 and np.linalg.eigvalsh(scaled)[0] > 1e-13):
            return Named(sums, value=np.nan)
        penalty = maximiser.sum(partial(self._penalty, inverse_root(scaled) / scale[:, None]), parameters)
        own = Named(sums + penalty, value=sums["value"] + log_determinant / 2 + np.log(scale).sum())
        if "skews" in own:
            own["information"] = own["information"] + own["skews"] @ own["skews"].T / 2
        return own

    def _penalty(self, root: Floats, parameters: Floats, block: DesignBlock) -> Named:
        _, weight = self.outcome.of(block)
        eta = self.outcome.linear(block, parameters)
        information, slope = self._log_slope(eta)
        information = weighted(information, weight)
        leverage = information * QuadraticForm(root, block.packing).of(block)
        sums = Named(gradient=block.sums(leverage * slope) / 2)
        if block.packing or len(root) > _MOST_EXACT:
            # The exact curvature costs k³ for each row. This stand-in only makes the steps converge slower.
            return Named(sums, information=block.weighted_products(leverage * slope**2 / 2))
        turn = (self._log_slope(eta + 1e-5)[1] - self._log_slope(eta - 1e-5)[1]) / 2e-5
        whitened = replace(block, dense=block.times(root))
        skews = [whitened.weighted_products(information * slope * x).ravel() for x in block.dense]
        curvature = block.weighted_products(leverage * (slope**2 + turn))
        return Named(sums, information=-curvature / 2, skews=np.array(skews))

    def _log_slope(self, eta: Floats) -> tuple[Floats, Floats]:
        """The expected information of one trial, and the derivative of its logarithm."""
        assert self.link.tails
        *_, up, down, bend = self.link.tails(eta)
        return up * down, 2 * bend - up + down
