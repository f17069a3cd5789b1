"""A model's state as plain data, and back. docs/format.md describes the layout."""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.models.common.fitted import Fitted
from bigreg.models.least_squares.problem import Problem
from bigreg.models.registry import MODELS, kinds_of
from bigreg.moments.accumulation import Accumulation
from bigreg.saving.design import dump_design, dump_level, dump_terms, read_design
from bigreg.saving.moments import dump_array

_TYPES = {
    "text": pl.String,
    "whole": pl.Int64,
    "number": pl.Float64,
    "boolean": pl.Boolean,
    "unsigned": pl.UInt64,
}


def dump_fitted(model: Fitted) -> dict[str, Any]:
    """The `model` part of a saved file."""
    solution, design = model.solution, model.solution.problem.design
    return {
        "verb": model.verb,
        "kind": next(name for name, (state, _) in kinds_of(model.verb).items() if state is type(model)),
        "design": None if design is model.moments.design else dump_design(design),
        "terms": dump_terms(solution.terms, design),
        "columns": solution.names,
        "state": {name: _dump(getattr(model, name)) for name in _fields(type(model)) if name != "solution"},
    }


def read_result(data: dict[str, Any], moments: Accumulation) -> Any:
    """The public result of the model that `dump_fitted` wrote."""
    if data["verb"] not in MODELS:
        raise DataError(f"this bigreg has no model called {quoted(data['verb'])}. Upgrade bigreg.")
    state, result = kinds_of(data["verb"])[data["kind"]]
    design = read_design(data["design"]) if data["design"] else moments.design
    terms = [design.terms[position] for position in data["terms"]]
    solution = state.solution_of(Problem.of(moments, design, terms), terms)
    if solution.names != data["columns"]:
        raise ValueError("the moments give other columns than those of the estimates")
    return result(state(solution=solution, **_read_fields(data["state"], state)))


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _dump(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": dump_array(value.ravel()), "shape": list(value.shape), "type": value.dtype.kind}
    if isinstance(value, pl.DataFrame):
        return {"table": [_dump(column) for column in value]}
    if isinstance(value, pl.Series):
        kind = "whole" if value.dtype.is_integer() else "number" if value.dtype.is_numeric() else "text"
        kind = "boolean" if value.dtype == pl.Boolean else kind
        kind = "unsigned" if value.dtype == pl.UInt64 else kind
        values = value.cast(_TYPES[kind]).to_list()
        return {"column": value.name, "type": kind, "values": [*map(dump_level, values)]}
    if names := _fields(type(value)):
        return {"record": {name: _dump(getattr(value, name)) for name in names}}
    if isinstance(value, dict):
        return {"pairs": [[_dump(key), _dump(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return [_dump(item) for item in value]
    return dump_level(value.item() if isinstance(value, np.generic) else value)


def _read_fields(data: dict[str, Any], kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {name: _read(item, hints[name]) for name, item in data.items()}


def _read(data: Any, hint: Any = None) -> Any:
    """The class of a record comes from the field's annotation, and never from the file."""
    match data:
        case list():
            return tuple(_read(item, hint) for item in data)
        case {"array": values, "shape": shape, "type": kind}:
            return np.array(values, {"f": np.float64, "b": np.bool_}.get(kind, np.intp)).reshape(shape)
        case {"table": columns}:
            return pl.DataFrame([_read(column) for column in columns])
        case {"column": name, "type": kind, "values": values}:
            return pl.Series(name, [*map(_read, values)] if kind == "number" else values, _TYPES[kind])
        case {"record": fields}:
            (record,) = _records(hint)
            return record(**_read_fields(fields, record))
        case {"pairs": pairs}:
            return {_read(key): _read(item, hint) for key, item in pairs}
        case {"number": text}:
            return float(text)
    return data


def _records(hint: Any) -> Iterator[Any]:
    if _fields(hint):
        yield hint
    for argument in typing.get_args(hint):
        yield from _records(argument)
