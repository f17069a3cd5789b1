"""Batches → a lazy frame, and a lazy frame → a file, all or nothing."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl
from polars.io.plugins import register_io_source

from bigreg.errors import DataError, first_line
from bigreg.sources.storage import File

_SINKS = {
    **dict.fromkeys((".parquet", ".pq"), ("sink_parquet", {})),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), ("sink_ipc", {})),
    ".csv": ("sink_csv", {}),
    ".tsv": ("sink_csv", {"separator": "\t"}),
}


def lazy_frame(batches: Callable[[Sequence[str]], Iterator[pl.DataFrame]], schema: pl.Schema) -> pl.LazyFrame:
    """A query on `batches(columns)`, which runs anew each time, and only for the columns that it uses."""

    def scan(
        columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for batch in batches(list(schema) if columns is None else columns):
            if n_rows is not None:
                batch = batch.head(n_rows)
                n_rows -= batch.height
            yield batch if predicate is None else batch.filter(predicate)
            if n_rows == 0:
                return

    return register_io_source(scan, schema=schema, explain_name="bigreg")


def check_target(target: File, sources: Iterable[File]) -> None:
    if any(target.is_same(file) for file in sources):
        raise DataError(f"cannot write {target.name}: it is the source of the data. Choose another name.")


def sink_for(target: File) -> Callable[[pl.LazyFrame], None]:
    suffix = os.path.splitext(target.path)[1].lower()
    if suffix not in _SINKS:
        raise DataError(f"cannot tell what format to write to {target.name}. Use {', '.join(_SINKS)}.")
    method, options = _SINKS[suffix]

    def sink(frame: pl.LazyFrame) -> None:
        with target.replacing() as draft:
            try:
                getattr(frame, method)(draft.path, **options)
            except pl.exceptions.PolarsError as error:
                raise DataError(f"cannot write {target.name}: {first_line(error)}") from error

    return sink
