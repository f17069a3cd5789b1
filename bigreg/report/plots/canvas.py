"""Figures, colours and text. Nothing here touches pyplot or matplotlib's settings."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bigreg.errors import printable

# The colours of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, ORANGE, RED, GREEN, PURPLE, SKY = "#0072b2", "#e69f00", "#d55e00", "#009e73", "#cc79a7", "#56b4e9"
INK, GREY, FAINT = "#1f2933", "#66717d", "#e4e7eb"
ZONE = "#eceef1"
"""Behind the compressed part of an axis."""

SMALL = 8
SINGLE = (6.8, 4.8)
TILE = (3.7, 3.0)


class Picture(Figure):
    """A Figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plain(text: str, most: int = 40) -> str:
    """A user's text, shortened in the middle, in a form that matplotlib does not read as mathematics."""
    text = printable(text)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return text.replace("$", r"\$")


def unescaped(text: str) -> str:
    """Undo the escaping of `plain`, for text that goes elsewhere than to matplotlib."""
    return text.replace(r"\$", "$")


def tick_text(value: float, _position: object = None, *, abridged_from: float = 1e5) -> str:
    """The label of a tick. From `abridged_from` up, it may end in a letter such as M for millions."""
    size = abs(value)
    if size and not 1e-3 <= size < 1e12:
        mantissa, exponent = f"{value:.11e}".split("e")
        text = f"{float(mantissa):.12g}e{int(exponent)}"
    else:
        forms = [f"{value + 0.0:,.13g}"]
        if size >= abridged_from:
            unit, suffix = (1e9, "B") if size >= 1e9 else (1e6, "M") if size >= 1e6 else (1e3, "k")
            forms += [f"{value / unit:.13g}{suffix}"] if value % (unit / 100) == 0 else []
        text = forms[-1]
    return text.replace("-", "−")


def styled(axes: Axes) -> Axes:
    """Give the axes the borders, colours and ticks that all the plots share."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelcolor=INK, labelsize=SMALL, length=3)
    return axes


def grid(count: int, title: str = "", columns: int = 3) -> tuple[Picture, list[Axes]]:
    """A figure with room for this many plots."""
    columns = 2 if count == 4 else min(count, columns)
    rows = math.ceil(count / columns)
    size = SINGLE if count == 1 else (TILE[0] * columns, TILE[1] * rows + 0.4)
    figure = Picture(figsize=size, layout="constrained", facecolor="white")
    if title:
        figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold", color=INK)
    return figure, [styled(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]


def entitle(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    """Set the title of a plot and the labels of its axes."""
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", color=INK, y=1)
    axes.set_xlabel(x, fontsize=9, color=INK)
    axes.set_ylabel(y, fontsize=9, color=INK)


def footnote(axes: Axes, notes: Iterable[str]) -> None:
    """Small print below the axis, as further lines of its label."""
    if text := "\n".join(note for note in notes if note):
        place: dict[str, Any] = {"xycoords": axes.xaxis.label, "textcoords": "offset points"}
        axes.annotate(text, (0.5, 0), (0, -2), ha="center", va="top", fontsize=7, color=GREY, **place)


def explain(axes: Axes, reason: str) -> None:
    """Stand in for a plot that has nothing to show."""
    axes.text(0.5, 0.5, reason, ha="center", va="center", fontsize=9, color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def legend(axes: Axes, place: Any = "best") -> None:
    """Add a legend in the style that all the plots share."""
    axes.legend(loc=place, fontsize=SMALL, framealpha=0.85, edgecolor=FAINT)


def whole_ticks(axes: Axes) -> None:
    """Put the ticks of the x axis at whole numbers only."""
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(tick_text))


def spaced(wanted: Sequence[float], gap: float) -> list[float]:
    """Heights between 0 and 1, as near the wanted ones as they can be at least `gap` apart."""
    order = sorted(range(len(wanted)), key=wanted.__getitem__)
    heights, floor = list(wanted), 0.0
    for index in order:
        heights[index] = max(heights[index], floor)
        floor = heights[index] + gap
    ceiling = 1.0
    for index in reversed(order):
        heights[index] = min(heights[index], ceiling)
        ceiling = heights[index] - gap
    return heights
