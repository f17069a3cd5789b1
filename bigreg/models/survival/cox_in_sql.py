"""Cox's martingale residual in SQL, with the baseline written out as a step function of time."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from bigreg.errors import ModelError
from bigreg.models.survival.partial_likelihood import Hazards
from bigreg.models.survival.risk_sets import Ties
from bigreg.models.survival.timeline import Timeline
from bigreg.numerics.arrays import Floats
from bigreg.sql.compiler import Sql, Value, sql

if TYPE_CHECKING:
    from bigreg.scoring.in_sql import VariablesInSql

MOST_WRITTEN = 10_000
"""The event times of all strata together."""


def martingale_in_sql(has_start: bool, ties: Ties, hazards: Hazards, variables: VariablesInSql) -> Value:
    """A row's event less its expected events. It is NULL where `augment` gives null."""
    timeline, compiler = ties.timeline, variables.row.compiler
    if len(timeline) > MOST_WRITTEN:
        raise ModelError(
            f"the residuals need the baseline, which has {len(timeline):,} event times, and to_sql writes "
            f"out at most {MOST_WRITTEN:,}. Round the times, or use augment or write."
        )
    call, value = compiler.call, variables.value
    borne: Value = _steps(timeline, hazards.cumulative, "y", variables)
    if has_start:
        borne = call("-", borne, _steps(timeline, hazards.cumulative, "start", variables))
    if len(ties.slots):
        relief = np.zeros(len(timeline))
        relief[ties.slots] = hazards.relief[:-1]
        borne = call("-", borne, call("*", value("fitted_event"), _steps(timeline, relief, "y", variables)))
    expected = call("*", call("exp", value("eta")), call("greatest", borne, 0.0))
    return call("*", value("valid"), call("-", value("event"), expected))


def _steps(timeline: Timeline, values: Floats, time: str, variables: VariablesInSql) -> Sql:
    """The value of the last slot of the row's stratum that is no later than `time`, or 0 if there is none."""
    compiler, times = variables.row.compiler, timeline.times[timeline.ranks]
    number, at = compiler.dialect.number, compiler.literal(variables.value(time))

    def chosen(first: int, end: int) -> str:
        # In runs, so that a row is compared with few of the times, and the nesting stays shallow.
        run = 1 if end - first <= 100 else 100
        branches = (
            f"WHEN {{0}} >= {number(times[j])} THEN "
            + (number(values[j]) if run == 1 else chosen(j, min(j + run, end)))
            for j in reversed(range(first, end, run))
        )
        return f"CASE {' '.join(branches)} ELSE {number(0)} END" if end > first else number(0)

    curves = [sql(chosen(*span), at) for span in itertools.pairwise(timeline.bounds.tolist())]
    return curves[0] if timeline.strata is None else timeline.strata.choice(curves, variables)
