"""The prediction and its limits as one regressor varies, with the terms that do not use it at their means."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.regressors import Regressor, movers, moves
from bigreg.formula.design import ColumnKey, ColumnSet, Term, written
from bigreg.formula.nodes import Node, key_of
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import t_quantile
from bigreg.passes.reducers import Sum
from bigreg.scoring.means import Extents, Grid
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.response import LinearModel, Response, invented, response_of
from bigreg.scoring.variables import RowVariables

POINTS = 101
MOST_LINES = 6


class Profile(NamedTuple):
    """Lines of predictions against one regressor. NaN marks what is not estimable."""

    of: Regressor
    x: Floats
    """Its values, or the positions of its levels."""

    partner: Regressor | None
    """The regressor that it interacts with, at whose values the lines are. Without one they are outcomes."""

    lines: Sequence[Any]
    values: Floats
    low: Floats
    high: Floats


class Profiles:
    """Makes the profiles of a model. Call `read` first, or `learn` with the result of `reducer`."""

    def __init__(self, model: LinearModel, predicted: str | None = None) -> None:
        """`predicted` says what `pred` is, if it is not the response."""
        self.model, self._grid, self._response = model, Grid(model), response_of(model)
        self._columns = self._grid.columns
        self.regressors = [one for one in self._grid.regressors if not one.follows and not one.obstacle]
        self.is_relative = not model.predictor.has_level
        """Whether they show the change from the average row, as the level depends on the row's groups."""

        nodes = [node for own in self._columns.every.column_sets for node in self._columns.nodes(own)]
        self._offset = self._columns.design.roles.get("offset")
        if self._offset and any(moves(one.node, self._offset.nodes[0]) for one in self.regressors):
            nodes += self._offset.nodes
        # Least squares names its response as the difference from any offset.
        less = f" - offset({written(self._offset)})" if self._offset else ""
        self.predicted = predicted or self._columns.design.responses[0].name.removesuffix(less)
        self._lacking = self._grid.lacking(nodes, exact=False)

    def read(self, open_rescan: Callable[[], Rescan[Any]]) -> Profiles:
        """Itself, after a pass if the moments lack the mean and the range of some column."""
        if self._lacking:
            rescan = open_rescan()
            self.learn(*rescan.scan(wide=False).reduce(self.reducer(rescan)))
        return self

    def reducer(self, rescan: Rescan[Any]) -> Sum[RowVariables]:
        """What finds those, for a caller that has a pass to share."""
        return Sum(Extents(self._lacking, self.model.is_survey, rescan.held_out))

    def learn(self, extents: Any) -> None:
        """Take the reducer's result."""
        self._grid.extents |= extents or {}

    def terms(self, one: Regressor) -> list[Term]:
        """The terms that use a regressor."""
        sets = set(self._columns.moved_by(one.node))
        return [term for term in self._columns.design.terms if term.pieces[0].column_set in sets]

    def is_plain(self, one: Regressor) -> bool:
        """Whether its coefficients can be read as they stand: it has no curve and no interaction."""
        return len(sets := self._columns.moved_by(one.node)) == 1 and not self._partners(one, sets)

    def of(self, one: Regressor) -> Profile:
        """The profile of a regressor."""
        grid, sets = self._grid, self._columns.moved_by(one.node)
        partner = None if self._response.outcomes else next(iter(self._partners(one, sets)), None)
        x = np.arange(len(one.levels), dtype=np.float64) if one.levels else self._span(one.node)
        lines = self._values(partner) if partner else [None]
        held = {one.node: np.tile(np.array(one.levels, object) if one.levels else x, len(lines))}
        if partner:
            held[partner.node] = np.repeat(np.array(lines, object if partner.levels else float), len(x))
            sets = list(dict.fromkeys([*sets, *self._columns.moved_by(partner.node)]))
        with np.errstate(all="ignore"):
            rows, defects = grid.rows(held, len(x) * len(lines), sets)
            found = np.where(np.abs(defects) <= 1, self._limits(rows, self._roles(held)), np.nan)
        shown = self._response.outcomes or lines
        return Profile(one, x, partner, shown, *found.reshape(3, len(shown), len(x)))

    def _partners(self, one: Regressor, sets: Sequence[ColumnSet]) -> list[Regressor]:
        """Those that share a term with it, factors first."""
        nodes = {inner for own in sets for node in self._columns.nodes(own) for inner in movers(node)}
        found = (
            [other for other in self.regressors if other.node in nodes - {one.node}] if len(nodes) > 1 else []
        )
        return sorted(found, key=lambda other: not other.levels)

    def _span(self, node: Node) -> Floats:
        extent = self._grid.extents.get(node)
        return np.linspace(extent.low, extent.high, POINTS) if extent else np.full(POINTS, np.nan)

    def _values(self, one: Regressor) -> list[Any]:
        """Its first levels, or round numbers: the mean, and halfway from there to each end of the range."""
        if one.levels:
            return list(one.levels[:MOST_LINES])
        if not (extent := self._grid.extents.get(one.node)) or extent.low == extent.high:
            return [extent.low if extent else np.nan]
        if (extent.low, extent.high) == (0, 1) and self._is_binary(one.node):
            return [0.0, 1.0]
        digits = 1 - int(np.floor(np.log10((extent.high - extent.low) / 2)))
        return [round(float(end + extent.mean) / 2, digits) for end in (extent.low, extent.mean, extent.high)]

    def _is_binary(self, node: Node) -> bool:
        """Of the numbers from 0 to 1, only those that are 0 or 1 have the variance m(1 − m)."""
        _, mean, spread = self.model.moments.marginals([ColumnKey(key_of(node))])
        return bool(spread[0] and np.isclose(spread[0] ** 2, mean[0] * (1 - mean[0])))

    def _roles(self, held: dict[Node, Any]) -> dict[str, Any]:
        """The offset, by its key. It follows the regressors that are held, or else is at its mean."""
        if not (offset := self._offset):
            return {}
        node, mean = offset.nodes[0], self.model.moments.marginals([ColumnKey(offset.key)])[1]
        values = self._grid.averaged(node, held) if any(moves(one, node) for one in held) else mean
        return {offset.key: values - self.is_relative * mean}

    def _limits(self, rows: Floats, roles: dict[str, Any]) -> Floats:
        """The predictions and their lower and upper limits, by outcome and row."""
        model, response, estimates = self.model, self._response, self.model.estimates
        if response.is_linear or self.is_relative:
            rows = rows - self.is_relative * self._grid.rows({}, 1, [])[0]
            gradients = model.lifted(rows)
            values = gradients @ estimates.theta + sum(roles.values())
            return self._lost(gradients, values + self._reach(gradients) * [[0], [-1], [1]])[:, None]
        variables = invented(model.predictor, rows, roles)
        local = response.at(variables)
        if response.outcomes:
            lifted = (response.lifted(model, slopes.T[:, :, None] * rows[:, None]) for slopes in local.slopes)
            reach = np.array([self._reach(gradients) for gradients in lifted])
            # On the scale of the log odds, where the limits cannot leave 0 to 1.
            p, odds = local.means, np.exp(reach / (local.means * (1 - local.means)))
            return np.array([p, *(1 / (1 + (1 - p) / p * by) for by in (odds, 1 / odds))])
        gradients = model.lifted(rows)
        for one in model.nudged():
            low, high = (
                Response(side).at(invented(side, rows, roles)).means[0] for side in (one.low, one.high)
            )
            gradients[:, one.position] = (high - low) / one.distance / local.slopes[0, 0]
        reach = self._reach(gradients) * np.sign(local.slopes[0])
        ends = [response.at(variables, side * reach).means for side in (-1, 1)]
        return self._lost(gradients, np.array([local.means, *ends]))

    def _reach(self, gradients: Floats) -> Floats:
        estimates = self.model.estimates
        return t_quantile(self.model.confidence, estimates.df_of(gradients)) * estimates.errors_of(gradients)

    def _lost(self, gradients: Floats, values: Floats) -> Floats:
        return np.where(self.model.estimates.runs_off(gradients), np.nan, values)
