"""DuckDB connections, files and relations."""

from __future__ import annotations

import atexit
import glob
import os
import re
import shutil
import tempfile
import time
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from bigreg.errors import DataError, first_line, printable
from bigreg.sources.base import batch_rows, conformed, require_distinct
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject
from bigreg.sources.storage import File
from bigreg.sql.dialects import DUCKDB

_READ_AS_TEXT = ("interval", "bignum", "bit", "union", "time with time zone", "variant", "geometry", "uuid")
_PATIENCE = 2.0
"""Seconds to wait for a file: Polars lets go of a scan that it cut short only after it has returned."""


class DuckSource(DatabaseSource):
    dialect = DUCKDB
    widest_summed = 8
    most_items = 25_000

    def __init__(self, database: Any, subject: Subject) -> None:
        self._database = database
        self._file = database if isinstance(database, File) else None
        files = [*([self._file] if self._file else []), *_files_in(subject.query)]
        super().__init__(subject, self._file.name if self._file else "DuckDB", files)

    @contextmanager
    def _connected(self, verb: str = "read") -> Iterator[Any]:
        try:
            if not self._file:
                yield self._database
                return
            with closing(self._open(self._file, read_only=verb == "read")) as connection:
                yield connection
        except (duckdb.Error, pa.ArrowException, pl.exceptions.PolarsError, OSError) as error:
            cause = printable(first_line(error))
            if isinstance(error, duckdb.OutOfMemoryException) and self._file:
                cause += " To allow more memory, pass a connection of your own."
            elif "already been consumed" in cause:
                cause = "its Arrow stream can be read only once. Pass the stream itself, or pushdown=False."
            raise DataError(f"cannot {verb} {self.name}: {cause}") from error

    def _open(self, file: File, read_only: bool) -> Any:
        if read_only and not os.path.exists(file.path):
            raise DataError(f"the file {file.name} does not exist.")
        connection = _connect(file.path, read_only, roomy=not (self._subject.table and read_only))
        connection.execute("SET enable_progress_bar = false")
        if read_only:
            connection.execute("BEGIN TRANSACTION READ ONLY")
        return connection

    def _rows(self, connection: Any) -> Any:
        text = f"SELECT * FROM {self._relation}"
        if len(duckdb.extract_statements(text)) != 1:
            raise DataError(f"{self.name} must be one SELECT.")
        return connection.sql(text)

    def _describe(self) -> dict[str, Stored]:
        with self._connected() as connection:
            rows = self._rows(connection)
            kinds = dict(zip(rows.columns, rows.types, strict=True))
            require_distinct(map(str.lower, rows.columns), self.name)
            reads = {name: _readable(DUCKDB.identifier(name), kind) for name, kind in kinds.items()}
            empty = rows.project(", ".join(reads.values())).limit(0).to_arrow_table()
            dtypes = pl.DataFrame(empty.rename_columns([str(i) for i in range(len(reads))])).dtypes
            return {
                name: Stored(pl.Enum(kind.children[0][1]) if kind.id == "enum" else dtype, reads[name])
                for (name, kind), dtype in zip(kinds.items(), dtypes, strict=True)
            }

    def run(self, select: Select) -> Iterator[pl.DataFrame]:
        with self._connected() as connection:
            rows = self._rows(connection)
            for layer in select.layers:
                rows = rows.project(f"*, {layer}")
            if select.groups is None:
                rows = rows.project(select.select_list)
            else:
                rows = rows.aggregate(select.select_list, ", ".join(select.items[: select.groups]))
            rows = rows if select.limit is None else rows.limit(select.limit)
            with rows.to_arrow_reader(batch_rows(len(select.items))) as reader:
                for batch in reader:
                    yield conformed(pl.DataFrame(batch), select.schema)

    def _exists(self) -> bool:
        if self._file and not os.path.exists(self._file.path):
            return False
        *places, name = (part.lower() for part in self._subject.table)
        # A failed statement would abort a transaction that the user has open, so the catalogue is asked.
        with self._connected() as connection:
            (here,) = connection.execute(
                "SELECT lower(current_database()), lower(current_schema())"
            ).fetchall()
            found = connection.execute(
                "SELECT lower(table_catalog), lower(table_schema) FROM information_schema.tables "
                "WHERE lower(table_name) = ?",
                [name],
            ).fetchall()
        wanted = [(here[0], places[0]), (places[0], "main")] if len(places) == 1 else [tuple(places) or here]
        return any(place in wanted for place in found)

    def _identity(self) -> Hashable:
        return os.path.realpath(self._file.path) if self._file else None

    def _views(self) -> list[tuple[str, str]]:
        with self._connected() as connection:
            return connection.execute(
                "SELECT view_name, sql FROM duckdb_views() WHERE NOT internal"
            ).fetchall()

    def _store(self, parquet: str) -> None:
        create = "CREATE OR REPLACE TABLE" if self._subject.replace else "CREATE TABLE"
        with self._connected("write") as connection:
            connection.execute(f"{create} {self._relation} AS FROM read_parquet({DUCKDB.text(parquet)})")


class RelationSource(DuckSource):
    def __init__(self, relation: Any) -> None:
        super().__init__(relation, Subject(query=relation.sql_query()))
        self.name = "the DuckDB relation"

    def _rows(self, connection: Any) -> Any:
        return self._database


@cache
def _spills() -> str:
    folder = tempfile.mkdtemp(prefix="bigreg-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _connect(path: str, read_only: bool, roomy: bool) -> Any:
    """A file that is open in this process allows only the settings that it was opened with."""
    # By default DuckDB would keep every page that it reads, up to most of the machine's memory.
    megabytes = 128 + 64 * (os.cpu_count() or 1)
    # DuckDB makes and removes the inner folder itself.
    spill = os.path.join(_spills(), f"{os.getpid()}_{hash(os.path.realpath(path))}")
    choices: list[Any] = [
        {"memory_limit": f"{megabytes * times}MB", "temp_directory": spill}
        for times in ((3, 1) if roomy else (1, 3))
    ]
    choices.append({})
    deadline = time.monotonic() + _PATIENCE
    while True:
        for settings in choices:
            with suppress(duckdb.ConnectionException):
                return duckdb.connect(path, read_only, settings)
        try:
            return duckdb.connect(path)
        except duckdb.ConnectionException:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def _files_in(query: str) -> list[File]:
    """The local files that a query names, which no write may replace."""
    texts = (text.replace("''", "'") for text in re.findall(r"'((?:[^']|'')*)'", query))
    patterns = (
        text for text in (*texts, *re.findall(r'"([^"]*)"', query)) if re.search(r"\w\.\w+$|\*\.\w", text)
    )
    paths = (path for pattern in patterns for path in glob.glob(pattern, recursive=True))
    return [File.at(path) for path in dict.fromkeys(paths) if os.path.isfile(path)]


def _is_foreign(kind: Any) -> bool:
    if kind.id in ("list", "array", "struct", "map"):
        return any(_is_foreign(child) for _, child in kind.children if not isinstance(child, int))
    return kind.id in _READ_AS_TEXT


def _readable(column: str, kind: Any) -> str:
    """Polars has no type for some of DuckDB's, and Arrow would wrap the largest integers around."""
    if kind.id == "uhugeint":
        return f"CAST({column} AS DECIMAL(38, 0))"
    return f"CAST({column} AS VARCHAR)" if _is_foreign(kind) else column
