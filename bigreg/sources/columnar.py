"""Parquet and Arrow IPC files."""

from __future__ import annotations

import copy
import itertools
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, BinaryIO

import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.formula.expressions import is_number, is_text
from bigreg.sources.ahead import read_ahead
from bigreg.sources.base import Source, batch_rows, reading
from bigreg.sources.frames import lazy_batches
from bigreg.sources.hive import partition_columns
from bigreg.sources.storage import File

WIDE = 40
"""From this many columns on, the sizes of the row groups are worth the time that pyarrow takes to load."""

LARGE_GROUP_VALUES = 6_000_000


class ColumnarSource(Source):
    """Files are scanned one by one, so they may differ in column order and in the width of a type."""

    def __init__(self, files: Sequence[File]) -> None:
        self.files = files
        more = f" and {len(files) - 1:,} more files" if len(files) > 1 else ""
        self.name = files[0].name + more

    @abstractmethod
    def _scan(self, file: File) -> pl.LazyFrame: ...

    def _can_scan(self, file: File) -> bool:
        return file.is_local

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        """The Arrow schema and batches of a file that Polars cannot scan."""
        raise NotImplementedError

    def _file_batches(self, file: File, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        if self._can_scan(file):
            yield from lazy_batches(self._scan(file), columns, file.name)
            return
        from bigreg.sources.arrow import arrow_batches, reading_arrow

        with reading_arrow(file.name), file.open() as stream:
            yield from arrow_batches(self._streamed(file, stream, columns)[1], columns, file.name)

    def _file_schema(self, file: File) -> pl.Schema:
        if self._can_scan(file):
            with reading(file.name):
                return self._scan(file).collect_schema()
        from bigreg.sources.arrow import polars_schema, reading_arrow

        with reading_arrow(file.name), file.open() as stream:
            return polars_schema(self._streamed(file, stream, [])[0], file.name)

    @cached_property
    def _schemas(self) -> list[pl.Schema]:
        distinct: dict[tuple[tuple[str, pl.DataType], ...], pl.Schema] = {}
        return [distinct.setdefault(tuple(s.items()), s) for s in map(self._file_schema, self.files)]

    @cached_property
    def _partitions(self) -> pl.DataFrame:
        return partition_columns(self.files)

    @cached_property
    def schema(self) -> pl.Schema:
        types: dict[str, pl.DataType] = {}
        for schema in {id(schema): schema for schema in self._schemas}.values():
            for name, dtype in schema.items():
                types[name] = _common_type(types.get(name, dtype), dtype) or types[name]
        return pl.Schema(types | {n: t for n, t in self._partitions.schema.items() if n not in types})

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        for file, schema in zip(self.files, self._schemas, strict=True):
            for name in columns:
                if name not in schema and name not in self._partitions.columns:
                    raise DataError(f"{file.name} lacks the column {quoted(name)}, which other files have.")
                self._check_type(file, schema, name)
        as_text = [name for name in text if name in self._partitions.columns and name not in self._schemas[0]]
        if not as_text:
            return self
        resolved = copy.copy(self)
        resolved.schema = pl.Schema(dict(self.schema) | dict.fromkeys(as_text, pl.String()))
        return resolved

    def _check_type(self, file: File, schema: pl.Schema, name: str) -> None:
        if name in schema and _common_type(self.schema[name], schema[name]) is None:
            raise DataError(
                f"column {quoted(name)} is {schema[name]} in {file.name}, "
                f"but {self.schema[name]} in the files before it."
            )

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for index, (file, schema) in enumerate(zip(self.files, self._schemas, strict=True)):
            stored = [name for name in columns if name in schema]
            for name in stored:
                self._check_type(file, schema, name)
            as_stored = all(schema.get(name) == self.schema[name] for name in columns)
            for batch in self._file_batches(file, stored or list(schema)[:1]):
                if as_stored:
                    yield batch
                    continue
                with reading(file.name):
                    conformed = pl.DataFrame({name: self._column(batch, name, index) for name in columns})
                yield conformed

    def _column(self, batch: pl.DataFrame, name: str, file_index: int) -> pl.Series:
        if name in batch.columns:
            return batch.get_column(name).cast(self.schema[name])
        if name in self._partitions.columns:
            values = self._partitions.get_column(name).cast(self.schema[name])
            return values.new_from_index(file_index, len(batch))
        return pl.Series(name, dtype=self.schema[name]).clear(batch.height)


def _common_type(a: pl.DataType, b: pl.DataType) -> pl.DataType | None:
    if a == b or b == pl.Null:
        return a
    if a == pl.Null:
        return b
    if is_text(a) and is_text(b):
        return pl.String()
    if is_number(a) and is_number(b) and not (a.is_integer() and b.is_integer()):
        return pl.Float64()
    if (a.is_integer() and b.is_integer()) or a.base_type() == b.base_type():
        frames = [pl.LazyFrame(schema={"v": dtype}) for dtype in (a, b)]
        try:
            return pl.concat(frames, how="vertical_relaxed").collect_schema()["v"]
        except pl.exceptions.PolarsError:
            return None
    return None


class ParquetSource(ColumnarSource):
    def _scan(self, file: File) -> pl.LazyFrame:
        return pl.scan_parquet(file.path, glob=False, hive_partitioning=False)

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        from pyarrow.parquet import ParquetFile

        parquet = ParquetFile(stream, pre_buffer=True)
        size = batch_rows(len(columns))
        # Buffers are kept until a read ends, so each row group has a read of its own.
        groups = (parquet.iter_batches(size, [group], columns) for group in range(parquet.num_row_groups))
        return parquet.schema_arrow, itertools.chain.from_iterable(groups)

    def _file_batches(self, file: File, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        sizes = _group_sizes(file) if file.is_local and len(columns) >= WIDE else []
        if max(sizes, default=0) * len(columns) < LARGE_GROUP_VALUES:
            yield from super()._file_batches(file, columns)
            return
        # Streaming keeps several row groups in hand, which is too much when they are this large.
        rows = self._scan(file).select(pl.selectors.by_name(columns))
        spans = zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
        with reading(file.name):
            for group in read_ahead(rows.slice(*span).collect() for span in spans):
                yield from group.iter_slices(batch_rows(len(columns)))

    def row_count(self) -> int | None:
        if not self.files[0].is_local:
            return None
        with reading(self.name):
            return sum(self._scan(file).select(pl.len()).collect().item() for file in self.files)


class IpcSource(ColumnarSource):
    """Arrow IPC in its file format (Feather 2) or its stream format."""

    def _scan(self, file: File) -> pl.LazyFrame:
        return pl.scan_ipc(file.path, glob=False, hive_partitioning=False)

    def _can_scan(self, file: File) -> bool:
        return file.is_local and not _is_ipc_stream(file)

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        from pyarrow import ipc

        if _is_ipc_stream(file):
            reader = ipc.open_stream(stream)
            return reader.schema, iter(reader)
        reader = ipc.open_file(stream)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def _group_sizes(file: File) -> list[int]:
    from pyarrow.parquet import read_metadata

    from bigreg.sources.arrow import reading_arrow

    with reading_arrow(file.name), file.open() as stream:
        metadata = read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def _is_ipc_stream(file: File) -> bool:
    with file.open() as stream:
        return stream.read(4) == b"\xff\xff\xff\xff"
