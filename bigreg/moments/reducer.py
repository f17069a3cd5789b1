"""Everything that one pass gathers, while it runs and when it is done."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bigreg.design.values import Codes, codes_of
from bigreg.errors import BigregError, DataError, ModelError, quoted
from bigreg.formula.design import ColumnKey, Level, Variable
from bigreg.moments.accumulator import Accumulator
from bigreg.moments.block import Layout
from bigreg.moments.pairs import Pairs
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Indices
from bigreg.passes.rows import Counts, RowReader, Rows
from bigreg.passes.rules import MAX_FOLDS

Data = TypeVar("Data", Sums, Pairs)


@dataclass(frozen=True, eq=False)
class FoldSums:
    counts: Counts = field(default_factory=Counts)
    folds: Mapping[Level | None, Sums] = field(default_factory=dict)
    """Without folds, the one key is None."""

    pairs: Pairs | None = None
    """In place of the folds, under pairwise deletion."""

    holdout: Sums | None = field(default_factory=Sums.empty)
    """The rows outside `fit_on`; None if they were not asked for, or could not be summed."""

    def __add__(self, other: FoldSums) -> FoldSums:
        folds = dict(self.folds)
        for key, sums in other.folds.items():
            folds[key] = folds[key] + sums if key in folds else sums
        return FoldSums(
            self.counts + other.counts,
            folds,
            self.pairs + other.pairs if self.pairs and other.pairs else self.pairs or other.pairs,
            self.holdout + other.holdout if self.holdout and other.holdout else None,
        )

    def keeping(self, wanted: Callable[[ColumnKey], bool]) -> FoldSums:
        def narrowed(data: Data) -> Data:
            return data.select([column_key for column_key in data.column_keys if wanted(column_key)])

        return FoldSums(
            self.counts,
            {key: narrowed(sums) for key, sums in self.folds.items()},
            self.pairs and narrowed(self.pairs),
            self.holdout and narrowed(self.holdout),
        )


class MomentsReducer:
    def __init__(self, reader: RowReader, layout: Layout, keep_holdout: bool) -> None:
        self._reader = reader
        self._layout = layout
        self._counts = Counts()
        self._folds: dict[Level | None, Accumulator] = defaultdict(lambda: Accumulator(layout))
        self._pairs: Pairs | None = None
        self._holdout = Accumulator(layout) if keep_holdout and reader.rules.missing != "pairwise" else None

    def add_batch(self, batch: pl.DataFrame, start: int) -> None:
        self.add(self._reader.read(batch, start), fold_codes(self._reader, batch, start))

    def add(self, rows: Rows, folds: Codes | None) -> None:
        if folds is None:
            self._add_fitted(rows, None)
        else:
            for code, members in runs(rows, folds.index):
                self._add_fold(members, folds.levels[code] if code >= 0 else None)
        if self._holdout and rows.chosen is not None and not rows.chosen.all():
            try:
                fitted, _ = self._reader.fitted(rows._replace(chosen=~rows.chosen))
                if fitted:
                    self._holdout.add(self._layout.block(fitted))
            except BigregError:
                # Rows are often held out because they are unusable, which must not stop the fit.
                self._holdout = None

    def _add_fold(self, rows: Rows, fold: Level | None) -> None:
        self._add_fitted(rows, fold)
        column = self._reader.rules.folds
        if isinstance(column, Variable) and None in self._folds:
            raise DataError(
                f"the fold column {quoted(column.name)} is missing on a row that is to be fitted."
            )
        if isinstance(column, Variable) and len(self._folds) > MAX_FOLDS:
            raise ModelError(f"the fold column {quoted(column.name)} has more than {MAX_FOLDS} values.")

    def _add_fitted(self, rows: Rows, fold: Level | None) -> None:
        fitted, counts = self._reader.fitted(rows)
        self._counts += counts
        if fitted and self._reader.rules.missing == "pairwise":
            pairs = Pairs.of_rows(self._layout.dense, fitted)
            self._pairs = self._pairs + pairs if self._pairs else pairs
        elif fitted:
            self._folds[fold].add(self._layout.block(fitted))

    @property
    def size(self) -> int:
        """How many values its matrices hold."""
        return sum(accumulator.width**2 for accumulator in self._folds.values())

    def result(self) -> FoldSums:
        folds = {key: accumulator.result() for key, accumulator in self._folds.items()}
        return FoldSums(self._counts, folds, self._pairs, self._holdout.result() if self._holdout else None)


def fold_codes(reader: RowReader, batch: pl.DataFrame, start: int) -> Codes | None:
    folds = reader.rules.folds
    if isinstance(folds, Variable):
        return codes_of(folds.nodes[0], batch)
    if folds is None:
        return None
    return Codes(hashed_folds(start, batch.height, folds, reader.rules.seed), list(range(folds)))


def hashed_folds(start: int, size: int, count: int, seed: int) -> Indices:
    """Folds by SplitMix64 of the row number, so they depend on neither batches nor library versions."""
    origin = _mixed(np.array([seed % 2**64], np.uint64))
    state = origin + np.arange(start + 1, start + size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (((_mixed(state) >> 32) * count) >> 32).astype(np.intp)


def _mixed(state: NDArray[Any]) -> NDArray[Any]:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def sorted_runs(index: Indices) -> tuple[Indices, list[tuple[int, slice]]]:
    """An order that brings equal codes together, keeping the rows' order, and each code's run in it."""
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(index.astype(np.int16) if index.max() < 2**15 else index, kind="stable")
    sizes = np.bincount(index + 1)
    stops = np.cumsum(sizes).tolist()
    present = np.flatnonzero(sizes).tolist()
    return order, [(code - 1, slice(stops[code] - int(sizes[code]), stops[code])) for code in present]


def runs(rows: Rows, index: Indices) -> Iterator[tuple[int, Rows]]:
    order, spans = sorted_runs(index)
    ordered = rows.take(order, scattered=True)
    return ((code, ordered.take(span)) for code, span in spans)
