"""The moments of each group of rows, in one pass over rows in any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bigreg.design.rows import Rows
from bigreg.errors import ModelError, listed
from bigreg.formula.design import Variable
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.reducer import MomentsReducer, RunningSums
from bigreg.passes.groups import GroupSource, Key, group_keys
from bigreg.passes.plan import Plan

MAX_GROUPS = 100_000
MAX_GROUP_VALUES = 250_000_000
"""The limit on all the groups' matrices together: 2 GB."""

WAITING_VALUES = 8_000_000
"""Batches are joined up to this size, so that each group has enough rows to be worth a step in Python."""

Groups = dict[Key, RunningSums]


def gather_groups(plan: Plan) -> dict[Key, Accumulation]:
    """In the order of the keys, with None last."""
    if plan.pushdown:
        raise ModelError("br.fit_by streams the rows, so pushdown=True cannot be honoured. Leave it out.")
    scan = replace(plan.scan(), least_rows=WAITING_VALUES // len(plan.columns))
    (groups,) = scan.reduce(_GroupReducer(plan))
    notes = tuple(plan.notes)

    def moments(key: Key) -> Accumulation:
        origin = plan.origin._replace(source=GroupSource(plan.origin.source, plan.by, key))
        return Accumulation(plan.design, plan.rules, groups[key].result(), notes, origin, plan.storage)

    return {key: moments(key) for key in sorted(groups, key=lambda key: [(v is None, v) for v in key])}


class _GroupReducer:
    """Runs the reducer of moments on each group."""

    in_order = False

    def __init__(self, plan: Plan) -> None:
        self._by, self._moments = plan.by, MomentsReducer(plan.reader, plan.keep_holdout)
        self._least_size = len(plan.design.products) ** 2

    def empty(self) -> Groups:
        return {}

    def add(self, groups: Groups, rows: Rows, /) -> Groups:
        assert rows.batch is not None
        index, keys = group_keys(self._by, rows.batch)
        count, size = len(groups.keys() | keys), sum(sums.size for sums in groups.values())
        check_size(self._by, count, count * self._least_size)
        for code, members in rows.split(index):
            sums = groups.get(keys[code]) or self._moments.empty()
            size -= sums.size
            groups[keys[code]] = self._moments.add(sums, members)
            check_size(self._by, count, size := size + sums.size)
        return groups

    def merge(self, groups: Groups, other: Groups, /) -> Groups:
        for key, sums in other.items():
            groups[key] = self._moments.merge(groups[key], sums) if key in groups else sums
        check_size(self._by, len(groups), sum(sums.size for sums in groups.values()))
        return groups


def check_size(by: Sequence[Variable], groups: int, values: int) -> None:
    """Refuse more groups, or more values in their matrices, than memory can be expected to hold."""
    if groups > MAX_GROUPS or values > MAX_GROUP_VALUES:
        raise ModelError(
            f"{listed(variable.name for variable in by)} makes too many groups. The limits are "
            f"{MAX_GROUPS:,} groups, and {MAX_GROUP_VALUES:,} for groups × columns². Fit fewer at once."
        )
