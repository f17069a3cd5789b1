"""Cox's partial likelihood and its derivatives, in two passes.

The first sums the risk sets, which give the baseline hazard. In the second, a row's risk times its cumulative
hazard is its expected events W. The information is XᵀWX, less a term for each slot.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.survival.efron import efron_sums
from bigreg.models.survival.risk_sets import HIGHEST, Risks, Ties, risk_sets
from bigreg.models.survival.tallies import Reduce, accumulate
from bigreg.models.survival.timeline import Places
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.reducers import Named, Sum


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


def derivatives(risks: Risks, reduce: Reduce, factors: Sequence[Floats] = ()) -> Derivatives:
    """The likelihood at these coefficients. `factors` have a value for each slot, of at least 0."""
    timeline, size, every = risks.timeline, risks.coding.size, [None, *factors]
    hazards = [Hazards(np.zeros(len(timeline) + 1), np.zeros(len(risks.ties.slots) + 1)) for _ in every]
    value, means = 0.0, np.zeros((len(every), size, size))
    with np.errstate(all="ignore"):
        for sets in risk_sets(risks, reduce):
            value -= float(sets.events @ np.log(sets.risk) + sets.events[sets.tied] @ sets.logs)
            expected = sets.expected
            for factor, own, products in zip(every, hazards, means, strict=True):
                scale = np.ones(len(expected)) if factor is None else factor[sets.span]
                own.cumulative[sets.span] = sets.hazard * scale
                own.relief[sets.tie_span] = sets.relief * scale[sets.tied]
                weight = sets.events * scale
                products += (expected.T * weight) @ expected
                products += (sets.gap.T * (weight[sets.tied] * (sets.g_squared - sets.g**2))) @ sets.gap
        if not np.isfinite(value):
            return Derivatives(np.nan, hazards[0], means[:, 0], means)
        for own in hazards:
            accumulate(own.cumulative, timeline.bounds)
        sums = reduce(Sum(partial(_sums, risks, hazards, every)))
        value = value + sums["value"] if sums["highest"] < 2 else np.nan
        return Derivatives(float(value), hazards[0], sums["gradients"], sums["products"] - means)


def saturated(ties: Ties) -> float:
    """The log-likelihood if each slot's events had all its risk."""
    events, cases = ties.timeline.events, ties.timeline.cases[ties.slots]
    return -float(events @ np.log(events) + events[ties.slots] @ efron_sums(cases, np.ones(len(cases)))[0])


def _sums(risks: Risks, hazards: list[Hazards], factors: list[Floats | None], block: DesignBlock) -> Named:
    block, places, eta, risk = risks.of(block)
    weight, ties = block.rows.weight, risks.ties.of(places)
    events = places.event * (1.0 if weight is None else weight)
    gradients, products = [], []
    for own, factor in zip(hazards, factors, strict=True):
        expected = risk * own.borne(places, ties)
        gradients.append(block.sums((events if factor is None else events * factor[places.last]) - expected))
        products.append(block.cross_products(np.sqrt(expected)))
    highest = np.count_nonzero((eta > HIGHEST - 40) & (places.last >= 0))
    return Named(
        value=events @ eta, gradients=np.array(gradients), products=np.array(products), highest=highest
    )
