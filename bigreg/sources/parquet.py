"""Parquet files."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import polars as pl

from bigreg.sources.ahead import read_ahead
from bigreg.sources.base import Source, batch_rows, pandas_roles, reading
from bigreg.sources.columnar import POLARS_ROWS, ColumnarSource
from bigreg.sources.frames import selected
from bigreg.sources.storage import File

WIDE = 40
"""From this many columns on, the sizes of the row groups are worth the time that pyarrow takes to load."""

LARGE_GROUP_VALUES = 6_000_000
SMALL_FILE_BYTES = 2_000_000


class ParquetSource(ColumnarSource):
    """Parquet files, read by Polars where it can, and else by pyarrow.

    `int96_unit` is for the timestamps of Spark and Hive. Nanoseconds reach only from 1677 to 2262, so a
    source that proves to hold other years is opened anew with microseconds.
    """

    _sparing = False

    def __init__(self, files: Sequence[File], int96_unit: str = "ns") -> None:
        super().__init__(files)
        self._int96_unit = int96_unit
        self._is_far: dict[str, bool] = {}
        self.index, self.nominal = self._roles(files[0])

    def _scan(self, file: File) -> pl.LazyFrame:
        return self._scan_together([file])

    def _scan_together(self, files: Sequence[File]) -> pl.LazyFrame:
        return pl.scan_parquet([file.path for file in files], glob=False, hive_partitioning=False)

    def _is_small(self, file: File) -> bool:
        with reading(file.name):
            return self._can_scan(file) and file.size() < SMALL_FILE_BYTES

    def _can_scan(self, file: File) -> bool:
        return file.is_local and self._int96_unit == "ns"

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        from pyarrow.parquet import ParquetFile

        parquet = ParquetFile(stream, pre_buffer=True, coerce_int96_timestamp_unit=self._int96_unit)
        return parquet.schema_arrow, _arrow_batches(parquet, columns)

    def for_slow_passes(self) -> Source:
        return self._replaced(_sparing=True)

    def _file_batches(self, file: File, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        sizes = _group_sizes(file) if self._can_scan(file) and (self._sparing or len(columns) >= WIDE) else []
        large = LARGE_GROUP_VALUES / (2 if self._sparing else 1)
        if max(sizes, default=0) * len(columns) < large or sum(sizes) >= POLARS_ROWS:
            yield from super()._file_batches(file, columns)
            return
        # Streaming keeps several row groups in hand, which is too much when they are this large.
        rows = selected(self._scan(file), columns)
        spans = zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
        with reading(file.name):
            for group in read_ahead(rows.slice(*span).collect() for span in spans):
                yield from group.iter_slices(batch_rows(len(columns)))

    def _stored_rows(self, file: File) -> int:
        return sum(_group_sizes(file))

    def row_count(self) -> int | None:
        if not self.files[0].is_local:
            return None
        try:
            return sum(self._scan(file).select(pl.len()).collect().item() for file in self.files)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            return sum(map(self._stored_rows, self.files))

    def _roles(self, file: File) -> tuple[list[str], list[str]]:
        if not file.is_local:
            with _opened(file) as parquet:
                return pandas_roles((parquet.metadata.metadata or {}).get(b"pandas"))
        with reading(file.name), file.open() as stream:
            return pandas_roles(pl.read_parquet_metadata(stream).get("pandas"))

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        if self._has_far_times(columns):
            return self._in_microseconds().resolve_types(columns, text)
        return super().resolve_types(columns, text)

    def with_lossless_types(self) -> Source:
        return self._in_microseconds() if self._has_far_times(self.schema) else self

    def _in_microseconds(self) -> ParquetSource:
        coarse = ParquetSource(self.files, "us")
        # Partitions keep the types that were resolved for them.
        resolved = {
            name: self.schema[name] for name in self._partitions.columns if name not in self._schemas[0]
        }
        coarse.schema = pl.Schema(dict(coarse.schema) | resolved)
        return coarse

    def _has_far_times(self, columns: Collection[str]) -> bool:
        """Whether nanoseconds would change a value. It reads only columns of INT96, and each only once."""
        doubtful = [c for c in columns if self._int96_unit == "ns" and holds_times(self.schema.get(c), "ns")]
        for name in doubtful:
            if name not in self._is_far:
                self._is_far[name] = any(has_far_times(file, name) for file in self.files)
        return any(self._is_far[name] for name in doubtful)


def holds_times(dtype: Any, unit: str) -> bool:
    """Whether a type is a timestamp in this unit, or has one within it."""
    if isinstance(dtype, pl.Struct):
        return any(holds_times(field.dtype, unit) for field in dtype.fields)
    if hasattr(dtype, "inner"):
        return holds_times(dtype.inner, unit)
    return isinstance(dtype, pl.Datetime) and dtype.time_unit == unit


def has_far_times(file: File, column: str | None = None) -> bool:
    """Whether a file, or one column of it, holds an INT96 time outside the range of nanoseconds."""
    with _opened(file, "us") as parquet:
        leaves = [
            leaf.path
            for leaf in parquet.schema
            if leaf.physical_type == "INT96" and (column is None or f"{leaf.path}.".startswith(f"{column}."))
        ]
        for batch in _arrow_batches(parquet, leaves) if leaves else ():
            if any(_is_far(values) for values in batch.columns):
                return True
    return False


def _is_far(values: Any) -> bool:
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_struct(values.type):
        return any(map(_is_far, values.flatten()))
    if pa.types.is_nested(values.type):
        return _is_far(values.values)
    if not pa.types.is_timestamp(values.type):
        return False
    return (pc.max(pc.abs(values.cast(pa.int64()))).as_py() or 0) >= 2**63 // 1000


def _arrow_batches(parquet: Any, columns: Sequence[str]) -> Iterator[Any]:
    # Buffers are kept until a read ends, so each row group has a read of its own.
    for group in range(parquet.num_row_groups):
        yield from parquet.iter_batches(batch_rows(len(columns)), [group], columns)


def _group_sizes(file: File) -> list[int]:
    with _opened(file) as parquet:
        return [parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)]


@contextmanager
def _opened(file: File, int96_unit: str = "ns") -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    from bigreg.sources.arrow import reading_arrow

    with reading_arrow(file.name), file.open() as stream:
        yield ParquetFile(stream, coerce_int96_timestamp_unit=int96_unit)
