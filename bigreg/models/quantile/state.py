"""A fitted quantile regression, its figures and its per-row variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigreg.models.common.fitted import Figures, ModelStats, SandwichFitted
from bigreg.models.common.predictor import LinearPredictor
from bigreg.report.document import count, number
from bigreg.scoring.predictor import Predictor

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation

FEW_BEYOND = 5
"""With fewer cases than this for each coefficient on one side of the fit, its errors are doubtful."""


@dataclass(frozen=True)
class QuantileStats(ModelStats):
    """The figures of `br.quantile`. `loss` is the weighted sum of the check loss, which the fit minimises."""

    tau: float
    loss: float


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileState(SandwichFitted):
    """The fit at one τ. Its information is XᵀFX, where F is the density of the residuals at 0."""

    verb = "quantile"
    tau: float
    loss: float
    below: float
    on_plane: float
    """The cases under the fit, and those on it, whose residuals are within `rounding` of 0."""

    rounding: float
    is_unique: bool

    @property
    def quantity(self) -> str:
        """What is modelled, as in "median"."""
        return "median" if self.tau == 0.5 else f"{self.tau:g} quantile"

    @property
    def title(self) -> str:
        return f"Regression of the {self.quantity} of {self.response}"

    @cached_property
    def predictor(self) -> Predictor:
        predictor = LinearPredictor(self)
        rounding = self.rounding + 1e-15 * abs(self.theta[0]) * self.solution.intercept
        predictor.constants = {**predictor.constants, "tau": self.tau, "rounding": rounding}
        # With an offset, the response that was fitted is y less that.
        predictor.define(resid="y - deviation", score="g * (tau - (resid < -rounding))")
        return predictor

    @property
    def stats(self) -> QuantileStats:
        return QuantileStats(**self.counts, tau=self.tau, loss=self.loss)

    @property
    def figures(self) -> list[Figures]:
        own: Figures = [("Loss", self.loss, lambda v: number(v, 7)), ("Residual df", self.df_residual, count)]
        return [*super().figures, own]

    @property
    def warnings(self) -> list[str]:
        tied = (
            f"So many rows have the same residual at the {self.quantity} that their density cannot be "
            "estimated, and there are no standard errors."
        )
        return super().warnings + [tied] * bool(self.df > 0 and np.isnan(self.error_root).any())

    @property
    def notes(self) -> list[str]:
        notes, beyond = super().notes, min(self.tau, 1 - self.tau) * self.cases
        if not self.is_unique:
            notes.append(f"The fit of the {self.quantity} is not unique: other estimates have the same loss.")
        if beyond < FEW_BEYOND * len(self.theta) and self.tau != 0.5:
            notes.append(f"Few cases lie beyond the {self.quantity}, so its standard errors are rough.")
        return notes

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.quantile.presentation import QuantilePresentation

        return QuantilePresentation
