"""Plots that need no rows: the coefficients, and the steps of a search."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigreg.errors import ModelError
from bigreg.models.least_squares import tables
from bigreg.models.least_squares.criteria import Criteria
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.importance import ranked_slopes
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import t_quantile
from bigreg.report.plots import canvas
from bigreg.report.plots.canvas import BLUE, GREY, RED, plain

MOST_COEFFICIENTS = 24
CRITERIA = {
    "aic": "AIC",
    "aicc": "AICc",
    "sbc": "SBC",
    "cp": "Cp",
    "adj_r_squared": "Adjusted R²",
    "sigma": "Root MSE",
}
_MOST_NAMED_STEPS = 20


def draw_coefficients(axes: Axes, model: LeastSquaresFit) -> None:
    """Draw the largest standardised coefficients, with their confidence limits."""
    solution = model.solution
    ranked = ranked_slopes(solution)
    shown = [slope + solution.intercept for slope in ranked[:MOST_COEFFICIENTS]]
    figures = tables.coefficient_figures(solution, model.confidence)
    beta, error = (figures[name][solution.estimates.slots][shown] for name in ("beta", "beta_std_error"))
    canvas.entitle(axes, "Standardised coefficients", f"Beta, with {100 * model.confidence:g}% limits")
    if not np.isfinite(beta).any():
        canvas.explain(
            axes, "Undefined: the response is constant." if shown else "The model has no predictors."
        )
        return
    reach, places = t_quantile(model.confidence, solution.estimates.df) * error, np.arange(len(shown))
    axes.axvline(0, color=GREY, linewidth=0.9)
    axes.hlines(places, beta - reach, beta + reach, BLUE, linewidth=1.5)
    axes.scatter(beta, places, 22, BLUE, gid="points", zorder=3)
    axes.set_yticks(places, [plain(solution.names[place], 22) for place in shown])
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.locator_params("x", nbins=5)
    axes.grid(axis="y", color=canvas.FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    remarks = [f"The {len(shown)} largest of {len(ranked):,}."] if len(ranked) > len(shown) else []
    if solution.robust:
        remarks.append(f"Errors are {plain(solution.robust.kind, 60)}.")
        if np.isnan(error).any():
            remarks.append("A dot with no limits cannot be tested.")
    if remarks:
        canvas.footnote(axes, remarks)


def coefficients(model: LeastSquaresFit) -> Figure:
    """The figure of the standardised coefficients."""
    figure, (axes,) = canvas.grid(1)
    figure.set_figheight(1.5 + 0.2 * min(len(model.solution.kept), MOST_COEFFICIENTS))
    draw_coefficients(axes, model)
    return figure


def draw_criterion(axes: Axes, model: LeastSquaresFit, name: str) -> None:
    """Draw one criterion, such as AIC, at each step of the model's search."""
    measures, steps = Criteria(model.problem), np.arange(1, len(model.steps) + 1)
    sse, rank = [step.sse for step in model.steps], [step.rank for step in model.steps]
    values = measures.value(name, sse, rank)
    canvas.entitle(axes, CRITERIA[name], "Step")
    if not np.isfinite(values).any():
        canvas.explain(axes, "Undefined at every step.")
        return
    values = np.where(np.isfinite(values), values, np.nan)
    best = int(np.nanargmax(values) if name == "adj_r_squared" else np.nanargmin(values))
    axes.plot(
        steps, values, color=BLUE, marker="o" if len(steps) <= 40 else "", markersize=3.5, gid="criterion"
    )
    axes.scatter(
        steps[best],
        values[best],
        110,
        RED,
        marker="*",
        linewidths=0,
        label=f"Best: step {best + 1}",
        zorder=3,
    )
    _scale_values(axes, values, wide=name == "cp")
    canvas.legend(axes)
    canvas.whole_ticks(axes)
    if len(steps) <= _MOST_NAMED_STEPS:
        moves = [
            f"{k}: {plain(_move(step.entered, step.removed), 14)}" for k, step in enumerate(model.steps, 1)
        ]
        rotation, alignment = (45, "right") if len(steps) <= 10 else (90, "center")
        axes.set_xticks(steps, moves, rotation=rotation, horizontalalignment=alignment)


def _move(entered: tuple[str, ...], removed: tuple[str, ...]) -> str:
    changes = (("+", entered), ("−", removed))
    return " ".join(
        sign + (names[0] if len(names) == 1 else f"{len(names)} terms") for sign, names in changes if names
    )


def _scale_values(axes: Axes, values: Floats, wide: bool) -> None:
    """Cp of a poor model runs into the millions, and that of a good one is near its size."""
    if wide and np.nanmax(values) > 20 * max(np.nanmin(values), 10):
        axes.set_yscale("symlog", linthresh=10)
    else:
        axes.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter(lambda value, _: canvas.tick_text(float(f"{value:.12g}")))


def criteria(model: LeastSquaresFit) -> Figure:
    """The figure with a plot of each criterion by step. The fit must have at least two steps."""
    if len(model.steps) < 2:
        raise ModelError(
            f'"criteria" compares the steps of a fit, and this one has {len(model.steps)}. '
            'Fit with a method such as "forward", or plot "cp".'
        )
    figure, panels = canvas.grid(len(CRITERIA), "Criteria by step")
    for axes, name in zip(panels, CRITERIA, strict=True):
        draw_criterion(axes, model, name)
    return figure
