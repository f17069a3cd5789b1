"""The moments of each group of rows, in one pass over rows in any order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.rows import Rows, sorted_runs
from bigreg.errors import ModelError, listed
from bigreg.formula.design import ColumnKey, Variable
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.reducer import FoldSums, MomentsReducer, RunningSums
from bigreg.moments.stacked import StackedSums, merge_packed
from bigreg.numerics.arrays import Indices
from bigreg.passes.groups import GroupSource, Key, group_keys
from bigreg.passes.keyed import KeyedSums
from bigreg.passes.plan import Plan
from bigreg.passes.rows import Counts

MAX_GROUPS = 100_000
MAX_GROUP_VALUES = 250_000_000
"""The limit on all the groups' matrices together: 2 GB."""

WAITING_VALUES = 8_000_000
"""Batches are joined up to this size, so that each group has enough rows to be worth a step in Python."""

STACKED_WORK = 200_000
"""Up to this many multiplications for a group in a batch, QR on a stack beats a step in Python for each."""


class Groups(NamedTuple):
    """The running sums. A group may have some of its rows in each field."""

    stacked: KeyedSums
    singles: dict[Key, RunningSums]
    log_weights: KeyedSums
    """`Counts.log_weight` of the stacked rows, if they have regression weights."""


def gather_groups(plan: Plan) -> GroupMoments:
    """Read the rows once, and sum them by group."""
    if plan.pushdown:
        raise ModelError("br.fit_by streams the rows, so pushdown=True cannot be honoured. Leave it out.")
    scan = replace(plan.scan(), least_rows=WAITING_VALUES // len(plan.columns))
    return GroupMoments(plan, *scan.reduce(_GroupReducer(plan)))


class GroupMoments(Mapping[Key, Accumulation]):
    """Each group's moments, made when asked for. The keys are in order, with None last."""

    def __init__(self, plan: Plan, groups: Groups) -> None:
        self.column_keys = tuple(ColumnKey(key) for key in plan.design.products)
        self._plan, self._notes, self._singles = plan, tuple(plan.notes), groups.singles
        self._empty = MomentsReducer(plan.reader, plan.keep_holdout).empty()
        self._packed = groups.stacked.values
        self._rows: dict[Any, int] = {key: row for row, key in enumerate(groups.stacked.keys)}
        logs = groups.log_weights
        self._log_weights = dict(zip(logs.keys, logs.values[:, 0].tolist(), strict=True))
        self._keys = sorted(self._rows.keys() | self._singles, key=lambda key: [(v is None, v) for v in key])

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, key: Key) -> Accumulation:
        plan, totals = self._plan, self._singles.get(key, self._empty).result()
        if key in self._rows:
            sums = StackedSums.unpacked(self._packed).sums(self._rows[key], self.column_keys)
            totals += FoldSums(self._stacked_counts(key), {None: sums})
        origin = plan.origin._replace(source=GroupSource(plan.origin.source, plan.by, key))
        return Accumulation(plan.design, plan.rules, totals, self._notes, origin, plan.storage)

    def counts(self, key: Key) -> Counts:
        """What became of a group's rows."""
        return self._singles.get(key, self._empty).counts + self._stacked_counts(key)

    def _stacked_counts(self, key: Key) -> Counts:
        rows = int(self._packed[self._rows[key], 0]) if key in self._rows else 0
        return Counts(rows, rows, log_weight=self._log_weights.get(key, 0.0))

    def stack(self) -> tuple[list[Key], StackedSums]:
        """The groups whose fitted rows were all summed in the stack, and their sums."""
        keys = [key for key in self._rows if not self._singles.get(key, self._empty).folds]
        return keys, StackedSums.unpacked(self._packed[[self._rows[key] for key in keys]])


class _GroupReducer:
    """Stacks small groups of a numeric design, and runs the reducer of moments on any other."""

    in_order = False

    def __init__(self, plan: Plan) -> None:
        self._by, self._reader = plan.by, plan.reader
        self._moments = MomentsReducer(plan.reader, plan.keep_holdout)
        design, rules = plan.design, plan.rules
        self._width = len(design.products)
        self._may_stack = not design.categoricals and rules.missing == "listwise" and rules.folds is None

    def empty(self) -> Groups:
        return Groups(KeyedSums(StackedSums.packed_size(self._width), merge_packed), {}, KeyedSums(1))

    def add(self, groups: Groups, rows: Rows, /) -> Groups:
        assert rows.batch is not None
        index, keys = group_keys(self._by, rows.batch)
        count = len({*groups.stacked.keys, *groups.singles, *keys})
        check_size(self._by, count, count * self._width**2)
        if self._may_stack and rows.size * self._width**2 < STACKED_WORK * len(keys):
            unfitted = self._stack(groups, rows, index, keys)
            rows, index = rows.take(unfitted), index[unfitted]
        singles, size = groups.singles, sum(sums.size for sums in groups.singles.values())
        for code, members in rows.split(index) if rows.size else ():
            sums = singles.get(keys[code]) or self._moments.empty()
            size -= sums.size
            singles[keys[code]] = self._moments.add(sums, members)
            check_size(self._by, count, size := size + sums.size)
        return groups

    def _stack(self, groups: Groups, rows: Rows, index: Indices, keys: Sequence[Key]) -> Indices:
        """Add the fitted rows, and return the positions of the others."""
        left = np.ones(rows.size, np.bool_)
        if used := self._reader.fitted(rows)[0]:
            fitted = slice(None) if used.rows.size == rows.size else used.rows.numbers - rows.numbers[0]
            order, runs = sorted_runs(index[fitted])
            sizes = np.array([span.stop - span.start for _, span in runs])
            sums = StackedSums.of_rows(used.rows, order, sizes)
            present = [keys[code] for code, _ in runs]
            groups.stacked.add(present, sums.packed())
            if rows.reg_weight is not None:
                logs = np.add.reduceat(used.rows.log_weights[order], np.cumsum(sizes) - sizes)
                groups.log_weights.add(present, logs[:, None])
            left[fitted] = False
        return np.flatnonzero(left)

    def merge(self, groups: Groups, other: Groups, /) -> Groups:
        stacked, singles = groups.stacked.merge(other.stacked), groups.singles
        groups.log_weights.merge(other.log_weights)
        for key, sums in other.singles.items():
            singles[key] = self._moments.merge(singles[key], sums) if key in singles else sums
        size = max(len(stacked) * self._width**2, sum(sums.size for sums in singles.values()))
        check_size(self._by, len({*stacked.keys, *singles}), size)
        return groups


def check_size(by: Sequence[Variable], groups: int, values: int) -> None:
    """Refuse more groups, or more values in their matrices, than memory can be expected to hold."""
    if groups > MAX_GROUPS or values > MAX_GROUP_VALUES:
        raise ModelError(
            f"{listed(variable.name for variable in by)} makes too many groups. The limits are "
            f"{MAX_GROUPS:,} groups, and {MAX_GROUP_VALUES:,} for groups × columns². Fit fewer at once."
        )
