"""Rules and totals as plain data, and back. docs/format.md describes the layout."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bigreg.arrays import Floats
from bigreg.formula.design import Cell, Variable
from bigreg.formula.saving import dump_level, dump_variable, read_level, read_variable
from bigreg.moments.pairs import Pairs
from bigreg.moments.rows import Counts
from bigreg.moments.rules import Condition, Rules
from bigreg.moments.sums import Location, Sums
from bigreg.moments.tally import Totals

_VECTORS = ("mean", "remainder", "minimum", "maximum")
_PAIRED = ("minimum", "maximum", "cases", "weight", "mean", "squares", "products")


def dump_array(array: Floats) -> Any:
    """JSON has no NaN or infinity, so they are written as text."""
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array.astype(object), array.astype(str))).tolist()


def read_array(data: Any) -> Floats:
    return np.array(data, dtype=np.float64)


def dump_rules(rules: Rules) -> dict[str, Any]:
    return {
        "case_weight": rules.case_weight and dump_variable(rules.case_weight),
        "reg_weight": rules.reg_weight and dump_variable(rules.reg_weight),
        "fit_on": rules.fit_on and {"text": rules.fit_on.text, "sql": rules.fit_on.is_sql},
        "missing": rules.missing,
        "folds": dump_variable(rules.folds) if isinstance(rules.folds, Variable) else rules.folds,
        "seed": int(rules.seed),
    }


def read_rules(data: dict[str, Any]) -> Rules:
    return Rules(
        case_weight=data["case_weight"] and read_variable(data["case_weight"]),
        reg_weight=data["reg_weight"] and read_variable(data["reg_weight"]),
        fit_on=data["fit_on"] and Condition(data["fit_on"]["text"], data["fit_on"]["sql"]),
        missing=data["missing"],
        folds=read_variable(data["folds"]) if isinstance(data["folds"], dict) else data["folds"],
        seed=data["seed"],
    )


def dump_totals(totals: Totals) -> dict[str, Any]:
    counts, pairs = totals.counts, totals.pairs
    return {
        "counts": {**vars(counts), "missing": [list(item) for item in counts.missing.items()]},
        "folds": [[dump_level(fold), _dump_sums(sums)] for fold, sums in totals.folds.items()],
        "holdout": totals.holdout and _dump_sums(totals.holdout),
        "pairs": pairs
        and {
            "cells": _dump_cells(pairs.cells),
            **{name: dump_array(getattr(pairs, name)) for name in _PAIRED},
        },
    }


def read_totals(data: dict[str, Any]) -> Totals:
    pairs = data["pairs"]
    return Totals(
        counts=Counts(**{**data["counts"], "missing": dict(data["counts"]["missing"])}),
        folds={read_level(fold): _read_sums(sums) for fold, sums in data["folds"]},
        pairs=pairs and Pairs(_read_cells(pairs["cells"]), *(read_array(pairs[name]) for name in _PAIRED)),
        holdout=data["holdout"] and _read_sums(data["holdout"]),
    )


def _dump_cells(cells: Iterable[Cell]) -> list[Any]:
    return [[cell.part, [[factor, dump_level(level)] for factor, level in cell.levels]] for cell in cells]


def _read_cells(data: list[Any]) -> tuple[Cell, ...]:
    return tuple(
        Cell(part, tuple((factor, read_level(level)) for factor, level in levels)) for part, levels in data
    )


def _dump_sums(sums: Sums) -> dict[str, Any]:
    at = sums.location
    return {
        "cells": _dump_cells(sums.cells),
        "rows": int(at.rows),
        "cases": float(at.cases),
        "weight": float(at.weight),
        **{name: dump_array(getattr(at, name)) for name in _VECTORS},
        "factor": dump_array(sums.factor),
    }


def _read_sums(data: dict[str, Any]) -> Sums:
    cells = _read_cells(data["cells"])
    vectors = (read_array(data[name]).reshape(len(cells)) for name in _VECTORS)
    factor = read_array(data["factor"]).reshape(len(data["factor"]), len(cells))
    return Sums(cells, Location(data["rows"], data["cases"], data["weight"], *vectors), factor)
