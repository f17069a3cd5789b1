"""The per-row variables of a Cox model, and the scores from which its robust errors are summed."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.errors import DataError, quoted
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.survival import risk_sets
from bigreg.models.survival.cox_in_sql import martingale_in_sql
from bigreg.models.survival.risk_sets import HIGHEST
from bigreg.models.survival.runaway import take_limits
from bigreg.models.survival.tallies import Reduce, accumulate
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Computed
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.survival.cox_state import CoxState


class CoxPredictor(LinearPredictor):
    """The relative risk as `pred`, the residuals, and the chance of surviving each of some `times`."""

    default = ("pred", "linear", "martingale", "deviance")

    def __init__(self, model: CoxState, times: Mapping[str, float] | None = None) -> None:
        super().__init__(model, "exp({0})", "exp(eta)")
        self._risks, self._hazards = model.risks, model.hazards
        if model.timeline.strata:
            self.text_columns = model.timeline.strata.text_columns(self.coding.design)
        has_start = "start" in self.coding.design.roles
        in_sql = partial(martingale_in_sql, has_start, model.risks.ties, model.hazards)
        self.forms["martingale"] = Computed(self._martingale, in_sql)
        self.define(
            valid=f"positive(((event == 0) + (event == 1)) * ({'y > start' if has_start else 'y == y'}))",
            fitted_event=("event", "0"),
            deviance="((martingale > 0) - (martingale < 0)) "
            "* sqrt(greatest(-2 * (martingale + log(1 - event * martingale)), 0))",
            resid="martingale",
            sresid="deviance",
        )
        for name, time in (times or {}).items():
            self.forms[name] = Computed(partial(self._survival, time))
            self.predictions, self.needs = (*self.predictions, name), ("offset", *self.coding.design.keys)
        if model.runaway is not None:
            take_limits(self, model.runaway, exponential=True)

    def _risk(self, variables: RowVariables) -> Floats:
        return np.exp(np.minimum(variables["eta"], HIGHEST))

    def _martingale(self, variables: RowVariables) -> Floats:
        places = self._risks.timeline.place(self.coding.design, variables.rows)
        ties = np.where(variables.fitted, self._risks.ties.of(places), -1)
        with np.errstate(all="ignore"):
            residual = places.event - self._risk(variables) * self._hazards.borne(places, ties)
        return np.where(places.stratum < 0, np.nan, residual * variables["valid"])

    def _survival(self, time: float, variables: RowVariables) -> Floats:
        timeline, rows = self._risks.timeline, variables.rows
        stratum = timeline.stratum_of(rows)
        if rows.keys:
            new = np.logical_and.reduce(
                [stratum < 0, *(v.is_not_null().to_numpy() for v in rows.keys.values())]
            )
            if new.any():
                label = ":".join(str(values[int(new.argmax())]) for values in rows.keys.values())
                raise DataError(
                    f"no fitted row had the stratum {quoted(label)}. Filter out or recode those rows."
                )
        hazard = self._hazards.cumulative[timeline.slot_at(stratum, np.full(rows.size, time))]
        with np.errstate(all="ignore"):
            return np.where(stratum < 0, np.nan, np.exp(-hazard * self._risk(variables)))


class CoxScores(CoxPredictor):
    """Also gives score residuals. They need k sums for each slot, so a pass makes those when asked."""

    def __init__(self, model: CoxState, reduce: Reduce) -> None:
        super().__init__(model)
        timeline, size = model.timeline, self.coding.size
        self._expected, self._running = _table(len(timeline), size), _table(len(timeline), size)
        self._relief = _table(len(self._risks.ties.slots), size)
        for sets in risk_sets.risk_sets(self._risks, reduce):
            self._expected[sets.span] = sets.expected
            self._running[sets.span], self._relief[sets.tie_span] = sets.moments
        accumulate(self._running, timeline.bounds)

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        block, places = variables.block, self._risks.timeline.place(self.coding.design, variables.rows)
        x = block.times(np.eye(self.coding.size)) if block.packing else block.dense
        with np.errstate(all="ignore"):
            borne = places.within(self._running) - self._relief[self._risks.ties.of(places)]
            scores = x * variables["martingale"] + borne.T * self._risk(variables)
            scores -= self._expected[np.where(places.event, places.last, -1)].T
        return replace(block, dense=scores, indicators=(), packing=None), variables["g"]


def _table(rows: int, width: int) -> Floats:
    """Zeros, with a last row for the position −1. A large table is a temporary file that has no name."""
    if 4 * rows * width < risk_sets.SLAB_VALUES:
        return np.zeros((rows + 1, width))
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(rows + 1, width)))
