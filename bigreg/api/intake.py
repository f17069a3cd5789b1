"""The first pass of a verb that checks or extends the design before any row is read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bigreg.api.moments import Moments, unwrapped
from bigreg.formula.design import Design
from bigreg.models.least_squares.problem import Problem
from bigreg.moments.gather import gather, moments_for, require_responses
from bigreg.passes.options import Options
from bigreg.passes.plan import Plan, make_plan
from bigreg.passes.rows import RowReader


def problem_for(
    source: Any, formula: str | None, options: Options, name: str | None, prepare: Callable[[Design], Design]
) -> Problem:
    """The problem of the design that `prepare` makes of the user's. A named `verb` takes one response."""
    if isinstance(source, Moments):
        moments, design = moments_for(unwrapped(source), formula, options, single=name)
        return Problem.of(moments, prepare(design))
    plan = make_plan(source, formula, options)
    require_responses(plan.design, name)
    return gathered(plan, prepare(plan.design))


def gathered(plan: Plan, design: Design) -> Problem:
    """Read the plan's rows for another design on the same columns."""
    reader = RowReader(design, plan.rules, plan.reader.condition)
    return Problem.of(gather(replace(plan, reader=reader)), design)
