"""A fitted Cox model, and its figures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bigreg.errors import listed
from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, LikelihoodStats, criteria, likelihood_figures
from bigreg.models.survival.cox_variables import CoxPredictor, CoxScores
from bigreg.models.survival.later_passes import passes_over
from bigreg.models.survival.partial_likelihood import Hazards
from bigreg.models.survival.risk_sets import Risks, Ties
from bigreg.models.survival.timeline import Timeline
from bigreg.numerics.arrays import Floats, table
from bigreg.report.document import Field, Section, Table, count, number
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.robust import Corrections

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class CoxStats(LikelihoodStats):
    """The figures of `br.cox`. The likelihood is the partial one, and `sbc` counts the `events` as its n."""

    events: float


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxState(Fitted):
    """`theta` starts with a constant, which is no estimate: it gives the baseline's row a risk of 1."""

    verb = "cox"
    ties: str
    timeline: Timeline
    hazards: Hazards
    log_likelihood: float
    idle: tuple[int, ...] = ()
    """The elements of `theta` that are held at 0, as no risk set tells their columns from earlier ones."""

    runaway: Floats | None = None
    """The direction in which separated rows were taken to their limits."""

    @property
    def title(self) -> str:
        return f"Cox regression of {self.response}"

    @cached_property
    def risks(self) -> Risks:
        return Risks(self.solution.coding, Ties(self.timeline, self.ties == "efron"), self.theta)

    @cached_property
    def predictor(self) -> Predictor:
        return CoxPredictor(self)

    def scored_by(self, predictor: Predictor) -> Self:
        """A copy that has further variables."""
        model = replace(self)
        vars(model)["predictor"] = predictor
        return model

    def for_scores(self, rescan: Rescan[Any]) -> Rescan[Any]:
        rescan.require_all_fitted("robust_errors")
        return Rescan(self.scored_by(CoxScores(self, passes_over(rescan))), rescan.origin, rescan.own, False)

    @property
    def corrections(self) -> Corrections:
        return Corrections(z=True, small_sample_clusters=False)

    @property
    def df_model(self) -> float:
        return len(self._estimated)

    @property
    def df_residual(self) -> float:
        return self.cases - self.df_model

    @property
    def stats(self) -> CoxStats:
        events = float(self.timeline.cases.sum())
        return CoxStats(**self.counts, **criteria(self.log_likelihood, self.df_model, events), events=events)

    @property
    def figures(self) -> list[Figures]:
        strata = None if self.timeline.strata is None else len(self.timeline.strata)
        own: Figures = [("Events", self.stats.events, count), ("Strata", strata, count)]
        return [[*super().figures[0], *own, ("Ties", self.ties.title(), str)], likelihood_figures(self.stats)]

    @property
    def tables(self) -> list[Section | None]:
        figures = self.estimates.figures(self.confidence)
        with np.errstate(over="ignore"):
            ratios = {name: np.exp(figures[name]) for name in ("estimate", "conf_low", "conf_high")}
        level = f"{100 * self.confidence:g}%"
        fields = {
            name: Field(heading, number)
            for name, heading in zip(ratios, ("Ratio", f"{level} low", f"{level} high"), strict=True)
        }
        frame = table({"term": self.estimates.names}, **ratios)
        return [Table.of("Hazard ratios", frame, {"term": Field("Term"), **fields})] if frame.height else []

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        one, kept = self.solution.estimates, self._estimated
        assert one.scales is not None
        return Estimates(
            one.names[1:],
            theta[kept],
            root[kept],
            np.inf,
            missing=sorted(place - 1 for place in (*one.missing, *(one.slots[j] for j in self.idle))),
            scales=one.scales[kept],
            unbounded=None if unbounded is None else unbounded[kept],
        )

    def lifted(self, rows: Floats) -> Floats:
        return rows[:, self._estimated]

    def ratio_rows(self) -> list[bool]:
        """Every coefficient is the logarithm of a hazard ratio."""
        return [True] * len(self.estimates.names)

    @property
    def warnings(self) -> list[str]:
        return [*super().warnings, *self._idle_warnings()]

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.survival.cox_presentation import CoxPresentation

        return CoxPresentation

    @property
    def _estimated(self) -> list[int]:
        return [j for j in range(1, len(self.theta)) if j not in self.idle]

    def _idle_warnings(self) -> Iterator[str]:
        if self.idle:
            yield (
                f"There is no estimate of {listed(self.solution.names[j] for j in self.idle)}: among the "
                "rows at risk at each event, it is constant or a combination of earlier terms."
            )
