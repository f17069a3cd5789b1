"""What each pass for the plots makes of one run of rows.

These hold no source and change no state, so they can be pickled and run wherever the rows are.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigreg.numerics.arrays import Floats, Indices
from bigreg.report.plots.quantity import CASES, COOK, LEVERAGE, ROW, STUDENTISED, Quantity
from bigreg.report.plots.scale import Scale
from bigreg.scoring.summaries import Top
from bigreg.scoring.variables import RowVariables

MOST_POINTS = 5_000
BINS = 72
FINE_BINS = 2_400
EXTREMES = 10
RANKINGS: dict[str, tuple[Quantity, int]] = {
    "cook": (COOK, 1),
    "leverage": (LEVERAGE, 1),
    "above": (STUDENTISED, 1),
    "below": (STUDENTISED, -1),
}

Pair = tuple[Quantity, Quantity]
Columns = dict[Quantity, Floats]


def bins_of(quantity: Quantity) -> int:
    """How many bins an axis has: one for each level of a categorical, and otherwise `BINS`."""
    return len(quantity.levels) or BINS


@dataclass(frozen=True)
class Measurer:
    """Computes the plotted quantities on the fitted rows, or on all the rows if they are held out."""

    quantities: Sequence[Quantity]
    held_out: bool

    def __call__(self, variables: RowVariables) -> Columns:
        described = (
            ~np.isnan(variables["pred"]) & (variables.cases > 0) if self.held_out else variables.fitted
        )
        rows = slice(None) if described.all() else described
        with np.errstate(all="ignore"):
            return {quantity: _finite(quantity.values(variables)[rows]) for quantity in self.quantities}


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Outline:
    """What the plots' first pass learns, such as ranges and extreme rows. Outlines of runs of rows add up."""

    rows: int
    lowest: Floats
    """Column j has every quantity of the row on which quantity j is least, or NaN if it is never defined."""

    highest: Floats
    tops: dict[str, Top]

    def __add__(self, later: Outline) -> Outline:
        tops = {name: _joined(top, later.tops[name]) for name, top in self.tops.items()}
        ends = _further(self.lowest, later.lowest, np.less), _further(self.highest, later.highest, np.greater)
        return Outline(self.rows + later.rows, *ends, tops)


def _further(first: Floats, later: Floats, beats: np.ufunc) -> Floats:
    return np.where(beats(later.diagonal(), first.diagonal()) | np.isnan(first.diagonal()), later, first)


def _ends(columns: list[Floats], pick: Callable[[Floats], Any], worst: float) -> Floats:
    if not len(columns[0]):
        return np.full((len(columns), len(columns)), np.nan)
    places = np.array([pick(column) for column in columns])
    for j, column in enumerate(columns):
        if np.isnan(column[places[j]]):
            places[j] = pick(np.where(np.isnan(column), worst, column))
    ends = np.array([column[places] for column in columns])
    return np.where(np.isnan(ends.diagonal()), np.nan, ends)


def _joined(first: Top, later: Top) -> Top:
    beaten = len(first.sizes) == first.count and not (later.sizes > first.sizes[-1]).any()
    return first if beaten else first + later


@dataclass(frozen=True)
class Outliner:
    """The first pass: the outline of a run of rows."""

    measure: Measurer
    kept_share: float
    """Of all the rows, a share that is sure to hold `MOST_POINTS` of them, or all."""

    def __call__(self, variables: RowVariables) -> Outline:
        values = self.measure(variables)
        columns = list(values.values())
        tops = {
            name: Top.of(EXTREMES, sign * values[quantity], columns)
            for name, (quantity, sign) in RANKINGS.items()
        }
        # Multiples of the golden ratio spread the kept rows evenly, whatever the batches.
        lots = values[ROW] * ((5**0.5 - 1) / 2)
        lots -= np.floor(lots)
        hopeful = np.flatnonzero(lots >= 1 - self.kept_share)
        tops["kept"] = Top.of(MOST_POINTS, lots[hopeful], [column[hopeful] for column in columns])
        return Outline(len(lots), _ends(columns, np.argmin, np.inf), _ends(columns, np.argmax, -np.inf), tops)


@dataclass(frozen=True)
class Binner:
    """The second pass: the cases in every bin of every plot, end to end in one array."""

    held_out: bool
    scales: Mapping[Quantity, Scale]
    pairs: Sequence[Pair]
    singles: Sequence[Quantity]
    by_cases: bool

    @property
    def shapes(self) -> dict[Pair | Quantity, tuple[int, ...]]:
        """The shape of each plot's counts. Along each axis, a last bin has the cases with no value."""
        shapes: dict[Pair | Quantity, tuple[int, ...]] = {
            (x, y): (bins_of(x) + 1, bins_of(y) + 1) for x, y in self.pairs
        }
        return shapes | dict.fromkeys(self.singles, (FINE_BINS + 1,))

    def __call__(self, variables: RowVariables) -> Floats:
        paired = {quantity for pair in self.pairs for quantity in pair}
        values = Measurer([CASES, *paired, *self.singles], self.held_out)(variables)
        cases = values[CASES] if self.by_cases else None
        heights: dict[Quantity, Indices] = {}
        counts = []
        for x, y in self.pairs:
            # Many plots share their upright axis, and few their level one.
            if y not in heights:
                heights[y] = self.scales[y].index(values[y], bins_of(y))
            cells = self.scales[x].index(values[x], bins_of(x))
            cells *= bins_of(y) + 1
            cells += heights[y]
            counts.append(np.bincount(cells, cases, (bins_of(x) + 1) * (bins_of(y) + 1)))
        for single in self.singles:
            cells = self.scales[single].index(values[single], FINE_BINS)
            counts.append(np.bincount(cells, cases, FINE_BINS + 1))
        return np.concatenate(counts, dtype=np.float64)
