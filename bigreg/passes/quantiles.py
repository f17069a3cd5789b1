"""Exact weighted quantiles of any number of rows, of R's type 7. Whole weights equal repeated rows.

A sample brackets each order statistic. A pass counts the cases below the bracket, and keeps the distinct
values within it. If it missed, or holds too many, the next pass tries another bracket.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from bigreg.errors import DataError
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Reducer, Sum

B = TypeVar("B")
Weighted = tuple[Floats, Floats | None]
"""Finite values, and the cases of each, or None for one."""

Bracket = tuple[float, float]
MOST_KEPT = 500_000
_BINS = 4096
_MOST_PASSES = 200


def quantiles_of(values: Floats, cases: Floats | None, probabilities: Sequence[float] | Floats) -> Floats:
    """The quantiles of values that are in memory."""
    if cases is None:
        return np.quantile(values, probabilities)
    distinct, weights = _tallied(values, cases)
    ranks, shares = _ranks(weights.sum(), probabilities)
    return _between(distinct[_holder(weights, ranks)], shares)


class Quantiles(Generic[B]):
    """The search for some quantiles of one variable. `find` runs the passes, and `result` is the answer."""

    def __init__(
        self, values: Callable[[B], Weighted], sample: Weighted, probabilities: Sequence[float] | Floats
    ) -> None:
        """`values` gives those of a block, and is pickled for Spark. `sample` need only be like them."""
        self._values, self._probabilities = values, np.asarray(probabilities, np.float64)
        drawn, cases = sample
        size = len(drawn) if cases is None else cases.sum() ** 2 / (cases @ cases)
        p = self._probabilities
        reach = (4.5 * np.sqrt(p * (1 - p) * size) + 5) / size
        scaled = None if cases is None else cases * (len(cases) / cases.sum())
        low, high = (quantiles_of(drawn, scaled, edge.clip(0, 1)) for edge in (p - reach, p + reach))
        low[p - reach <= 0], high[p + reach >= 1] = -np.inf, np.inf
        self._open = dict(enumerate(2 * list(zip(low.tolist(), high.tolist(), strict=True))))
        self._found, self._shares = np.full(2 * len(p), np.nan), np.zeros(len(p))

    @property
    def is_found(self) -> bool:
        return not self._open

    @property
    def result(self) -> Floats:
        """The quantiles, once `is_found`."""
        return _between(self._found, self._shares)

    @property
    def reducer(self) -> Reducer[B, Any]:
        """What the next pass is to sum, for `advance`."""
        return Sum(_Counter(self._values, tuple(dict.fromkeys(self._open.values()))))

    def advance(self, counted: _Counted) -> None:
        """Take in the final state of `reducer`."""
        ranks, self._shares = _ranks(counted.cases, self._probabilities)
        for place, (low, high) in list(self._open.items()):
            below, bins, kept = counted.brackets[low, high]
            rank, inside = ranks[place] - below, bins.sum()
            if rank < 0 and low > counted.least:
                self._open[place] = counted.least, math.nextafter(low, -math.inf)
            elif rank >= inside and high < counted.most:
                self._open[place] = math.nextafter(high, math.inf), counted.most
            elif kept is not None and len(kept[0]):
                self._found[place] = kept[0][_holder(kept[1], rank)]
                del self._open[place]
            elif math.isinf(high - low) or not inside:
                self._open[place] = (low, high) if inside else (-math.inf, math.inf)
                self._open[place] = (
                    max(self._open[place][0], counted.least),
                    min(self._open[place][1], counted.most),
                )
            else:
                # A bin to each side allows for rounding.
                held, width = int(_holder(bins, rank)), (high - low) / _BINS
                self._open[place] = max(low + (held - 1) * width, low), min(low + (held + 2) * width, high)


def find(reduce: Callable[..., list[Any]], searches: Sequence[Quantiles[Any]]) -> None:
    """Finish the searches in shared passes, usually one. `reduce` is that of a scan."""
    for _ in range(_MOST_PASSES):
        if not (waiting := [search for search in searches if not search.is_found]):
            return
        for search, counted in zip(waiting, reduce(*(search.reducer for search in waiting)), strict=True):
            search.advance(counted)
    raise DataError("the rows differ from pass to pass, so their quantiles cannot be found. Fit again.")


class _Within(NamedTuple):
    below: float
    bins: Floats
    kept: tuple[Floats, Floats] | None


@dataclass(frozen=True)
class _Counted:
    cases: float
    least: float
    most: float
    brackets: dict[Bracket, _Within]

    def __add__(self, other: _Counted) -> _Counted:
        brackets = {}
        for bracket, (below, bins, kept) in self.brackets.items():
            theirs = other.brackets[bracket]
            both = kept and theirs.kept and _tallied(*np.hstack([kept, theirs.kept]))
            fits = both and len(both[0]) <= MOST_KEPT
            brackets[bracket] = _Within(below + theirs.below, bins + theirs.bins, both if fits else None)
        least, most = min(self.least, other.least), max(self.most, other.most)
        return _Counted(self.cases + other.cases, least, most, brackets)


@dataclass(frozen=True)
class _Counter(Generic[B]):
    values: Callable[[B], Weighted]
    brackets: tuple[Bracket, ...]

    def __call__(self, block: B) -> _Counted:
        values, given = self.values(block)
        cases, found = np.ones_like(values) if given is None else given, {}
        for low, high in self.brackets:
            under = values < low
            inside = np.flatnonzero(~under & (values <= high))
            kept = _tallied(values[inside], cases[inside])
            places = (kept[0] - low) / (high - low) if 0 < high - low < math.inf else np.zeros_like(kept[0])
            bins = np.bincount(np.minimum(places * _BINS, _BINS - 1).astype(np.intp), kept[1], _BINS)
            below = np.count_nonzero(under) if given is None else given @ under
            found[low, high] = _Within(float(below), bins.astype(np.float64), kept)
        return _Counted(float(cases.sum()), values.min(initial=np.inf), values.max(initial=-np.inf), found)


def _tallied(values: Floats, cases: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and the cases at each."""
    order = np.argsort(values, kind="stable")
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    return values[starts], np.add.reduceat(cases[order], starts) if len(starts) else cases


def _ranks(cases: float, probabilities: Sequence[float] | Floats) -> tuple[Floats, Floats]:
    """The ranks, from 0, below each quantile and then above each, and how far between them it lies."""
    position = max(cases - 1, 0) * np.asarray(probabilities)
    lower = np.floor(position)
    return np.append(lower, lower + (position > lower)), position - lower


def _holder(cases: Floats, ranks: Any) -> Any:
    return np.minimum(np.searchsorted(np.cumsum(cases), ranks, side="right"), len(cases) - 1)


def _between(ends: Floats, shares: Floats) -> Floats:
    lower, upper = ends.reshape(2, -1)
    return lower + shares * (upper - lower)
