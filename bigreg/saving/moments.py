"""Rules and totals as plain data, and back. docs/format.md describes the layout."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bigreg.formula.design import ColumnKey, Variable
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.pairs import Pairs
from bigreg.moments.reducer import FoldSums
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats
from bigreg.passes.rows import Counts
from bigreg.passes.rules import Condition, RowRules
from bigreg.saving.design import (
    dump_design,
    dump_level,
    dump_variable,
    read_design,
    read_level,
    read_present_level,
    read_variable,
)
from bigreg.sources.storage import StorageOptions

_VECTORS = ("mean", "remainder", "minimum", "maximum")
_PAIRED = ("minimum", "maximum", "cases", "weight", "mean", "squares", "products")


def dump_array(array: Floats) -> Any:
    """An array as lists. JSON has no NaN or infinity, so they are written as text."""
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array.astype(object), array.astype(str))).tolist()


def read_array(data: Any) -> Floats:
    """The array that `dump_array` wrote."""
    return np.array(data, dtype=np.float64)


def dump_rules(rules: RowRules) -> dict[str, Any]:
    return {
        "case_weight": rules.case_weight and dump_variable(rules.case_weight),
        "reg_weight": rules.reg_weight and dump_variable(rules.reg_weight),
        "fit_on": rules.fit_on and {"text": rules.fit_on.text, "sql": rules.fit_on.is_sql},
        "missing": rules.missing,
        "folds": dump_variable(rules.folds) if isinstance(rules.folds, Variable) else rules.folds,
        "seed": int(rules.seed),
    }


def read_rules(data: dict[str, Any]) -> RowRules:
    return RowRules(
        case_weight=data["case_weight"] and read_variable(data["case_weight"]),
        reg_weight=data["reg_weight"] and read_variable(data["reg_weight"]),
        fit_on=data["fit_on"] and Condition(data["fit_on"]["text"], data["fit_on"]["sql"]),
        missing=data["missing"],
        folds=read_variable(data["folds"]) if isinstance(data["folds"], dict) else data["folds"],
        seed=data["seed"],
    )


def dump_totals(totals: FoldSums) -> dict[str, Any]:
    counts, pairs = totals.counts, totals.pairs
    return {
        "counts": {name: getattr(counts, name) for name in ("read", "used", "held_out", "weightless")}
        | {"missing": [list(item) for item in counts.missing.items()]},
        "folds": [[dump_level(fold), _dump_sums(sums)] for fold, sums in totals.folds.items()],
        "holdout": totals.holdout and _dump_sums(totals.holdout),
        "pairs": pairs
        and {
            "cells": _dump_keys(pairs.column_keys),
            **{name: dump_array(getattr(pairs, name)) for name in _PAIRED},
        },
    }


def read_totals(data: dict[str, Any], log_weight: float) -> FoldSums:
    pairs = data["pairs"]
    return FoldSums(
        counts=Counts(
            **{**data["counts"], "missing": dict(data["counts"]["missing"])}, log_weight=log_weight
        ),
        folds={read_level(fold): _read_sums(sums) for fold, sums in data["folds"]},
        pairs=pairs and Pairs(_read_keys(pairs["cells"]), *(read_array(pairs[name]) for name in _PAIRED)),
        holdout=data["holdout"] and _read_sums(data["holdout"]),
    )


def _dump_keys(column_keys: Iterable[ColumnKey]) -> list[Any]:
    return [
        [column_key.product, [[key, dump_level(level)] for key, level in column_key.levels]]
        for column_key in column_keys
    ]


def _read_keys(data: list[Any]) -> tuple[ColumnKey, ...]:
    present, saved = (
        tuple(
            ColumnKey(product, tuple((key, read(level)) for key, level in levels)) for product, levels in data
        )
        for read in (read_present_level, read_level)
    )
    # Two forms of one level that were summed apart must stay apart.
    return present if len(set(present)) == len(present) else saved


def _dump_sums(sums: Sums) -> dict[str, Any]:
    at = sums.stats
    return {
        "cells": _dump_keys(sums.column_keys),
        "rows": int(at.rows),
        "cases": float(at.cases),
        "weight": float(at.weight),
        **{name: dump_array(getattr(at, name)) for name in _VECTORS},
        "factor": dump_array(sums.factor),
    }


def _read_sums(data: dict[str, Any]) -> Sums:
    column_keys = _read_keys(data["cells"])
    vectors = (read_array(data[name]).reshape(len(column_keys)) for name in _VECTORS)
    factor = read_array(data["factor"]).reshape(len(data["factor"]), len(column_keys))
    return Sums(column_keys, ColumnStats(data["rows"], data["cases"], data["weight"], *vectors), factor)


def dump_moments(moments: Accumulation) -> dict[str, Any]:
    """The `moments` part of a saved file."""
    return {
        "design": dump_design(moments.design),
        "rules": dump_rules(moments.rules),
        "totals": dump_totals(moments.totals),
        "notes": list(moments.remarks),
        **(
            {"log_weight": dump_array(np.array(moments.counts.log_weight))}
            if moments.rules.reg_weight
            else {}
        ),
    }


def read_moments(data: dict[str, Any], storage: StorageOptions | None) -> Accumulation:
    """The moments that `dump_moments` wrote. They have no source to read again."""
    design, rules = read_design(data["design"]), read_rules(data["rules"])
    totals = read_totals(data["totals"], float(data.get("log_weight", "nan" if rules.reg_weight else 0)))
    _require_solvable(totals)
    return Accumulation(design, rules, totals, tuple(data["notes"]), None, storage)


def _require_solvable(totals: FoldSums) -> None:
    """Moments are opened without being solved, so what a fit takes for granted is checked here."""
    filled = [sums for sums in totals.folds.values() if sums.stats.rows]
    if totals.counts.used and not totals.pairs and not filled:
        raise ValueError("the rows that were used have no sums")
    for sums in filled:
        at = sums.stats
        if not all(0 < count < np.inf for count in (at.rows, at.cases, at.weight)):
            raise ValueError("the rows have no weight")
        if not all(np.isfinite(part).all() for part in (at.mean, at.remainder, sums.factor)):
            raise ValueError("the sums are not finite")
