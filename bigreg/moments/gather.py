"""The first pass."""

from typing import Any

from bigreg.errors import ModelError
from bigreg.formula.design import Design
from bigreg.formula.request import design_within
from bigreg.moments.block import Layout
from bigreg.moments.moments import Moments
from bigreg.moments.plan import Options, Plan, make_plan, request_of
from bigreg.moments.tally import Tally, Totals
from bigreg.moments.workers import feed, worker_count
from bigreg.sources.database.source import DatabaseSource

_ROW_OPTIONS = ("case_weight", "reg_weight", "fit_on", "missing", "folds", "seed", "pushdown")


def moments_for(
    source: Any, formula: str | None, options: Options, keep_holdout: bool = False, single: str | None = None
) -> tuple[Moments, Design]:
    """The moments that a verb works on, read if need be, and the design that it asked for.

    `single` names the verb if it takes only one response.
    """
    if not isinstance(source, Moments):
        plan = make_plan(source, formula, options, keep_holdout=keep_holdout)
        require_responses(plan.design, single)
        return gather(plan), plan.design
    request = request_of(formula, options)
    if given := [name for name in _ROW_OPTIONS if options.get(name) is not None]:
        raise ModelError(f"{given[0]}= acts on rows, and moments have none. Give it to br.accumulate.")
    design = design_within(request, source._design)
    require_responses(design, single)
    return source, design


def require_responses(design: Design, single: str | None) -> None:
    if single and len(design.responses) > 1:
        raise ModelError(f"{single} takes one response. For several at once, use br.manova.")


def gather(plan: Plan) -> Moments:
    totals: Totals | None = None
    notes: tuple[str, ...] = ()
    if isinstance(plan.source, DatabaseSource):
        from bigreg.moments.pushdown.choice import pushed_down

        totals, notes = pushed_down(plan, plan.source)
    totals = totals or streamed(plan)
    return Moments(plan.design, plan.rules, totals, (*notes, *plan.notes), plan.origin, plan.storage)


def streamed(plan: Plan) -> Totals:
    layout = Layout(plan.design)
    workers = worker_count(len(layout.dense))
    tallies = feed(plan.batches(), lambda: Tally(plan.reader, layout, plan.keep_holdout), workers)
    first, *rest = (tally.result() for tally in tallies)
    return sum(rest, first)
