"""Dates that Polars can hold but cannot spell."""

import polars as pl

from bigreg.errors import DataError, quoted

_FARTHEST_DAY = 95_000_000
_TICKS_IN_A_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def require_spellable(batch: pl.DataFrame, target: str) -> pl.DataFrame:
    """The batch itself, unless it has a date that Polars would panic at on turning it into text."""
    for column in batch:
        if column.dtype in (pl.Date, pl.Datetime):
            ticks = _TICKS_IN_A_DAY[column.dtype.time_unit] if isinstance(column.dtype, pl.Datetime) else 1
            if (column.alias("").to_physical().cast(pl.Float64).abs() > float(_FARTHEST_DAY * ticks)).any():
                raise DataError(
                    f"cannot write {target}: column {quoted(column.name)} has a date over 260,000 years "
                    "away, which cannot be written as text. Write Parquet or Arrow, or leave the column out."
                )
    return batch


def spellable(frame: pl.LazyFrame, target: str) -> pl.LazyFrame:
    """The same rows, still streamed, with each batch checked by `require_spellable`."""
    if not any(dtype in (pl.Date, pl.Datetime) for dtype in frame.collect_schema().values()):
        return frame
    return frame.map_batches(lambda batch: require_spellable(batch, target), streamable=True)
