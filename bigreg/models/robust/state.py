"""A fitted robust regression, its figures and its per-row variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bigreg.models.common.fitted import Figures, ModelStats, SandwichFitted
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.robust.losses import LTS_LOSS, loss_of
from bigreg.numerics.arrays import table
from bigreg.report.document import Field, Section, Table, count, number
from bigreg.scoring.predictor import Predictor

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation

MOST_PRINTED = 10


@dataclass(frozen=True)
class RobustStats(ModelStats):
    """The figures of `br.robust`. `outliers` counts the rows whose residuals are over three times `scale`."""

    scale: float
    outliers: int


class RobustPredictor(LinearPredictor):
    """Adds the weight that the estimator gives a row, and whether it is an outlier."""

    default = ("pred", "resid", "robust_weight", "outlier")

    def __init__(self, model: RobustState) -> None:
        super().__init__(model)
        loss = loss_of(model.estimator, model.psi) if model.scale else LTS_LOSS
        self.constants = {**self.constants, "cutoff": model.cutoff, "limit": model.limit}
        self.define(
            resid="y - deviation",  # With an offset, the response that was fitted is y less that.
            size="abs(resid) * sqrt(g)",
            sresid="resid * sqrt(g)",
            robust_weight=loss.formula,
            outlier="size > limit",
            score="g * resid * robust_weight",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustState(SandwichFitted):
    """Its information is Σψ′xxᵀ, and `scale` is the robust scale of the residuals."""

    verb = "robust"
    estimator: str
    psi: str
    cutoff: float
    """The loss's tuning constant, in the units of the residuals."""

    limit: float
    """A row with a larger residual is an outlier."""

    outlying_rows: int
    outlying_cases: float
    listed: pl.DataFrame

    @property
    def title(self) -> str:
        return f"Robust regression of {self.response}"

    @cached_property
    def predictor(self) -> Predictor:
        return RobustPredictor(self)

    @property
    def stats(self) -> RobustStats:
        return RobustStats(**self.counts, scale=self.scale, outliers=self.outlying_rows)

    @property
    def figures(self) -> list[Figures]:
        name = f"M ({self.psi})" if self.estimator == "m" else self.estimator.upper()
        own: Figures = [("Estimator", name, str), ("Scale", self.scale, number)]
        return [
            *super().figures,
            [*own, ("Outliers", self.outlying_rows, count), ("Residual df", self.df, count)],
        ]

    @property
    def tables(self) -> list[Section | None]:
        own, plain = (one.padded(one.values) for one in (self.estimates, self.solution.estimates))
        beside = table({"term": self.estimates.names}, own=own, plain=plain)
        headings = {
            "term": Field("Term"),
            "own": Field("Robust", number),
            "plain": Field("Least squares", number),
        }
        fields = {"row": Field("Row", count), "y": Field("Observed", number)}
        fields |= {"pred": Field("Predicted", number), "resid": Field("Residual", number)}
        some = f"The {MOST_PRINTED} furthest of {self.outlying_rows:,}. " * (
            self.outlying_rows > MOST_PRINTED
        )
        outliers = Table.of(
            "Outliers", self.listed.head(MOST_PRINTED), fields, f"{some}Rows are counted from 0."
        )
        return [Table.of("Beside least squares", beside, headings), outliers if self.outlying_rows else None]

    @property
    def warnings(self) -> list[str]:
        own = []
        if self.df > 0 and not self.scale:
            own = [
                "More than half the cases lie exactly on the fit, "
                "so the scale is 0 and there are no standard errors."
            ]
        elif self.df > 0 and self.estimator != "lts" and np.isnan(self.error_root).any():
            own = [
                "Too few rows lie near the fit to settle every coefficient, as may happen for a rare level. "
                "Other estimates may fit as well, and there are no standard errors."
            ]
        return super().warnings + own

    @property
    def notes(self) -> list[str]:
        trimmed = 'Least trimmed squares gives no standard errors. For tests and limits, use estimator="mm".'
        return super().notes + [trimmed] * (self.estimator == "lts")

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.robust.presentation import RobustPresentation

        return RobustPresentation
