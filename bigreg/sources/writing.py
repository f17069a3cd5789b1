"""Makes a lazy frame of batches, and writes a lazy frame to a file, all or nothing."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl
from polars.io.plugins import register_io_source

from bigreg.errors import DataError, first_line
from bigreg.sources.base import Source
from bigreg.sources.far_dates import spellable
from bigreg.sources.interrupts import cancellable, interruptible
from bigreg.sources.paths import PathLike, file_at
from bigreg.sources.spreadsheets import FormulaEscaper
from bigreg.sources.storage import File, StorageOptions

_SINKS: dict[str, tuple[str, dict[str, Any]]] = {
    **dict.fromkeys((".parquet", ".pq"), ("sink_parquet", {})),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), ("sink_ipc", {})),
    ".csv": ("sink_csv", {}),
    ".tsv": ("sink_csv", {"separator": "\t"}),
}


def lazy_frame(
    batches: Callable[[Sequence[str]], Iterator[pl.DataFrame]],
    schema: pl.Schema,
    source: Source | None = None,
) -> pl.LazyFrame:
    """A query on `batches(columns)`, which runs anew each time, and only for the columns that it uses.

    `source` is what the batches read, which a write from this query must then not replace.
    """

    def scan(
        columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        stopped = threading.Event()
        with cancellable(stopped.set):
            for batch in batches(list(schema) if columns is None else columns):
                if stopped.is_set():
                    raise DataError("the pass over the rows was interrupted.")
                if n_rows is not None:
                    batch = batch.head(n_rows)
                    n_rows -= batch.height
                yield batch if predicate is None else batch.filter(predicate)
                if n_rows == 0:
                    return

    vars(scan)["bigreg_source"] = source
    return register_io_source(scan, schema=schema)


class Writer(NamedTuple):
    """A write that has passed its checks."""

    source: Source
    """The source to read the rows from, with the types that suit the target."""

    store: Callable[[pl.LazyFrame], None]
    """Streams the rows to the target, all or nothing."""


def open_writer(
    target: PathLike | Source,
    source: Source,
    used: Collection[str],
    read: Sequence[Source],
    storage: StorageOptions | None = None,
    escape_formulas: bool = True,
) -> Writer:
    """Get ready to write the rows of `source`, with new columns, to a file or a table.

    `used` are the columns that the model reads. The target may be neither `source` nor any of `read`.
    """
    read = [source, *read]
    if isinstance(target, Source):
        store = target.sink(read)
        return Writer(source.with_lossless_types(), store)
    file = target_file(target, read, storage)
    method, options = sink_of(file)
    if method == "sink_csv":
        source = source.verbatim([name for name in source.schema if name not in used])

    def sink(frame: pl.LazyFrame) -> None:
        escaper = FormulaEscaper()
        with file.replacing() as draft, open(draft.path, "wb") as stream:
            try:
                rows = frame
                if method == "sink_csv":
                    rows = spellable(escaper.escaped(frame) if escape_formulas else frame, file.name)
                # Given a path, a sink that is slow to stop could make the draft anew after its removal.
                interruptible(lambda: getattr(rows, method)(stream, **options), patience=0.3)
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                raise DataError(f"cannot write {file.name}: {first_line(error)}") from error
        escaper.warn(file.name)

    return Writer(source.with_lossless_types(), sink)


def target_file(path: PathLike, read: Sequence[Source], storage: StorageOptions | None = None) -> File:
    """The file to write at this path. It is refused if any of the sources reads it."""
    file = file_at(path, storage)
    if any(source.underlying().reads(file) for source in read):
        raise DataError(f"cannot write {file.name}: it is the source of the data. Choose another name.")
    return file


def sink_of(file: File) -> tuple[str, dict[str, Any]]:
    """The LazyFrame method that writes this file's format, and its options."""
    suffix = os.path.splitext(file.path)[1].lower()
    if suffix not in _SINKS:
        raise DataError(f"cannot tell what format to write to {file.name}. Use {', '.join(_SINKS)}.")
    return _SINKS[suffix]
