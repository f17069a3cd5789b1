"""`br.mixed` and its result."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import polars as pl

from bigreg.errors import FormulaError, ModelError, quoted
from bigreg.models.common.lookup import WithLevels
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, result_of
from bigreg.models.mixed.fitting import fit_mixed
from bigreg.models.mixed.parser import NO_RANDOM_TERM, MixedParser
from bigreg.models.mixed.state import MixedState
from bigreg.models.mixed.terms import factor_keys
from bigreg.options import require_confidence
from bigreg.passes.numbering import NumberLevels
from bigreg.passes.options import IterationOptions, verb


class MixedFit(LinearResult[MixedState], WithLevels[MixedState]):
    """A linear mixed model, from `br.mixed`. It never changes.

    Its tests have Satterthwaite's degrees of freedom. `augment` adds `pred` and `resid`, which include the
    random effects of each row's levels. Those of a level that was not fitted are 0.
    """

    @property
    def variances(self) -> pl.DataFrame:
        """The standard deviation of each random effect, and last of the residual: `group, term, std`."""
        return self._model.variances

    @property
    def correlations(self) -> pl.DataFrame:
        """The correlations between the random effects of a level: `group, term, other, r`."""
        return self._model.correlations

    @property
    def random_effects(self) -> pl.DataFrame:
        """How far each level departs from the coefficients: `group, level, term, estimate, std_error`.

        These are the mean and the standard deviation of the effect, given the data and the fitted parameters.
        """
        return self._model.random_effects


KINDS = {"linear": (MixedState, MixedFit)}


@verb(IterationOptions)
def mixed(
    source: Any,
    formula: str | None = None,
    *,
    reml: bool = True,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> MixedFit:
    """Fit a linear model with random intercepts and slopes, for rows that come in groups.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "score ~ hours + (1 | school)". `(x | g)` is a random intercept and slope,
            `(x || g)` the same without their correlation, and `(1 | a/b)` intercepts for b nested in a.
        reml: Whether to maximise the restricted likelihood. To compare fixed terms by likelihood, use False.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `variances`, `correlations`, `random_effects`, `effects`, `margins`, `plot`,
        `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.mixed("data/customers.csv", "log(spend) ~ log(income) + (1 | store)")
        >>> fit.variances["std"].round(2).to_list()
        [0.1, 0.57]
    """
    if not isinstance(reml, bool | np.bool_):
        raise ModelError(f"reml= is True or False, not {quoted(reml)}.")
    if formula is None:
        raise FormulaError(NO_RANDOM_TERM)
    require_confidence(confidence)
    plan = plan_for("br.mixed", source, formula, options, MixedParser)
    with observed(plan, options, NumberLevels(plan.reader, factor_keys(plan.design))) as data:
        model = fit_mixed(data, data.shared[0], bool(reml), formula=formula, confidence=confidence)
    return result_of(MixedFit, model)
