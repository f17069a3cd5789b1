"""A solved model as plain data, and back. It is solved again from its moments when read."""

from dataclasses import replace
from typing import Any

from bigreg.formula.design import Design, Term
from bigreg.formula.saving import dump_design, dump_terms, read_design
from bigreg.linear.hypotheses import restrict
from bigreg.linear.model import Model
from bigreg.linear.problem import Problem
from bigreg.linear.selection import Step
from bigreg.linear.solution import Robust, solve
from bigreg.moments.moments import Moments
from bigreg.moments.saving import dump_array, read_array


def dump_model(model: Model) -> dict[str, Any]:
    solution, design = model.solution, model.problem.design
    robust = solution.robust
    return {
        "design": None if design is model.problem.moments._design else dump_design(design),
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


def read_model(data: dict[str, Any], moments: Moments) -> Model:
    design = read_design(data["design"]) if data["design"] else moments._design

    def terms(positions: list[int]) -> tuple[Term, ...]:
        return tuple(design.terms[position] for position in positions)

    steps = tuple(
        Step(s["block"], tuple(s["entered"]), tuple(s["removed"]), terms(s["terms"]), s["rank"], s["sse"])
        for s in data["steps"]
    )
    first = terms(data["coded_first"])
    solution = solve(Problem.of(moments, design, first), terms(data["terms"]))
    model = Model(
        solution, steps, data["confidence"], data["method"], data["searched"], tuple(data["refused"]), first
    )
    for text in data["restrictions"]:
        model = restrict(model, text)
    if not (robust := data["robust"]):
        return model
    root = read_array(robust["root"])
    errors = Robust(robust["kind"], root.reshape(len(solution.theta), -1 if root.size else 0), robust["df"])
    return replace(model, solution=replace(model.solution, robust=errors))
