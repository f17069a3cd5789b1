"""`br.nonlinear` and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from bigreg.errors import FormulaError, ModelError, listed, quoted, suggestion
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import WithRobustErrors, result_of
from bigreg.models.nonlinear.curve import Curve, CurveParser
from bigreg.models.nonlinear.state import NonlinearState
from bigreg.numerics.arrays import Floats
from bigreg.options import require_confidence, require_number
from bigreg.passes.options import IterationOptions, verb


class NonlinearFit(WithRobustErrors[NonlinearState]):
    """A curve fitted by least squares, from `br.nonlinear`. It never changes.

    `augment` adds `pred, resid, hat, sresid, cook`, and `predict` adds `pred, sepred, lmcin, umcin, licin,
    uicin`.
    """


KINDS = {"curve": (NonlinearState, NonlinearFit)}


MAX_ITERATIONS = 2000
"""A start far from the answer can take hundreds of steps, which are made on the sample."""


@verb(IterationOptions, max_iterations=MAX_ITERATIONS)
def nonlinear(
    source: Any,
    formula: str | None = None,
    *,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> NonlinearFit:
    """Fit a curve that is not linear in its parameters, by least squares.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "rate ~ top * dose / (half + dose)". Its right side is arithmetic.
        start: Each parameter's name and first guess, as in {"top": 200, "half": 0.1}.
        bounds: The least and the greatest value of some parameters, as in {"half": (0, None)}.
        confidence: The level of every confidence and prediction limit.

    Returns:
        A `Result` that also has `stats`, `robust_errors`, `plot`, `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.nonlinear("data/trees.csv", "volume ~ a * girth^b", start={"a": 1, "b": 1})
        >>> fit.coefficients["estimate"].round(3).to_list()
        [0.087, 2.236]
    """
    require_confidence(confidence)
    first, limits = _checked(start, bounds)
    if formula is None or any(options.get(name) is not None for name in ("x", "y", "intercept", "levels")):
        raise FormulaError('br.nonlinear takes its whole model from a formula, as in "y ~ a * exp(b * x)".')
    names = list(start or ())
    options.setdefault("max_iterations", MAX_ITERATIONS)
    plan = plan_for(
        "br.nonlinear", source, formula, options, type("Parser", (CurveParser,), {"parameters": names})
    )
    from bigreg.models.nonlinear.fitting import CurveFitter

    with observed(plan, options) as data:
        least = CurveFitter(data, Curve(plan.design, len(names)), names, limits).fit(first)
    df, held = data.solution.problem.cases - least.free.sum(), np.array(names)[~least.free]
    fixed = f"The fit stopped at a bound of {listed(held)}. The errors and tests take that value as known."
    model = NonlinearState(
        solution=data.solution,
        formula=formula,
        names=tuple(names),
        theta=least.theta,
        root=least.root,
        sse=least.sse,
        scale=math.sqrt(least.sse / df) if df > 0 else math.nan,
        confidence=confidence,
        iterations=least.iterations,
        passes=data.passes,
        cautions=(fixed,) if len(held) else (),
    )
    return result_of(NonlinearFit, model)


def _checked(start: Any, bounds: Any) -> tuple[Floats, Floats]:
    """The starting values, and their lower and upper bounds."""
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise ModelError('start= must give each parameter a first guess, as in {"a": 1, "b": 0.1}.')
    if not isinstance(bounds, Mapping | None):
        raise ModelError('bounds= maps a parameter to its two limits, as in {"b": (0, None)}.')
    limits = dict.fromkeys(start, (-math.inf, math.inf))
    for name, ends in (bounds or {}).items():
        if name not in start:
            raise ModelError(
                f"bounds= names {quoted(name)}, which is no parameter. {suggestion(name, start)}"
            )
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ModelError(f"bounds= needs a pair for {quoted(name)}, as in (0, None).")
        low, high = (usual if end is None else end for end, usual in zip(ends, limits[name], strict=True))
        for end in (low, high):
            require_number("bounds", end, -math.inf, math.inf)
        if low >= high:
            raise ModelError(f"the lower bound of {quoted(name)} must be below its upper bound.")
        limits[name] = low, high
    for name, value in start.items():
        require_number("start", value, -1e300, 1e300)
        if not limits[name][0] <= value <= limits[name][1]:
            raise ModelError(f"the start of {quoted(name)} is outside its bounds.")
    return np.array(list(start.values()), np.float64), np.array(list(limits.values()), np.float64).T
