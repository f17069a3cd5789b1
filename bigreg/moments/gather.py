"""The first pass."""

import operator
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import reduce
from typing import Any, TypeVar

import polars as pl

from bigreg.errors import ModelError
from bigreg.formula.design import Design
from bigreg.formula.request import design_within
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.block import Layout
from bigreg.moments.groups import GroupTally, Key
from bigreg.moments.reducer import FoldSums, MomentsReducer
from bigreg.passes.group_source import GroupSource
from bigreg.passes.plan import Options, Plan, make_plan, request_of
from bigreg.passes.workers import feed, worker_count
from bigreg.sources.database.source import DatabaseSource
from bigreg.sources.distributed import DistributedSource

T = TypeVar("T")
_ROW_OPTIONS = ("case_weight", "reg_weight", "fit_on", "missing", "folds", "seed", "pushdown")


def moments_for(
    source: Any, formula: str | None, options: Options, keep_holdout: bool = False, single: str | None = None
) -> tuple[Accumulation, Design]:
    """The moments that a verb works on, read if need be, and the design that it asked for.

    `single` names the verb if it takes only one response.
    """
    if not isinstance(source, Accumulation):
        plan = make_plan(source, formula, options, keep_holdout=keep_holdout)
        require_responses(plan.design, single)
        return gather(plan), plan.design
    request = request_of(formula, options)
    if given := [name for name in _ROW_OPTIONS if options.get(name) is not None]:
        raise ModelError(f"{given[0]}= acts on rows, and moments have none. Give it to br.accumulate.")
    design = design_within(request, source.design)
    require_responses(design, single)
    return source, design


def require_responses(design: Design, single: str | None) -> None:
    if single and len(design.responses) > 1:
        raise ModelError(f"{single} takes one response. For several at once, use br.manova.")


def gather(plan: Plan) -> Accumulation:
    totals: FoldSums | None = None
    notes: tuple[str, ...] = ()
    if isinstance(plan.source, DatabaseSource):
        from bigreg.moments.pushdown.choice import pushed_down

        totals, notes = pushed_down(plan, plan.source)
    totals = totals or streamed(plan)
    return Accumulation(plan.design, plan.rules, totals, (*notes, *plan.notes), plan.origin, plan.storage)


def streamed(plan: Plan) -> FoldSums:
    reader, layout, keep_holdout = plan.reader, Layout(plan.design), plan.keep_holdout

    def totals(batches: Iterable[pl.DataFrame], start: int, workers: int) -> FoldSums:
        tallies = feed(batches, lambda: MomentsReducer(reader, layout, keep_holdout), workers, start)
        return reduce(operator.add, (tally.result() for tally in tallies))

    return _one_pass(plan, totals, operator.add)


def gather_groups(plan: Plan) -> dict[Key, Accumulation]:
    """In the order of the keys, with None last."""
    if plan.pushdown:
        raise ModelError("br.fit_by streams the rows, so pushdown=True cannot be honoured. Leave it out.")
    tally = GroupTally(plan.reader, plan.by, plan.keep_holdout)
    totals, notes = _one_pass(plan, tally.totals, tally.merge), tuple(plan.notes)

    def moments(key: Key) -> Accumulation:
        origin = plan.origin._replace(source=GroupSource(plan.origin.source, plan.by, key))
        return Accumulation(plan.design, plan.rules, totals[key], notes, origin, plan.storage)

    return {key: moments(key) for key in sorted(totals, key=lambda key: [(v is None, v) for v in key])}


def _one_pass(
    plan: Plan, work: Callable[[Iterable[pl.DataFrame], int, int], T], merge: Callable[[T, T], T]
) -> T:
    """`work` takes batches, the number of the first row, and how many threads it may use."""
    if not isinstance(plan.source, DistributedSource):
        # A traceback would keep the pass open, and with it a user's connection busy.
        with closing(plan.batches()) as batches:
            return work(batches, 0, worker_count(len(plan.design.products)))
    numbered = isinstance(plan.rules.folds, int)
    result = plan.source.reduce(plan.columns, lambda batches, start: work(batches, start, 1), merge, numbered)
    plan.origin.check()
    return result
