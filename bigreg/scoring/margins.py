"""Average marginal effects, with their gradients by the coefficients, in one pass.

A regressor moves only the columns of X whose terms use it. Those are worked out afresh, as a `Part` for each
set of columns, and the rest of X is left as it is.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.regressors import GROUPS, Regressor, Setting, chosen_among, movers, moves, name_of
from bigreg.design.rows import Rows
from bigreg.design.values import Codes, combine, numbers_of
from bigreg.errors import ModelError, quoted
from bigreg.formula.design import ColumnKey, ColumnSet
from bigreg.formula.expressions import as_list
from bigreg.formula.nodes import Node, inputs_of, key_of
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.reducers import Named, Sum
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.response import (
    LinearModel,
    Response,
    averaging_weights,
    invented,
    needed,
    regressors,
    response_of,
)
from bigreg.scoring.variables import RowVariables

_LOCAL_VALUES = 1_000_000


class Part(NamedTuple):
    """Which of a set of columns each row is in, and its uncentred value. One element may serve all rows."""

    places: Indices
    values: Any


class Columns:
    """Numbers a model's columns: X's, the aliased ones, one for a reference level, and one for the unseen."""

    def __init__(self, model: LinearModel) -> None:
        coding = model.predictor.coding
        self.design, self.size = coding.design, coding.size
        self.every = coding.aliases.coding if coding.aliases else coding
        self.unseen = self.every.size + 1
        self.width = self.unseen + 1
        self.places = dict.fromkeys(coding.seen, self.every.size) | {
            column: place for place, column in enumerate(self.every.columns, self.design.intercept)
        }
        relations = coding.aliases.weights if coding.aliases else np.zeros(self.size)
        self.defects = np.append(relations, [0, np.nan])
        """A change in a row is estimable if its product with these is between −1 and 1."""

        # A model may leave out more columns than are aliased, as Cox does those that its strata reproduce.
        places = np.arange(self.design.intercept, self.size)
        lost = places[~np.isin(places, model.lifted(np.arange(self.size, dtype=np.float64)[None]))]
        spreads = model.moments.marginals([coding.columns[j - self.design.intercept] for j in lost])[2]
        self.defects[lost] += np.random.default_rng(1).uniform(1e7, 2e7, len(lost)) / spreads
        self.has_aliases = coding.aliases is not None or len(lost) > 0

    def nodes(self, column_set: ColumnSet) -> list[Node]:
        """The categoricals of a set of columns, and last its product if it has one."""
        product = [self.design.products[column_set.product]] if column_set.product else []
        return [
            v.nodes[0] for v in (*(self.design.categoricals[k] for k in column_set.categoricals), *product)
        ]

    def moved_by(self, node: Node) -> list[ColumnSet]:
        """The sets of columns that change with a regressor."""
        return self._users.get(node, [])

    @cached_property
    def _users(self) -> dict[Node, list[ColumnSet]]:
        users: dict[Node, list[ColumnSet]] = {}
        for column_set in self.every.column_sets:
            for node in frozenset().union(*map(movers, self.nodes(column_set))):
                users.setdefault(node, []).append(column_set)
        return users

    def found(self, column_set: ColumnSet, codes: Sequence[Codes]) -> Indices:
        """The place of each row, given its levels of the set's categoricals."""
        index, combinations = combine(list(codes)) if codes else (np.zeros(1, np.intp), [()])
        levels = (tuple(zip(column_set.categoricals, own, strict=True)) for own in combinations)
        places = [self.places.get(ColumnKey(column_set.product, own), self.unseen) for own in levels]
        return np.array(places)[index]

    def times(self, parts: Sequence[Part], weights: Floats) -> Floats:
        """Each row's product with each column of `weights`, which has a row for every place."""
        return sum((weights[one.places].T * one.values for one in parts), np.zeros((weights.shape[1], 1)))

    def sums(self, parts: Sequence[Part], weights: Floats) -> Floats:
        """For each row of `weights`, the weighted sum of each of X's columns."""
        total = np.zeros((len(weights), self.width))
        for places, values in parts:
            if len(places) == 1:
                total[:, places[0]] += weights @ values if np.size(values) > 1 else weights.sum(1) * values
            else:
                total += [np.bincount(places, row * values, self.width) for row in weights]
        return total[:, : self.size]


class Margin(NamedTuple):
    """The sums for one effect."""

    value: Floats
    """By outcome."""

    gradient: Floats
    """By outcome and linear predictor together, and by column of X."""

    change: Floats
    """Of X itself. It is summed only if some estimates ran off."""

    defects: float
    """Above 0 if the effect is not estimable."""

    def __add__(self, other: Margin) -> Margin:  # type: ignore[override]
        pairs: Any = zip(self, other, strict=True)
        return Margin._make(a + b for a, b in pairs)


@dataclass(frozen=True, eq=False)
class MarginSums:
    """Gives the `Margin` of every effect on a block of rows, under each of the `settings`."""

    response: Response
    columns: Columns
    moved: Mapping[Regressor, Sequence[ColumnSet]]
    settings: Sequence[Mapping[Node, Any]]
    spreads: Mapping[Node, float]
    is_survey: bool
    runs_off: bool

    @cached_property
    def weights(self) -> Floats:
        """The coefficients, with 0 for the places that have none."""
        return np.pad(self.response.weights, ((0, self.columns.width - self.columns.size), (0, 0)))

    @cached_property
    def roles(self) -> dict[str, Node]:
        return needed(self.response.predictor)[0]

    def __call__(self, variables: RowVariables) -> Named:
        if not variables.counted.any():
            return Named()
        rows, predictor = variables.rows, self.response.predictor
        if not variables.counted.all():
            batch = variables.batch.filter(variables.counted)
            rows = rows.take(np.flatnonzero(variables.counted))._replace(batch=batch)
        block = variables.block if rows is variables.rows else predictor.coding.block(rows, finite=True)
        return self.of(RowVariables(predictor, block, np.ones(rows.size, np.bool_)))

    def of(self, variables: RowVariables) -> Named:
        """The same for rows that are all fitted. The sum of the weights is under None."""
        weights = averaging_weights(variables.rows, self.is_survey)
        sums = Named({None: weights.sum()})
        with np.errstate(all="ignore"):
            for place, held in enumerate(self.settings):
                scene = _Scene(self, variables, held, weights)
                found = (m for one in self.moved for m in (scene.steps if one.levels else scene.slope)(one))
                sums.update({(place, j): margin for j, margin in enumerate(found)})
        return sums


class _Scene:
    """A block of fitted rows, with the regressors of `at=` held at their values."""

    def __init__(self, job: MarginSums, variables: RowVariables, held: Mapping[Node, Any], weights: Floats):
        self.job, self.columns, self.response, self.weights = job, job.columns, job.response, weights
        self.setting = Setting(held, _reader(variables.rows))
        self.variables, self.defects = variables, 0.0
        self._bends: dict[int, Floats] = {}
        if held:
            coding, rows = self.response.predictor.coding, self._rows(self.setting, every=True)
            block, estimable = coding.block(rows), coding.estimable(rows)
            self.variables = RowVariables(self.response.predictor, block, variables.counted)
            self.defects = float(block.complete is not None or not (estimable is None or estimable.all()))

    def slope(self, one: Regressor) -> Iterator[Margin]:
        """The derivative by a number."""
        columns, setting, predictor = self.columns, self.setting, self.response.predictor
        parts = [
            Part(self._places(own, setting), setting.slope(columns.nodes(own)[-1], one.node))
            for own in self.job.moved[one]
            if own.product
        ]
        rates = columns.times(parts, self.job.weights)
        direct, offset = 0.0, predictor.coding.design.roles.get("offset")
        for key, node in self.job.roles.items():
            if offset and key == offset.key:
                rates = rates + setting.slope(node, one.node)
            elif moves(one.node, node) and key in self.variables.rows.positions:
                direct += self._through(key, setting.slope(node, one.node))
        slopes, totals = self._slopes
        shared = rates.shape[1] == 1
        value = totals @ rates[:, 0] if shared else np.einsum("kmn,mn->k", slopes, rates)
        gradient = np.zeros((totals.size, columns.size))
        for part in parts:
            constant = len(part.places) == np.size(part.values) == 1
            gradient += columns.sums([part], totals.reshape(-1, 1) if constant else _flat(slopes))
        if not self.response.is_linear:
            bends = (rate * self._shared_bend(j) for j, rate in enumerate(rates[:, 0]))
            gradient += sum(bends) if shared else self._bend(rates)
        scale = self._spread(one.node) if columns.has_aliases else 0.0
        yield Margin(value + direct, gradient, self._change(parts), self._defects(parts, scale))

    def steps(self, one: Regressor) -> Iterator[Margin]:
        """The change from the reference level to each other level."""
        columns, sets = self.columns, self.job.moved[one]
        settings = [self.setting.with_held({one.node: level}) for level in one.levels]
        is_plain = self.response.is_linear and not any(moves(one.node, n) for n in self.job.roles.values())
        # A linear model's change does not depend on where the rows start from.
        less = [Part(p, -v) for p, v in self._parts(sets, settings[0] if is_plain else self.setting)]
        reference = None
        for setting in settings:
            parts = [*self._parts(sets, setting), *less]
            if is_plain:
                constant = all(len(places) == np.size(values) == 1 for places, values in parts)
                gradient = columns.sums(parts, self._slopes[1] if constant else self.weights[None])
                value = (gradient @ self.response.weights)[0]
            else:
                variables = self.variables.on(self._rows(setting))
                local = self.response.at(variables, columns.times(parts, self.job.weights))
                slopes, value = _flat(local.slopes * self.weights), local.means @ self.weights
                gradient = variables.block.sums(slopes).T + columns.sums(parts, slopes)
            own = Margin(value, gradient, self._change(parts), self._defects(parts, 1.0))
            if reference:
                yield own + reference
            else:
                reference = Margin(-own.value, -own.gradient, -own.change, own.defects)

    @cached_property
    def _local(self) -> Any:
        return self.response.at(self.variables)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The weighted slopes of the rows, and their sums."""
        slopes = self.weights[None, None] if self.response.is_linear else self._local.slopes * self.weights
        return slopes, slopes.sum(axis=2)

    def _bend(self, rates: Floats) -> Floats:
        return self.variables.block.sums(_flat(self._local.bend(rates) * self.weights)).T

    def _shared_bend(self, predictor: int) -> Floats:
        """That for a unit rate in one linear predictor, which serves every bare column."""
        if predictor not in self._bends:
            self._bends[predictor] = self._bend(np.eye(self.response.weights.shape[1])[:, [predictor]])
        return self._bends[predictor]

    def _through(self, key: str, rate: Any) -> Any:
        """What a role such as a random slope's variable adds. The prediction is linear in those."""
        rows = self.variables.rows
        products = list(rows.products)
        products[rows.positions[key]] = rows.product(key) + rate
        moved = self.response.at(self.variables.on(rows._replace(products=products)))
        return (moved.means - self._local.means) @ self.weights

    def _rows(self, setting: Setting, every: bool = False) -> Rows:
        """The rows with their roles as the setting has them, and with `every` their terms too."""
        rows, design = self.variables.rows, self.columns.design
        products, codes, nodes = list(rows.products), dict(rows.codes), dict(self.job.roles)
        for column_set in self.columns.every.column_sets if every else ():
            if column_set.product:
                nodes[column_set.product] = self.columns.nodes(column_set)[-1]
            for key in column_set.categoricals:
                index, levels = self._codes(key, design.categoricals[key].nodes[0], setting)
                codes[key] = Codes(np.broadcast_to(index, rows.size), levels)
        for key, node in nodes.items():
            if setting.changes(node) and key in codes and key in self.job.roles:
                index, levels = setting.codes(node)
                codes[key] = Codes(np.broadcast_to(index, rows.size), levels)
            if setting.changes(node) and key in rows.positions:
                products[rows.positions[key]] = np.broadcast_to(setting.numbers(node), rows.size)
        return rows._replace(products=products, codes=codes)

    def _codes(self, key: str, node: Node, setting: Setting) -> Codes:
        return setting.codes(node) if setting.changes(node) else self.variables.rows.codes[key]

    def _places(self, column_set: ColumnSet, setting: Setting) -> Indices:
        pairs = zip(column_set.categoricals, self.columns.nodes(column_set), strict=False)
        return self.columns.found(column_set, [_with_missing(self._codes(*pair, setting)) for pair in pairs])

    def _parts(self, sets: Sequence[ColumnSet], setting: Setting) -> Iterator[Part]:
        for own in sets:
            values = setting.numbers(self.columns.nodes(own)[-1]) if own.product else 1.0
            yield Part(self._places(own, setting), values)

    def _change(self, parts: Sequence[Part]) -> Floats:
        return self.columns.sums(parts, self.weights[None])[0] if self.job.runs_off else np.zeros(0)

    def _defects(self, parts: Sequence[Part], scale: float) -> float:
        if not self.columns.has_aliases:
            return self.defects + any((part.places == self.columns.unseen).any() for part in parts)
        defects = self.columns.times(parts, self.columns.defects[:, None])
        return self.defects + (not np.abs(defects).max() * scale <= 1)

    def _spread(self, node: Node) -> float:
        """A typical change in a number, by which to judge its derivatives."""
        if node in self.job.spreads:
            return self.job.spreads[node]
        values = _reader(self.variables.rows)(node)
        return float(np.nanstd(values) or 1e-6 * np.nanmax(np.abs(values)) or 1.0)


def _flat(values: Floats) -> Floats:
    return values.reshape(-1, values.shape[-1])


def _with_missing(codes: Codes) -> Codes:
    return Codes(codes.index + 1, [None, *codes.levels])  # type: ignore[list-item]


def _reader(rows: Rows) -> Callable[[Node], Floats]:
    def read(leaf: Node) -> Floats:
        if (key := key_of(leaf)) in rows.positions:
            return rows.product(key)
        assert rows.batch is not None
        return numbers_of(leaf, rows.batch)

    return read


class Margins(NamedTuple):
    """Effects with their gradients by the θ of the model's estimates. NaN marks one that is not estimable."""

    labels: list[tuple[str, list[Any]]]
    """The leading columns of their table."""

    values: Floats
    gradients: Floats


def margins(model: LinearModel, terms: Any, at: Any, open_rescan: Callable[[], Rescan[Any]]) -> Margins:
    """The effects that a user's `terms` and `at=` ask for. It calls `open_rescan` only if it needs rows."""
    response, known, estimates = response_of(model), regressors(model), model.estimates
    free = (one.name for one in known if one.obstacle != GROUPS)
    chosen = chosen_among(known, free if terms is None else as_list(terms), "terms")
    columns, (settings, varied) = Columns(model), _settings(model, known, at)
    moved, spreads = {one: columns.moved_by(one.node) for one in chosen}, _spreads(model, chosen)
    job = MarginSums(
        response, columns, moved, settings, spreads, model.is_survey, estimates.unbounded is not None
    )
    nudged = [] if response.is_linear or response.outcomes else model.nudged()
    others = [replace(job, response=Response(side)) for one in nudged for side in (one.low, one.high)]
    sums, *sides = _summed([job, *others], open_rescan)

    names = [name for one in chosen for name in _names(one)]
    outcomes, width = max(len(response.outcomes), 1), response.weights.shape[1]
    # In the order of the table: by setting, by outcome, by effect.
    order = list(itertools.product(range(len(settings)), range(outcomes), range(len(names))))
    values = np.array([sums[s, j].value[k] for s, k, j in order]) / sums[None]
    gradients = np.array([sums[s, j].gradient[k * width : (k + 1) * width] for s, k, j in order])
    gradients = response.lifted(model, gradients.reshape(len(order), width, columns.size) / sums[None])
    for one, low, high in zip(nudged, sides[::2], sides[1::2], strict=True):
        rises = np.array([high[s, j].value[k] - low[s, j].value[k] for s, k, j in order])
        gradients[:, one.position] = rises / sums[None] / one.distance
    lost = np.array([sums[s, j].defects > 0 for s, _, j in order], np.bool_)
    if job.runs_off and order:
        changes = np.array([sums[s, j].change for s, _, j in order])
        for unit in np.eye(width):
            lost |= estimates.runs_off(response.lifted(model, unit[:, None] * changes[:, None]))
    labels = [(name, [shown[s] for s, _, _ in order]) for name, shown in varied.items()]
    labels += [("outcome", [response.outcomes[k] for _, k, _ in order])] if response.outcomes else []
    labels.append(("term", [names[j] for _, _, j in order]))
    return Margins(labels, np.where(lost, np.nan, values), gradients)


def _names(one: Regressor) -> list[str]:
    return [f"{one.name}[{label}]" for label in one.labels[1:]] if one.is_categorical else [one.name]


def _summed(jobs: Sequence[MarginSums], open_rescan: Callable[[], Rescan[Any]]) -> list[Named]:
    job = jobs[0]
    alone = all(job.columns.nodes(own) == [one.node] for one, sets in job.moved.items() for own in sets)
    apart = not any(moves(one.node, node) for one in job.moved for node in job.roles.values())
    if not job.moved or (job.response.is_linear and alone and apart):
        # Every row has the same effects, so one row of any values will do.
        row = invented(job.response.predictor, np.zeros((1, job.columns.size)), {})
        sums = replace(job, settings=[{}]).of(row)
        effects, places = [key[1] for key in sums if key], range(len(job.settings))
        return [Named({None: 1.0} | {(s, j): sums[0, j] for s in places for j in effects})] * len(jobs)
    rescan = open_rescan()
    rescan.require_all_fitted("margins")
    scan, slopes = rescan.scan(wide=False), max(len(job.response.outcomes), 1) * job.response.weights.shape[1]
    most_rows = min(scan.most_rows or _LOCAL_VALUES, max(256, _LOCAL_VALUES // slopes))
    return replace(scan, most_rows=most_rows).reduce(*map(Sum, jobs))


def _spreads(model: LinearModel, chosen: Sequence[Regressor]) -> dict[Node, float]:
    """A typical change in each number that the moments hold."""
    held = set(model.moments.column_keys)
    nodes = [one.node for one in chosen if ColumnKey(key_of(one.node)) in held]
    _, means, spreads = model.moments.marginals([ColumnKey(key_of(node)) for node in nodes])
    return {n: float(max(s, 1e-6 * abs(m)) or 1.0) for n, m, s in zip(nodes, means, spreads, strict=True)}


def _settings(
    model: LinearModel, known: Sequence[Regressor], at: Any
) -> tuple[list[dict[Node, Any]], dict[str, list[Any]]]:
    """Every combination of the values in `at=`, and of each regressor that has a list, its value in each."""
    if not isinstance(at, Mapping | None):
        raise ModelError('at= takes a dict of values, or of lists of them, as in at={"age": [30, 60]}.')
    at, nodes = at or {}, [one.node for one in known]
    roles = (leaf for leaf in inputs_of(*needed(model.predictor)[0].values()) if leaf not in nodes)
    held = chosen_among([*(Regressor(name_of(leaf), leaf) for leaf in roles), *known], at, "at")
    lists = []
    for one, given in zip(held, at.values(), strict=False):
        values = [value.item() if isinstance(value, np.generic) else value for value in as_list(given)]
        if not values or not (one.levels or all(isinstance(v, Real) and math.isfinite(v) for v in values)):
            raise ModelError(
                f"at= needs {'levels' if one.levels else 'finite numbers'} for {quoted(one.name)}."
            )
        lists.append([one.level(value) if one.levels else float(value) for value in values])
    grid = list(itertools.product(*lists))
    varied = {
        one.name: [shown(one, row[j]) for row in grid]
        for j, (one, given) in enumerate(zip(held, at.values(), strict=False))
        if not np.isscalar(given)
    }
    return [{one.node: value for one, value in zip(held, row, strict=True)} for row in grid], varied


def shown(one: Regressor, value: Any) -> Any:
    """A regressor's value as a table has it: a number or a Boolean as it is, and a level by its label."""
    return one.labels[one.levels.index(value)] if one.is_categorical else value
