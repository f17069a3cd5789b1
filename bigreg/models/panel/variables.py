"""Each row's prediction and scores, and whether the absorbed levels lie within clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.errors import ModelError, listed
from bigreg.formula.design import Variable
from bigreg.models.common.lookup import CASE_LEVELS, Factor
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.panel.levels import has_levels
from bigreg.models.panel.within import Within, values_within
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.scoring.clusters import fitted_keys
from bigreg.scoring.predictor import Checksum, Linear
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.panel.state import PanelState


class PanelPredictor(LinearPredictor):
    """`pred` adds the effect of each of the row's levels."""

    def __init__(self, model: PanelState) -> None:
        super().__init__(model)
        self._within, self._columns = model.within, model.within.coding(model.moments)
        self._predicted, self._residual = model.predicted, model.residual_weights
        slack = 1e-7 * model.sse**0.5 + 1e-11 * float(np.abs(self._residual) @ model.within.sizes)
        self.checksum = Checksum("resid", "the sum of squared residuals", model.sse**0.5, slack)
        # With an offset, the response that was fitted is y less that.
        offset = " + offset" * ("offset" in self.coding.design.roles)
        self.define(explained="deviation", eta=f"explained{offset}", resid="y - explained")
        if not (factors := model.within.factors):
            return
        design, names = self.coding.design, [f"effect_{j}" for j in range(len(factors))]
        for name, factor, effects in zip(names, factors, model.effects, strict=True):
            self.forms[name] = factor.lookup(effects, {"factor": factor.name})
        # The effects are those of the public table, so they go with predictors that are not centred.
        self.forms["deviation"] = Linear(np.append(model.theta[1:] @ self.coding.centre, model.theta[1:]))
        # The effects have no standard errors, so neither has a prediction.
        self.define(explained=" + ".join(["deviation", *names]), error="undefined")
        if model.lost:
            self._require_relation(model)
        if model.within.members:
            self._require_one_set(model.within)
        self.predictions, self.needs = ("pred",), (*design.roles, *design.keys)
        self.text_columns = [name for factor in factors for name in factor.text_columns(design)]

    def _require_relation(self, model: PanelState) -> None:
        """Predict only the rows whose aliased columns are what their levels and other columns imply."""
        within, relation, gap = model.within, model.relation, "stated"
        self.forms["stated"] = Linear(np.append(0, relation[within.positions(self.coding.columns)]))
        refusal = partial(_not_in_sql, listed(model.solution.names[j] for j in model.lost))
        for j, (factor, effects) in enumerate(zip(within.factors, within.effects, strict=True)):
            implied = factor.lookup(effects @ relation, {})
            self.forms[f"implied_{j}"] = (
                implied if len(factor) <= CASE_LEVELS else implied._replace(sql=refusal)
            )
            gap += f" - implied_{j}"
        self.define(explained=f"{self.formulas['explained'][0]} + 0 * positive(1 - abs({gap}))")

    def _require_one_set(self, within: Within) -> None:
        """Effects from two unconnected sets have no common origin, so their sum predicts nothing."""
        is_written = all(len(factor) <= CASE_LEVELS for factor in within.factors[:2])
        for j, members in enumerate(within.members):
            found = within.factors[j].lookup(members.astype(np.float64), {})
            self.forms[f"set_{j}"] = found if is_written else found._replace(sql=_unchecked)
        self.define(explained=f"{self.formulas['explained'][0]} + 0 * positive(set_0 == set_1)")

    def admits(self, rows: Rows) -> Mask | None:
        return has_levels(self._within.factors, rows) if self._within.singletons else None

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        block, within = self._columns.block(variables.rows), self._within
        if self.coding.design.intercept:
            values = values_within(block, within.effects, [f.find(block.rows) for f in within.factors])
        else:
            values = block.times(np.eye(self._columns.size))
        matrix = self._predicted.T @ values
        matrix[: self.coding.design.intercept] = 1
        scale = (self._residual @ values) * variables["g"]
        return replace(variables.block, dense=matrix, indicators=(), packing=None), scale


def _unchecked(_: object) -> float:
    return 0.0


def _not_in_sql(aliased: str, _: object) -> NoReturn:
    raise ModelError(
        f"with more than {CASE_LEVELS} levels, SQL cannot tell which rows have a prediction in spite of the "
        f"aliased {aliased}. Fit again without that, which changes no other estimate."
    )


Homes = dict[tuple[int, int], tuple[Indices, Mask]]
"""For a factor and a cluster variable that may yet nest: each level's cluster, and whether it has one."""


@dataclass(frozen=True)
class Nesting:
    """The reducer that finds the factors of which every level lies within one cluster, and so k."""

    factors: Sequence[Factor]
    slopes: int
    by: Sequence[Variable]
    in_order = False

    def empty(self) -> Homes:
        return {
            (j, c): (np.zeros(len(factor), np.int64), np.zeros(len(factor), np.bool_))
            for j, factor in enumerate(self.factors)
            for c in range(len(self.by))
        }

    def add(self, homes: Homes, variables: RowVariables, /) -> Homes:
        for j, c in list(homes):
            if self.by[c].key not in self.factors[j].keys:
                levels = self.factors[j].find(variables.rows)[variables.fitted]
                _settle(
                    homes, (j, c), levels, fitted_keys(self.by[c], "cluster", variables)[0][variables.fitted]
                )
        return homes

    def merge(self, homes: Homes, others: Homes, /) -> Homes:
        homes = {pair: own for pair, own in homes.items() if pair in others}
        for pair in list(homes):
            clusters, known = others[pair]
            _settle(homes, pair, np.flatnonzero(known), clusters[known])
        return homes

    def k(self, homes: Homes) -> float:
        """The slopes, the intercept, and all but one level of each factor that is not nested."""
        nested = {j for j, _ in homes}
        return self.slopes + 1 + sum(len(f) - 1 for j, f in enumerate(self.factors) if j not in nested)


def _settle(homes: Homes, pair: tuple[int, int], levels: Indices, clusters: Indices) -> None:
    home, known = homes[pair]
    new = ~known[levels]
    home[levels[new]], known[levels] = clusters[new], True
    if (home[levels] != clusters).any():
        del homes[pair]
