"""`br.censored`, and how it is fitted."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from bigreg.design.rows import Rows
from bigreg.errors import DataError, ModelError, quoted, suggestion
from bigreg.models.common.likelihood import Maximiser, Separated
from bigreg.models.common.observations import Observations, observed, plan_for
from bigreg.models.common.result import LinearResult, WithRatios, WithRobustErrors, result_of
from bigreg.models.survival.censored_likelihood import CensoredLikelihood
from bigreg.models.survival.censored_state import CensoredState
from bigreg.models.survival.distributions import DISTRIBUTIONS
from bigreg.models.survival.runaway import terms_along
from bigreg.models.survival.syntax import CensoredParser, require_surv, requirements
from bigreg.numerics.arrays import Floats
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb
from bigreg.passes.reducers import Sum
from bigreg.passes.rows import RowReader

_ADVICE = "If the terms can fit every row exactly, the scale has no estimate. Try fewer terms."


class CensoredFit(LinearResult[CensoredState], WithRatios[CensoredState], WithRobustErrors[CensoredState]):
    """A regression of a censored response, from `br.censored`. It never changes.

    `augment` adds the median as `pred`, and `linear`.
    """


KINDS = {"censored": (CensoredState, CensoredFit)}


@verb(IterationOptions)
def censored(
    source: Any,
    formula: str | None = None,
    *,
    distribution: str = "weibull",
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> CensoredFit:
    """Fit a response that on some rows is known only to lie above, below or between values.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model. Its response is `Surv(time, event)`, `Surv(y, observed, type="left")`, or
            `Surv(low, high, type="interval2")`, where a missing end is open. It may hold `offset(...)`.
        distribution: "weibull", "exponential", "lognormal" or "loglogistic", which model log time; or
            "gaussian" (Tobit) or "logistic", which model the response itself.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `ratios`, `effects`, `robust_errors`, `plot`, `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.censored("data/trees.csv", "Surv(volume, volume < 50) ~ girth")
        >>> fit.ratios["ratio"].round(2).to_list()
        [1.21]
    """
    if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
        hint = suggestion(distribution, DISTRIBUTIONS)
        raise ModelError(f"there is no distribution {quoted(distribution)}. {hint}")
    require_confidence(confidence)
    formula, law = require_surv(formula, "br.censored"), DISTRIBUTIONS[distribution]
    plan = plan_for("br.censored", source, formula, options, CensoredParser)
    likelihood = CensoredLikelihood(plan.design, law)
    tally = Sum(partial(_tally, plan.reader, likelihood))
    with observed(plan, options, *requirements(plan.reader, law.log_time), tally) as data:
        fields = _fitted(data, likelihood, data.shared[-1])
    model = CensoredState(formula=formula, confidence=confidence, distribution=distribution, **fields)
    return result_of(CensoredFit, model)


def _tally(reader: RowReader, likelihood: CensoredLikelihood, rows: Rows) -> Floats:
    # A row that is about to be refused must not warn first.
    with np.errstate(all="ignore"):
        return likelihood.tally(reader.complete(rows))


def _fitted(data: Observations, likelihood: CensoredLikelihood, tally: Floats) -> dict[str, Any]:
    solution, name = data.solution, quoted(data.plan.design.responses[0].name)
    (*kinds, exact, log_times), size = tally.tolist(), solution.rank
    if not size:
        raise ModelError("the model has no coefficient. Give it an intercept or a term.")
    if sum(kinds) in (kinds[0], kinds[2]):
        raise DataError(f"{name} is censored on the same side on every fitted row, so it has no estimate.")
    likelihood, start = _standardised(data, likelihood)
    near, widest = Maximiser(data, likelihood).on_sample(start), math.log(1e12 * likelihood.unit)
    if likelihood.distribution.has_scale:
        shrunk = math.exp(near[-1])
        likelihood = replace(likelihood, unit=likelihood.unit * shrunk)
        start, near = (np.append(at[:-1] / shrunk, at[-1] - near[-1]) for at in (start, near))
    try:
        found = Maximiser(data, likelihood).maximum(start, data.newton(advice=_ADVICE), near)
    except Separated as separated:
        raise ModelError(
            f"{terms_along(separated.direction, solution)} can tell how every row of {name} is censored, "
            "so no estimate is finite. Leave out a term that gives the answer away."
        ) from None
    units = np.append(np.full(size, likelihood.unit), np.ones(len(start) - size))
    theta = found.theta * units
    theta[0] += likelihood.centre
    theta[size:] += math.log(likelihood.unit)
    narrowest = np.log(1e-12 * np.abs(theta[:size] * _spreads(data)).sum() + 1e-300)
    # A scale that shrinks to nothing has no information left, and the last step may throw it anywhere.
    if len(theta) > size and not narrowest <= theta[-1] <= widest:
        raise ModelError(f"the terms fit {name} exactly, so its scale has no estimate.")
    return {
        "solution": solution,
        "theta": theta,
        "root": found.root * units[:, None],
        "unbounded": found.unbounded,
        "runaway": found.runaway,
        "log_likelihood": float(found.sums["value"]) - exact * math.log(likelihood.unit) - log_times,
        "kinds": tuple(kinds),
        "iterations": found.iterations,
        "passes": data.passes,
    }


def _spreads(data: Observations) -> Floats:
    return data.solution.norms / math.sqrt(data.solution.problem.stats.weight)


def _standardised(data: Observations, likelihood: CensoredLikelihood) -> tuple[CensoredLikelihood, Floats]:
    """The likelihood in the units of the sample's response, and a start at which it is finite."""
    solution, has_scale = data.solution, likelihood.distribution.has_scale
    y = likelihood.modelled(data.sample.product(data.plan.design.responses[0].key), data.sample)
    centre = float(y.mean()) if solution.intercept else 0.0
    unit = max(math.sqrt(np.mean((y - centre) ** 2)), float(np.abs(y - centre).max()) / 5) if has_scale else 1
    if solution.intercept and not has_scale:
        centre = float(y.max() + np.log(np.mean(np.exp(y - y.max()))))
    return replace(likelihood, centre=centre, unit=unit or 1.0), np.zeros(solution.rank + has_scale)
