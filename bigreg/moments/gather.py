"""The first pass, which turns a source's rows into moments."""

from typing import Any

from bigreg.errors import ModelError
from bigreg.formula.design import Design
from bigreg.formula.parser import Parser
from bigreg.formula.request import design_within
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.reducer import FoldSums, MomentsReducer
from bigreg.passes.options import Options, request_of
from bigreg.passes.plan import Plan, make_plan
from bigreg.sources.database.source import DatabaseSource

_ROW_OPTIONS = ("case_weight", "reg_weight", "fit_on", "missing", "folds", "seed", "pushdown")


def moments_for(
    source: Any,
    formula: str | None,
    options: Options,
    keep_holdout: bool = False,
    single: str | None = None,
    parser: type[Parser] = Parser,
) -> tuple[Accumulation, Design]:
    """The moments that a verb works on, read if need be, and the design that it asked for.

    `single` names the verb if it takes only one response.
    """
    if not isinstance(source, Accumulation):
        plan = make_plan(source, formula, options, keep_holdout=keep_holdout, parser=parser)
        require_responses(plan.design, single)
        return gather(plan), plan.design
    request = request_of(formula, options, parser)
    if given := [name for name in _ROW_OPTIONS if options.get(name) is not None]:
        raise ModelError(f"{given[0]}= acts on rows, and moments have none. Give it to br.accumulate.")
    design = design_within(request, source.design)
    require_responses(design, single)
    return source, design


def require_responses(design: Design, single: str | None) -> None:
    """Refuse several responses if `single` names a verb that takes only one."""
    if single and len(design.responses) > 1:
        raise ModelError(f"{single} takes one response. For several at once, use br.manova.")


def gather(plan: Plan) -> Accumulation:
    """The moments of the plan's rows, summed in their database or else in one pass here."""
    totals: FoldSums | None = None
    notes: tuple[str, ...] = ()
    if isinstance(plan.source, DatabaseSource):
        from bigreg.moments.pushdown.choice import pushed_down

        totals, notes = pushed_down(plan, plan.source)
    if totals is None:
        totals = plan.scan().reduce(MomentsReducer(plan.reader, plan.keep_holdout))[0].result()
    return Accumulation(plan.design, plan.rules, totals, (*notes, *plan.notes), plan.origin, plan.storage)
