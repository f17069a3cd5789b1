"""The rows, reduced to what a set of plots needs, in at most two passes.

The first pass finds each quantity's range and the extreme rows, and keeps up to `MOST_POINTS` rows. If that
is all of them, they are drawn. If not, they serve only to lay out the axes, and a second pass bins every row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bigreg.errors import DataError
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Reducer, Sum
from bigreg.report.plots.quantity import CASES, COOK, LEVERAGE, ROW, STUDENTISED, Quantity
from bigreg.report.plots.reductions import (
    FINE_BINS,
    MOST_POINTS,
    RANKINGS,
    Binner,
    Columns,
    Outline,
    Outliner,
    Pair,
)
from bigreg.report.plots.scale import Scale
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables


class Chart(NamedTuple):
    """One plot: how to draw it, and the joint and single distributions that it draws on."""

    title: str
    draw: Callable[[Axes, PlotData], None]
    pairs: tuple[Pair, ...] = ()
    singles: tuple[Quantity, ...] = ()
    watched: tuple[Quantity, ...] = ()
    """Of these it needs only the rows with the least and the greatest value."""

    equated: bool = False
    """Whether the two quantities of each pair share one scale."""


def _kept_share(rescan: Rescan[Any]) -> float:
    """Where the number of rows is known, a share that holds somewhat more than `MOST_POINTS` of them."""
    totals = rescan.model.moments.totals
    return 1.2 * MOST_POINTS / totals.counts.used if rescan.own and not totals.pairs else 1.0


class PlotData:
    """The points or the bins that charts draw: of the fitted rows, or of all rows if they are held out."""

    def __init__(
        self, rescan: Rescan[Any], charts: Sequence[Chart], others: Sequence[Reducer[RowVariables, Any]] = ()
    ) -> None:
        """`others` share the first pass, and their final states are `shared`."""
        self.rescan = rescan
        self.by_cases = rescan.model.moments.rules.case_weight is not None
        self._pairs = list(dict.fromkeys(pair for chart in charts for pair in chart.pairs))
        self._singles = list(dict.fromkeys(single for chart in charts for single in chart.singles))
        paired = (quantity for pair in self._pairs for quantity in pair)
        watched = (quantity for chart in charts for quantity in chart.watched)
        self._quantities = list(
            dict.fromkeys([ROW, CASES, STUDENTISED, LEVERAGE, COOK, *paired, *self._singles, *watched])
        )
        outline, self.shared = self._outline(others)
        self.rows, self.dense = outline.rows, outline.rows > MOST_POINTS
        self.extremes = {name: self._named(outline.tops[name].records) for name in RANKINGS}
        """By ranking, the most extreme row first."""

        kept = outline.kept.records
        self.points = self._named(kept[:, np.argsort(kept[0])])
        """Every row, unless the plots are dense."""

        self._ends = np.stack([outline.lowest, outline.highest], axis=-1)
        self.ranges = {quantity: self._ends[j, j] for j, quantity in enumerate(self._quantities)}
        self.scales = {quantity: self._scale(quantity) for quantity in self._quantities}
        for pair in (pair for chart in charts if chart.equated for pair in chart.pairs):
            self.scales |= dict.fromkeys(pair, self.joint_scale(*pair))
        self.counts: dict[Pair | Quantity, Floats] = self._binned() if self.dense else {}
        """Cases in each bin. Along each axis, a last bin has those whose value is undefined."""

    def _named(self, records: Floats) -> Columns:
        return dict(zip(self._quantities, records, strict=True))

    def ends(self, quantity: Quantity) -> Columns:
        """The row with the least value of a quantity, and the row with the greatest."""
        return self._named(self._ends[:, self._quantities.index(quantity)])

    def joint_scale(self, *quantities: Quantity) -> Scale:
        """One scale that suits all these quantities."""
        typical = np.concatenate([self.points[quantity] for quantity in quantities])
        limits = np.concatenate([self.ranges[quantity] for quantity in quantities])
        return Scale.around(typical, np.fmin.reduce(limits), np.fmax.reduce(limits))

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

    def _outline(self, others: Sequence[Reducer[RowVariables, Any]]) -> tuple[Outline, list[Any]]:
        outliner = Sum(
            Outliner(self._quantities, self.rescan.held_out, _kept_share(self.rescan)), in_order=True
        )
        whole, *shared = self.rescan.scan().reduce(outliner, *others)
        if whole is None or not whole.rows:
            raise DataError(
                f"{self.rescan.source.name} has no row to plot. "
                "A row needs every predictor, and a fitted one also the response."
            )
        return whole, shared

    def _binned(self) -> dict[Pair | Quantity, Floats]:
        work = Binner(self.rescan.held_out, self.scales, self._pairs, self._singles, self.by_cases)
        shapes = work.shapes
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        pieces = np.split(replace(self.rescan.scan(), numbered=True).reduce(Sum(work))[0], ends[:-1])
        return {key: piece.reshape(shape) for (key, shape), piece in zip(shapes.items(), pieces, strict=True)}

    @cached_property
    def shades(self) -> tuple[float, float]:
        """The least and the greatest count of any cell in use, so that all the plots share one key."""
        used = np.concatenate([[1.0, 10.0], *(self.counts[pair][:-1, :-1].ravel() for pair in self._pairs)])
        return float(used[used > 0].min()), float(used.max())

    @property
    def unit(self) -> str:
        """The word for what is counted: "case" under case weights, and otherwise "row"."""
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
