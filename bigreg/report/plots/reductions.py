"""What each pass for the plots makes of one run of rows.

These hold no source and change no state, so they can be pickled and run wherever the rows are.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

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


def _measurer(variables: RowVariables, held_out: bool) -> Callable[[Quantity], Floats]:
    """Computes a quantity on the fitted rows, or on all the rows if they are held out.

    Each is used as soon as it is computed, as all of them together would not stay in the cache.
    """
    described = ~np.isnan(variables["pred"]) & (variables.cases > 0) if held_out else variables.fitted
    rows = slice(None) if described.all() else described
    return lambda quantity: quantity.values(variables)[rows]


@dataclass(frozen=True)
class Outline:
    """What the plots' first pass learns, such as ranges and extreme rows. Outlines of runs of rows add up."""

    rows: int
    lowest: Floats
    """Column j has every quantity of the row on which quantity j is least, or NaN if it is never defined."""

    highest: Floats
    tops: dict[str, Top]
    drawn: tuple[Top, ...]
    """The rows that may be kept, in pieces, which are joined only now and then as that copies them all."""

    @property
    def kept(self) -> Top:
        """Up to `MOST_POINTS` rows, spread evenly over all."""
        sizes = np.concatenate([top.sizes for top in self.drawn])
        return Top.of(MOST_POINTS, sizes, list(np.hstack([top.records for top in self.drawn])))

    def __add__(self, later: Outline) -> Outline:
        tops = {name: _joined(top, later.tops[name]) for name, top in self.tops.items()}
        ends = _further(self.lowest, later.lowest, np.less), _further(self.highest, later.highest, np.greater)
        full = len(self.drawn) > 50 or sum(len(top.sizes) for top in self.drawn) > 2 * MOST_POINTS
        drawn = (self.kept,) if full else self.drawn
        return Outline(self.rows + later.rows, *ends, tops, drawn + later.drawn)


def _further(first: Floats, later: Floats, beats: np.ufunc) -> Floats:
    return np.where(beats(later.diagonal(), first.diagonal()) | np.isnan(first.diagonal()), later, first)


def _with_ends(values: Floats) -> tuple[Floats, tuple[int, int]]:
    """The values with NaN for any that is infinite, and the places of the least and the greatest."""
    if not len(values):
        return values, (0, 0)
    # NumPy would copy a read-only array for each search.
    values = np.require(values, requirements="W")
    least, greatest = int(values.argmin()), int(values.argmax())
    if not np.isfinite(values[[least, greatest]]).all():
        finite = np.isfinite(values)
        values = np.where(finite, values, np.nan)
        least, greatest = (int(np.where(finite, sign * values, np.inf).argmin()) for sign in (1, -1))
    return values, (least, greatest)


def _rows_at(columns: Sequence[Floats], places: Indices) -> Floats:
    """Every quantity of the row at each quantity's place, or NaN if that quantity is never defined."""
    if not len(columns[0]):
        return np.full((len(columns), len(columns)), np.nan)
    rows = np.array([column[places] for column in columns])
    return np.where(np.isnan(rows.diagonal()), np.nan, rows)


def _joined(first: Top, later: Top) -> Top:
    beaten = len(first.sizes) == first.count and not (later.sizes > first.sizes[-1]).any()
    return first if beaten else first + later


@dataclass(frozen=True)
class Outliner:
    """The first pass: the outline of a run of rows."""

    quantities: Sequence[Quantity]
    held_out: bool
    kept_share: float
    """Of all the rows, a share that is sure to hold `MOST_POINTS` of them, or all."""

    @np.errstate(all="ignore")
    def __call__(self, variables: RowVariables) -> Outline:
        measure = _measurer(variables, self.held_out)
        measured = [_with_ends(measure(quantity)) for quantity in self.quantities]
        columns, (least, greatest) = [one for one, _ in measured], np.array([ends for _, ends in measured]).T
        values = dict(zip(self.quantities, columns, strict=True))
        tops = {
            name: Top.of(EXTREMES, sign * values[quantity], columns)
            for name, (quantity, sign) in RANKINGS.items()
        }
        # Multiples of the golden ratio spread the kept rows evenly, whatever the batches.
        lots = values[ROW] * ((5**0.5 - 1) / 2)
        lots -= np.floor(lots)
        hopeful = np.flatnonzero(lots >= 1 - self.kept_share)
        drawn = Top.of(MOST_POINTS, lots[hopeful], [column[hopeful] for column in columns])
        return Outline(len(lots), _rows_at(columns, least), _rows_at(columns, greatest), tops, (drawn,))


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

    @np.errstate(all="ignore")
    def __call__(self, variables: RowVariables) -> Floats:
        measure = _measurer(variables, self.held_out)
        cases = measure(CASES) if self.by_cases else None

        def index(quantity: Quantity, bins: int) -> Indices:
            return self.scales[quantity].index(measure(quantity), bins)

        # Neighbouring plots often share their upright axis.
        heights = lru_cache(maxsize=2)(index)
        counts = []
        for x, y in self.pairs:
            cells = index(x, bins_of(x))
            cells *= bins_of(y) + 1
            cells += heights(y, bins_of(y))
            counts.append(np.bincount(cells, cases, (bins_of(x) + 1) * (bins_of(y) + 1)))
        counts += [np.bincount(index(single, FINE_BINS), cases, FINE_BINS + 1) for single in self.singles]
        return np.concatenate(counts, dtype=np.float64)
