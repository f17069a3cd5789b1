"""Totals for each group of rows, in one pass over rows in any order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.design.values import Codes, codes_of, combine, series_of
from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Level, Variable
from bigreg.formula.nodes import Column, Native
from bigreg.moments.block import Layout
from bigreg.moments.reducer import FoldSums, MomentsReducer, fold_codes, sorted_runs
from bigreg.numerics.arrays import Indices
from bigreg.passes.rows import RowReader, Rows
from bigreg.passes.workers import in_order, one_blas_thread

Key = tuple[Hashable, ...]

MAX_GROUPS = 100_000
MAX_GROUP_VALUES = 250_000_000
"""The limit on all the groups' matrices together: 2 GB."""

WAITING_VALUES = 30_000_000
"""Rows wait until each group has enough of them to be worth a step in Python."""

_FOLD = "fold"


def group_keys(by: Sequence[Variable], batch: pl.DataFrame) -> tuple[Indices, list[Key]]:
    """On each row, an index into the keys that occur. A missing value is the key None."""
    factors = []
    for variable in by:
        node = variable.nodes[0]
        assert isinstance(node, Column | Native)
        index, levels = codes_of(node, batch, as_stored=True)
        if (series := series_of(node, batch)).dtype.is_temporal():
            times = series.unique().drop_nulls()
            # Python's times would make one key of two that differ only there.
            if getattr(times.dtype, "time_unit", None) == "ns" and (times.to_physical() % 1000).max():
                raise ModelError(f"by= cannot hold the nanoseconds of {quoted(variable.name)}. Round them.")
            levels = list(map(dict(zip(times.dt.to_string(), times, strict=True)).__getitem__, levels))
        factors.append(Codes(index + 1, [None, *levels]))  # type: ignore[list-item]
    return combine(factors)  # type: ignore[return-value]


class Sorted(NamedTuple):
    rows: Rows
    """With the folds among its codes."""

    spans: list[tuple[Key, slice]]


class GroupTally:
    def __init__(self, reader: RowReader, by: Sequence[Variable], keep_holdout: bool) -> None:
        self._reader, self._by, self._keep_holdout = reader, by, keep_holdout
        self._layout = Layout(reader.design)

    def totals(self, batches: Iterable[pl.DataFrame], start: int, workers: int) -> dict[Key, FoldSums]:
        tallies: dict[Key, MomentsReducer] = {}
        waiting: list[Sorted] = []
        most_rows = WAITING_VALUES // (len(self._reader.columns) + len(self._reader.design.products) // 4 + 2)
        with ThreadPoolExecutor(1, "bigreg-groups") as thread:
            flushing = thread.submit(self._flush, [], tallies)
            for piece in in_order(batches, [self._sorted] * workers, start):
                waiting.append(piece)
                groups = max(len(tallies), len(piece.spans))
                if sum(piece.rows.size for piece in waiting) >= min(most_rows, 20_000 * groups):
                    flushing.result()
                    flushing, waiting = thread.submit(self._flush, waiting, tallies), []
            flushing.result()
        self._flush(waiting, tallies)
        return {key: tally.result() for key, tally in tallies.items()}

    def _sorted(self, batch: pl.DataFrame, start: int) -> Sorted:
        rows = self._reader.read(batch, start)
        if folds := fold_codes(self._reader, batch, start):
            rows = rows._replace(codes={**rows.codes, _FOLD: folds})
        index, keys = group_keys(self._by, batch)
        order, spans = sorted_runs(index)
        return Sorted(rows.take(order, scattered=True), [(keys[code], span) for code, span in spans])

    @one_blas_thread()
    def _flush(self, waiting: list[Sorted], tallies: dict[Key, MomentsReducer]) -> None:
        pieces: dict[Key, list[tuple[Rows, slice]]] = defaultdict(list)
        for rows, (_, spans) in zip(
            _on_common_levels([piece.rows for piece in waiting]), waiting, strict=True
        ):
            for key, span in spans:
                pieces[key].append((rows, span))
        count = len(tallies.keys() | pieces.keys())
        self.check_size(count, count * len(self._layout.dense) ** 2)
        size = sum(tally.size for tally in tallies.values())
        for key, members in pieces.items():
            if key not in tallies:
                tallies[key] = MomentsReducer(self._reader, self._layout, self._keep_holdout)
            rows, size = _joined(members), size - tallies[key].size
            codes = dict(rows.codes)
            folds = codes.pop(_FOLD, None)
            tallies[key].add(rows._replace(codes=codes), folds)
            self.check_size(count, size := size + tallies[key].size)
        waiting.clear()

    def merge(self, totals: dict[Key, FoldSums], more: Mapping[Key, FoldSums]) -> dict[Key, FoldSums]:
        totals |= {key: totals[key] + part if key in totals else part for key, part in more.items()}
        self.check_size(len(totals), len(totals) * len(self._layout.dense) ** 2)
        return totals

    def check_size(self, groups: int, values: int) -> None:
        if groups > MAX_GROUPS or values > MAX_GROUP_VALUES:
            raise ModelError(
                f"{listed(variable.name for variable in self._by)} makes too many groups. The limits are "
                f"{MAX_GROUPS:,} groups, and {MAX_GROUP_VALUES:,} for groups × columns². Fit fewer at once."
            )


def _on_common_levels(batches: list[Rows]) -> list[Rows]:
    recoded: list[dict[str, Codes]] = [{} for _ in batches]
    for key in batches[0].codes if batches else ():
        levels: list[Level] = list(
            dict.fromkeys(level for rows in batches for level in rows.codes[key].levels)
        )
        position = {level: code for code, level in enumerate(levels)}
        for rows, codes in zip(batches, recoded, strict=True):
            index, own = rows.codes[key]
            codes[key] = Codes(np.array([*map(position.__getitem__, own), -1])[index], levels)
    return [rows._replace(codes=codes) for rows, codes in zip(batches, recoded, strict=True)]


def _joined(members: Sequence[tuple[Rows, slice]]) -> Rows:
    first = members[0][0]
    if len(members) == 1:
        return first.take(members[0][1])
    codes = {
        key: Codes(np.concatenate([rows.codes[key].index[span] for rows, span in members]), levels)
        for key, (_, levels) in first.codes.items()
    }
    arrays = {
        field: np.concatenate([getattr(rows, field)[..., span] for rows, span in members], axis=-1)
        for field in Rows._fields
        if isinstance(getattr(first, field), np.ndarray)
    }
    return first._replace(codes=codes, **arrays)
