"""The findings and plots of robust regression."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from bigreg.models.common.presentation import Plot, Presentation, scatter
from bigreg.models.robust.state import RobustState
from bigreg.report.phrases import Finding, amount, named, series, share
from bigreg.report.plots import canvas
from bigreg.report.plots.data import PlotData
from bigreg.report.plots.quantity import of_variable

MOST_NAMED = 5
MANY = 0.1
"""A share of the cases."""


class RobustPresentation(Presentation[RobustState]):
    """Tells which rows were set aside, and what that changed."""

    def plots(self) -> dict[str, Plot]:
        label = "Weighted residual" if self.model.moments.rules.reg_weight else "Residual"
        chart = scatter(
            "Residuals by prediction", of_variable("Predicted", "pred"), of_variable(label, "sresid")
        )

        def draw(axes: Axes, data: PlotData) -> None:
            chart.draw(axes, data)
            limits = axes.get_ylim()
            for side in (-self.model.limit, self.model.limit):
                axes.axhline(side, color=canvas.GREY, linewidth=0.9, linestyle=":")
            axes.set_ylim(limits)

        guide = "Rows beyond the dotted lines are outliers. The others should form a level band."
        return {"residuals": Plot("Residuals", guide, lambda: [chart._replace(draw=draw)]), **super().plots()}

    def fit_findings(self) -> Iterator[Finding]:
        model = self.model
        if model.scale and model.solution.df_residual > 0:
            unit = ", for a regression weight of 1" if model.moments.rules.reg_weight else ""
            yield Finding(
                f"For the bulk of the rows, a prediction is typically {amount(model.scale)} off{unit}.",
                f"That is the robust scale. Least squares, which counts every row in full, has a root mean "
                f"square error of {amount(math.sqrt(model.solution.variance))}.",
            )

    def checks(self) -> Iterator[Finding]:
        yield self._outliers()
        yield from self._against_least_squares()
        if self.model.estimator == "m":
            yield Finding(
                "Rows with wild predictors can still pull an M-estimate.", 'Compare it with estimator="mm".'
            )

    def _outliers(self) -> Finding:
        model, count = self.model, self.model.outlying_rows
        part = model.outlying_cases / model.cases
        if not count:
            return Finding("No row is an outlier.", "Every residual is within three times the scale.")
        if not model.scale:
            return Finding(
                f"With a scale of 0, every row off the fit is an outlier: {share(part)} of the cases.",
                "If the response has few values or is mostly 0, br.glm may suit it better.",
                doubt=True,
            )
        rows = series([f"{row:,}" for row in model.listed["row"][:MOST_NAMED]])
        detail = f"That is {share(part)} of the cases, where normal errors would give 0.3%. "
        detail += f"It is row {rows}." if count == 1 else f"The furthest are rows {rows}."
        if part > MANY and count > 20:
            detail += " So many may be a group of their own, which the model should describe."
        lead = "One row is an outlier" if count == 1 else f"{count:,} rows are outliers"
        return Finding(f"{lead}, more than {amount(model.limit)} from the fit.", detail, part > 0.01)

    def _against_least_squares(self) -> Iterator[Finding]:
        own, plain = self.model.estimates, self.model.solution.estimates
        errors = np.where(own.errors > 0, own.errors, plain.errors)
        with np.errstate(all="ignore"):
            gaps = np.where(errors > 0, np.abs(own.values - plain.values) / errors, 0)
        if not gaps.any():
            return
        if gaps[j := int(gaps.argmax())] <= 2:
            yield Finding(
                "Least squares gives much the same estimates.", "None is two standard errors from these."
            )
        else:
            yield Finding(
                "Least squares gives other estimates.",
                f"The clearest gap is for {named(own.names[own.slots[j]])}: {amount(plain.values[j], 4)} "
                f"against {amount(own.values[j], 4)} here. Outliers or skewed errors can cause that.",
                doubt=True,
            )
