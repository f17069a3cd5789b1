"""A batch → the NumPy values of nodes."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from bigreg.errors import DataError, first_line, quoted
from bigreg.formula.design import Level
from bigreg.formula.evaluate import evaluate
from bigreg.formula.expressions import is_text, readable
from bigreg.formula.nodes import Column, Native, Node, leaves
from bigreg.numerics.arrays import Floats, Indices, Mask

GLANCE_ROWS = 2000
SMALL_RANGE = 1 << 16


class Codes(NamedTuple):
    """A categorical: on each row an index into `levels`, or -1 where it is missing."""

    index: Indices  # type: ignore[assignment]
    levels: list[Level]

    def take(self, rows: Indices | slice) -> Codes:
        return Codes(self.index[rows], self.levels)


def series_of(leaf: Column | Native, batch: pl.DataFrame) -> pl.Series:
    """Unnamed, as a Series' own methods take a name such as `^x$` for a pattern."""
    if isinstance(leaf, Column):
        return batch.get_column(leaf.name).alias("")
    # A selector must meet the columns that it met in the schema, in their order.
    inputs = batch[list(leaf.columns)] if leaf.expression.meta.has_multiple_outputs() else batch
    try:
        series = inputs.select(leaf.expression).get_column(leaf.output).alias("")
    except pl.exceptions.PolarsError as error:
        raise DataError(f"cannot compute {quoted(readable(leaf.expression))}: {first_line(error)}") from error
    return series if len(series) == batch.height else series.new_from_index(0, batch.height)


def numbers_of(node: Node, batch: pl.DataFrame) -> Floats:
    """NaN marks a missing value. Where the inputs are there but the result is undefined, it is infinite."""
    if isinstance(node, Column | Native):
        series = series_of(node, batch)
        series = series if series.dtype == pl.Float64 else series.cast(pl.Float64)
        if series.has_nulls():
            # Three times as fast as leaving the nulls to `to_numpy`.
            series = series.zip_with(series.is_not_null(), pl.Series([math.nan]))
        return series.to_numpy()
    inputs = {leaf: numbers_of(leaf, batch) for leaf in leaves(node)}
    values = evaluate(node, inputs.__getitem__)
    if len(values) and np.isnan(values.min()):
        missing = np.logical_or.reduce([np.isnan(column) for column in inputs.values()])
        values = np.where(np.isnan(values) & ~missing, np.inf, values)
    return values


def truth_of(node: Node, batch: pl.DataFrame) -> Mask:
    assert isinstance(node, Column | Native)
    return series_of(node, batch).fill_null(False).to_numpy()


def codes_of(node: Node, batch: pl.DataFrame) -> Codes:
    series = (
        series_of(node, batch) if isinstance(node, Column | Native) else pl.Series(numbers_of(node, batch))
    )
    if series.dtype.is_temporal():
        series = series.dt.to_string()
    elif isinstance(series.dtype, pl.Decimal) and not series.dtype.scale:
        series = series.cast(pl.Int128)
    elif series.dtype.is_float() or series.dtype.is_decimal() or series.dtype == pl.Null:
        series = series.cast(pl.Float64).fill_nan(None)
    if is_text(series.dtype):
        return _text_codes(series)
    if (
        series.dtype.is_numeric()
        and len(series)
        and not series.has_nulls()
        and (codes := _counted_codes(series))
    ):
        return codes
    distinct = series.unique().drop_nulls().sort()
    if len(distinct):
        series = series.replace_strict(distinct, pl.int_range(len(distinct), eager=True), default=None)
    return Codes(_indices(series), [as_level(value) for value in distinct])


def _text_codes(series: pl.Series) -> Codes:
    """The first rows often hold every level, which spares a search of the rest."""
    for known in (series.head(GLANCE_ROWS), series):
        distinct = known.unique().drop_nulls().cast(pl.String).sort()
        coded = series.cast(pl.Enum(distinct), strict=False)
        if coded.null_count() == series.null_count():
            break
    return Codes(_indices(coded.to_physical()), distinct.to_list())


def _counted_codes(series: pl.Series) -> Codes | None:
    """For whole numbers in a small range, which need no hashing."""
    low, high = cast(float, series.min()), cast(float, series.max())
    if not (abs(low) < 2**53 and high - low < min(SMALL_RANGE, 4 * len(series))):
        return None
    whole = series.cast(pl.Int64).to_numpy()
    if series.dtype.is_float() and (whole != series.to_numpy()).any():
        return None
    index, found = _compacted(whole - int(low), int(high - low) + 1)
    return Codes(index, (found + int(low)).tolist())


def _compacted(codes: Indices, possible: int) -> tuple[Indices, Indices]:
    """Each code's position among those that occur, and those codes."""
    present = np.bincount(codes, minlength=possible) > 0
    found = np.flatnonzero(present)
    return codes if len(found) == possible else (np.cumsum(present) - 1)[codes], found


def _indices(positions: pl.Series) -> Indices:
    wide = positions.cast(pl.Int64)
    return (wide.fill_null(-1) if wide.has_nulls() else wide).to_numpy()


def as_level(value: Level) -> Level:
    """Whole numbers are one level whether a file holds them as 2 or as 2.0."""
    return int(value) if isinstance(value, float) and math.isfinite(value) and value.is_integer() else value


def combine(factors: list[Codes]) -> tuple[Indices, list[tuple[Level, ...]]]:
    """On each row, an index into the combinations of levels that occur. No code may be missing."""
    index = np.zeros(len(factors[0].index), np.intp)
    combinations: list[tuple[Level, ...]] = [()]
    for codes, levels in factors:
        joint = index * len(levels) + codes if len(combinations) > 1 else codes
        if (possible := len(combinations) * len(levels)) <= 1 << 20:
            index, found = _compacted(joint, possible)
        else:
            found, index = np.unique(joint, return_inverse=True)
        combinations = [(*combinations[j // len(levels)], levels[j % len(levels)]) for j in found.tolist()]
    return index, combinations
