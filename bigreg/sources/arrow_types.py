"""Recasts Arrow columns of a type that Polars lacks to a type that holds the same values."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types


def for_polars(table: Any) -> Any:
    """The table or record batch with each column of a type that Polars lacks recast, or else as text."""
    for position, field in enumerate(table.schema):
        if _is_foreign(field.type):
            table = table.set_column(position, field.name, _converted(table.column(position)))
    return table


def empty_table(schema: Any) -> Any:
    """A table of no rows. `Schema.empty_table` cannot make a union."""
    return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def _is_foreign(kind: Any) -> bool:
    if types.is_decimal(kind):
        return kind.bit_width > 128 or not 0 <= kind.scale <= kind.precision
    if types.is_timestamp(kind):
        return (kind.tz or "").startswith(("+", "-")) and not kind.tz.endswith("00")
    if types.is_dictionary(kind):
        return _is_foreign(kind.value_type)
    lacking = (types.is_interval, types.is_union, types.is_run_end_encoded)
    return any(test(kind) for test in (*lacking, types.is_list_view, types.is_large_list_view)) or any(
        _is_foreign(kind.field(i).type) for i in range(kind.num_fields)
    )


def _converted(column: Any) -> Any:
    kind = column.type
    if types.is_run_end_encoded(kind):
        column = pc.run_end_decode(column)
        return _converted(column) if _is_foreign(column.type) else column
    if types.is_timestamp(kind):
        return column.cast(pa.timestamp(kind.unit, "UTC"))
    if types.is_decimal(kind) and 0 <= kind.scale <= kind.precision <= 38:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    return pa.array([None if value is None else _text(value) for value in column.to_pylist()], pa.string())


def _text(value: Any) -> str:
    if isinstance(value, pa.MonthDayNano):
        seconds, fraction = divmod(abs(value.nanoseconds), 10**9)
        time = f"{'-' * (value.nanoseconds < 0)}{seconds}.{fraction:09}".rstrip("0").rstrip(".")
        return f"{value.months} months {value.days} days {time} seconds"
    return str(value)
