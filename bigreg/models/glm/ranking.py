"""Sums over the rows in the order of their predictions, without sorting them.

The rows fall into narrow bins of the linear predictor. A bin that holds more than `CROWDED` of the weight is
split in another pass, unless its rows are tied. So the order is exact on a small table, and on any table the
area under the ROC curve is within `CROWDED`, as only pairs within one bin can be ranked wrongly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigreg.errors import DataError
from bigreg.numerics.arrays import Floats, Mask
from bigreg.passes.rules import columns_read
from bigreg.scoring.rescan import Rescan, require_columns
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.glm.state import GlmState

CROWDED = 1e-4
_BINS = 2**17
_ASIDE = 0.381966
"""Edges stand this far into a step, so that none meets a round value whose ties differ by rounding."""

Measure = Callable[[RowVariables, Mask], tuple[Floats, Floats]]
"""For the chosen rows of a block: what ranks them, and a row of values for each sum, the weight first."""


class Ranked(NamedTuple):
    """Bins in ascending order, each with the least and the greatest value in it."""

    low: Floats
    high: Floats
    sums: Floats
    """A row for each sum, and a column for each bin."""

    skipped: int = 0
    """The held-out rows that lack something."""

    def grouped(self, groups: int) -> Floats:
        """The sums in so many groups of equal weight, or fewer, as tied rows stay together."""
        weight = self.sums[0]
        group = np.floor(groups * (np.cumsum(weight) - weight) / weight.sum() + 1e-9).clip(0, groups - 1)
        return np.add.reduceat(self.sums, np.unique(group, return_index=True)[1], axis=1)


def ranked(rescan: Rescan[GlmState], measure: Measure) -> Ranked:
    """The occupied bins of the fitted rows, or of all complete rows if they are held out."""
    require_outcomes(rescan)
    edges = _first_edges(rescan.model)
    while True:
        (bins,) = rescan.scan(wide=False).reduce(_Binning(edges, measure, rescan.held_out))
        if bins is None or not (used := bins.sums[0] > 0).any():
            raise DataError(f"no row of {rescan.source.name} has the response and every predictor.")
        low, high, sums = bins.low[used], bins.high[used], bins.sums[:, used]
        crowded = (high - low > 1e-12 * np.maximum(np.abs(low), 1)) & (sums[0] > CROWDED * sums[0].sum())
        if not crowded.any():
            return Ranked(low, high, sums, bins.skipped * rescan.held_out)
        pieces = _BINS // int(crowded.sum())
        inner = low[crowded, None] + (high - low)[crowded, None] * (np.arange(pieces) + _ASIDE) / pieces
        edges = np.union1d((high[:-1] + low[1:]) / 2, inner)


def require_outcomes(rescan: Rescan[GlmState]) -> None:
    """Refuse new rows that can be predicted but not checked."""
    design = rescan.model.moments.design
    require_columns(rescan.source, columns_read(*design.responses, *design.roles.values()))


def checkable(variables: RowVariables, held_out: bool) -> Mask:
    """The fitted rows; of held-out ones, those with a residual and a weight."""
    if not held_out:
        return variables.fitted
    return np.isfinite(variables["resid"] * variables["g"]) & (variables.cases > 0)


def _first_edges(model: GlmState) -> Floats:
    """Finest where the fitted rows are thickest, so that one pass is usually enough."""
    solution, first = model.solution, int(model.solution.intercept)
    spread = np.linalg.norm(solution.factor @ model.theta[first:]) / math.sqrt(solution.problem.stats.weight)
    steps = (np.arange(_BINS) + _ASIDE) / _BINS * 14 - 7
    return first * model.theta[0] + max(float(spread), 1e-6) * np.sinh(steps)


@dataclass(frozen=True, eq=False)
class _Binning:
    edges: Floats
    measure: Measure
    held_out: bool
    in_order = False

    def empty(self) -> Ranked | None:
        return None

    def add(self, bins: Ranked | None, variables: RowVariables, /) -> Ranked:
        with np.errstate(all="ignore"):
            chosen = checkable(variables, self.held_out)
            rank, values = self.measure(variables, chosen)
        if bins is None:
            size = len(self.edges) + 1
            bins = Ranked(np.full(size, np.inf), np.full(size, -np.inf), np.zeros((len(values), size)))
        index = np.searchsorted(self.edges, rank)
        np.minimum.at(bins.low, index, rank)
        np.maximum.at(bins.high, index, rank)
        for total, own in zip(bins.sums, values, strict=True):
            np.add.at(total, index, own)
        return bins._replace(skipped=bins.skipped + int((~chosen).sum()))

    def merge(self, bins: Ranked | None, other: Ranked | None, /) -> Ranked | None:
        if bins is None or other is None:
            return other if bins is None else bins
        low, high = np.minimum(bins.low, other.low), np.maximum(bins.high, other.high)
        return Ranked(low, high, bins.sums + other.sums, bins.skipped + other.skipped)
