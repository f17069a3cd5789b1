"""The reducer of the first pass, and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from bigreg.design.rows import Rows
from bigreg.errors import BigregError, DataError, ModelError, quoted
from bigreg.formula.design import ColumnKey, Level, Variable
from bigreg.moments.accumulator import Accumulator
from bigreg.moments.block import Layout
from bigreg.moments.pairs import Pairs
from bigreg.moments.sums import Sums
from bigreg.passes.rows import Counts, RowReader
from bigreg.passes.rules import MAX_FOLDS

Data = TypeVar("Data", Sums, Pairs)


@dataclass(frozen=True, eq=False)
class FoldSums:
    """The sums of the fitted rows in each fold, and of the held-out rows, with the count of rows."""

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
            _both(self.pairs, other.pairs),
            self.holdout + other.holdout if self.holdout and other.holdout else None,
        )

    def keeping(self, wanted: Callable[[ColumnKey], bool]) -> FoldSums:
        """The same sums, of only the columns whose keys pass the test `wanted`."""

        def narrowed(data: Data) -> Data:
            return data.select([column_key for column_key in data.column_keys if wanted(column_key)])

        return FoldSums(
            self.counts,
            {key: narrowed(sums) for key, sums in self.folds.items()},
            self.pairs and narrowed(self.pairs),
            self.holdout and narrowed(self.holdout),
        )


@dataclass
class RunningSums:
    """The state of the first pass, which becomes `FoldSums` once every row has been added."""

    counts: Counts = field(default_factory=Counts)
    folds: dict[Level | None, Accumulator] = field(default_factory=dict)
    pairs: Pairs | None = None
    holdout: Accumulator | None = None

    @property
    def size(self) -> int:
        """How many values its matrices hold."""
        return sum(accumulator.width**2 for accumulator in self.folds.values())

    def result(self) -> FoldSums:
        """The finished sums."""
        folds = {key: accumulator.result() for key, accumulator in self.folds.items()}
        return FoldSums(self.counts, folds, self.pairs, self.holdout.result() if self.holdout else None)


class MomentsReducer:
    """Sums the weighted means and cross-products of a design's columns."""

    in_order = False

    def __init__(self, reader: RowReader, keep_holdout: bool = False) -> None:
        self._reader, self._layout = reader, Layout(reader.design)
        self._keep_holdout = keep_holdout and reader.rules.missing != "pairwise"

    def empty(self) -> RunningSums:
        return RunningSums(holdout=Accumulator(self._layout) if self._keep_holdout else None)

    def add(self, sums: RunningSums, rows: Rows, /) -> RunningSums:
        if rows.folds is None:
            self._add_fitted(sums, rows, None)
        else:
            for code, members in rows.split(rows.folds.index):
                self._add_fitted(sums, members, rows.folds.levels[code] if code >= 0 else None)
                self._check_folds(sums)
        if sums.holdout and rows.chosen is not None and not rows.chosen.all():
            try:
                if used := self._reader.fitted(rows._replace(chosen=~rows.chosen))[0]:
                    sums.holdout.add(self._layout.block(used))
            except BigregError:
                # Rows are often held out because they are unusable, which must not stop the fit.
                sums.holdout = None
        return sums

    def merge(self, sums: RunningSums, other: RunningSums, /) -> RunningSums:
        for fold, theirs in other.folds.items():
            sums.folds[fold] = sums.folds[fold].merge(theirs) if fold in sums.folds else theirs
        self._check_folds(sums)
        holdout = sums.holdout and other.holdout and sums.holdout.merge(other.holdout)
        return RunningSums(sums.counts + other.counts, sums.folds, _both(sums.pairs, other.pairs), holdout)

    def _add_fitted(self, sums: RunningSums, rows: Rows, fold: Level | None) -> None:
        used, counts = self._reader.fitted(rows)
        sums.counts += counts
        if used and rows.reg_weight is not None:
            sums.counts += Counts(log_weight=float(used.rows.log_weights.sum()))
        if used and self._reader.rules.missing == "pairwise":
            sums.pairs = _both(sums.pairs, Pairs.of_rows(self._layout.dense, used))
        elif used:
            if fold not in sums.folds:
                sums.folds[fold] = Accumulator(self._layout)
            sums.folds[fold].add(self._layout.block(used))

    def _check_folds(self, sums: RunningSums) -> None:
        if not isinstance(column := self._reader.rules.folds, Variable):
            return
        if None in sums.folds:
            raise DataError(
                f"the fold column {quoted(column.name)} is missing on a row that is to be fitted."
            )
        if len(sums.folds) > MAX_FOLDS:
            raise ModelError(f"the fold column {quoted(column.name)} has more than {MAX_FOLDS} values.")


def _both(first: Pairs | None, second: Pairs | None) -> Pairs | None:
    return first + second if first and second else first or second
