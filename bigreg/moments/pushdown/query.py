"""The query that sums a design's parts about a shift, for each group of like rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.design.values import codes_of
from bigreg.formula.design import Level, Variable
from bigreg.formula.nodes import Column, Node, call, columns_of
from bigreg.numerics.arrays import Floats, Mask
from bigreg.passes.plan import Plan
from bigreg.passes.rows import LARGEST
from bigreg.sources.database.source import DatabaseSource, Select
from bigreg.sql.compiler import Compiler, Layered, Sql, joined, present, sql, when

MAX_GROUPS = 2000
_ONE = Sql("1")


class Group(NamedTuple):
    """Rows that share their levels, their side of `fit_on` and, unless deletion is listwise, their gaps."""

    levels: Mapping[str, Level | None]
    """By the key of each categorical, and of the fold column."""

    chosen: bool
    gaps: Mask
    read: int
    weighted: int
    summed: int
    cases: float
    log_weight: float
    missing: Floats
    minimum: Floats
    maximum: Floats
    products: Floats
    """Weighted, of 1 and each shifted part. They are 0 for a gap."""

    usable: bool
    """False if a weight or a value is one that streaming would refuse."""


class SumQuery:
    """The aggregate SELECT by which a database computes the moments of a plan."""

    def __init__(self, plan: Plan, source: DatabaseSource, shift: Floats) -> None:
        self._plan, self._source, self._shift = plan, source, shift
        self._compiler = Compiler(source.dialect)
        self._numbers: dict[str, Sql] = {}
        self._by_gaps = plan.rules.missing != "listwise"
        folds = plan.rules.folds
        variables = [*plan.design.categoricals.values(), *([folds] if isinstance(folds, Variable) else [])]
        self._keyed = {variable.key: columns_of(*variable.nodes)[0] for variable in variables}
        self._parts = [part.nodes[0] for part in plan.design.products.values()]
        self.select = self._select()

    def _number(self, name: str) -> Sql:
        return self._numbers.setdefault(name, sql("{0}", Sql(self._source.number(name))))

    def _value(self, node: Node) -> Sql:
        return self._compiler.literal(self._compiler.compile(node, self._number))

    def _select(self) -> Select:
        source, condition = self._source, self._plan.reader.condition
        weights = [self._value(weight.nodes[0]) for weight in self._plan.rules.weights]
        weighted = [sql("({0} > 0)", weight) for weight in weights]
        held = [
            joined("AND", [present(self._number(name)) for name in columns_of(part)]) for part in self._parts
        ]
        keys = {
            f"key {i}": (Sql(source.key(c)), source.columns[c].dtype)
            for i, c in enumerate(self._keyed.values())
        }
        if condition:
            keys["chosen"] = Sql(source.columns[columns_of(*condition.nodes)[0]].read), pl.Boolean()
        if self._by_gaps:
            keys |= {f"held {j}": (flag, pl.Boolean()) for j, flag in enumerate(held)}
        keep = [*weighted, *([] if self._by_gaps else held)]
        keep = [joined("AND", keep)] if keep else []
        kept = [when(keep, self._value(part)) for part in self._parts]
        odd = [
            sql(f"({{0}} <> 0 AND NOT {{0}} BETWEEN {1 / LARGEST} AND {LARGEST})", weight)
            for weight in weights
        ]
        aggregates = [
            Sql("count(*)"),
            _count(weighted),
            _count(keep),
            _count([joined("OR", odd)] if odd else [Sql("1 = 0")]),
            sql("sum({0})", when(keep, weights[0])) if self._plan.rules.case_weight else _count(keep),
            sql("sum({0})", when(keep, joined("*", [*weights[:-1], self._value(call("log", *reg.nodes))])))
            if (reg := self._plan.rules.reg_weight)
            else Sql("sum(0)"),
            *(_count([*weighted, sql("(NOT {0})", flag)]) for flag in held),
            *(sql(f"{function}({{0}})", value) for function in ("count", "min", "max") for value in kept),
            *self._products(kept, keep, weights),
        ]
        layered = Layered([*(key for key, _ in keys.values()), *aggregates])
        types = {name: dtype for name, (_, dtype) in keys.items()}
        schema = pl.Schema(types | {str(i): pl.Float64() for i in range(len(aggregates))})
        return Select(layered.texts, schema, layered.select_lists(), len(keys), MAX_GROUPS + 1)

    def _products(self, kept: list[Sql], keep: list[Sql], weights: list[Sql]) -> Iterator[Sql]:
        """The upper triangle, row by row."""
        shifted = [
            joined("-", [v, self._compiler.literal(s)]) for v, s in zip(kept, self._shift, strict=True)
        ]
        weight = when(keep, joined("*", weights)) if weights else None
        scaled = [joined("*", [weight, value]) for value in shifted] if weight else shifted
        yield sql("sum({0})", weight) if weight else _count(keep)
        yield from (sql("sum({0})", value) for value in scaled)
        for j, left in enumerate(scaled):
            yield from (sql("sum({0} * {1})", left, right) for right in shifted[j:])

    def run(self) -> list[Group]:
        """Run the query, and read the sums of each group of rows that it gives."""
        frame = self._source.gathered(self.select)
        keys = frame.columns[: self.select.groups]
        # A fixed order of the groups gives the same rounding each time.
        frame = frame.sort(keys) if keys else frame
        codes = {key: codes_of(Column(f"key {i}"), frame) for i, key in enumerate(self._keyed)}
        figures = frame.drop(keys).fill_null(0.0).to_numpy()
        flags = {name: frame[name].to_list() for name in keys[len(codes) :]}
        return [
            self._group(
                {key: levels[index[i]] if index[i] >= 0 else None for key, (index, levels) in codes.items()},
                {name: values[i] for name, values in flags.items()},
                figures[i],
            )
            for i in range(frame.height)
        ]

    def _group(self, levels: Mapping[str, Level | None], flags: Mapping[str, bool], figures: Floats) -> Group:
        width = len(self._parts)
        read, weighted, summed, odd_weights, cases, log_weight = figures[:6]
        missing, defined, minimum, maximum = figures[6 : 6 + 4 * width].reshape(4, width)
        gaps = np.array([not flags.get(f"held {j}", True) for j in range(width)])
        products = np.zeros((width + 1, width + 1))
        products[np.triu_indices(width + 1)] = figures[6 + 4 * width :]
        products += np.triu(products, 1).T
        in_range = np.isfinite(products).all() and (np.abs([minimum, maximum]) <= LARGEST).all()
        return Group(
            levels,
            bool(flags.get("chosen", True)),
            gaps,
            int(read),
            int(weighted),
            int(summed),
            float(cases),
            float(log_weight),
            missing,
            np.where(gaps, np.inf, minimum),
            np.where(gaps, -np.inf, maximum),
            products,
            bool(in_range and not odd_weights and (defined == summed)[~gaps].all()),
        )


def _count(conditions: list[Sql]) -> Sql:
    return sql("count({0})", when(conditions, _ONE)) if conditions else Sql("count(*)")
