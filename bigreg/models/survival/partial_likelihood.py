"""Cox's partial likelihood and its derivatives, in two passes.

The first sums the risk sets, which give the baseline hazard. In the second, a row's risk times its cumulative
hazard is its expected events W. The information is XᵀWX, less a term for each slot.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.survival.efron import efron_sums
from bigreg.models.survival.risk_sets import HIGHEST, Risks, Ties, risk_sets
from bigreg.models.survival.tallies import Both, Reduce, accumulate
from bigreg.models.survival.timeline import Places
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.reducers import Named, Reducer, Sum

MOST_SLOPES = 2_000_000

_CLOSE = 1e-3
"""An information with this relative error still steers Newton's steps well."""


class Hazards(NamedTuple):
    """The baseline. Each array ends in a 0, for the position −1."""

    cumulative: Floats
    """At each slot, within its stratum."""

    relief: Floats
    """For each tied slot, how much less one of its events bears."""

    def borne(self, places: Places, ties: Indices) -> Floats:
        """The hazard over each row's time at risk. `ties` is from `Ties.of`."""
        return np.maximum(places.within(self.cumulative) - self.relief[ties], 0)


class Derivatives(NamedTuple):
    """The log partial likelihood, which is NaN if the risks are too far apart to be summed."""

    value: float
    hazards: Hazards
    gradients: Floats
    informations: Floats
    """The plain ones, and then those in which each slot counts by each of the `factors`."""

    error: float = 0.0
    """The relative error of the hazards by which the informations were summed."""

    slopes: Hazards | None = None
    """The derivatives of the hazards by the coefficients, in the basis, if there are few enough slots."""


def derivatives(
    risks: Risks, reduce: Reduce, factors: Sequence[Floats] = (), forecast: Hazards | None = None
) -> Derivatives:
    """The likelihood at these coefficients. `factors` have a value for each slot, of at least 0.

    Without factors, a `forecast` of the hazards lets the two passes be one, if it proves to be close.
    """
    timeline, size, every = risks.timeline, risks.coding.size, [None, *factors]
    shapes = len(timeline) + 1, len(risks.ties.slots) + 1
    hazards = [Hazards(*map(np.zeros, shapes)) for _ in every]
    slopes = Hazards(*(np.zeros((n, size)) for n in shapes)) if shapes[0] * size < MOST_SLOPES else None
    value, gradients, informations = 0.0, np.zeros((len(every), size)), np.zeros((len(every), size, size))
    early: list[Named] = []

    def shared(reducer: Reducer[DesignBlock, Any]) -> Any:
        if forecast is None or early:
            return reduce(reducer)
        state, sums = reduce(Both(reducer, Sum(partial(_sums, risks, [forecast], every))))
        early.append(sums)
        return state

    with np.errstate(all="ignore"):
        for sets in risk_sets(risks, shared):
            value -= float(sets.events @ np.log(sets.risk) + sets.events[sets.tied] @ sets.logs)
            expected = sets.expected
            if slopes:
                slopes.cumulative[sets.span], slopes.relief[sets.tie_span] = (-own for own in sets.moments)
            for j, (factor, own) in enumerate(zip(every, hazards, strict=True)):
                scale = np.ones(len(expected)) if factor is None else factor[sets.span]
                own.cumulative[sets.span] = sets.hazard * scale
                own.relief[sets.tie_span] = sets.relief * scale[sets.tied]
                weight = sets.events * scale
                gradients[j] -= weight @ expected
                informations[j] -= (expected.T * weight) @ expected
                informations[j] -= (
                    sets.gap.T * (weight[sets.tied] * (sets.g_squared - sets.g**2))
                ) @ sets.gap
        if not np.isfinite(value):
            return Derivatives(np.nan, hazards[0], gradients, informations)
        for own in filter(None, [*hazards, slopes]):
            accumulate(own.cumulative, timeline.bounds)
        error = _error(forecast, hazards[0], risks.ties) if forecast else np.inf
        if error < _CLOSE:
            sums = early[0]
        else:
            sums, error = reduce(Sum(partial(_sums, risks, hazards, every))), 0.0
        value = float(value + sums["value"]) if sums["highest"] < 2 else np.nan
        return Derivatives(
            value, hazards[0], gradients + sums["observed"], informations + sums["products"], error, slopes
        )


def _error(forecast: Hazards, hazards: Hazards, ties: Ties) -> float:
    gaps = [np.abs(a - b)[:-1] for a, b in zip(forecast, hazards, strict=True)]
    gaps[0][ties.slots] += gaps[1]
    return float((gaps[0] / hazards.cumulative[:-1]).max())


def saturated(ties: Ties) -> float:
    """The log-likelihood if each slot's events had all its risk."""
    events, cases = ties.timeline.events, ties.timeline.cases[ties.slots]
    return -float(events @ np.log(events) + events[ties.slots] @ efron_sums(cases, np.ones(len(cases)))[0])


def _sums(risks: Risks, hazards: list[Hazards], factors: list[Floats | None], block: DesignBlock) -> Named:
    block, places, eta, risk = risks.of(block)
    weight, ties = block.rows.weight, risks.ties.of(places)
    events: Any = places.event * (1.0 if weight is None else weight)
    observed = [block.sums(events if factor is None else events * factor[places.last]) for factor in factors]
    products = [block.cross_products(np.sqrt(risk * own.borne(places, ties))) for own in hazards]
    highest = np.count_nonzero((eta > HIGHEST - 40) & (places.last >= 0))
    return Named(
        value=events @ eta, observed=np.array(observed), products=np.array(products), highest=highest
    )
