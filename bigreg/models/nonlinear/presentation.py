"""The findings and plots of a nonlinear model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from bigreg.design.values import numbers_of
from bigreg.formula.nodes import Column, inputs_of
from bigreg.models.common.presentation import Plot, Presentation, scatter
from bigreg.models.nonlinear.state import NonlinearState
from bigreg.numerics.arrays import Floats
from bigreg.report.phrases import Finding, amount, named, series, share
from bigreg.report.plots import canvas
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.quantity import Quantity, of_variable
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables


class CurvePresentation(Presentation[NonlinearState]):
    """Speaks of parameters, as the model has no slopes."""

    def plots(self) -> dict[str, Plot]:
        guide = "The rows should lie evenly about the curve. The band has the limits of the mean."
        residuals = self.residual_plot("Studentised residual", "sresid")
        return {"fit": Plot("The fit", guide, lambda: [self._fit()]), "residuals": residuals}

    def fit_findings(self) -> Iterator[Finding]:
        model, total = self.model, self.model.solution.total
        if model.scale == 0:
            yield Finding(f"The curve reproduces {named(model.response)} exactly.")
        elif total and math.isfinite(model.scale):
            left = model.sse / total
            is_worse = left > 1 + 1e-9
            against = f"It leaves {share(left)} of the variation about the mean."
            worse = "It predicts worse than the mean alone. Try another formula, or other values in start=."
            unit = " at a weight of 1" if model.moments.rules.reg_weight else ""
            lead = f"The curve misses {named(model.response)} by about {amount(model.scale)}{unit}."
            yield Finding(lead, worse if is_worse else against, is_worse)

    def effect_findings(self) -> Iterator[Finding]:
        figures, level = (
            self.model.estimates.figures(self.model.confidence),
            f"{100 * self.model.confidence:g}%",
        )
        for j, name in enumerate(self.model.names):
            low, high = figures["conf_low"][j], figures["conf_high"][j]
            limits = f"Its {level} limits are {amount(low)} and {amount(high)}." if low < high else ""
            yield Finding(f"{named(name)} is {amount(figures['estimate'][j], 4)}.", limits)

    def checks(self) -> Iterator[Finding]:
        sizes = np.maximum(np.linalg.norm(self.model.root, axis=1, keepdims=True), 1e-300)
        close = np.abs(np.triu((self.model.root / sizes) @ (self.model.root / sizes).T, 1)) > 0.99
        if tangled := [
            named(n)
            for n, is_close in zip(self.model.names, (close | close.T).any(0), strict=True)
            if is_close
        ]:
            detail = "Their estimates correlate above 0.99, so the curve is better known than any of them."
            yield Finding(f"The rows can hardly tell {series(tangled)} apart.", detail, doubt=True)
        detail = (
            "They take the curve for a straight line near the estimates. Another start may find another fit."
        )
        yield Finding("The limits are approximate.", detail)

    def _fit(self) -> Chart:
        """The curve among the rows if it has one predictor, and else the response against its prediction."""
        inputs = inputs_of(*(role.nodes[0] for role in self.model.moments.design.roles.values()))
        observed = of_variable(canvas.plain(self.model.response, 24), "y")
        if len(inputs) != 1 or not isinstance(column := inputs[0], Column):
            return scatter("Observed by predicted", of_variable("Predicted", "pred"), observed)
        across = Quantity("input", canvas.plain(column.name, 34), partial(_column, column))

        def curve(axes: Axes, data: PlotData, x: Quantity, _: Quantity) -> None:
            grid = pl.DataFrame({column.name: np.linspace(data.ranges[x][0], data.ranges[x][1], 300)})
            at = Rescan.for_prediction(self.model, grid).score(grid, 0)
            axes.fill_between(
                grid[:, 0], at["lmcin"], at["umcin"], color=canvas.ORANGE, alpha=0.25, linewidth=0
            )
            axes.plot(grid[:, 0], at["pred"], color=canvas.ORANGE, gid="curve", zorder=3)

        return scatter("The fitted curve", across, observed, line=curve)


def _column(column: Column, variables: RowVariables) -> Floats:
    return numbers_of(column, variables.batch)
