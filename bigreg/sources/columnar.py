"""What files with typed columns share, and the Arrow IPC format."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, BinaryIO

import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.formula.expressions import is_number, is_text
from bigreg.sources.base import Source, batch_rows, reading
from bigreg.sources.frames import lazy_batches
from bigreg.sources.hive import partition_columns
from bigreg.sources.storage import File

POLARS_ROWS = 2**32 - 1
"""Polars counts rows in 32 bits, and gives up on a file that has this many."""


class ColumnarSource(Source):
    """Files with typed columns. They may differ in order and width."""

    is_quick = True

    def __init__(self, files: Sequence[File]) -> None:
        self.files = files
        more = f" and {len(files) - 1:,} more files" if len(files) > 1 else ""
        self.name = files[0].name + more

    @abstractmethod
    def _scan(self, file: File) -> pl.LazyFrame: ...

    def _can_scan(self, file: File) -> bool:
        return file.is_local

    def _is_small(self, file: File) -> bool:
        """Whether the file is better read by `_scan_together` than by a scan of its own."""
        return False

    def _scan_together(self, files: Sequence[File]) -> pl.LazyFrame:
        raise NotImplementedError

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        """The Arrow schema and batches of a file that Polars cannot scan."""
        raise NotImplementedError

    def _stored_rows(self, file: File) -> int:
        """The number of rows, from the file's own record and without Polars; 0 if the format has none."""
        return 0

    def _file_batches(self, file: File, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        done = 0
        if self._can_scan(file):
            try:
                for batch in lazy_batches(self._scan(file), columns, file.name):
                    done += batch.height
                    yield batch
                return
            except DataError:
                # Asking first would make every fit wait for pyarrow to load.
                if self._stored_rows(file) < POLARS_ROWS:
                    raise
        from bigreg.sources.arrow import arrow_batches, reading_arrow

        with reading_arrow(file.name), file.open() as stream:
            batches = arrow_batches(self._streamed(file, stream, columns)[1], columns, file.name)
            yield from _after(done, batches)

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
        return self._replaced(schema=pl.Schema(dict(self.schema) | dict.fromkeys(as_text, pl.String())))

    def _check_type(self, file: File, schema: pl.Schema, name: str) -> None:
        if name in schema and _common_type(self.schema[name], schema[name]) is None:
            raise DataError(
                f"column {quoted(name)} is {schema[name]} in {file.name}, "
                f"but {self.schema[name]} in the files before it."
            )

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for index, files in self._runs(columns):
            file, schema = files[0], self._schemas[index]
            stored = [name for name in columns if name in schema]
            for name in stored:
                self._check_type(file, schema, name)
            as_stored = all(schema.get(name) == self.schema[name] for name in columns)
            for batch in self._run_batches(files, stored or list(schema)[:1]):
                if as_stored:
                    yield batch
                    continue
                with reading(file.name):
                    conformed = pl.DataFrame({name: self._column(batch, name, index) for name in columns})
                yield conformed

    def _runs(self, columns: Sequence[str]) -> Iterator[tuple[int, list[File]]]:
        """Consecutive files that can be read as one, with the position of the first."""
        partitioned = not set(columns).isdisjoint(self._partitions.columns)

        def kind(index: int) -> Hashable:
            file = self.files[index]
            if len(self.files) == 1 or not self._is_small(file):
                return index
            return id(self._schemas[index]), partitioned and file.folders

        for _, indices in itertools.groupby(range(len(self.files)), kind):
            run = list(indices)
            yield run[0], [self.files[index] for index in run]

    def _run_batches(self, files: Sequence[File], columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        done = 0
        if len(files) > 1:
            # After a failure they are read one by one, so that the error names its file.
            with suppress(DataError):
                rows = batch_rows(len(columns))
                for batch in lazy_batches(self._scan_together(files), columns, self.name, rows):
                    done += batch.height
                    yield batch
                return
        yield from _after(done, (batch for file in files for batch in self._file_batches(file, columns)))

    def _column(self, batch: pl.DataFrame, name: str, file_index: int) -> pl.Series:
        if name in batch.columns:
            return batch.get_column(name).cast(self.schema[name])
        if name in self._partitions.columns:
            values = self._partitions.get_column(name).cast(self.schema[name])
            return values.new_from_index(file_index, len(batch))
        return pl.Series(name, dtype=self.schema[name]).clear(batch.height)


def _after(rows: int, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The batches without their first rows."""
    for batch in batches:
        if rows < batch.height:
            yield batch.slice(rows) if rows else batch
        rows = max(rows - batch.height, 0)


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


class IpcSource(ColumnarSource):
    """Arrow IPC in its file format (Feather 2) or its stream format."""

    def __init__(self, files: Sequence[File]) -> None:
        from bigreg.sources.arrow import declared_roles, reading_arrow

        super().__init__(files)
        with reading_arrow(files[0].name), files[0].open() as stream:
            self.index, self.nominal = declared_roles(self._streamed(files[0], stream, [])[0])

    def _scan(self, file: File) -> pl.LazyFrame:
        return pl.scan_ipc(file.path, glob=False, hive_partitioning=False)

    def _stored_rows(self, file: File) -> int:
        from pyarrow.dataset import dataset

        from bigreg.sources.arrow import reading_arrow

        with reading_arrow(file.name):
            return dataset(file.path, format="ipc").count_rows()

    def _can_scan(self, file: File) -> bool:
        return file.is_local and not _is_ipc_stream(file)

    def _streamed(self, file: File, stream: BinaryIO, columns: Sequence[str]) -> tuple[Any, Iterator[Any]]:
        from pyarrow import ipc

        if _is_ipc_stream(file):
            reader = ipc.open_stream(stream)
            return reader.schema, iter(reader)
        reader = ipc.open_file(stream)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def _is_ipc_stream(file: File) -> bool:
    with file.open() as stream:
        return stream.read(4) == b"\xff\xff\xff\xff"
