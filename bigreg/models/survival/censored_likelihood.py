"""The likelihood of a response that is known exactly, or only to lie above, below or between values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.formula.design import Design
from bigreg.models.common.likelihood import Likelihood
from bigreg.models.survival.distributions import Distribution, Error, ExtremeValue
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named

BELOW, EXACT, ABOVE, BETWEEN = -1, 0, 1, 2
"""Where a row's true value lies, against its response."""


class Terms(NamedTuple):
    """Each row's log-likelihood in z, and its derivatives by a shift of z and by a stretch of z."""

    value: Floats
    shift: Floats
    stretch: Floats
    shift_shift: Floats
    shift_stretch: Floats
    stretch_stretch: Floats


@dataclass(frozen=True)
class CensoredLikelihood(Likelihood):
    """The parameters are the coefficients and then any log scale, for (y − `centre`)/`unit`.

    In those units the scale is near 1, which the search for separation relies on.
    """

    design: Design
    distribution: Distribution
    centre: float = 0.0
    unit: float = 1.0
    separates = True

    def kinds(self, rows: Rows) -> Floats:
        """How each row is censored."""
        roles = self.design.roles
        if "event" in roles:
            censored = 1 - rows.product(roles["event"].key)
            return -censored if self.design.settings["censoring"] == "left" else censored
        wide = rows.product(roles["upper"].key) > rows.product(self.design.responses[0].key)
        return np.where(wide, BETWEEN, rows.product(roles["side"].key))

    def modelled(self, values: Floats, rows: Rows) -> Floats:
        """Values of the response as the terms are to explain them: on the model's scale, less the offset."""
        values, offset = (
            np.log(values) if self.distribution.log_time else values,
            self.design.roles.get("offset"),
        )
        return values - rows.product(offset.key) if offset else values

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        terms, exact, log_scale = self._terms(parameters, block)
        weight, inverse = block.rows.weight, np.exp(-log_scale)

        def weighted(values: Any) -> Any:
            return values if weight is None else values * weight

        events = weighted(exact).sum()
        value = weighted(terms.value).sum() - events * log_scale
        slope, mixed = -inverse * block.sums(weighted(np.array([terms.shift, terms.shift_stretch]))).T
        # The likelihood is concave in the coefficients, so a curvature of the other sign is rounding.
        products = block.cross_products(np.sqrt(weighted(np.maximum(-terms.shift_shift, 0)))) * inverse**2
        if not self.distribution.has_scale:
            return Named(value=value, gradient=slope, information=products)
        return Named(
            value=value,
            gradient=np.append(slope, -weighted(terms.stretch).sum() - events),
            information=np.block(
                [[products, mixed[:, None]], [mixed, -weighted(terms.stretch_stretch).sum()]]
            ),
        )

    def tally(self, rows: Rows) -> Floats:
        """The cases of each kind from `BELOW` up, and then the exact rows' weight and sum of log times."""
        kinds = self.kinds(rows)
        cases = np.bincount((kinds - BELOW).astype(np.intp).clip(0, 3), rows.case_weight, 4)
        exact = (kinds == EXACT) * (1.0 if rows.weight is None else rows.weight)
        y = rows.product(self.design.responses[0].key)
        return np.append(cases, [exact.sum(), exact @ np.log(y) if self.distribution.log_time else 0])

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        moves, kinds = block.times(self._coefficients(direction)), self.kinds(block.rows)
        return np.where(np.abs(kinds) == 1, kinds * moves, -np.abs(moves))[None]

    def scores(self, parameters: Floats, block: DesignBlock) -> Floats:
        """The gradient for one case of each row, with a row for each parameter."""
        terms, exact, log_scale = self._terms(parameters, block)
        x = block.times(np.eye(len(self._coefficients(parameters)))) if block.packing else block.dense
        slopes = x * (terms.shift * -math.exp(-log_scale))
        return np.vstack([slopes, -terms.stretch - exact]) if self.distribution.has_scale else slopes

    def _coefficients(self, parameters: Floats) -> Floats:
        return parameters[:-1] if self.distribution.has_scale else parameters

    def _terms(self, parameters: Floats, block: DesignBlock) -> tuple[Terms, Floats, float]:
        rows, error, kinds = block.rows, self.distribution.error, self.kinds(block.rows)
        log_scale = parameters[-1] if self.distribution.has_scale else 0.0
        eta, inverse = block.times(self._coefficients(parameters)), np.exp(-log_scale)

        def standard(values: Floats) -> Floats:
            return ((self.modelled(values, rows) - self.centre) / self.unit - eta) * inverse

        z, exact = standard(block.y), (kinds == EXACT).astype(np.float64)
        if isinstance(error, ExtremeValue) and self.design.settings["censoring"] == "right":
            hazard = np.exp(z)
            return _at_one_end(z, exact * z - hazard, exact - hazard, -hazard), exact, log_scale
        own = np.zeros((3, rows.size))
        for kind, function in ((EXACT, error.density), (ABOVE, error.above), (BELOW, error.below)):
            if len(chosen := np.flatnonzero(kinds == kind)):
                value, slope, *bend = function(z[chosen])
                own[0, chosen], own[1, chosen] = value, slope
                own[2, chosen] = bend[0] if bend else slope * (error.density(z[chosen])[1] - slope)
        terms = _at_one_end(z, *own)
        if len(chosen := np.flatnonzero(kinds == BETWEEN)):
            high = standard(rows.product(self.design.roles["upper"].key))[chosen]
            for target, values in zip(terms, _between(error, z[chosen], high), strict=True):
                target[chosen] = values
        return terms, exact, log_scale


def _at_one_end(z: Floats, value: Floats, slope: Floats, bend: Floats) -> Terms:
    mixed = bend * z + slope
    return Terms(value, slope, slope * z, bend, mixed, mixed * z)


def _between(error: Error, low: Floats, high: Floats) -> Terms:
    # The difference is taken in the nearer tail, where it keeps its digits.
    outer = np.where(low > 0, error.above(low)[0], error.below(high)[0])
    inner = np.where(low > 0, error.above(high)[0], error.below(low)[0])
    value = outer + np.log(-np.expm1(inner - outer))
    ends = np.array([low, high])
    log_density, slope, _ = error.density(ends)
    share = np.exp(log_density - value) * [[-1], [1]]
    mixed = share * (slope * ends + 1)
    shift, stretch = share.sum(axis=0), (share * ends).sum(axis=0)
    return Terms(
        value,
        shift,
        stretch,
        (share * slope).sum(axis=0) - shift * shift,
        mixed.sum(axis=0) - shift * stretch,
        (mixed * ends).sum(axis=0) - stretch * stretch,
    )
