"""The parts that plots of rows are made of. Each artist has a `gid`, by which it can be found again."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from bigreg.numerics.arrays import Floats
from bigreg.report.document import count
from bigreg.report.plots import canvas
from bigreg.report.plots.canvas import BLUE, GREY, INK, ORANGE, RED
from bigreg.report.plots.data import PlotData
from bigreg.report.plots.quantity import CASES, ROW, STUDENTISED, Quantity
from bigreg.report.plots.reductions import EXTREMES, Columns, bins_of
from bigreg.report.plots.scale import Scale

LABELLED = 3
# Even the palest shade stands out from the paper, as a cell may hold a single row.
SHADES = ("#b4d3ea", "#5b9fd0", "#1c62a5", "#0a2550")
_COLOUR_MAP = LinearSegmentedColormap.from_list("density", SHADES, 32)
_QUANTILES = (0.05, 0.5, 0.95)
_LEAST_FOR_TREND = 200


def frame(axes: Axes, x: Scale, y: Scale, notes: Iterable[str] = ()) -> None:
    """Give the axes their scales, and put the notes below them."""
    x.apply(axes, "x")
    y.apply(axes, "y")
    compressed = "The scale is compressed in the grey zone." if x.compressed or y.compressed else ""
    canvas.footnote(axes, [*notes, compressed])


def rule(axes: Axes, across: Scale, up: Scale, slope: float, label: str | None = None) -> None:
    """A line through the origin. It is dotted where a compressed scale bends it, as that is no curve."""
    x = across.at(np.linspace(-0.04, 1.04, 400))
    y = slope * x
    straight = (across.forward(x) == x) & (up.forward(y) == y)
    axes.plot(x, np.where(straight, y, np.nan), color=ORANGE, linewidth=1.5, label=label, gid="rule")
    if not straight.all():
        axes.plot(x, y, color=ORANGE, linewidth=1.1, linestyle=":")


def dots(axes: Axes, x: Floats, y: Floats, cases: Floats) -> None:
    """A dot's area grows with its case weight."""
    size, opacity = np.interp(np.log10(max(len(x), 1)), [1.7, 3.7], [20, 4]), 0.8 if len(x) < 300 else 0.5
    sizes = size * (cases / cases.mean()).clip(0.3, 8) if len(cases) else size
    axes.scatter(x, y, sizes, BLUE, alpha=float(opacity), linewidths=0, gid="points", zorder=2)


def cloud(axes: Axes, data: PlotData, x: Quantity, y: Quantity) -> str:
    """Every row, as a dot or in a shaded cell. Gives a note on any rows that have no place."""
    if data.dense:
        counts = data.counts[x, y]
        edges = [data.scales[quantity].edges(bins_of(quantity)) for quantity in (x, y)]
        # By their counts, the wide cells of a compressed zone would look like a second peak.
        areas = np.outer(*(data.scales[quantity].crowding(bins_of(quantity)) for quantity in (x, y)))
        cells = np.ma.masked_equal((counts[:-1, :-1] / areas).T, 0)
        axes.pcolormesh(*edges, cells, cmap=_COLOUR_MAP, norm=LogNorm(*data.shades), gid="density")
        if x.levels:
            across = axes.get_xaxis_transform()
            axes.vlines(edges[0], 0, 1, "white", linewidth=min(8, 40 / len(x.levels)), transform=across)
        lost = counts[-1].sum() + counts[:-1, -1].sum()
    else:
        points = data.points
        placed = ~np.isnan(points[x] + points[y])
        dots(axes, _across(points, x)[placed], points[y][placed], points[CASES][placed])
        lost = points[CASES][~placed].sum()
    return f"Undefined for {count(lost)} {data.unit}{'' if lost == 1 else 's'}." if lost else ""


def _across(rows: Columns, x: Quantity) -> Floats:
    """The rows of one level are spread sideways, so that they do not hide one another."""
    return rows[x] + (rows[ROW] * 2**0.5 % 1 - 0.5) * 0.5 if x.levels else rows[x]


def key(figure: Figure, panels: Sequence[Axes], data: PlotData) -> None:
    """Add the colour bar that says how many rows or cases a shade stands for."""
    shades = ScalarMappable(LogNorm(*data.shades), _COLOUR_MAP)
    shrink = 0.8 if len(panels) <= 3 else 0.35
    bar = figure.colorbar(shades, ax=panels, shrink=shrink, aspect=28, pad=0.015, format=canvas.tick_text)
    bar.set_label(f"{data.unit.capitalize()}s in a cell", fontsize=canvas.SMALL, color=INK)
    bar.ax.tick_params(labelsize=canvas.SMALL, colors=GREY, labelcolor=INK)
    bar.ax.minorticks_off()
    bar.ax.spines[:].set_visible(False)


def trend(axes: Axes, data: PlotData, x: Quantity, y: Quantity) -> None:
    """Draw how y follows x: the median and the 5th and 95th percentiles of cells, or a line among dots."""
    across, up = data.scales[x], data.scales[y]
    if data.dense:
        places, heights = _percentiles(data.counts[x, y][:-1, :-1], by_level=bool(x.levels))
        lines = [up.at(height) for height in heights]
    else:
        placed = ~np.isnan(data.points[x] + data.points[y])
        u, v, cases = (data.points[quantity][placed] for quantity in (x, y, CASES))
        # Clipped, one wild row cannot drag the line away from the others.
        places, middle = _smoothed(across.fraction(u), v.clip(up.low, up.high), cases, bool(x.levels))
        lines = [middle]
    at = across.at(places)
    for index, line in enumerate(lines):
        width, dashes = (1.6, "-") if index == len(lines) // 2 else (0.9, "--")
        if x.levels or (len(at) <= 3 and data.dense):
            reach = 0.38 if x.levels else 0.03 * (across.high - across.low)
            axes.hlines(line, at - reach, at + reach, ORANGE, linestyle=dashes, linewidth=width, zorder=3)
        else:
            axes.plot(at, line, color=ORANGE, linestyle=dashes, linewidth=width, gid="trend", zorder=3)


def _percentiles(counts: Floats, by_level: bool) -> tuple[Floats, Floats]:
    """Places across and heights, as fractions of the axes. Thin columns join their neighbours."""
    totals, middles = counts.sum(axis=1), (np.arange(len(counts)) + 0.5) / len(counts)
    least = 1e-9 if by_level else min(max(_LEAST_FOR_TREND, totals.sum() / 20_000), totals.sum() / 10)
    places, heights, start = [], [], 0
    for stop in range(1, len(counts) + 1):
        if (held := totals[start:stop].sum()) and held >= least:
            below = np.append(0, counts[start:stop].sum(axis=0).cumsum()) / held
            places.append(middles[start:stop] @ totals[start:stop] / held)
            heights.append(np.interp(_QUANTILES, below, np.linspace(0, 1, len(below))))
            start = stop
    return np.array(places), np.reshape(heights, (-1, len(_QUANTILES))).T


def _smoothed(x: Floats, y: Floats, cases: Floats, by_level: bool) -> tuple[Floats, Floats]:
    """Cleveland's local linear fit with tricube weights, or the mean at each of a few distinct values."""
    distinct, index = np.unique(x, return_inverse=True)
    if by_level or len(distinct) < 6:
        return distinct, np.bincount(index, y * cases) / np.bincount(index, cases)
    if len(x) < 15:
        return x[:0], y[:0]
    first, last = np.quantile(x, [0.02, 0.98], method="nearest")
    places = np.linspace(first, last, 40)
    gaps = x - places[:, None]
    reach = np.maximum(1.05 * np.quantile(np.abs(gaps), 0.75, axis=1, keepdims=True), 0.05)
    weights = cases * (1 - np.abs(gaps / reach).clip(max=1) ** 3) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    centre = np.sum(weights * gaps, axis=1)
    gaps -= centre[:, None]
    slopes = (weights * gaps) @ y / (np.sum(weights * gaps**2, axis=1) + 1e-9)
    return places, weights @ y - slopes * centre


def extremes(data: PlotData, *rankings: str, also: Sequence[Columns] = ()) -> tuple[Columns, list[int]]:
    """The rows to ring, and which of them to label: the first few of each ranking, and those of `also`."""
    ranked = {**data.extremes}
    tails = {q: np.append(above, ranked["below"][q]) for q, above in ranked["above"].items()}
    once = np.unique(tails[ROW], return_index=True)[1]
    worst = once[np.argsort(-np.abs(tails[STUDENTISED][once]), kind="stable")][:EXTREMES]
    ranked["residual"] = {quantity: values[worst] for quantity, values in tails.items()}
    groups = [*(ranked[name] for name in rankings), *also]
    first = [row for place, group in enumerate(groups) for row in group[ROW][: LABELLED - bool(place)]]
    rows = {q: np.concatenate([group[q] for group in (*groups, ranked["residual"])]) for q in tails}
    chosen = np.sort(np.unique(rows[ROW], return_index=True)[1])
    if not data.dense:
        chosen = chosen[np.isin(rows[ROW][chosen], first)]
    rows = {quantity: values[chosen] for quantity, values in rows.items()}
    return rows, np.flatnonzero(np.isin(rows[ROW], first)).tolist()


def mark(
    axes: Axes,
    data: PlotData,
    x: Quantity,
    y: Quantity,
    rankings: Sequence[str],
    watched: Sequence[Quantity] = (),
) -> None:
    """Ring the ranked rows, those at the ends of `watched`, and any at the far end of a compressed axis."""
    also = [data.ends(quantity) for quantity in watched]
    for axis in (x, y):
        scale, (least, most) = data.scales[axis], data.ranges[axis]
        far = np.flatnonzero([scale.bends[0] and least < scale.low, scale.bends[1] and most > scale.high])
        also.append({quantity: values[far] for quantity, values in data.ends(axis).items()})
    rows, labelled = extremes(data, *rankings, also=also)
    ring(axes, _across(rows, x), rows[y], rows[ROW], labelled)


def ring(axes: Axes, x: Floats, y: Floats, numbers: Floats, labelled: Sequence[int]) -> None:
    """Ring rows at their exact values, and number some. The axes must have their limits."""
    axes.scatter(x, y, 52, facecolors="none", edgecolors=RED, linewidths=1.1, gid="extremes", zorder=4)
    box = axes.get_position()
    size = np.multiply(axes.figure.bbox.size, [box.width, box.height]) * 72 / axes.figure.dpi * 0.9
    to_axes = axes.transData + axes.transAxes.inverted()
    spots = to_axes.transform(np.column_stack([x, y])) * size
    drawn = [np.asarray(layer.get_offsets()) for layer in axes.collections if layer.get_gid() == "points"]
    crowd = to_axes.transform(np.vstack([np.zeros((0, 2)), *drawn])) * size
    taken = [(spot, np.array([3.5, 3.5])) for spot in spots]
    for index in labelled:
        if np.isnan(spots[index]).any():
            continue
        text = f"{numbers[index]:,.0f}"
        half = np.array([2.4 * len(text), 4.5])
        offset = _free_offset(spots[index], half, taken, crowd, size)
        taken.append((spots[index] + offset, half))
        leader = {"arrowstyle": "-", "color": RED, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 4}
        axes.annotate(
            text,
            (x[index], y[index]),
            (offset[0], offset[1]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7,
            color=INK,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6},
            arrowprops=leader if offset[1] else None,
            gid="label",
            in_layout=False,
            zorder=5,
        )


def _free_offset(
    spot: Floats, half: Floats, taken: list[tuple[Floats, Floats]], crowd: Floats, size: Floats
) -> Floats:
    """The nearest place for a label, in points, inside the axes, on no other, and if possible on no dot."""
    rises = (0, 11, -11, 22, -22, 33, -33)
    offsets = [np.array([side * (half[0] + 6), rise]) for rise, side in itertools.product(rises, (1, -1))]
    places, reaches = np.array(taken).transpose(1, 0, 2)

    def faults(offset: Floats) -> float:
        centre = spot + offset
        outside = (centre - half < -3).any() or (centre + half > size + 3).any()
        hides = (abs(crowd - centre) < half + 1.5).all(axis=1).any()
        clashes = int((abs(centre - places) < half + reaches).all(axis=1).sum())
        return 9 * int(outside) + clashes + 0.5 * int(hides)

    return min(offsets, key=faults)
