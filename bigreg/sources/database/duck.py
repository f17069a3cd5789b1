"""DuckDB connections, files and relations."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from bigreg.errors import DataError, printable
from bigreg.formula.dialects import DUCKDB
from bigreg.sources.base import batch_rows, conformed, first_line
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject
from bigreg.sources.storage import File

_READ_AS_TEXT = ("interval", "bignum", "bit", "union", "time with time zone", "variant", "geometry", "uuid")


class DuckSource(DatabaseSource):
    dialect = DUCKDB
    widest_summed = 8
    most_items = 25_000

    def __init__(self, database: Any, subject: Subject) -> None:
        self._database = database
        if isinstance(database, File):
            super().__init__(subject, database.name, os.path.realpath(database.path), database)
        else:
            # Other connections and paths may lead to the same database, so it has no identity.
            super().__init__(subject, "DuckDB", None)

    @contextmanager
    def _connected(self, verb: str = "read") -> Iterator[Any]:
        try:
            if not isinstance(self._database, File):
                yield self._database
                return
            with (
                tempfile.TemporaryDirectory(prefix="bigreg-") as spill,
                closing(self._open(self._database, spill, read_only=verb == "read")) as connection,
            ):
                yield connection
        except (duckdb.Error, pa.ArrowException, pl.exceptions.PolarsError, OSError) as error:
            cause = printable(first_line(error))
            if isinstance(error, duckdb.OutOfMemoryException) and self.files:
                cause += " To allow more memory, pass a connection of your own."
            raise DataError(f"cannot {verb} {self.name}: {cause}") from error

    def _open(self, file: File, spill: str, read_only: bool) -> Any:
        if read_only and not os.path.exists(file.path):
            raise DataError(f"the file {file.name} does not exist.")
        # By default DuckDB would keep every page that it reads, up to most of the machine's memory.
        megabytes = (128 + 64 * (os.cpu_count() or 1)) * (1 if self._subject.table and read_only else 3)
        settings: Any = {"memory_limit": f"{megabytes}MB", "temp_directory": spill}
        try:
            connection = duckdb.connect(file.path, read_only, settings)
        except duckdb.ConnectionException:
            # The file is open in this process, which allows only the settings that it was opened with.
            try:
                connection = duckdb.connect(file.path, read_only)
            except duckdb.ConnectionException:
                connection = duckdb.connect(file.path)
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
            self._require_distinct([name.lower() for name in rows.columns])
            reads = {name: _readable(DUCKDB.identifier(name), kind.id) for name, kind in kinds.items()}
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
        if self.files and not os.path.exists(self.files[0].path):
            return False
        *places, name = (part.lower() for part in self._subject.table)
        # A failed statement would abort a transaction that the user has open, so the catalogue is asked.
        with self._connected() as connection:
            here = connection.execute("SELECT lower(current_database()), lower(current_schema())").fetchall()[
                0
            ]
            found = connection.execute(
                "SELECT lower(table_catalog), lower(table_schema) FROM information_schema.tables "
                "WHERE lower(table_name) = ?",
                [name],
            ).fetchall()
        wanted = [(here[0], places[0]), (places[0], "main")] if len(places) == 1 else [tuple(places) or here]
        return any(place in wanted for place in found)

    def _store(self, parquet: str) -> None:
        create = "CREATE OR REPLACE TABLE" if self._subject.replace else "CREATE TABLE"
        new = [file.path for file in self.files if not os.path.exists(file.path)]
        try:
            with self._connected("write") as connection:
                connection.execute(f"{create} {self._relation} AS FROM read_parquet({DUCKDB.text(parquet)})")
        except BaseException:
            for path in new:
                with suppress(OSError):
                    os.remove(path)
            raise


class RelationSource(DuckSource):
    def __init__(self, relation: Any) -> None:
        super().__init__(relation, Subject(query=relation.sql_query()))
        self.name = "the DuckDB relation"

    def _rows(self, connection: Any) -> Any:
        return self._database


def _readable(column: str, kind: str) -> str:
    """Polars has no type for some of DuckDB's, and Arrow would wrap the largest integers around."""
    if kind == "uhugeint":
        return f"CAST({column} AS DECIMAL(38, 0))"
    return f"CAST({column} AS VARCHAR)" if kind in _READ_AS_TEXT else column
