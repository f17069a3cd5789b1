"""Coefficient paths, the ridge trace and the Box-Cox profile."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bigreg.formula.design import INTERCEPT
from bigreg.models.least_squares.report.sections import HIGH_VIF
from bigreg.numerics.arrays import Floats
from bigreg.report.phrases import amount
from bigreg.report.plots import canvas
from bigreg.report.plots.canvas import BLUE, GREY, INK, RED, SMALL, plain

NAMED = 12
_COLOURS = (BLUE, RED, canvas.GREEN, canvas.PURPLE, canvas.ORANGE, canvas.SKY)


def path_plot(
    coefficients: pl.DataFrame, *, title: str, chosen: int | None = None, k: ArrayLike | None = None
) -> Figure:
    """A line for each term of a table with `step, term, estimate`.

    A `beta` column of standardised estimates is drawn in place of `estimate`, and a `vif` column gets a
    plot of its own. `k` has the ridge constant of each step, in the order of the steps.
    """
    slopes = coefficients.filter(pl.col("term") != INTERCEPT)
    steps = coefficients["step"].unique().sort().to_numpy()
    x = np.asarray(steps if k is None else k, np.float64)
    measure = "beta" if "beta" in slopes.columns else "estimate"
    labels = {measure: "Standardised coefficient" if measure == "beta" else "Coefficient"}
    if "vif" in slopes.columns:
        labels["vif"] = "Variance inflation factor"
    figure, panels = canvas.grid(len(labels), columns=1)
    figure.set_size_inches(canvas.SINGLE[0], canvas.SINGLE[1] + 2.2 * (len(labels) - 1))
    sizes = slopes.group_by("term", maintain_order=True).agg(pl.col(measure).abs().max().fill_null(0))
    terms = sizes.sort(measure, descending=True, maintain_order=True)["term"].to_list()
    order = np.argsort(x, kind="stable")
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        canvas.entitle(axes, "" if column == "vif" else plain(title, 60), "Step" if k is None else "k", label)
        if not terms:
            canvas.explain(axes, "The model has no predictors.")
            continue
        lines = np.full((len(terms), len(steps)), np.nan)
        places = slopes["term"].cast(pl.Enum(terms)).to_physical().to_numpy()
        lines[places, np.searchsorted(steps, slopes["step"].to_numpy())] = slopes[column].to_numpy()
        _scale_path(axes, x, k is not None, lines if column == "vif" else None)
        _draw_lines(axes, x[order], lines[:, order], terms)
        if chosen is not None and chosen in steps:
            at = x[steps == chosen][0]
            choice = f"Chosen: step {chosen}" if k is None else f"Chosen: k = {at:.4g}"
            axes.axvline(at, color=INK, linewidth=0.9, linestyle=":", label=choice, gid="chosen")
            canvas.legend(axes)
    if len(terms) > NAMED:
        canvas.footnote(panels[-1], [f"The {NAMED} largest of {len(terms):,} coefficients are named."])
    return figure


def _scale_path(axes: Axes, x: Floats, ridge: bool, vifs: Floats | None) -> None:
    positive = x[x > 0]
    if not ridge:
        canvas.whole_ticks(axes)
    elif len(positive) and positive.max() > 200 * positive.min():
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
        axes.xaxis.set_major_formatter(canvas.tick_text)
    axes.margins(x=0.01)
    if vifs is not None and (vifs > 0).any():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(canvas.tick_text)
    axes.axhline(0 if vifs is None else HIGH_VIF, color=GREY, linewidth=0.8)


def _draw_lines(axes: Axes, x: Floats, lines: Floats, terms: list[str]) -> None:
    """Each of the first lines is named at its end, so that no reader has to match colours."""
    if len(lines) > NAMED:
        axes.plot(x, lines[NAMED:].T, color="#c3c9d0", linewidth=0.7)
    named = lines[:NAMED]
    colours = [_COLOURS[index % len(_COLOURS)] for index in range(len(named))]
    for index, line in enumerate(named):
        dashes, marker = "-" if index < len(_COLOURS) else "--", "o" if len(x) <= 25 else ""
        axes.plot(
            x,
            line,
            color=colours[index],
            linestyle=dashes,
            linewidth=1.4,
            marker=marker,
            markersize=3,
            gid=f"path {terms[index]}",
        )
    axes.autoscale_view()
    ends = np.column_stack([np.full(len(named), x[-1]), np.nan_to_num(named[:, -1])])
    heights = (axes.transData + axes.transAxes.inverted()).transform(ends)[:, 1].clip(0, 1)
    for term, end, height, colour in zip(
        terms, ends, canvas.spaced(heights.tolist(), 0.055), colours, strict=False
    ):
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.6, "relpos": (0, 0.5)}
        axes.annotate(
            plain(term, 24),
            (end[0], end[1]),
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            fontsize=SMALL,
            color=INK,
            arrowprops=leader,
        )


def box_cox_plot(
    powers: ArrayLike,
    log_likelihood: ArrayLike,
    *,
    best: float,
    interval: tuple[float | None, float | None],
    confidence: float = 0.95,
) -> Figure:
    """The profile log-likelihood over λ. A limit of the interval that lies off the grid is None."""
    x, y = np.asarray(powers, np.float64), np.asarray(log_likelihood, np.float64)
    order = np.argsort(x)
    figure, (axes,) = canvas.grid(1)
    canvas.entitle(axes, "Box-Cox profile", "Power λ (0 is the logarithm, 1 no change)", "Log-likelihood")
    axes.plot(x[order], y[order], color=BLUE, marker="o" if len(x) <= 50 else "", markersize=3, gid="profile")
    low, high = interval
    ends = ["off the grid" if limit is None else amount(limit) for limit in interval]
    axes.axvspan(
        x.min() if low is None else low,
        x.max() if high is None else high,
        color=canvas.SKY,
        alpha=0.25,
        linewidth=0,
        label=f"{100 * confidence:g}% interval: {ends[0]} to {ends[1]}",
    )
    axes.axvline(best, color=RED, linewidth=1.1, label=f"Best λ = {amount(best)}", gid="best")
    axes.yaxis.set_major_formatter(canvas.tick_text)
    canvas.legend(axes)
    return figure
