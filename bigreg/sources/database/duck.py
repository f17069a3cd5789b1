"""DuckDB connections, files and relations."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import duckdb
import polars as pl
import pyarrow as pa

from bigreg.errors import DataError, first_line, printable
from bigreg.sources.base import batch_rows, conformed, require_distinct
from bigreg.sources.database.duck_files import connect
from bigreg.sources.database.lineage import Definitions, is_ordered, is_sorted, literals_in, sorts_by_chance
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject, lost_times
from bigreg.sources.interrupts import interruptible
from bigreg.sources.storage import File
from bigreg.sql.dialects import DUCKDB

_IS_DUCKDB_1 = duckdb.__version__.startswith("1.")
_READ_AS_TEXT = ("interval", "bignum", "bit", "union", "time with time zone", "variant", "geometry", "uuid")
_COMPUTED_PATH = re.compile(r"(?i)\b(read_\w+|\w+_scan)\"?\s*\((?!\s*'[^']*'\s*[,)])")
_DEFINITIONS = (
    "SELECT list([name, body]) FROM (SELECT view_name, sql FROM duckdb_views() WHERE NOT internal UNION ALL "
    "SELECT function_name, macro_definition FROM duckdb_functions() WHERE NOT internal"
    ") AS defined(name, body) WHERE body IS NOT NULL"
)
T = TypeVar("T")


class DuckSource(DatabaseSource):
    """A table or query on a DuckDB connection, or in a file that is opened for each statement."""

    dialect = DUCKDB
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
        connection = connect(file.path, read_only, roomy=not (self.subject.table and read_only))
        connection.execute("SET enable_progress_bar = false")
        if read_only:
            connection.execute("BEGIN TRANSACTION READ ONLY")
        return connection

    def _call(self, connection: Any, work: Callable[[], T]) -> T:
        return interruptible(work, connection.interrupt)

    def _ask(self, query: str) -> Any:
        """One value from the catalogue. It is asked through the rows, as a relation hides its connection."""
        with self._connected() as connection:
            return (
                self._rows(connection).limit(0).aggregate("count(*)").project(f"({query})").fetchall()[0][0]
            )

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
            empty = rows.project(", ".join(reads.values())).limit(0).arrow().read_all()
            dtypes = pl.DataFrame(empty.rename_columns([str(i) for i in range(len(reads))])).dtypes
            return {
                name: Stored(
                    pl.Enum(kind.children[0][1]) if kind.id == "enum" else dtype,
                    reads[name],
                    "" if _is_foreign(kind) else _lost(DUCKDB.identifier(name), kind),
                )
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
            size, read = batch_rows(len(select.items)), 0
            with self._call(connection, lambda: rows.arrow(size)) as reader:
                while (batch := self._call(connection, lambda: next(reader, None))) is not None:
                    read += batch.num_rows
                    yield conformed(pl.DataFrame(batch), select.schema)
            # DuckDB 1 ends a stream in silence, after a full batch, if its connection runs another statement.
            if _IS_DUCKDB_1 and read and read % size == 0 and read < self._call(connection, rows.__len__):
                raise DataError(f"cannot read {self.name}: its connection ran another statement meanwhile.")

    def _exists(self) -> bool:
        if self._file and not os.path.exists(self._file.path):
            return False
        *places, name = (part.lower() for part in self.subject.table)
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
        if places in ([], ["main"]) and ("temp", "main") in found:
            raise DataError(
                f"cannot write {self.name}: a TEMP table or view of that name would hide it. "
                "Drop that, or choose another name."
            )
        wanted = [(here[0], places[0]), (places[0], "main")] if len(places) == 1 else [tuple(places) or here]
        return any(place in wanted for place in found)

    def identity(self) -> Hashable:
        return self._file.identity() if self._file else None

    def _definitions(self) -> Definitions:
        return self._ask(_DEFINITIONS) or []

    def _is_ordered_unsorted(self) -> bool:
        texts = self._lineage()
        if sorts_by_chance(*texts):
            return False
        if self.subject.table and any(map(is_sorted, texts[1:2])):
            return True
        return all(map(is_ordered, texts)) and self._ask("SELECT current_setting('preserve_insertion_order')")

    def reads(self, file: File) -> bool:
        if super().reads(file):
            return True
        if file.is_local and not os.path.exists(file.path):
            return False
        texts = self._lineage()
        paths = [text for sql in texts for text in literals_in(sql) if re.search(r"\.[\w*]|/.*\*$|\w/", text)]
        if not self._file:
            paths += self._ask("SELECT list(path) FROM duckdb_databases() WHERE path IS NOT NULL") or []
        if any(map(_COMPUTED_PATH.search, texts)):
            if (opened := self._paths_opened()) is None:
                return True
            paths += opened
        folders = ["", *self._ask("SELECT current_setting('file_search_path')").split(",")]
        return any(file.is_named_by(os.path.join(folder, path)) for path in paths for folder in set(folders))

    def _paths_opened(self) -> list[str] | None:
        """The files that the query reads, or None if they could be any.

        DuckDB 2 names them only in the profile of a run, and DuckDB 1 in the plans that it can serialise.
        """
        if _IS_DUCKDB_1:
            plan = self._ask(f"SELECT json_serialize_plan({DUCKDB.text(f'FROM {self._relation}')})")
            lists = re.findall(r'"files":(\[(?:"(?:[^"\\]|\\.)*",?)*\])', plan)
            return [path for text in lists for path in json.loads(text)] or None
        with self._connected() as connection:
            rows, explain = self._rows(connection), "EXPLAIN (ANALYZE, FORMAT JSON) FROM _bigreg_rows"
            profile = self._call(connection, lambda: rows.query("_bigreg_rows", explain).fetchall()[0][1])
        lists = re.findall(r'(?i)"filename[^"]*":\s*("(?:[^"\\]|\\.)*")', profile)
        return [path for text in lists for path in json.loads(text).split(", ")]

    def _store(self, parquet: str) -> None:
        create = "CREATE OR REPLACE TABLE" if self.subject.replace else "CREATE TABLE"
        with self._connected("write") as connection:
            statement = f"{create} {self._relation} AS FROM read_parquet({DUCKDB.text(parquet)})"
            self._call(connection, lambda: connection.execute(statement))


class RelationSource(DuckSource):
    """A DuckDB relation, which runs on the connection that made it."""

    def __init__(self, relation: Any) -> None:
        super().__init__(relation, Subject(query=relation.sql_query()))
        self.name = "the DuckDB relation"

    def _rows(self, connection: Any) -> Any:
        return self._database

    def _call(self, connection: Any, work: Callable[[], T]) -> T:
        """A relation cannot be cancelled from outside, but DuckDB looks for Ctrl-C itself."""
        try:
            return work()
        except Exception as error:
            if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _files_in(query: str) -> list[File]:
    """The local files that a query names, so that a change to one is noticed."""
    patterns = (text for text in literals_in(query) if re.search(r"\w\.\w+$|\*\.\w", text))
    paths = (path for pattern in patterns for path in glob.glob(pattern, recursive=True))
    return [File.at(path) for path in dict.fromkeys(paths) if os.path.isfile(path)]


def _is_foreign(kind: Any) -> bool:
    if kind.id in ("list", "array", "struct", "map"):
        children = [child for _, child in kind.children if not isinstance(child, int)]
        # DuckDB 1 hands over a nested UHUGEINT as bytes.
        return any(_is_foreign(child) or (_IS_DUCKDB_1 and child.id == "uhugeint") for child in children)
    return kind.id in _READ_AS_TEXT


def _lost(column: str, kind: Any) -> str:
    """The condition for a value that Polars cannot hold, at any depth; "" if the type has none."""
    if kind.id in ("list", "array"):
        return _lost_among(column, kind.children[0][1])
    if kind.id == "map":
        (_, key), (_, value) = kind.children
        return _either([_lost_among(f"map_keys({column})", key), _lost_among(f"map_values({column})", value)])
    if kind.id == "struct":
        return _either(
            _lost(f"struct_extract({column}, {DUCKDB.text(name) if name else position})", child)
            for position, (name, child) in enumerate(kind.children, 1)
        )
    if kind.id in ("hugeint", "uhugeint"):
        return f"{column} IS NOT NULL AND TRY_CAST({column} AS DECIMAL(38, 0)) IS NULL"
    if kind.id.startswith(("date", "timestamp")):
        return lost_times(column, pl.Date())
    return lost_times(column, pl.Time()) if kind.id.startswith("time") else ""


def _lost_among(items: str, kind: Any) -> str:
    lost = _lost("_bigreg_element", kind)
    return lost and f"list_contains([({lost}) FOR _bigreg_element IN {items}], true)"


def _either(conditions: Iterable[str]) -> str:
    return " OR ".join(f"({condition})" for condition in conditions if condition)


def _readable(column: str, kind: Any) -> str:
    """Polars has no type for some of DuckDB's, and Arrow would wrap the largest integers around."""
    if kind.id == "uhugeint":
        return f"CAST({column} AS DECIMAL(38, 0))"
    return f"CAST({column} AS VARCHAR)" if _is_foreign(kind) else column
