"""`br.gam` and its result."""

from __future__ import annotations

from typing import Any, Unpack

import polars as pl

from bigreg.errors import ModelError
from bigreg.formula.design import Level
from bigreg.models.additive.fitting import GamFitter
from bigreg.models.additive.state import GamState
from bigreg.models.additive.terms import SmoothParser, penalised_solution
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRatios, WithRobustErrors, result_of
from bigreg.models.glm.request import GlmRequest
from bigreg.models.least_squares.problem import Problem
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb


class GamFit(LinearResult[GamState], WithRatios[GamState], WithRobustErrors[GamState]):
    """An additive model, from `br.gam`. It never changes. Its variables are those of `br.glm`.

    `coefficients` also has a row for each B-spline, which printing leaves out. `effects` tests the ordinary
    terms, and `smooths` the curves.
    """

    @property
    def smooths(self) -> pl.DataFrame:
        """Each curve's effective df, and Wood's test that it is flat: `term, edf, statistic, p_value`."""
        return self._model.smooths


KINDS = {"additive": (GamState, GamFit)}


@verb(IterationOptions)
def gam(
    source: Any,
    formula: str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    event: Level | None = None,
    power: float | None = None,
    dispersion: str | None = None,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> GamFit:
    """Fit smooth curves beside ordinary terms, and let the data say how much each bends.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "spend ~ s(age) + plan". `s(x, k=20)` is a curve of k B-splines, and
            `s(x, by=g)` has one for each level of g.
        family: As for `br.glm`, but not "multinomial" or "ordinal".
        link: How the mean depends on the terms, if not by the family's usual link.
        event: Which of a binomial response's two values is modelled. By default it is 1, or the second level.
        power: For "tweedie": the variance grows as the mean to this power.
        dispersion: "pearson" estimates it for a binomial or Poisson response.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `smooths`, `effects`, `robust_errors`, `margins`, `plot`, `report` and
        `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.gam("data/trees.csv", "volume ~ s(girth) + s(height)")
        >>> fit.smooths["edf"].round(1).to_list()
        [3.2, 1.0]
    """
    request = GlmRequest.of(family, link, event, power, dispersion, firth=False)
    if family in ("multinomial", "ordinal"):
        raise ModelError(f"br.gam has no {family} family. Use br.glm with splines, as in ns(x, 4).")
    require_confidence(confidence)
    plan = plan_for("br.gam", source, formula, options, type("Parser", (SmoothParser, request.parser), {}))
    if not plan.design.intercept:
        raise ModelError("each smooth sums to 0, so br.gam needs its intercept.")
    with observed(plan, options, *request.requirements(plan)) as data:
        solution = penalised_solution(Problem.of(data.moments, plan.design), plan.design.terms)
        shown = formula or plan.design.formula()
        model = GamFitter(data, request).fit(solution, formula=shown, confidence=confidence)
    return result_of(GamFit, model)
