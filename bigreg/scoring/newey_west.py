"""The meat of Newey and West's covariance, summed over runs of rows in their order.

With Bartlett's weights for L lags, it is the cross-products of the sums of the scores in every window of
L + 1 cases, over L + 1. The windows run off both ends of the series.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigreg.errors import DataError
from bigreg.numerics.arrays import Floats
from bigreg.scoring.scores import Scores
from bigreg.scoring.variables import RowVariables


class Series(NamedTuple):
    """Scores in their order, with a column for each row. A row stands for `cases` equal ones in a row."""

    scores: Floats
    cases: Floats

    def then(self, later: Series) -> Series:
        """This series, followed by another."""
        return Series(np.hstack([self.scores, later.scores]), np.append(self.cases, later.cases))

    def first(self, rows: int) -> Series:
        """A copy of the first rows."""
        return Series(self.scores[:, :rows].copy(), self.cases[:rows].copy())

    def last(self, rows: int) -> Series:
        """A copy of the last rows."""
        start = max(len(self.cases) - rows, 0)
        return Series(self.scores[:, start:].copy(), self.cases[start:].copy())

    def meat(self, lags: int) -> Floats:
        """The meat of this series alone."""
        width = lags + 1
        if (self.cases == 1).all():
            running = np.cumsum(np.pad(self.scores, ((0, 0), (width, lags))), axis=1)
            windows = running[:, width:] - running[:, :-width]
            return windows @ windows.T / width
        # The window's sum moves in a straight line, except where either of its ends passes to another row.
        edges = np.append(0, np.cumsum(self.cases))
        turns = np.union1d(edges, edges + width)
        padded, lengths = np.pad(self.scores, ((0, 0), (1, 1))), np.diff(turns)
        entering, leaving = (np.searchsorted(edges, turns[:-1] - lag, "right") for lag in (0, width))
        slopes = padded[:, entering] - padded[:, leaving]
        middles = np.cumsum(slopes * lengths, axis=1) - slopes * (lengths - 1) / 2
        return (
            (middles * lengths) @ middles.T + (slopes * lengths * (lengths**2 - 1) / 12) @ slopes.T
        ) / width


class Stretch(NamedTuple):
    """The meat of some neighbouring rows, with those at either end that the lags of others can reach."""

    meat: Floats
    head: Series
    tail: Series


@dataclass(frozen=True)
class NeweyWest:
    """The reducer. Rows that were not fitted leave no gap."""

    scores: Scores
    lags: int
    in_order = True

    def empty(self) -> Stretch | None:
        return None

    def add(self, stretch: Stretch | None, variables: RowVariables, /) -> Stretch | None:
        if not (fitted := variables.fitted).any():
            return stretch
        if (split := fitted & (variables.cases % 1 > 0)).any():
            raise DataError(
                f"HAC errors count their lags in cases, but the case weight at row "
                f"{variables.rows.numbers[int(split.argmax())]:,}, counted from 0, is not a whole number."
            )
        block, scale = self.scores.of(variables)
        scores = (block.times(np.eye(len(block.packing.positions))) if block.packing else block.dense) * scale
        series = Series(scores if variables.all_fitted else scores[:, fitted], variables.cases[fitted])
        own = Stretch(series.meat(self.lags), series.first(self.lags), series.last(self.lags))
        return self.merge(stretch, own)

    def merge(self, earlier: Stretch | None, later: Stretch | None, /) -> Stretch | None:
        if earlier is None or later is None:
            return earlier or later
        lags, before, after = self.lags, earlier.tail, later.head
        across = before.then(after).meat(lags) - before.meat(lags) - after.meat(lags)
        return Stretch(
            earlier.meat + later.meat + across,
            earlier.head.then(after).first(lags),
            before.then(later.tail).last(lags),
        )
