"""The values of a formula's variables on a batch of rows, as NumPy arrays of numbers or of codes."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from bigreg.errors import DataError, first_line, quoted
from bigreg.formula.evaluate import Bases, evaluate
from bigreg.formula.expressions import is_text, readable
from bigreg.formula.levels import Level, as_level
from bigreg.formula.nodes import Column, Native, Node, Reading, inputs_of, is_cut
from bigreg.numerics.arrays import Floats, Indices, Mask

GLANCE_ROWS = 2000
SMALL_RANGE = 1 << 16


class Codes(NamedTuple):
    """A categorical: on each row an index into `levels`, or -1 where it is missing."""

    index: Indices  # type: ignore[assignment]
    levels: list[Level]

    def take(self, rows: Indices | slice) -> Codes:
        """The codes of some rows. The levels stay as they are."""
        return Codes(self.index[rows], self.levels)


def series_of(leaf: Column | Native, batch: pl.DataFrame) -> pl.Series:
    """The values of a column or expression. It has no name, as Polars would take `^x$` for a pattern."""
    if isinstance(leaf, Column):
        return batch.get_column(leaf.name).alias("")
    # A selector must meet the columns that it met in the schema, in their order.
    inputs = batch[list(leaf.columns)] if leaf.expression.meta.has_multiple_outputs() else batch
    try:
        series = inputs.select(leaf.expression).get_column(leaf.output).alias("")
    except pl.exceptions.PolarsError as error:
        raise DataError(f"cannot compute {quoted(readable(leaf.expression))}: {first_line(error)}") from error
    return series if len(series) == batch.height else series.new_from_index(0, batch.height)


def _read(reading: Reading, batch: pl.DataFrame) -> pl.Series:
    series = series_of(Column(reading.column), batch)
    if series.dtype == pl.Null:
        return series
    if reading.function == "==":
        return series.cast(pl.String) == reading.text
    if is_text(series.dtype):
        series = _as_times(series.cast(pl.String), reading)
    elif reading.text and getattr(series.dtype, "time_zone", None):
        series = series.dt.convert_time_zone(reading.text)
    part: pl.Series = getattr(series.dt, reading.function)()
    return part


def _as_times(texts: pl.Series, reading: Reading) -> pl.Series:
    """The days or hours of ISO text, which is how SQLite holds dates. They are taken as written."""
    if reading.function == "hour":
        clock = texts.str.extract(r"^(?:\d{4}-\d\d-\d\d[T ])?(\d\d:\d\d)")
        times = clock.str.to_time("%H:%M", strict=False)
    else:
        times = texts.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[T ]|$)").str.to_date("%Y-%m-%d", strict=False)
    if len(odd := texts.filter(times.is_null() & (texts != ""))):
        raise DataError(
            f"{reading.function}() needs dates such as 2024-03-01 14:30, but {quoted(reading.column)} "
            f"holds {quoted(odd[0])}. Convert it first."
        )
    return times


def numbers_of(node: Node, batch: pl.DataFrame, bases: Bases | None = None) -> Floats:
    """The node's values: NaN where an input is missing, and infinite where the result is undefined.

    Calls on one batch may share `bases`, which starts empty.
    """
    if isinstance(node, Column | Native | Reading):
        series = _read(node, batch) if isinstance(node, Reading) else series_of(node, batch)
        series = series if series.dtype == pl.Float64 else series.cast(pl.Float64)
        if series.has_nulls():
            # Three times as fast as leaving the nulls to `to_numpy`.
            series = series.zip_with(series.is_not_null(), pl.Series([math.nan]))
        return series.to_numpy()
    inputs = {leaf: numbers_of(leaf, batch) for leaf in inputs_of(node)}
    values = evaluate(node, inputs.__getitem__, bases)
    # As in R, a value outside the breaks of `cut` is missing.
    if len(values) and not is_cut(node) and np.isnan(values.min()):
        missing = np.logical_or.reduce([np.isnan(column) for column in inputs.values()])
        values = np.where(np.isnan(values) & ~missing, np.inf, values)
    return values


def truth_of(node: Node, batch: pl.DataFrame) -> Mask:
    """The values of a Boolean column or expression, with False for a missing one."""
    assert isinstance(node, Column | Native)
    return series_of(node, batch).fill_null(False).to_numpy()


def key_values(node: Node, batch: pl.DataFrame) -> pl.Series:
    """The values of a variable that groups the rows, as text if they are any kind of text or time."""
    series = (
        series_of(node, batch) if isinstance(node, Column | Native) else pl.Series(numbers_of(node, batch))
    )
    if series.dtype.is_temporal():
        return series.dt.to_string()
    if is_text(series.dtype):
        return series.cast(pl.String)
    return series.fill_nan(None) if series.dtype.is_float() else series


def codes_of(node: Node, batch: pl.DataFrame, as_stored: bool = False) -> Codes:
    """The node's values as a categorical, with its levels sorted.

    With `as_stored`, a single-precision number keeps its exact value, as a key that is joined back must.
    """
    series = (
        series_of(node, batch) if isinstance(node, Column | Native) else pl.Series(numbers_of(node, batch))
    )
    scale = series.dtype.scale if isinstance(series.dtype, pl.Decimal) else 0
    if series.dtype.is_temporal():
        series = series.dt.to_string()
    elif series.dtype.is_decimal():
        # A cast to Float64 can miss the nearest double, so the digits are divided exactly below.
        series = series.to_physical()
    elif series.dtype.is_float() or series.dtype == pl.Null:
        series = series.cast(pl.Float64).fill_nan(None)
    if is_text(series.dtype):
        return _text_codes(series)
    counted = _counted_codes(series) if series.dtype.is_numeric() and not series.has_nulls() else None
    index, values = counted or _hashed_codes(series)
    if scale:
        return _united(index, [as_level(Fraction(int(value), 10**scale)) for value in values])
    if counted or not series.dtype.is_float():
        return Codes(index, values)
    # Only whole numbers and those of single precision have another form, and there may be millions.
    numbers = np.array(values, np.float64)
    with np.errstate(over="ignore"):
        changing = (numbers == np.rint(numbers)) | ((numbers == numbers.astype(np.float32)) & (not as_stored))
    for position in np.flatnonzero(changing).tolist():
        values[position] = as_level(values[position])
    return _united(index, values) if changing.any() else Codes(index, values)


def _hashed_codes(series: pl.Series) -> Codes:
    distinct = series.unique().drop_nulls().sort()
    if len(distinct):
        series = series.replace_strict(distinct, pl.int_range(len(distinct), eager=True), default=None)
    return Codes(_indices(series), distinct.to_list())


def _united(index: Indices, levels: list[Level]) -> Codes:
    """Give one code to stored values that are the same level."""
    distinct = sorted(dict.fromkeys(levels))
    if distinct == levels:
        return Codes(index, levels)
    position = {level: code for code, level in enumerate(distinct)}
    return Codes(np.array([*map(position.__getitem__, levels), -1])[index], distinct)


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
    if not len(series):
        return None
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


def combine(categoricals: list[Codes]) -> tuple[Indices, list[tuple[Level, ...]]]:
    """On each row, an index into the combinations of levels that occur. No code may be missing."""
    index = np.zeros(len(categoricals[0].index), np.intp)
    combinations: list[tuple[Level, ...]] = [()]
    for codes, levels in categoricals:
        joint = index * len(levels) + codes if len(combinations) > 1 else codes
        if (possible := len(combinations) * len(levels)) <= 1 << 20:
            index, found = _compacted(joint, possible)
        else:
            found, index = np.unique(joint, return_inverse=True)
        combinations = [(*combinations[j // len(levels)], levels[j % len(levels)]) for j in found.tolist()]
    return index, combinations
