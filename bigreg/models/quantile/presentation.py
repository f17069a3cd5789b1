"""The findings and plots of quantile regression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigreg.models.common.presentation import MOST_DRAWN, Plot, Presentation, scatter
from bigreg.models.quantile.state import QuantileState
from bigreg.report.phrases import Finding, amount, named, share
from bigreg.report.plots import canvas, layers
from bigreg.report.plots.data import PlotData
from bigreg.report.plots.quantity import Quantity, of_variable


class QuantilePresentation(Presentation[QuantileState]):
    """Speaks of a quantile, and not of the mean."""

    def plots(self) -> dict[str, Plot]:
        guide = f"About {100 * self.model.tau:g}% of the residuals should be below 0 at every prediction."
        axes = of_variable("Predicted", "pred"), of_variable("Residual", "resid")
        chart = scatter("Residuals by prediction", *axes, line=_zero)
        return {"residuals": Plot("Residuals", guide, lambda: [chart]), **super().plots()}

    def describe(self, estimate: float, low: float, high: float) -> str:
        return f"a {self.model.quantity} of {super().describe(estimate, low, high)}"

    def fit_findings(self) -> Iterator[Finding]:
        model = self.model
        below, on = share(model.below / model.cases), share(model.on_plane / model.cases)
        yield Finding(
            f"The model predicts the {model.quantity} of {named(model.response)}, and not its mean.",
            f"Of the fitted cases, {below} lie below their prediction and {on} on it. "
            f"The loss is {amount(model.loss, 5)}, and no other estimates give less.",
        )

    def checks(self) -> Iterator[Finding]:
        model = self.model
        if model.on_plane > max(0.05 * model.cases, 5 * len(model.theta)):
            yield Finding(
                "Many cases lie exactly on the fit.",
                "The standard errors assume a continuous response, so do not rely on them here.",
                doubt=True,
            )


def _zero(axes: Axes, data: PlotData, x: Quantity, y: Quantity) -> None:
    """In place of the residuals' local mean, which bends under a true model if their spread changes."""
    layers.rule(axes, data.scales[x], data.scales[y], 0)


def against_tau(models: Sequence[QuantileState]) -> Figure:
    """A panel for each coefficient: its estimates and limits by τ, beside that of least squares."""
    models = sorted(models, key=lambda model: model.tau)
    first, taus = models[0], [model.tau for model in models]
    figures = [model.estimates.figures(model.confidence) for model in models]
    values, low, high = (np.array([one[n] for one in figures]) for n in ("estimate", "conf_low", "conf_high"))
    slots, mean = first.estimates.slots, first.solution.estimates.values
    cut = f": the first {MOST_DRAWN} of {len(slots):,}" if len(slots) > MOST_DRAWN else ""
    figure, grid = canvas.grid(min(len(slots), MOST_DRAWN), f"Coefficients by quantile{cut}")
    for axes, j, plain in zip(grid, slots, mean, strict=False):
        canvas.entitle(axes, canvas.plain(first.estimates.names[j]), "Quantile (τ)", "Estimate")
        limits = f"{100 * first.confidence:g}% limits"
        axes.fill_between(taus, low[:, j], high[:, j], color=canvas.SKY, alpha=0.3, lw=0, label=limits)
        axes.plot(taus, values[:, j], "o-", color=canvas.BLUE, markersize=3.5, label="Quantile fit")
        axes.axhline(plain, color=canvas.RED, linewidth=1, linestyle="--", label="Least squares")
    canvas.legend(grid[0])
    return figure
