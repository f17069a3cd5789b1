"""Least-squares means: the rows of X at chosen values of some regressors, with the others averaged."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.regressors import Regressor, Setting, chosen_among, moves
from bigreg.design.values import numbers_of
from bigreg.errors import ModelError, quoted
from bigreg.formula.design import ColumnKey, ColumnSet, Level
from bigreg.formula.expressions import as_list
from bigreg.formula.nodes import Call, Node, inputs_of, key_of
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named, Sum
from bigreg.scoring.margins import Columns, shown
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.response import LinearModel, averaging_weights, regressors, response_of
from bigreg.scoring.variables import RowVariables

MOST_MEANS = 5_000


class Extent(NamedTuple):
    """The weighted sum and the range of a number. They add."""

    weight: float
    total: float
    low: float
    high: float

    @property
    def mean(self) -> float:
        return self.total / self.weight

    def __add__(self, other: Extent) -> Extent:  # type: ignore[override]
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(self.weight + other.weight, self.total + other.total, low, high)


@dataclass(frozen=True)
class Extents:
    """Gives the `Extent` of some inputs on a block: on its fitted rows, or if `held_out` on all."""

    leaves: Sequence[Node]
    is_survey: bool
    held_out: bool = False

    def __call__(self, variables: RowVariables) -> Named:
        found, weights = Named(), averaging_weights(variables.rows, self.is_survey)
        counted = weights > 0 if self.held_out else variables.counted
        for leaf in self.leaves:
            values, own = numbers_of(leaf, variables.batch), weights
            if not (kept := counted & np.isfinite(values)).all():
                values, own = values[kept], own[kept]
            if len(values):
                found[leaf] = Extent(own.sum(), float(values @ own), values.min(), values.max())
        return found


class Grid:
    """Makes a model's rows of X with some regressors held. Other numbers are at their means."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self.regressors = model, regressors(model)
        self.columns = Columns(model)
        self.factors = [one for one in self.regressors if one.levels and not one.follows]
        self.extents: dict[Node, Extent] = {}
        self._seen: dict[ColumnSet, list[ColumnKey]] = {own: [] for own in self.columns.every.column_sets}
        for column in model.predictor.coding.seen:
            self._seen.get(column.column_set, []).append(column)

    def lacking(self, nodes: Iterable[Node], exact: bool = True) -> list[Node]:
        """The numbers within these nodes that need a pass. It takes the others' extents from the moments.

        Those are weighted by any regression weight too, which will not do if they must be `exact`.
        """
        moments, found = (
            self.model.moments,
            list(dict.fromkeys(n for node in nodes for n in self._numbers(node))),
        )
        if not exact or self.model.is_survey or not moments.rules.reg_weight:
            held = set(moments.column_keys)
            known = {node: key for node in found if (key := ColumnKey(key_of(node))) in held}
            means, keys = moments.marginals([*known.values()])[1], [*known.values()]
            ranges = (
                moments.totals.pairs.select(keys) if moments.totals.pairs else moments.sums.select(keys).stats
            )
            for node, *figures in zip(known, means, ranges.minimum, ranges.maximum, strict=True):
                self.extents[node] = Extent(1.0, *figures)
        return [node for node in found if node not in self.extents]

    def _numbers(self, node: Node) -> list[Node]:
        if any(
            one.node == node or (not isinstance(node, Call) and moves(one.node, node)) for one in self.factors
        ):
            return []
        return (
            [n for a in node.arguments for n in self._numbers(a)]
            if isinstance(node, Call)
            else [*inputs_of(node)]
        )

    def setting(self, held: Mapping[Node, Any]) -> Setting:
        """The nodes' values with these held, and the other numbers at their means."""
        return Setting(
            held, lambda leaf: np.float64(self.extents[leaf].mean if leaf in self.extents else np.nan)
        )

    def averaged(self, node: Node, held: Mapping[Node, Any]) -> Any:
        """A role's value, averaged over the levels of any factors that it uses."""
        return np.mean([setting.numbers(node) for setting in self._settings([node], held)], axis=0)

    def rows(self, held: Mapping[Node, Any], size: int, sets: Iterable[ColumnSet]) -> tuple[Floats, Floats]:
        """Rows of X, and their defects: a row or a difference of rows is estimable if that is within ±1.

        Only the columns of `sets` are worked out. The rest stay at their means.
        """
        columns, first = self.columns, int(self.columns.design.intercept)
        every = columns.every
        rows, defects = np.zeros((size, columns.width)), np.zeros(size)
        rows[:, :first] = 1
        rows[:, first : every.size] = self.model.moments.marginals(every.columns)[1]
        for column_set in sets:
            rows[:, [first + j for j in every.column_sets[column_set]]] = 0
            settings = self._settings(columns.nodes(column_set), held, column_set)
            for setting in settings:
                defects += self._add(rows, column_set, setting, 1 / len(settings))
        rows = rows[:, : every.size] - np.append(np.zeros(first), every.centre)
        return rows[:, : columns.size], defects + rows @ columns.defects[: every.size]

    def _settings(
        self, nodes: Sequence[Node], held: Mapping[Node, Any], column_set: ColumnSet | None = None
    ) -> list[Setting]:
        """One for each combination of the free factors on which the nodes depend, bare categoricals aside."""
        bare = len(column_set.categoricals) if column_set else 0
        free = [
            one
            for one in self.factors
            if one.node not in held
            and any(moves(one.node, node) and (j >= bare or node != one.node) for j, node in enumerate(nodes))
        ]
        combinations = itertools.product(*(one.levels for one in free))
        return [
            self.setting({**held, **{f.node: v for f, v in zip(free, c, strict=True)}}) for c in combinations
        ]

    def _add(self, rows: Floats, column_set: ColumnSet, setting: Setting, share: float) -> Any:
        """Add a set's columns to the rows. Returns the defects of the combinations that no fitted row had."""
        nodes, free = self.columns.nodes(column_set), {one.node for one in self.factors} - set(setting.held)
        values = share * (setting.numbers(nodes[-1]) if column_set.product else 1.0)
        pairs = zip(column_set.categoricals, nodes, strict=False)
        settled = {key: setting.codes(node) for key, node in pairs if node not in free}
        codes = {key: {level: j for j, level in enumerate(own.levels)} for key, own in settled.items()}
        shares, covered = self._shares(column_set), np.zeros(len(rows))
        for column in self._seen[column_set]:
            part: Any = 1.0
            for key, level in column.levels:
                if key in settled:
                    part = part * (settled[key].index == codes[key].get(level, -2))
                else:
                    part = part * shares[key](column)
            rows[:, self.columns.places[column]] += part * values
            covered += part
        if not (gaps := np.where(covered < 1 - 1e-9, values, 0.0)).any():
            return 0.0
        # Each empty cell stands for an unknown coefficient. Haphazard sizes cancel only where the cells do.
        cell = np.zeros(len(rows), np.intp)
        for own in settled.values():
            cell = cell * (len(own.levels) + 1) + own.index + 1
        distinct, cell = np.unique(cell, return_inverse=True)
        sizes = np.random.default_rng(list(self._seen).index(column_set)).uniform(1e12, 2e12, len(distinct))
        return sizes[cell] * gaps / np.abs(gaps).max()

    def _shares(self, column_set: ColumnSet) -> dict[str, Callable[[ColumnKey], float]]:
        """For each categorical, the weight of a column's level: equal, within any in which it is nested."""

        def companions(key: str) -> set[str]:
            return set.intersection(*({*own.categoricals} for own in self._seen if key in own.categoricals))

        def share_of(key: str) -> Callable[[ColumnKey], float]:
            parents = {other for other in companions(key) if key not in companions(other)}

            def within(column: ColumnKey) -> tuple[tuple[str, Level], ...]:
                return tuple(pair for pair in column.levels if pair[0] in parents)

            cells = {(within(column), dict(column.levels)[key]) for column in self._seen[column_set]}
            counts = Counter(cell for cell, _ in cells)
            return lambda column: 1 / counts[within(column)]

        return {key: share_of(key) for key in column_set.categoricals}


class Means(NamedTuple):
    """Means as rows·θ + constants, in the θ of the model's estimates. The cells vary fastest."""

    cells: list[tuple[str, list[Any]]]
    """The name of each of the `by` regressors, and its level in each cell."""

    predictors: Sequence[str]
    rows: Floats
    """By linear predictor, cell and element of θ."""

    constants: Floats
    defects: Floats


def means(model: LinearModel, by: Any, open_rescan: Callable[[], Rescan[Any]], member: str) -> Means:
    """The means that a user's `by` asks for. It calls `open_rescan` only if the moments will not do."""
    grid, response = Grid(model), response_of(model)
    chosen = _factors(grid, by)
    cells = list(itertools.product(*(one.levels for one in chosen)))
    held = {one.node: np.array([cell[j] for cell in cells], object) for j, one in enumerate(chosen)}
    sets, offset = list(grid.columns.every.column_sets), grid.columns.design.roles.get("offset")
    nodes = [node for own in sets for node in grid.columns.nodes(own)] + list(offset.nodes if offset else ())
    if lacking := grid.lacking(nodes):
        rescan = open_rescan()
        rescan.require_all_fitted(member)
        grid.extents |= rescan.scan(wide=False).reduce(Sum(Extents(lacking, model.is_survey)))[0]
    with np.errstate(all="ignore"):
        rows, defects = grid.rows(held, len(cells), sets)
        constants = np.zeros(len(cells)) + (grid.averaged(offset.nodes[0], held) if offset else 0.0)
    units = np.eye(response.weights.shape[1])
    lifted = np.array([response.lifted(model, unit[:, None] * rows[:, None]) for unit in units])
    labels = [(one.name, [shown(one, level) for level in held[one.node]]) for one in chosen]
    return Means(labels, response.predictors, lifted, constants, defects)


def _factors(grid: Grid, by: Any) -> list[Regressor]:
    chosen = chosen_among(grid.regressors, as_list(by), "by")
    if not chosen:
        raise ModelError("by names no predictor. Name a categorical, or a list of them.")
    for one in chosen:
        if not one.levels:
            raise ModelError(
                f"{quoted(one.name)} is a number, and by takes categoricals. Use margins() for its slope, "
                "or C() or cut() in the formula for its levels."
            )
    if (count := math.prod(len(one.levels) for one in chosen)) > MOST_MEANS:
        raise ModelError(f"by makes {count:,} means, and the limit is {MOST_MEANS:,}. Name fewer predictors.")
    return chosen
