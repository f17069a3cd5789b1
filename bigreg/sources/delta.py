"""Delta tables."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import polars as pl

from bigreg.errors import DataError, first_line, import_extra
from bigreg.sources.base import Source, conformed
from bigreg.sources.frames import lazy_batches
from bigreg.sources.parquet import has_far_times, holds_times
from bigreg.sources.storage import File


class DeltaSource(Source):
    """The snapshot that was current when the table was opened. Later commits do not change it."""

    def __init__(self, folder: File) -> None:
        self.name, self._folder = folder.name, folder
        self._store: Any = getattr(folder, "store", None)
        deltalake = import_extra("deltalake", "delta", f"reading the Delta table {folder.name}")
        address = folder.path if folder.is_local else f"s3://{folder.path}"
        options = self._store.delta_options() if self._store else None
        with self._reading():
            self._table = table = deltalake.DeltaTable(address, storage_options=options)
            self._version = table.version()
            self._rows = pl.scan_delta(address, version=self._version, storage_options=options)
            self._schema = self._rows.collect_schema()
            # A snapshot is a set of files, in no order.
            self.ordered = len(table.file_uris()) <= 1

    @property
    def schema(self) -> pl.Schema:
        return self._schema

    @property
    def notes(self) -> Sequence[str]:
        return (f"Version {self._version} of the Delta table was read.",)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        with self._reading():
            if any(holds_times(self._schema[name], "us") for name in columns) and self._has_far_times:
                schema = pl.Schema({name: self._schema[name] for name in columns})
                yield from (conformed(batch, schema) for batch in self._through_arrow().batches(columns))
            else:
                yield from lazy_batches(self._rows, columns, self.name)

    @cached_property
    def _has_far_times(self) -> bool:
        """Polars reads Spark's timestamps as nanoseconds, which would move the year 9999 to 2262."""
        paths = (unquote(uri.partition("://")[2]) if "://" in uri else uri for uri in self._table.file_uris())
        return any(has_far_times(replace(self._folder, path=path)) for path in paths)

    def _through_arrow(self) -> Source:
        from deltalake.exceptions import DeltaProtocolError
        from pyarrow.dataset import ParquetReadOptions

        from bigreg.sources.arrow import ArrowDatasetSource

        options = ParquetReadOptions(coerce_int96_timestamp_unit="us")
        try:
            return ArrowDatasetSource(self._table.to_pyarrow_dataset(parquet_read_options=options))
        except DeltaProtocolError:
            raise DataError(
                "its timestamps outside the years 1677 to 2262 cannot be read together with deletion vectors "
                "or renamed columns. Select other columns, or pass a Spark DataFrame."
            ) from None

    def fingerprint(self) -> Hashable:
        return self._version

    def reads(self, file: File) -> bool:
        if file.is_local != self._folder.is_local:
            return False
        if not file.is_local:
            return file.path.startswith(self._folder.path + "/")
        return os.path.realpath(file.path).startswith(os.path.realpath(self._folder.path) + os.sep)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """The libraries raise exceptions of many kinds, whose text may hold a key."""
        try:
            yield
        except (Exception, pl.exceptions.PanicException) as error:
            cause = first_line(error).removeprefix(f"cannot read {self.name}: ")
            cause = self._store.scrubbed(cause) if self._store else cause
            raise DataError(f"cannot read the Delta table {self.name}: {cause}") from None
