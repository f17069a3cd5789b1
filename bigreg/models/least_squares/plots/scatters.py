"""Plots of one quantity against another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.models.least_squares.report.importance import is_free, ranked_slopes
from bigreg.models.least_squares.residuals.diagnose import cutoffs_for
from bigreg.report.phrases import amount
from bigreg.report.plots import canvas, layers
from bigreg.report.plots.canvas import GREY, plain
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.quantity import COOK, LEVERAGE, ROW, STUDENTISED, Quantity

MOST_TILES = 24
Guides = Callable[[Axes, PlotData], None]


class Gallery(NamedTuple):
    """A plot for each predictor, or for the most important of them."""

    charts: list[Chart]
    total: int

    @property
    def remark(self) -> str:
        """A sentence that says how many predictors are shown, or nothing if all are."""
        return (
            f"The {len(self.charts)} most important of {self.total:,}."
            if self.total > len(self.charts)
            else ""
        )


def nothing_to_show(axes: Axes, data: PlotData, *quantities: Quantity) -> bool:
    """Whether one of the quantities is undefined on every row. If so, it says that on the axes."""
    if not any(np.isnan(data.ranges[quantity][0]) for quantity in quantities):
        return False
    perfect = not data.rescan.model.solution.sse
    canvas.explain(axes, "Undefined: the fit is perfect." if perfect else "Undefined on these rows.")
    return True


def scatter(
    title: str,
    x: Quantity,
    y: Quantity,
    guides: Guides,
    rankings: Sequence[str] = ("residual",),
    note: str = "",
    watched: tuple[Quantity, ...] = (),
) -> Chart:
    """The chart of `y` against `x`, on which `guides` draws lines and the extreme rows are ringed."""

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, x.label, y.label)
        if nothing_to_show(axes, data, x, y):
            return
        lost = layers.cloud(axes, data, x, y)
        layers.frame(axes, data.scales[x], data.scales[y], [note, lost])
        guides(axes, data)
        layers.mark(axes, data, x, y, rankings, watched)

    return Chart(title, draw, pairs=((x, y),), watched=watched)


def _cutoff(axes: Axes, data: PlotData, variable: str) -> None:
    """The customary cut-offs, which are those that `diagnose` counts."""
    value = next(one.value for one in cutoffs_for(data.rescan.model.solution, {}) if one.variable == variable)
    line = axes.axvline if variable == "hat" else axes.axhline
    for place in (value, -value) if variable == "sdresid" else (value,):
        line(place, color=GREY, linewidth=0.8, linestyle=":", gid="cutoff")


def _against(title: str, x: Quantity, y: Quantity, note: str = "") -> Chart:
    def guides(axes: Axes, data: PlotData) -> None:
        axes.axhline(0, color=GREY, linewidth=0.9)
        if y is STUDENTISED:
            _cutoff(axes, data, "sdresid")
        if np.ptp(data.ranges[y]):
            layers.trend(axes, data, x, y)

    return scatter(title, x, y, guides, note=note)


def residuals(quantities: Quantities) -> Chart:
    """The chart of the residuals against the predicted values."""
    return _against("Residual by predicted", quantities.predicted, quantities.residual)


def studentised(quantities: Quantities) -> Chart:
    """The chart of the studentised residuals against the predicted values."""
    return _against("Studentised by predicted", quantities.predicted, STUDENTISED)


def order(quantities: Quantities) -> Chart:
    """The chart of the residuals in the order of the rows."""
    note = "" if quantities.rescan.source.ordered else "The source has no assured row order."
    return _against("Residual by row order", ROW, quantities.residual, note)


def predictors(quantities: Quantities) -> Gallery:
    """The charts of the residuals against each of the most important predictors."""
    named = list(quantities.predictors().items())
    charts = [_against(plain(name, 28), x, quantities.residual) for name, x in named[:MOST_TILES]]
    return Gallery(charts, len(named))


def leverage(_: Quantities) -> Chart:
    """The chart of the studentised residuals against leverage, with the cut-offs of both."""

    def guides(axes: Axes, data: PlotData) -> None:
        _cutoff(axes, data, "hat")
        _cutoff(axes, data, "sdresid")

    return scatter("Outliers and leverage", LEVERAGE, STUDENTISED, guides, ("residual", "leverage", "cook"))


def cook(_: Quantities) -> Chart:
    """The chart of Cook's distance by row."""

    def guides(axes: Axes, data: PlotData) -> None:
        _cutoff(axes, data, "cook")
        if not data.dense:
            axes.vlines(data.points[ROW], 0, data.points[COOK], canvas.BLUE, linewidth=0.7, alpha=0.5)
            if data.rows <= 12:
                canvas.whole_ticks(axes)

    return scatter("Influence", ROW, COOK, guides, ("cook",))


def observed(quantities: Quantities) -> Chart:
    """The chart of the observed against the predicted values.

    Both axes have one scale, so that a good fit stays straight even where they are compressed.
    """
    x, y = (replace(one, key=f"equated {one.key}") for one in (quantities.predicted, quantities.observed))

    def guides(axes: Axes, data: PlotData) -> None:
        layers.rule(axes, data.scales[x], data.scales[y], slope=1)

    return scatter("Observed by predicted", x, y, guides)._replace(equated=True)


def partials(quantities: Quantities) -> Gallery:
    """The partial regression plots. A coefficient that a restriction fixes has none."""
    free = is_free(quantities.solution)
    slopes = [slope for slope in ranked_slopes(quantities.solution) if free[slope]]
    return Gallery([_partial(quantities, slope) for slope in slopes[:MOST_TILES]], len(slopes))


def _partial(quantities: Quantities, slope: int) -> Chart:
    solution = quantities.solution
    x, y = quantities.partial_axes(slope)
    coefficient = float(solution.slopes[slope])

    def guides(axes: Axes, data: PlotData) -> None:
        layers.rule(axes, data.scales[x], data.scales[y], slope=coefficient)

    title = f"{plain(solution.names[slope + solution.intercept], 22)}: slope {amount(coefficient, 4)}"
    # The rows to name are those that most raise and most lower this slope. New rows do neither.
    rankings = ("residual",) if quantities.rescan.held_out else ()
    watched = (quantities.influence_on(slope),) if solution.sse and not rankings else ()
    return scatter(title, x, y, guides, rankings, watched=watched)
