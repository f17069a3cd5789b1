"""A design as plain data, and back. docs/format.md describes the layout."""

import math
from collections.abc import Iterable
from typing import Any

from bigreg.formula.design import Design, Level, Levels, Term, Variable, require_expressible
from bigreg.formula.levels import as_level
from bigreg.formula.nodes import Call, Column, Learnt, Node, Number, Reading, walk

_FIRST_FUNCTIONS = ("+", "-", "*", "/", "^", "neg", "log", "exp", "sqrt", "abs")


def design_version(design: Design) -> int:
    """The earliest format that holds the design."""
    nodes = walk(*(node for variable in design.variables for node in variable.nodes))
    later = any(isinstance(n, Call | Reading) and n.function not in _FIRST_FUNCTIONS for n in nodes)
    return 2 if later or design.roles or design.keys or design.settings else 1


def dump_level(level: Level | None) -> Any:
    """A level as plain data. JSON has no NaN or infinity, so those are written as text in an object."""
    return {"number": repr(level)} if isinstance(level, float) and not math.isfinite(level) else level


def read_level(data: Any) -> Any:
    """The level that `dump_level` wrote."""
    return float(data["number"]) if isinstance(data, dict) else data


def read_present_level(data: Any) -> Any:
    """A saved level as rows now give it. A file may hold all the digits of a single-precision one."""
    return None if data is None else as_level(read_level(data))


def dump_node(node: Node) -> dict[str, Any]:
    if isinstance(node, Learnt):
        return {
            "learnt": node.function,
            "of": dump_node(node.arguments[0]),
            "size": node.size,
            "state": [dump_level(number) for number in node.state],
            "position": node.column,
            "stated": node.stated,
        }
    if isinstance(node, Call):
        return {"call": node.function, "arguments": [dump_node(argument) for argument in node.arguments]}
    if isinstance(node, Number):
        return {"number": node.value}
    if isinstance(node, Reading):
        return {"read": node.function, "from": node.column, "text": node.text}
    assert isinstance(node, Column)
    return {"column": node.name}


def read_node(data: dict[str, Any]) -> Node:
    if "call" in data:
        return Call(data["call"], tuple(map(read_node, data["arguments"])))
    if "learnt" in data:
        arguments, state = (read_node(data["of"]),), tuple(map(read_level, data["state"]))
        return Learnt(data["learnt"], arguments, data["size"], state, data["position"], data["stated"])
    if "read" in data:
        return Reading(data["read"], data["from"], data["text"])
    return Number(data["number"]) if "number" in data else Column(data["column"])


def dump_variable(variable: Variable) -> dict[str, Any]:
    """A variable as plain data. One that holds a Polars expression is refused."""
    require_expressible([variable], "a saved file")
    nodes = [dump_node(node) for node in variable.nodes]
    return {"name": variable.name, "categorical": variable.categorical, "values": nodes}


def read_variable(data: dict[str, Any]) -> Variable:
    """The variable that `dump_variable` wrote."""
    if not data["values"]:
        raise ValueError("a variable has no value")
    return Variable(data["name"], tuple(map(read_node, data["values"])), data["categorical"])


def dump_terms(terms: Iterable[Term], design: Design) -> list[int]:
    """The terms as their positions among the design's."""
    positions = {term: position for position, term in enumerate(design.terms)}
    return [positions[term] for term in terms]


def dump_design(design: Design) -> dict[str, Any]:
    """A design as plain data."""
    named = {"roles": design.roles, "keys": design.keys}
    optional = {part: [[n, dump_variable(v)] for n, v in found.items()] for part, found in named.items()}
    return {
        **{part: data for part, data in {**optional, "settings": dict(design.settings)}.items() if data},
        "responses": [dump_variable(response) for response in design.responses],
        "terms": [[dump_variable(variable) for variable in term.variables] for term in design.terms],
        "intercept": bool(design.intercept),
        "hierarchy": bool(design.hierarchy),
        "groups": [[name, dump_terms(terms, design)] for name, terms in design.groups.items()],
        "levels": [[key, _dump_levels(levels)] for key, levels in design.levels.items()],
        "kinds": sorted(map(list, design.kinds.items())),
    }


def read_design(data: dict[str, Any]) -> Design:
    """The design that `dump_design` wrote."""
    terms = tuple(Term(tuple(map(read_variable, variables))) for variables in data["terms"])
    if not all(0 < len(t.variables) == len(t.identity) for t in terms) or len(set(terms)) < len(terms):
        raise ValueError("a term is empty, or a term or a variable within one is repeated")
    return Design(
        responses=tuple(map(read_variable, data["responses"])),
        terms=terms,
        intercept=bool(data["intercept"]),
        hierarchy=data["hierarchy"],
        groups={name: tuple(terms[position] for position in members) for name, members in data["groups"]},
        levels={key: _read_levels(levels) for key, levels in data["levels"]},
        kinds=dict(data["kinds"]),
        roles={name: read_variable(variable) for name, variable in data.get("roles", ())},
        keys={name: read_variable(variable) for name, variable in data.get("keys", ())},
        settings=data.get("settings", {}),
    )


def _dump_levels(levels: Levels) -> dict[str, Any]:
    return {
        "order": [dump_level(level) for level in levels.order],
        "closed": levels.closed,
        "reference": dump_level(levels.reference),
        "labels": [[dump_level(level), label] for level, label in levels.labels.items()],
    }


def _read_levels(data: dict[str, Any]) -> Levels:
    return Levels(
        order=tuple(dict.fromkeys(map(read_present_level, data["order"]))),
        closed=data["closed"],
        reference=read_present_level(data["reference"]),
        labels={read_present_level(level): label for level, label in data["labels"]},
    )
