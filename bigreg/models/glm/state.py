"""A fitted generalised linear model, and its figures."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bigreg.design.columns import label_of
from bigreg.errors import ModelError
from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, LikelihoodStats, criteria, likelihood_figures
from bigreg.models.glm.families import Family, family_of
from bigreg.models.glm.likelihood import Outcome
from bigreg.models.glm.steps import GlmStep, steps_section
from bigreg.models.glm.variables import GlmPredictor, MultinomialPredictor, OrdinalPredictor
from bigreg.numerics.arrays import Floats, figure, table
from bigreg.report.document import Field, Section, Table, count, fraction, number
from bigreg.scoring.predictor import Predictor

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class GlmStats(LikelihoodStats):
    """The figures of `br.glm`. One that is undefined is None, as `theta` is but for a negative binomial."""

    deviance: float
    null_deviance: float | None
    dispersion: float | None
    pseudo_r_squared: float | None
    theta: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmState(Fitted):
    """A model of one linear predictor."""

    verb = "glm"
    family: str
    link: str
    parameter: float | None = None
    """Tweedie's power, or the negative binomial's θ."""

    event_is_first: bool = False
    firth: bool = False
    has_dispersion: bool = False
    """Whether it was estimated, so that the statistics are t."""

    deviance: float
    null_deviance: float
    log_likelihood: float
    pearson: float = math.nan
    runaway: Floats | None = None
    """The direction in which separated rows were taken to their limits."""

    pure_levels: tuple[str, ...] = ()
    """Sentences that name the levels which were separated."""

    steps: tuple[GlmStep, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether the dispersion was estimated, and is 0."""
        return self.scale == 0

    @property
    def pearson_ratio(self) -> float | None:
        """Pearson's χ² over its df, where a value above 1 shows more variance than the model allows."""
        is_count = self.family == "poisson" or self.outcome.trials is not None
        is_told = is_count and not self.has_dispersion and not self.is_survey and self.df_residual > 0
        return figure(self.pearson / self.df_residual) if is_told else None

    @property
    def ratio_name(self) -> str | None:
        """What exp(estimate) is, if it is anything."""
        of_means = {"binomial": "Risk", "poisson": "Rate", "negative_binomial": "Rate"}.get(
            self.family, "Mean"
        )
        return {"logit": "Odds ratio", "log": f"{of_means} ratio"}.get(self.link)

    @property
    def distribution(self) -> Family:
        return family_of(self.family, self.parameter, "trials" in self.moments.design.roles)

    @property
    def outcome(self) -> Outcome:
        return Outcome.in_design(self.moments.design, self.event_is_first)

    @property
    def labels(self) -> list[str]:
        """The levels of a categorical response, as they are shown."""
        design = self.moments.design
        return [
            label_of(level, design.levels[design.responses[0].key]) for level in self.solution.coding.outcomes
        ]

    @property
    def title(self) -> str:
        kinds = {("binomial", "logit"): "Logistic", ("binomial", "probit"): "Probit"}
        kind = kinds.get((self.family, self.link)) or self.family.replace("_", " ").capitalize()
        event = (
            f" = {self.labels[not self.event_is_first]}" if self.family == "binomial" and self.labels else ""
        )
        return f"{kind} regression of {self.response}{event}"

    @cached_property
    def predictor(self) -> Predictor:
        return GlmPredictor(self)

    @property
    def df(self) -> float:
        return self.df_residual if self.has_dispersion else math.inf

    @property
    def stats(self) -> GlmStats:
        has_theta = self.family == "negative_binomial"
        parameters = self.parameters + (self.has_dispersion or (has_theta and self.parameter is not None))
        return GlmStats(
            **self.counts,
            **criteria(self.log_likelihood, parameters, self.cases),
            deviance=self.deviance,
            null_deviance=figure(self.null_deviance),
            dispersion=figure(self.scale**2),
            pseudo_r_squared=figure(1 - self.deviance / self.null_deviance) if self.null_deviance else None,
            theta=self.parameter if has_theta else None,
        )

    @property
    def figures(self) -> list[Figures]:
        stats = self.stats
        return [
            [("Family", self.family, str), ("Link", self.link, str), *super().figures[0]],
            [
                ("Deviance", stats.deviance, lambda value: number(value, 7)),
                ("Residual df", stats.df_residual, count),
                ("Pseudo-R²", stats.pseudo_r_squared, fraction),
                ("Dispersion", stats.dispersion if self.has_dispersion else None, number),
                ("Pearson χ²/df", self.pearson_ratio, number),
                ("θ", stats.theta, number),
            ],
            likelihood_figures(stats),
        ]

    @property
    def tables(self) -> list[Section | None]:
        return [self._ratios_section(), steps_section(self.steps)]

    def _ratios_section(self) -> Section | None:
        if not self.ratio_name or not any(rows := self.ratio_rows()):
            return None
        figures, level = self.estimates.figures(self.confidence), f"{100 * self.confidence:g}%"
        headings = {"estimate": self.ratio_name, "conf_low": f"{level} low", "conf_high": f"{level} high"}
        with np.errstate(over="ignore"):
            frame = table(
                {"term": self.estimates.names}, **{name: np.exp(figures[name]) for name in headings}
            )
        fields = {
            "term": Field("Term"),
            **{name: Field(heading, number) for name, heading in headings.items()},
        }
        return Table.of(f"{self.ratio_name}s", frame.filter(rows), fields)

    def _unbounded_warnings(self) -> Iterator[str]:
        return (" ".join([*self.pure_levels, warning]) for warning in super()._unbounded_warnings())

    def ratio_rows(self) -> list[bool]:
        """Which coefficients are the logarithms of ratios."""
        if not self.ratio_name:
            raise ModelError(f"under the {self.link} link, exp(estimate) is no ratio. Use margins().")
        return [j not in self.intercepts for j in range(len(self.estimates.names))]

    @property
    def intercepts(self) -> list[int]:
        """The positions of the intercepts among the names."""
        return [self.estimates.slots[j] for j in self.estimates.centres]

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.glm.presentation import MeanPresentation

        return MeanPresentation


@dataclass(frozen=True, eq=False, kw_only=True)
class BinomialState(GlmState):
    """A model of events among trials."""

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.glm.presentation import BinomialPresentation

        return BinomialPresentation


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelsState(GlmState):
    """A model of the probability of each of several levels."""

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.glm.presentation import LevelsPresentation

        return LevelsPresentation


@dataclass(frozen=True, eq=False, kw_only=True)
class MultinomialState(LevelsState):
    """`theta` has the coefficients of each level after the first, one set after another."""

    @cached_property
    def predictor(self) -> Predictor:
        return MultinomialPredictor(self)

    @property
    def df_model(self) -> float:
        return self.solution.df_model * (len(self.labels) - 1)

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        one, sets = self.solution.estimates, len(self.labels) - 1
        assert one.scales is not None
        return replace(
            super().named(theta, root, unbounded),
            names=[f"{label}:{name}" for label in self.labels[1:] for name in one.names],
            missing=[j * len(one.names) + place for j in range(sets) for place in one.missing],
            centres={
                j * len(centre): np.kron(np.eye(sets)[j], centre)
                for j in range(sets)
                for centre in one.centres.values()
            },
            scales=np.tile(one.scales, sets),
        )

    def lifted(self, rows: Floats) -> Floats:
        return np.kron(np.eye(len(self.labels) - 1), rows).astype(np.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalState(LevelsState):
    """`theta` has minus the first threshold, the slopes, and how far each other threshold is above that."""

    @cached_property
    def predictor(self) -> Predictor:
        return OrdinalPredictor(self)

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        one, size, cuts = self.solution.estimates, self.solution.coding.size, len(self.labels) - 1
        assert one.scales is not None
        shown = np.eye(len(theta))[[*range(1, size), 0, *range(size, len(theta))]]
        shown[size - 1 :, 0] = -1
        centre = np.append(-self.solution.centre, np.zeros(cuts))
        return Estimates(
            [*one.names[1:], *(f"{low}|{high}" for low, high in pairwise(self.labels))],
            shown @ theta,
            shown @ root,
            math.inf,
            missing=[place - 1 for place in one.missing],
            centres=dict.fromkeys(range(size - 1, len(theta)), centre),
            scales=np.append(one.scales[1:], [one.scales[0]] * cuts),
            unbounded=None if unbounded is None else shown @ unbounded,
        )

    def lifted(self, rows: Floats) -> Floats:
        return super().lifted(rows[:, 1:])
