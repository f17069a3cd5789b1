"""The findings and plots of a Cox model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from bigreg.formula.design import ColumnKey
from bigreg.models.common.presentation import Drawing, Plot, scatter
from bigreg.models.survival.concordance import concordance_on
from bigreg.models.survival.cox_state import CoxState
from bigreg.models.survival.presentation import COLOURS, Curve, SurvivalPresentation, ratio_with_limits
from bigreg.models.survival.proportionality import proportionality
from bigreg.report.document import count
from bigreg.report.phrases import Finding, named, p_is, series, share
from bigreg.report.plots.quantity import of_variable

MOST_STEPS = 2000


class CoxPresentation(SurvivalPresentation[CoxState]):
    """Speaks of hazards."""

    drawn_as = "steps-post"

    predicted = "relative risk"

    def plots(self) -> dict[str, Plot]:
        curves = "The share that is expected to have had no event yet, with other terms at their means."
        residuals = (
            "Martingale residuals are at most 1. Their trend should be level: a bend suggests a missing term."
        )
        axes = of_variable("Linear predictor", "linear"), of_variable("Martingale residual", "martingale")
        return {
            "survival": Plot("Survival curves", curves, self.curve_panels),
            "ratios": self.ratios_plot("Hazard", self.model.ratio_rows()),
            "residuals": Plot("Residuals", residuals, lambda: [scatter("Residuals by risk", *axes)]),
            **{
                kind: plot
                for kind, plot in super().plots().items()
                if kind != "effects" or not self.model.idle
            },
        }

    def curve(self, deviation: float, stratum: int = 0) -> Curve:
        model, timeline = self.model, self.model.timeline
        first, end = timeline.bounds[stratum : stratum + 2].tolist()
        slots = np.linspace(first, end - 1, min(end - first, MOST_STEPS)).round().astype(np.intp)
        times = timeline.times[
            slots if timeline.codes is None else timeline.codes[slots] % len(timeline.times)
        ]
        survival = np.exp(-model.hazards.cumulative[slots] * math.exp(min(deviation, 100)))
        design = model.moments.design
        earliest = model.moments.sums.select([ColumnKey(design.roles.get("start", design.responses[0]).key)])
        origin = float(earliest.stats.minimum[0])
        return np.append(origin if "start" in design.roles else min(origin, 0), times), np.append(1, survival)

    def curve_panels(self) -> list[Drawing]:
        timeline = self.model.timeline
        if timeline.strata is None:
            return super().curve_panels()
        sizes, labels = np.diff(timeline.bounds), timeline.strata.labels()
        largest = np.argsort(-sizes, kind="stable")[: len(COLOURS)]
        curves = {labels[j]: self.curve(0, j) for j in sorted(largest.tolist()) if sizes[j]}
        title = "By stratum" if len(curves) == len(sizes) else f"{len(curves)} of {len(sizes):,} strata"
        return [partial(self.draw_curves, title, curves)]

    def describe(self, estimate: float, low: float, high: float) -> str:
        ratio, limits = ratio_with_limits(estimate, low, high)
        return f"{ratio} times the hazard {limits}"

    def fit_findings(self) -> Iterator[Finding]:
        model = self.model
        yield Finding(
            f"The {count(model.cases)} fitted cases have {count(model.stats.events)} events.",
            "The hazard is the rate of events among those still at risk. "
            "The model takes it that, given the predictors, being censored says nothing more about a case.",
        )
        if model.df_model and math.isfinite(found := concordance_on(self.rescan)):
            yield Finding(
                f"In {share(found)} of pairs, the case with the earlier event has the higher risk.",
                "This is the concordance. Guessing gives 50%.",
            )

    def checks(self) -> Iterator[Finding]:
        model = self.model
        if model.stats.events < 10 * model.df_model:
            yield Finding(
                "There are fewer than 10 events for each coefficient.",
                "The estimates may be too large.",
                True,
            )
        if self.rescan.held_out or not model.df_model or model.is_survey:
            return
        *tests, (_, overall) = proportionality(self.rescan).select("term", "p_value").rows()
        limit = (1 - model.confidence) / len(tests)
        if changing := [named(term) for term, p in tests if p is not None and p < limit]:
            yield Finding(
                f"The hazard ratio changes with time for {series(changing)}.",
                "An estimate is then an average over time. With many events, even a slight change is "
                "detected. For a categorical, consider strata().",
                True,
            )
        elif overall is not None:
            yield Finding(
                "No one effect clearly changes with time.",
                f"For the test of proportional hazards on all terms together, {p_is(overall)}.",
                overall < 1 - model.confidence,
            )
