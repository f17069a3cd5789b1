"""The rows, reduced to what a set of plots needs, in at most two passes.

The first pass finds each quantity's range and the extreme rows, and keeps up to `MOST_POINTS` rows. If that
is all of them, they are drawn. If not, they serve only to lay out the axes, and a second pass bins every row.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from bigreg.arrays import Floats, Indices
from bigreg.errors import DataError
from bigreg.report.plots.quantities import CASES, COOK, LEVERAGE, ROW, STUDENTISED, Quantity
from bigreg.report.plots.scale import Scale
from bigreg.residuals.reading import Reading
from bigreg.residuals.scored import Scored
from bigreg.residuals.summaries import Top

MOST_POINTS = 5_000
BINS = 72
FINE_BINS = 2_400
EXTREMES = 10
_RANKINGS: dict[str, tuple[Quantity, int]] = {
    "cook": (COOK, 1),
    "leverage": (LEVERAGE, 1),
    "above": (STUDENTISED, 1),
    "below": (STUDENTISED, -1),
}

Pair = tuple[Quantity, Quantity]
Columns = dict[Quantity, Floats]


class Chart(NamedTuple):
    """One plot: how to draw it, and the joint and single distributions that it draws on."""

    title: str
    draw: Callable[[Axes, Survey], None]
    pairs: tuple[Pair, ...] = ()
    singles: tuple[Quantity, ...] = ()


class Rider(Protocol):
    """Something else that shares the first pass."""

    def summarise(self, scored: Scored) -> Any: ...
    def add(self, parts: Any, /) -> None: ...


@dataclass(frozen=True)
class Outline:
    """What the first pass learns. Those of runs of rows add up."""

    rows: int
    minimum: Floats
    maximum: Floats
    tops: dict[str, Top]

    def __add__(self, later: Outline) -> Outline:
        tops = {name: _joined(top, later.tops[name]) for name, top in self.tops.items()}
        ranges = np.fmin(self.minimum, later.minimum), np.fmax(self.maximum, later.maximum)
        return Outline(self.rows + later.rows, *ranges, tops)


def _joined(first: Top, later: Top) -> Top:
    beaten = len(first.sizes) == first.count and not (later.sizes > first.sizes[-1]).any()
    return first if beaten else first + later


def _first_bar(reading: Reading) -> float:
    """Where the number of rows is known, a lot that somewhat more than `MOST_POINTS` of them will pass."""
    totals = reading.model.problem.moments._totals
    return 1 - 1.2 * MOST_POINTS / totals.counts.used if reading.own and not totals.pairs else -np.inf


class Survey:
    """Describes the fitted rows, or all the rows if they are held out."""

    def __init__(self, reading: Reading, charts: Sequence[Chart], riders: Sequence[Rider] = ()) -> None:
        self.reading = reading
        self.by_cases = reading.model.problem.moments._rules.case_weight is not None
        self._pairs = list(dict.fromkeys(pair for chart in charts for pair in chart.pairs))
        self._singles = list(dict.fromkeys(single for chart in charts for single in chart.singles))
        paired = (quantity for pair in self._pairs for quantity in pair)
        self._quantities = list(
            dict.fromkeys([ROW, CASES, STUDENTISED, LEVERAGE, COOK, *paired, *self._singles])
        )
        self._bar = _first_bar(reading)
        outline = self._outline(riders)
        self.rows, self.dense = outline.rows, outline.rows > MOST_POINTS
        self.extremes = {name: self._named(outline.tops[name].records) for name in _RANKINGS}
        """By ranking, the most extreme row first."""

        kept = outline.tops["kept"].records
        self.points = self._named(kept[:, np.argsort(kept[0])])
        """Every row, unless the survey is dense."""

        self.ranges = dict(
            zip(self._quantities, np.column_stack([outline.minimum, outline.maximum]), strict=True)
        )
        self.scales = {quantity: self._scale(quantity) for quantity in self._quantities}
        self.counts: dict[Pair | Quantity, Floats] = self._binned() if self.dense else {}
        """Cases in each bin. Along each axis, a last bin has those whose value is undefined."""

    def _named(self, records: Floats) -> Columns:
        return dict(zip(self._quantities, records, strict=True))

    def _scale(self, quantity: Quantity) -> Scale:
        if quantity.levels:
            return Scale.of_levels(quantity.levels)
        if quantity is ROW:
            return Scale.linear(*self.ranges[quantity])
        if quantity is COOK:
            # Only the greatest distances are of interest, so they get the room.
            greatest, top = self.ranges[COOK][1], self.extremes["cook"][COOK]
            return Scale.bent(0, greatest, 0, min(greatest, 10 * top.min(initial=np.inf)))
        return Scale.around(self.points[quantity], *self.ranges[quantity])

    def _values(self, scored: Scored, batch: pl.DataFrame) -> Columns:
        described = ~np.isnan(scored["pred"]) & (scored.cases > 0) if self.reading.held_out else scored.fitted
        rows = slice(None) if described.all() else described
        with np.errstate(all="ignore"):
            return {quantity: _finite(quantity.values(scored, batch)[rows]) for quantity in self._quantities}

    def _outline(self, riders: Sequence[Rider]) -> Outline:
        def work(scored: Scored, batch: pl.DataFrame) -> tuple[Outline, list[Any]]:
            return self._outline_of(self._values(scored, batch)), [
                rider.summarise(scored) for rider in riders
            ]

        whole: Outline | None = None
        for outline, parts in self.reading.map(work):
            whole = whole + outline if whole else outline
            if len(lots := whole.tops["kept"].sizes) == MOST_POINTS:
                self._bar = lots[-1]
            for rider, part in zip(riders, parts, strict=True):
                rider.add(part)
        if whole is None or not whole.rows:
            raise DataError(
                f"{self.reading.source.name} has no row to plot. "
                "A row needs every predictor, and a fitted one also the response."
            )
        return whole

    def _outline_of(self, values: Columns) -> Outline:
        columns = list(values.values())
        tops = {
            name: Top.of(EXTREMES, sign * values[quantity], columns)
            for name, (quantity, sign) in _RANKINGS.items()
        }
        # Multiples of the golden ratio spread the kept rows evenly, whatever the batches. A row
        # below the bar could not stay, so it does not matter how lately a worker saw the bar raised.
        lots = values[ROW] * ((5**0.5 - 1) / 2)
        lots -= np.floor(lots)
        hopeful = np.flatnonzero(lots >= self._bar)
        tops["kept"] = Top.of(MOST_POINTS, lots[hopeful], [column[hopeful] for column in columns])
        minimum, maximum = (
            np.array([pick.reduce(column, initial=np.nan) for column in columns])
            for pick in (np.fmin, np.fmax)
        )
        return Outline(len(lots), minimum, maximum, tops)

    def bins(self, quantity: Quantity) -> int:
        return len(quantity.levels) or BINS

    def _binned(self) -> dict[Pair | Quantity, Floats]:
        def work(scored: Scored, batch: pl.DataFrame) -> Floats:
            values = self._values(scored, batch)
            cases = values[CASES] if self.by_cases else None
            places: dict[Quantity, Indices] = {}
            counts = []
            for x, y in self._pairs:
                for quantity in {x, y}.difference(places):
                    places[quantity] = self.scales[quantity].index(values[quantity], self.bins(quantity))
                cells = places[x] * (self.bins(y) + 1)
                cells += places[y]
                counts.append(np.bincount(cells, cases, (self.bins(x) + 1) * (self.bins(y) + 1)))
            for single in self._singles:
                counts.append(
                    np.bincount(self.scales[single].index(values[single], FINE_BINS), cases, FINE_BINS + 1)
                )
            joined = np.concatenate(counts)
            return joined if self.by_cases else joined.astype(np.min_scalar_type(joined.max()))

        shapes: dict[Pair | Quantity, tuple[int, ...]] = {
            (x, y): (self.bins(x) + 1, self.bins(y) + 1) for x, y in self._pairs
        }
        shapes |= dict.fromkeys(self._singles, (FINE_BINS + 1,))
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        pieces = np.split(reduce(operator.iadd, self.reading.map(work), np.zeros(ends[-1])), ends[:-1])
        return {key: piece.reshape(shape) for (key, shape), piece in zip(shapes.items(), pieces, strict=True)}

    @cached_property
    def shades(self) -> tuple[float, float]:
        """The least and the greatest count of any cell in use, so that all the plots share one key."""
        used = np.concatenate([[1.0, 10.0], *(self.counts[pair][:-1, :-1].ravel() for pair in self._pairs)])
        return float(used[used > 0].min()), float(used.max())

    @property
    def unit(self) -> str:
        return "case" if self.by_cases else "row"

    def distribution(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """Values in ascending order, and the cases at each: the rows' own, or the middles of fine bins."""
        if self.dense:
            values = self.scales[quantity].at((np.arange(FINE_BINS) + 0.5) / FINE_BINS)
            cases = self.counts[quantity][:-1]
        else:
            order = np.argsort(self.points[quantity], kind="stable")
            values, cases = self.points[quantity][order], self.points[CASES][order]
        present = (cases > 0) & ~np.isnan(values)
        return values[present], cases[present]


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, np.nan)
