"""Opens whatever a user passes as the data, as a `Source`."""

import importlib
import os
from collections.abc import Sequence
from typing import Any

import polars as pl

from bigreg.errors import DataError, listed
from bigreg.sources.base import Source
from bigreg.sources.frames import DataFrameSource, LazyFrameSource, PandasSource
from bigreg.sources.names import suffix_of
from bigreg.sources.paths import Paths, delta_table_at, find_files
from bigreg.sources.search import suffix_by_signature
from bigreg.sources.storage import File, StorageOptions

# Readers are named rather than imported, so that a fit loads only the one that it uses.
_READERS = {
    "parquet.ParquetSource": (".parquet", ".pq", ".parq"),
    "columnar.IpcSource": (".arrow", ".arrows", ".ipc", ".feather"),
    "csv.CsvSource": (".csv", ".tsv", ".tab", ".txt"),
    "ndjson.NdjsonSource": (".ndjson", ".jsonl", ".json"),
    "readstat.ReadstatSource": (".sav", ".zsav", ".sas7bdat", ".dta", ".xpt", ".por"),
    "excel.ExcelSource": (".xlsx", ".xlsm", ".xls"),
}
_READER_OF = {suffix: reader for reader, suffixes in _READERS.items() for suffix in suffixes}


def open_source(data: Any, storage: StorageOptions | None = None) -> Source:
    """The source for a path, a frame, Arrow data or a relation. No rows are read beyond a sample."""
    if isinstance(data, Source):
        return data
    if isinstance(data, pl.DataFrame):
        return DataFrameSource(data)
    if isinstance(data, pl.LazyFrame):
        return LazyFrameSource(data)
    if _is_path(data) or (isinstance(data, list | tuple) and all(map(_is_path, data))):
        return _open_files(data, storage)
    kinds = {(kind.__module__.partition(".")[0].lstrip("_"), kind.__name__) for kind in type(data).__mro__}
    if ("duckdb", "DuckDBPyRelation") in kinds:
        return _load("database.duck.RelationSource")(data)
    if ("pyspark", "DataFrame") in kinds:
        return _load("spark.SparkSource")(data)
    if ("pandas", "DataFrame") in kinds:
        return PandasSource(data)
    if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        return _load("arrow.ArrowTableSource")(data)
    if ("pyarrow", "Dataset") in kinds:
        return _load("arrow.ArrowDatasetSource")(data)
    if ("pyarrow", "Scanner") in kinds:
        data = data.to_reader()
    if hasattr(data, "__arrow_c_stream__"):
        return _load("arrow.ArrowStreamSource")(data)
    raise DataError(
        f"a {type(data).__name__} is not a source of rows. Pass a path, a Polars or pandas frame, "
        "Arrow data, or br.table(...)."
    )


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _load(reader: str) -> Any:
    module, _, name = reader.rpartition(".")
    return getattr(importlib.import_module(f"bigreg.sources.{module}"), name)


def _open_files(paths: Paths, storage: StorageOptions | None) -> Source:
    if table := delta_table_at(paths, storage):
        return _load("delta.DeltaSource")(table)
    files = find_files(paths, _READER_OF, storage)
    return _load(_common_reader(files))(files)


def _common_reader(files: Sequence[File]) -> str:
    examples = {_reader(file): file.name for file in reversed(files)}
    if len(examples) > 1:
        raise DataError(
            f"the files are of different formats: {listed(examples.values())}. "
            'Choose one with a glob, such as "*.parquet".'
        )
    return next(iter(examples))


def _reader(file: File) -> str:
    suffix = suffix_of(file.path)
    if suffix not in _READER_OF:
        suffix = suffix_by_signature(file)
    if not suffix:
        raise DataError(
            f"cannot tell the format of {file.name}. Known suffixes are {', '.join(_READER_OF)}. "
            "For delimited text use br.csv(path), and for a database br.table(path, name)."
        )
    return _READER_OF[suffix]
