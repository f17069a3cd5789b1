"""Keeps the columns that a first pass parsed or fetched, for a model that needs many passes."""

from __future__ import annotations

import io
import os
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import IO, Any

import polars as pl

from bigreg.errors import ModelError, quoted
from bigreg.sources.base import Source
from bigreg.sources.distributed import DistributedSource

MEMORY_BYTES = 64_000_000


@contextmanager
def cached(source: Source, columns: Sequence[str], cache: Any) -> Iterator[Source]:
    """The source to make several passes over, by a user's `cache=`. What it keeps goes with the context."""
    if not isinstance(cache, bool | str | os.PathLike | None):
        raise ModelError(f"cache= is True, False, None or a folder, not {quoted(cache)}.")
    folder = None if isinstance(cache, bool | None) else os.path.expanduser(cache)
    if folder is not None and not os.path.isdir(folder):
        raise ModelError(f"cache= names {quoted(folder)}, which is no folder. Create it first.")
    if cache is False or (cache is None and source.is_quick and all(file.is_local for file in source.files)):
        yield source.for_slow_passes()
    elif isinstance(source, DistributedSource):
        with source.persisted(columns) as persisted:
            yield persisted
    else:
        with closing(CachedSource(source, columns, folder)) as keeper:
            yield keeper


class CachedSource(Source):
    """Replays its first whole pass: from memory while that is small, and then from a temporary file.

    The file has no name, so the system removes it however the process ends.
    """

    def __init__(self, source: Source, columns: Sequence[str], folder: str | None) -> None:
        self.name, self.ordered = source.name, source.ordered
        self._source, self._columns, self._folder = source, list(columns), folder
        self._held: list[pl.DataFrame] = []
        self._file: IO[bytes] | None = None
        self._sizes: list[int] = []
        self._rows: int | None = None
        self._failure: str | None = None

    @property
    def schema(self) -> pl.Schema:
        return self._source.schema

    @property
    def notes(self) -> Sequence[str]:
        return [f"The cache failed ({self._failure}), so each pass read the source."] if self._failure else []

    def row_count(self) -> int | None:
        return self._source.row_count() if self._rows is None else self._rows

    def fingerprint(self) -> Hashable:
        return self._source.fingerprint() if self._rows is None else None

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        if self._failure or not set(columns) <= set(self._columns):
            self._source.require_another_pass()
            return self._source.batches(columns)
        return (batch[list(columns)] for batch in (self._kept() if self._rows is None else self._replayed()))

    def close(self) -> None:
        """Forget what was kept."""
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._held, self._file, self._sizes, self._rows = [], None, [], None

    def _kept(self) -> Iterator[pl.DataFrame]:
        self.close()
        rows, room = 0, MEMORY_BYTES
        for batch in self._source.batches(self._columns):
            rows, room = rows + batch.height, room - int(batch.estimated_size())
            if room >= 0:
                self._held.append(batch)
            elif not self._failure:
                self._store(batch)
            yield batch
        self._rows = None if self._failure else rows

    def _store(self, batch: pl.DataFrame) -> None:
        batch.write_ipc(packed := io.BytesIO(), compression="uncompressed")
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._sizes.append(self._file.write(packed.getbuffer()))
            self._file.flush()
        except OSError as error:
            self._failure = error.strerror or "it cannot be written"
            self.close()

    def _replayed(self) -> Iterator[pl.DataFrame]:
        yield from self._held
        if self._file:
            self._file.seek(0)
            for size in self._sizes:
                yield pl.read_ipc(self._file.read(size))
