"""`br.cox` and its result."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
import polars as pl

from bigreg.errors import ModelError, listed, quoted
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRatios, WithRobustErrors, result_of, surveyed
from bigreg.models.survival.concordance import concordance_on
from bigreg.models.survival.cox_fitting import CoxFitter
from bigreg.models.survival.cox_state import CoxState
from bigreg.models.survival.cox_variables import CoxPredictor
from bigreg.models.survival.proportionality import proportionality
from bigreg.models.survival.syntax import CoxParser, require_surv, requirements
from bigreg.models.survival.timeline import event_riders, timeline_of
from bigreg.numerics.arrays import figure, table
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb
from bigreg.passes.survey import Survey, with_survey
from bigreg.scoring.augment import augmented
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.response import LinearModel
from bigreg.sources.storage import StorageOptions


class CoxFit(LinearResult[CoxState], WithRatios[CoxState], WithRobustErrors[CoxState]):
    """A proportional hazards model, from `br.cox`. It never changes.

    `augment` adds `pred`, the risk relative to a row at the predictors' means; its logarithm `linear`; and
    the residuals `martingale` and `deviance`.
    """

    @property
    def baseline(self) -> pl.DataFrame:
        """For a row at the predictors' means: `stratum, time, cumulative_hazard, survival` at each event."""
        timeline, hazard = self._model.timeline, self._model.hazards.cumulative[:-1]
        labels = timeline.strata.labels() if timeline.strata else pl.Series([None], dtype=pl.String)
        strata = labels.gather(np.repeat(np.arange(len(labels)), np.diff(timeline.bounds)))
        times = timeline.times[timeline.ranks]
        return table({"stratum": strata}, time=times, cumulative_hazard=hazard, survival=np.exp(-hazard))

    def predict(
        self,
        source: Any,
        *,
        times: Iterable[float] | float = (),
        storage_options: StorageOptions | None = None,
    ) -> pl.LazyFrame:
        """The rows of `source` plus the relative risk `pred`, with its standard error and limits.

        Args:
            source: The rows to score. For a Spark DataFrame, the result is one too.
            times: For each, `survival_TIME` is the chance of having no event up to and at that time.
            storage_options: The keys for an s3:// source.
        """
        given: list[Any] = list(times) if isinstance(times, Iterable) else [times]
        if not all(isinstance(t, Real) and not isinstance(t, bool) and math.isfinite(t) for t in given):
            raise ModelError(f"times= takes numbers, as in times=[12, 24], not {quoted(times)}.")
        predictor = CoxPredictor(self._model, {f"survival_{float(t):.15g}": float(t) for t in given})
        rescan = Rescan.for_prediction(self._model.scored_by(predictor), source, storage_options)
        return augmented(rescan, predictor.outputs(predictor.predictions)).frame()

    def concordance(
        self,
        source: Any = None,
        *,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> float | None:
        """Harrell's C, to 1e-4: how often the row with the earlier event has the higher risk.

        Pairs are within a stratum, and one with equal risks counts as half. It is None if there is no pair.

        Args:
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        return figure(concordance_on(Rescan.of(self._model, source, held_out, storage_options)))

    def proportionality(
        self,
        source: Any = None,
        *,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.DataFrame:
        """Whether each term's effect changes with time: `term, statistic, df, p_value`, and then all terms.

        The statistic is the score test's χ² for the term times the rank of time.

        Args:
            source: The fitted rows, if they are not where the fit read them.
            held_out: False, with `source`.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        return proportionality(Rescan.of(self._model, source, held_out, storage_options))

    @property
    def _linear(self) -> LinearModel:
        if idle := [self._model.solution.names[j] for j in self._model.idle]:
            raise ModelError(f"this needs an estimate of {listed(idle)}, and there is none. Fit without it.")
        return super()._linear


KINDS = {"cox": (CoxState, CoxFit)}


@verb(IterationOptions)
def cox(
    source: Any,
    formula: str | None = None,
    *,
    ties: str = "efron",
    survey: Survey | None = None,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> CoxFit:
    """Fit Cox's proportional hazards model of the time to an event. The rows may be in any order.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model. Its response is `Surv(time, event)` or `Surv(start, stop, event)`, and it may hold
            `strata(...)` and `offset(...)`.
        ties: "efron" or "breslow": the rule for events at the same time.
        survey: The design of a complex sample, as `br.Survey(...)`.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `ratios`, `baseline`, `concordance`, `proportionality`, `effects`,
        `robust_errors`, `plot`, `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.cox("data/customers.csv", "Surv(months, left) ~ discount + strata(plan)")
        >>> fit.ratios["ratio"].round(2).to_list()
        [0.64]
    """
    if ties not in ("efron", "breslow"):
        raise ModelError(f'ties= is "efron" or "breslow", not {quoted(ties)}.')
    require_confidence(confidence)
    formula, options = require_surv(formula, "br.cox"), with_survey(options, survey)
    # The baseline takes the place of an intercept, whether or not one is asked for.
    options.pop("intercept", None)
    plan = plan_for("br.cox", source, formula, options, CoxParser)
    riders = event_riders(plan.reader)
    with observed(plan, options, *riders, *requirements(plan.reader)) as data:
        fields = CoxFitter(data, timeline_of(plan.design, data.shared), ties == "efron").fit()
    model = surveyed(CoxState(formula=formula, confidence=confidence, ties=ties, **fields), survey)
    return result_of(CoxFit, replace(model, passes=model.passes + bool(survey)))
