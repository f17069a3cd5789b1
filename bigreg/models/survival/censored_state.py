"""A fitted censored regression: its figures and its per-row variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.errors import ModelError
from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, LikelihoodStats, criteria, likelihood_figures
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.survival.censored_likelihood import CensoredLikelihood
from bigreg.models.survival.distributions import DISTRIBUTIONS, Distribution
from bigreg.models.survival.runaway import take_limits
from bigreg.numerics.arrays import Floats
from bigreg.report.document import count, number
from bigreg.scoring.predictor import Linear, Predictor
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class CensoredStats(LikelihoodStats):
    """The figures of `br.censored`. `events` counts the cases that are not censored."""

    events: float
    scale: float


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredState(Fitted):
    """`theta` has the coefficients, and then the log scale unless the distribution is exponential."""

    verb = "censored"
    distribution: str
    log_likelihood: float
    kinds: tuple[float, ...]
    """The cases that are left-censored, exact, right-censored and in an interval."""

    runaway: Floats | None = None
    """The direction in which separated rows were taken to their limits."""

    @property
    def law(self) -> Distribution:
        return DISTRIBUTIONS[self.distribution]

    @property
    def spread(self) -> float:
        """The scale of the distribution."""
        return math.exp(self.theta[-1]) if self.law.has_scale else 1.0

    @property
    def title(self) -> str:
        return f"{self.law.title} regression of {self.response}"

    @cached_property
    def predictor(self) -> Predictor:
        return CensoredPredictor(self)

    @property
    def stats(self) -> CensoredStats:
        figures = criteria(self.log_likelihood, len(self.theta), self.cases)
        return CensoredStats(**self.counts, **figures, events=self.kinds[1], scale=self.spread)

    @property
    def figures(self) -> list[Figures]:
        names = "Left-censored", "Exact", "Right-censored", "In an interval"
        return [
            *super().figures,
            [(name, cases or None, count) for name, cases in zip(names, self.kinds, strict=True)],
            [("Scale", self.spread, number), *likelihood_figures(self.stats)],
        ]

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        one = super().named(theta, root, unbounded)
        if not self.law.has_scale:
            return one
        assert one.scales is not None
        return replace(
            one,
            names=[*one.names, "log(scale)"],
            centres={j: np.append(centre, 0) for j, centre in one.centres.items()},
            scales=np.append(one.scales, self.solution.problem.stats.weight**-0.5),
        )

    def ratio_rows(self) -> list[bool]:
        """Which coefficients are the logarithms of time ratios."""
        if not self.law.log_time:
            raise ModelError(f"the {self.distribution} distribution models y itself, so it gives no ratios.")
        slopes = [True] * len(self.solution.columns)
        return [False] * self.solution.intercept + slopes + [False] * self.law.has_scale

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.survival.presentation import CensoredPresentation

        return CensoredPresentation


class CensoredPredictor(LinearPredictor):
    """The median as `pred`, with limits that allow for the uncertain scale."""

    default = ("pred", "linear")

    def __init__(self, model: CensoredState) -> None:
        law, size = model.law, model.solution.coding.size
        self._likelihood, self._theta = CensoredLikelihood(model.moments.design, law), model.theta
        shift = law.error.median * model.spread
        inverse = f"exp({{0}} + ({shift!r}))" if law.log_time else "{0}"
        super().__init__(model, inverse, inverse.format("eta") if law.log_time else "1")
        if shift and law.has_scale:
            root = np.nan_to_num(model.covariance_root)
            moved = shift * root[-1]
            self.forms["own_variance"] = self.forms.pop("variance")
            self.forms["covariance"] = Linear(root[:size] @ moved)
            self.define(variance=f"own_variance + 2 * covariance + {float(moved @ moved)!r}")
        if model.runaway is not None:
            take_limits(self, model.runaway[:size], law.log_time)

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        with np.errstate(all="ignore"):
            scores = self._likelihood.scores(self._theta, variables.block)
        return replace(variables.block, dense=scores, indicators=(), packing=None), variables["g"]
