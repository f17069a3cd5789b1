"""A solved model as plain data, and back. It is solved again from its moments when read."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from bigreg.errors import warn
from bigreg.formula.design import Design, Term
from bigreg.formula.levels import as_level
from bigreg.inference.sandwich import SandwichCovariance
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.hypotheses import restrict
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.selection import Step
from bigreg.models.least_squares.solution import solve
from bigreg.models.least_squares.unit_columns import UnitColumns
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.double_double import DoubleDouble
from bigreg.saving.design import design_version, dump_design, dump_terms, read_design
from bigreg.saving.moments import dump_array, read_array

_LACKED_COLUMNS = (
    "This fit was saved by an earlier bigreg, which left out columns of its terms that it had coded against "
    "other candidates. "
)
_MENDED = "It now has them, so its estimates differ from those saved."
_KEPT = "It is opened as saved, for its robust errors or restrictions. Fit it again to correct it."


def dump_model(model: LeastSquaresFit) -> dict[str, Any]:
    """The `fit` part of a saved file. docs/format.md describes it."""
    solution, design = model.solution, model.problem.design
    robust, refined = solution.robust, solution.refined
    data = {
        "design": None if design is model.problem.moments.design else dump_design(design),
        "terms": dump_terms(solution.terms, design),
        "coded_first": dump_terms(model.coded_first, design),
        "steps": [_dump_step(step, design) for step in model.steps],
        "confidence": float(model.confidence),
        "method": model.method,
        "searched": model.searched,
        "refused": list(model.refused),
        "restrictions": list(solution.restrictions),
        "robust": robust and {"kind": robust.kind, "root": dump_array(robust.root), "df": float(robust.df)},
        "estimates": [
            list(pair) for pair in zip(solution.names, dump_array(solution.estimates.values), strict=True)
        ],
    }
    if refined:
        data["refined"] = dump_array(np.column_stack([refined.high, refined.low]))
    return data


def version_of(model: LeastSquaresFit) -> int:
    """The earliest format that holds the model, so that as many releases as possible can open it."""
    return 2 if model.solution.refined else design_version(model.moments.design)


def _dump_step(step: Step, design: Design) -> dict[str, Any]:
    return {
        "block": step.block,
        "entered": list(step.entered),
        "removed": list(step.removed),
        "terms": dump_terms(step.terms, design),
        "rank": int(step.rank),
        "sse": float(step.sse),
    }


def read_model(data: dict[str, Any], moments: Accumulation) -> LeastSquaresFit:
    """The model that `dump_model` wrote, solved again from its moments."""
    design = read_design(data["design"]) if data["design"] else moments.design

    def terms(positions: list[int]) -> tuple[Term, ...]:
        return tuple(design.terms[position] for position in positions)

    steps = tuple(
        Step(s["block"], tuple(s["entered"]), tuple(s["removed"]), terms(s["terms"]), s["rank"], s["sse"])
        for s in data["steps"]
    )
    first = terms(data["coded_first"])
    solution = solve(Problem.of(moments, design, first), terms(data["terms"]))
    steps = _checked_steps(solution.problem, steps)
    if (problem := solution.problem.coded_for(solution.terms)) is not solution.problem:
        own = solve(problem, solution.terms)
        # Robust errors and restrictions belong to the columns that they were made for.
        as_saved = bool(data["robust"] or data["restrictions"] or "refined" in data)
        if own.rank != solution.rank:
            warn(_LACKED_COLUMNS + (_KEPT if as_saved else _MENDED))
        if not as_saved:
            solution, first = own, own.terms
    model = LeastSquaresFit(
        solution, steps, data["confidence"], data["method"], data["searched"], tuple(data["refused"]), first
    )
    for text in data["restrictions"]:
        model = restrict(model, _with_present_levels(text, solution.names))
    if "refined" in data:
        high, low = read_array(data["refined"]).reshape(len(solution.theta), 2).T
        model = replace(model, solution=model.solution.refined_to(DoubleDouble(high, low)))
    if not (robust := data["robust"]):
        return model
    root = read_array(robust["root"])
    errors = SandwichCovariance(
        robust["kind"], root.reshape(len(solution.theta), -1 if root.size else 0), robust["df"]
    )
    return replace(model, solution=replace(model.solution, robust=errors))


def _checked_steps(problem: Problem, steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """A file may hold steps whose models were coded among all the candidates, and so lack columns."""
    coding, checked = UnitColumns(problem), []
    if not coding.influential:
        return steps
    for step in steps:
        columns = coding.of_model(set(problem.units_of(step.terms))).values()
        if sum(map(len, columns)) + problem.intercept > step.rank:
            own = solve(problem.coded_for(step.terms), step.terms)
            step = step._replace(rank=own.rank, sse=own.sse) if own.rank > step.rank else step
        checked.append(step)
    return tuple(checked)


def _with_present_levels(text: str, names: list[str]) -> str:
    """A file may name a single-precision level by all its digits, as in dose[0.10000000149011612]."""

    def present(match: re.Match[str]) -> str:
        return match[0] if any(match[0] in name for name in names) else f"[{as_level(float(match[1]))}]"

    return re.sub(r"\[(-?\d+\.\d+(?:e-\d+)?)\]", present, text)
