"""Plots of how the residuals are distributed."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.models.least_squares.plots.scatters import nothing_to_show
from bigreg.numerics.arrays import Floats
from bigreg.report.plots import canvas, layers
from bigreg.report.plots.canvas import BLUE, ORANGE
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.quantity import CASES, ROW, STUDENTISED
from bigreg.report.plots.reductions import FINE_BINS
from bigreg.report.plots.scale import Scale

_BARS = 60


def _shares_below(cases: Floats, total: float) -> Floats:
    """The share of all the cases that lie before the middle of each of these."""
    return (np.cumsum(cases) - cases / 2) / total


def quantiles(_: Quantities) -> Chart:
    """The normal Q-Q chart of the studentised residuals."""
    title = "Normal quantiles"

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, "Normal quantile", STUDENTISED.label)
        if nothing_to_show(axes, data, STUDENTISED):
            return
        values, cases = data.distribution(STUDENTISED)
        total = float(cases.sum())
        normal = ndtri(_shares_below(cases, total))
        if data.dense:
            # A bin spans the quantiles of all its rows, which matters where many rows are alike.
            inset, stops = np.minimum(cases, 1) / 2, np.cumsum(cases)
            spans = ndtri(np.column_stack([stops - cases + inset, stops - inset]) / total)
            normal = spans.ravel()
            axes.plot(normal, values.repeat(2), color=BLUE, linewidth=2.2, gid="quantiles", zorder=3)
        else:
            layers.dots(axes, normal, values, cases)
        across = Scale.linear(normal[0], normal[-1])
        layers.frame(axes, across, data.scales[STUDENTISED])
        layers.rule(axes, across, data.scales[STUDENTISED], slope=1)
        # The extreme rows are the first and the last in rank, so their quantiles are exact too.
        ranks = {
            row: sign * quantile
            for sign, tail in ((1, data.extremes["below"]), (-1, data.extremes["above"]))
            for row, quantile in zip(tail[ROW], ndtri(_shares_below(tail[CASES], total)), strict=True)
        }
        rows, labelled = layers.extremes(data, "residual")
        layers.ring(axes, np.array([ranks[row] for row in rows[ROW]]), rows[STUDENTISED], rows[ROW], labelled)

    return Chart(title, draw, singles=(STUDENTISED,))


def histogram(_: Quantities) -> Chart:
    """The histogram of the studentised residuals, beside the normal density."""
    title = "Distribution of residuals"

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, STUDENTISED.label, f"{data.unit.capitalize()}s")
        if nothing_to_show(axes, data, STUDENTISED):
            return
        scale = data.scales[STUDENTISED]
        values, cases = data.distribution(STUDENTISED)
        bars = _BARS if data.dense else round(2 * len(values) ** (1 / 3) * (1 + scale.compressed)) + 1
        heights = np.bincount(scale.index(values, bars), cases, bars).astype(np.float64)
        edges = scale.edges(bars)
        axes.stairs(heights, edges, fill=True, color="#7fb5db", gid="bars")
        axes.vlines(edges[1:-1], 0, np.minimum(heights[1:], heights[:-1]), "white", linewidth=0.5)
        # What a bar would hold if the residuals were normal, for a bar at each place along the axis.
        places = np.linspace(-0.04, 1.04, FINE_BINS // 8)
        normal = cases.sum() * (ndtr(scale.at(places + 0.5 / bars)) - ndtr(scale.at(places - 0.5 / bars)))
        axes.plot(scale.at(places), normal, color=ORANGE, linewidth=1.5)
        top = max(heights.max(), normal.max())
        layers.frame(axes, scale, Scale.linear(0, top))
        if data.dense:
            rows, labelled = layers.extremes(data, "residual")
            layers.ring(axes, rows[STUDENTISED], np.zeros_like(rows[ROW]), rows[ROW], labelled[:1])
        else:
            axes.set_ylim(bottom=0)

    return Chart(title, draw, singles=(STUDENTISED,))


def spread(quantities: Quantities) -> Chart:
    """Cleveland's residual-fit spread plot: a good fit spreads wider than its residuals."""
    title, both = "Spread of fit and residuals", (quantities.centred_fit, quantities.raw_residual)

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, "Proportion less", quantities.response)
        if nothing_to_show(axes, data, *both):
            return
        for quantity, colour, dashes in zip(both, (BLUE, ORANGE), ("-", "--"), strict=True):
            values, cases = data.distribution(quantity)
            ends = np.append(0, np.cumsum(cases) / cases.sum()).repeat(2)[1:-1]
            heights = values.repeat(2).clip(*data.ranges[quantity])
            axes.plot(ends, heights, color=colour, linestyle=dashes, linewidth=1.6, label=quantity.label)
        layers.frame(axes, Scale.linear(0, 1), data.joint_scale(*both))
        canvas.legend(axes, "upper left")

    return Chart(title, draw, singles=both)
