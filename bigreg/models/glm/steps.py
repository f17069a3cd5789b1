"""The record of a search, and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.numerics.arrays import table
from bigreg.report.document import Field, Table, count, number, p_value, statistic


class GlmStep(NamedTuple):
    """One change to a model, its score or Wald test, and the figures of the model that it left."""

    block: int
    entered: tuple[str, ...]
    removed: tuple[str, ...]
    chi_squared: float
    df: int | None
    p_value: float
    deviance: float | None
    aic: float | None
    sbc: float | None


def steps_table(steps: Sequence[GlmStep]) -> pl.DataFrame:
    """The table of `steps`."""
    labels = {
        "step": pl.Series(range(1, len(steps) + 1), dtype=pl.Int64),
        "block": pl.Series([step.block for step in steps], dtype=pl.Int64),
        "entered": pl.Series([list(step.entered) for step in steps], dtype=pl.List(pl.String)),
        "removed": pl.Series([list(step.removed) for step in steps], dtype=pl.List(pl.String)),
    }
    names = GlmStep._fields[3:]
    return table(labels, **{n: np.array([getattr(step, n) for step in steps], np.float64) for n in names})


def steps_section(steps: Sequence[GlmStep]) -> Table | None:
    """The steps as the summary shows them, if there are any."""
    fields = {
        "step": Field("Step", count),
        "entered": Field("Entered"),
        "removed": Field("Removed"),
        "chi_squared": Field("χ²", statistic),
        "df": Field("df", count),
        "p_value": Field("p", p_value),
        "deviance": Field("Deviance", lambda value: number(value, 7)),
    }
    frame = steps_table(steps).with_columns(pl.col("entered", "removed").list.join(", "))
    footnote = "Terms enter by a score test, and leave by a Wald test."
    return Table.of("Steps", frame, fields, footnote) if steps else None
