"""The effects plot: the prediction and its limits against each predictor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from bigreg.design.regressors import Regressor
from bigreg.report.plots import canvas
from bigreg.report.profiles import line_name
from bigreg.scoring.profiles import Profile, Profiles

GUIDE = (
    "The prediction and its confidence limits as one predictor varies, with the other terms at their "
    "averages. Where it interacts with another, there is a line for several values of that one."
)
MOST_DRAWN, MOST_IN_REPORT, MOST_LEVELS = 24, 6, 30
_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PURPLE, canvas.RED, canvas.SKY)


def panels(
    profiles: Profiles, most: int = MOST_DRAWN, order: Sequence[Regressor] | None = None
) -> list[Callable[[Axes], None]]:
    """A drawing for each predictor. Of too many, those with a curve or an interaction come first."""
    chosen = list(profiles.regressors if order is None else order)
    remark = f"One of {most} drawn, of {len(chosen):,} predictors." * (len(chosen) > most)
    if remark:
        chosen = sorted(chosen, key=profiles.is_plain)[:most]
    label = canvas.plain(profiles.predicted, 24)
    label = f"{label}, less its average" if profiles.is_relative else f"Predicted {label}"
    return [partial(_draw, profiles, one, label, remark * (one == chosen[-1])) for one in chosen]


def _draw(profiles: Profiles, one: Regressor, label: str, remark: str, axes: Axes) -> None:
    profile, name = profiles.of(one), canvas.plain(one.name, 30)
    has_outcomes = len(profile.lines) > 1 and not profile.partner
    canvas.entitle(axes, f"Effect of {name}", name, "Predicted probability" if has_outcomes else label)
    if np.isnan(profile.values).all():
        canvas.explain(axes, "Not estimable.")
        return
    for line in range(len(profile.lines)):
        (_points if one.levels else _curve)(axes, profile, line)
    axes.yaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
    if len(profile.lines) > 1:
        # The lines may fill the plot, so the legend gets a strip of its own.
        across = 5 if max(len(str(line.get_label())) for line in axes.lines) < 5 else 2
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, top + (top - bottom) * 0.12 * math.ceil(len(profile.lines) / across))
        axes.legend(
            loc="upper left", ncols=across, fontsize=7, frameon=False, handlelength=1, columnspacing=1
        )
    notes = [
        remark,
        f"The first {MOST_LEVELS} of {len(one.levels):,} levels." * (len(one.levels) > MOST_LEVELS),
    ]
    if (partner := profile.partner) and len(partner.levels) > len(profile.lines):
        notes.append(f"Lines for {len(profile.lines)} of {len(partner.levels):,} levels.")
    canvas.footnote(axes, notes)


def _style(profile: Profile, line: int) -> dict[str, str]:
    # matplotlib leaves out of a legend any label that starts with an underscore.
    label = f" {canvas.plain(line_name(profile, line), 28)}"
    return {"color": _COLOURS[line % len(_COLOURS)], "label": label}


def _curve(axes: Axes, profile: Profile, line: int) -> None:
    style, dashes = _style(profile, line), ("-", "--", ":")[line // len(_COLOURS) % 3]
    axes.fill_between(
        profile.x, profile.low[line], profile.high[line], color=style["color"], alpha=0.16, lw=0
    )
    axes.plot(profile.x, profile.values[line], dashes, linewidth=1.6, **style)  # type: ignore[arg-type]
    axes.xaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
    axes.locator_params("x", nbins=5)


def _points(axes: Axes, profile: Profile, line: int) -> None:
    style, count = _style(profile, line), len(profile.lines)
    x, values, low, high = (a[:MOST_LEVELS] for a in (profile.x, *(own[line] for own in profile[-3:])))
    beside = x + (line - (count - 1) / 2) * min(0.14, 0.7 / count)
    axes.vlines(beside, low, high, color=style["color"], linewidth=1.4)
    axes.plot(beside, values, "o", markersize=4.5, **style)  # type: ignore[arg-type]
    labels = [canvas.plain(label, 14) for label in profile.of.labels[:MOST_LEVELS]]
    axes.set_xticks(x, labels, rotation=90 * (max(map(len, labels)) * len(labels) > 36))
    axes.set_xlim(-0.5, len(x) - 0.5)
