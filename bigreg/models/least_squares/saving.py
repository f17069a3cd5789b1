"""A solved model as plain data, and back. It is solved again from its moments when read."""

from dataclasses import replace
from typing import Any

from bigreg.formula.design import Design, Term
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.hypotheses import restrict
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.selection import Step
from bigreg.models.least_squares.solution import SandwichCovariance, solve
from bigreg.moments.accumulation import Accumulation
from bigreg.saving.design import dump_design, dump_terms, read_design
from bigreg.saving.moments import dump_array, read_array


def dump_model(model: LeastSquaresFit) -> dict[str, Any]:
    solution, design = model.solution, model.problem.design
    robust = solution.robust
    return {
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
            list(pair) for pair in zip(solution.names, dump_array(solution.estimates), strict=True)
        ],
    }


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
    design = read_design(data["design"]) if data["design"] else moments.design

    def terms(positions: list[int]) -> tuple[Term, ...]:
        return tuple(design.terms[position] for position in positions)

    steps = tuple(
        Step(s["block"], tuple(s["entered"]), tuple(s["removed"]), terms(s["terms"]), s["rank"], s["sse"])
        for s in data["steps"]
    )
    first = terms(data["coded_first"])
    solution = solve(Problem.of(moments, design, first), terms(data["terms"]))
    model = LeastSquaresFit(
        solution, steps, data["confidence"], data["method"], data["searched"], tuple(data["refused"]), first
    )
    for text in data["restrictions"]:
        model = restrict(model, text)
    if not (robust := data["robust"]):
        return model
    root = read_array(robust["root"])
    errors = SandwichCovariance(
        robust["kind"], root.reshape(len(solution.theta), -1 if root.size else 0), robust["df"]
    )
    return replace(model, solution=replace(model.solution, robust=errors))
