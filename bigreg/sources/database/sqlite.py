"""SQLite files, in which any column may hold any kind of value."""

from __future__ import annotations

import os
import sqlite3
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

import polars as pl

from bigreg.errors import DataError, first_line, printable, quoted
from bigreg.sources.database.lineage import Definitions, is_sorted, sorts_by_chance
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject
from bigreg.sources.far_dates import require_spellable
from bigreg.sources.frames import collected_batches
from bigreg.sources.interrupts import interruptible
from bigreg.sources.storage import File
from bigreg.sql.dialects import SQLITE

SAMPLE_ROWS = 2000
FETCHED_VALUES = 400_000


class SqliteSource(DatabaseSource):
    """A table or query in a SQLite file. The first rows decide a column's type, which the rest must fit."""

    dialect = SQLITE
    most_items = 2000

    def __init__(self, file: File, subject: Subject) -> None:
        super().__init__(subject, file.name, [file])

    @contextmanager
    def _connected(self, verb: str = "read") -> Iterator[sqlite3.Connection]:
        file = self.files[0]
        if verb == "read" and not os.path.exists(file.path):
            raise DataError(f"the file {file.name} does not exist.")
        address = f"{Path(file.path).as_uri()}?mode={'ro' if verb == 'read' else 'rwc'}"
        try:
            # Polars asks for each batch from whichever of its threads is free.
            opened = sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)
            with closing(opened) as connection:
                yield connection
        except (sqlite3.Error, OverflowError) as error:
            raise DataError(f"cannot {verb} {self.name}: {printable(first_line(error))}") from error

    @property
    def _relation(self) -> str:
        # An index that covers the columns would give the rows in its own order.
        return super()._relation + (" NOT INDEXED" if self.subject.table else "")

    def _describe(self) -> dict[str, Stored]:
        columns = {}
        with self._connected() as connection:
            cursor = _executed(connection, f"SELECT * FROM {self._relation} LIMIT {SAMPLE_ROWS}")
            rows = interruptible(cursor.fetchall, connection.interrupt)
            for position, (name, *_) in enumerate(cursor.description):
                column = SQLITE.identifier(name)
                values = [row[position] for row in rows if row[position] not in (None, "")]
                if not values and len(rows) == SAMPLE_ROWS:
                    later = f"SELECT {column} FROM {self._relation} WHERE {column} <> '' LIMIT {SAMPLE_ROWS}"
                    values = [value for (value,) in _fetched(connection, later)]
                columns[name] = _stored(column, _apparent_type(values))
        return columns

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Self:
        texts = {name: _stored(SQLITE.identifier(name), pl.String()) for name in text}
        return self._replaced(columns=self.columns | texts, _used=self._used.union(columns))

    def with_lossless_types(self) -> Self:
        numeric = [name for name, column in self.columns.items() if column.dtype.is_numeric()]
        kinds = [f"group_concat(DISTINCT typeof({self.columns[name].read}))" for name in numeric]
        with self._connected() as connection:
            (found,) = _fetched(connection, f"SELECT {', '.join(kinds) or 'count(*)'} FROM {self._relation}")
        changes: dict[str, pl.DataType] = {}
        for name, held in zip(numeric, found, strict=False):
            if (seen := set((held or "").split(",")) - {"null"}) == {"integer"}:
                changes[name] = pl.Int64()
            elif name not in self._used:
                changes[name] = pl.String() if seen & {"text", "blob"} else pl.Float64()
        return self._retyped(
            {name: _stored(SQLITE.identifier(name), dtype) for name, dtype in changes.items()}
        )

    def number(self, name: str) -> str:
        """Text counts as infinite, so that the sums are seen to be unusable."""
        column = self.columns[name].read
        return f"CASE WHEN typeof({column}) IN ('text', 'blob') THEN 9e999 ELSE CAST({column} AS REAL) END"

    def _check_condition(self, sql: str) -> None:
        # In a select list, SQLite would take `x > avg(x)` as a request for one row.
        with self._connected() as connection:
            connection.execute(f"SELECT 1 FROM {self._relation} WHERE ({sql}\n) LIMIT 0")

    def run(self, select: Select) -> Iterator[pl.DataFrame]:
        with self._connected() as connection:
            cursor = _executed(connection, self._text(select))
            size = max(FETCHED_VALUES // len(select.items), 256)
            while rows := interruptible(lambda: cursor.fetchmany(size), connection.interrupt):
                columns = zip(select.schema.items(), zip(*rows, strict=True), strict=True)
                yield pl.DataFrame([self._series(name, dtype, values) for (name, dtype), values in columns])

    def _series(self, name: str, dtype: pl.DataType, values: Sequence[Any]) -> pl.Series:
        if dtype == pl.Boolean:
            return pl.Series(values, dtype=pl.Int8).cast(dtype).alias(name)
        allowed = {dtype.to_python(), type(None), *([int] if dtype == pl.Float64 else [])}
        if not allowed.issuperset(map(type, values)):
            odd = next(value for value in values if type(value) not in allowed)
            raise DataError(
                f"column {quoted(name)} of {self.name} holds {quoted(odd)}, but is otherwise "
                f"{'numeric' if dtype == pl.Float64 else dtype}. Correct it, or convert it in br.query."
            )
        return pl.Series(name, values, dtype=dtype)

    def _exists(self) -> bool:
        if not os.path.exists(self.files[0].path):
            return False
        with self._connected() as connection:
            lookup = "SELECT 1 FROM sqlite_master WHERE name = ? COLLATE NOCASE"
            return bool(connection.execute(lookup, self.subject.table[-1:]).fetchall())

    def identity(self) -> Hashable:
        return self.files[0].identity()

    def _is_ordered_unsorted(self) -> bool:
        """NOT INDEXED holds only for a table. A view or a query may use another index on each pass."""
        if not self.subject.table:
            return False
        texts = self._lineage()
        return all(map(is_sorted, texts[1:2])) and not sorts_by_chance(*texts)

    @property
    def notes(self) -> Sequence[str]:
        if self.ordered:
            return ()
        return (
            "SQLite may give the rows of a view or a query in the order of an index. "
            "For Durbin-Watson and row numbers, use br.query with ORDER BY.",
        )

    def _definitions(self) -> Definitions:
        with self._connected() as connection:
            return connection.execute("SELECT name, sql FROM sqlite_master WHERE type = 'view'").fetchall()

    def _store(self, parquet: str) -> None:
        rows, table = pl.scan_parquet(parquet), SQLITE.table(self.subject.table)
        schema = rows.collect_schema()
        types = {name: _column_type(name, dtype) for name, dtype in schema.items()}
        # NUMERIC would round a decimal to 15 digits.
        for position, (name, dtype) in enumerate(schema.items()):
            if dtype.is_decimal():
                digits = (
                    pl.nth(position).cast(pl.String).str.replace_all(r"\.0*$|[-.]", "").str.strip_chars("0")
                )
                if rows.select((digits.str.len_bytes() > 15).any()).collect(engine="streaming").item():
                    types[name] = "TEXT"
        definitions = ", ".join(f"{SQLITE.identifier(name)} {kind}" for name, kind in types.items())
        as_text = [
            # A cast would drop a time's fraction of a second.
            pl.nth(i).dt.to_string("%H:%M:%S%.f") if schema[name] == pl.Time else pl.nth(i).cast(pl.String)
            for i, (name, kind) in enumerate(types.items())
            if kind in ("TEXT", "NUMERIC")
        ]
        with self._connected("write") as connection:
            connection.execute("BEGIN IMMEDIATE")
            if self.subject.replace:
                connection.execute(f"DROP TABLE IF EXISTS {table}")
            connection.execute(f"CREATE TABLE {table} ({definitions})")
            insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(types))})"
            for batch in collected_batches(rows):
                require_spellable(batch, self.name)
                connection.executemany(insert, batch.with_columns(as_text).iter_rows())
            connection.execute("COMMIT")


def _executed(connection: sqlite3.Connection, query: str) -> sqlite3.Cursor:
    return interruptible(lambda: connection.execute(query), connection.interrupt)


def _fetched(connection: sqlite3.Connection, query: str) -> list[Any]:
    return interruptible(lambda: connection.execute(query).fetchall(), connection.interrupt)


def _apparent_type(values: Sequence[Any]) -> pl.DataType:
    kinds = Counter(map(type, values))
    if kinds[str] + kinds[bytes] > kinds[int] + kinds[float]:
        return pl.Binary() if kinds[bytes] > kinds[str] else pl.String()
    # Identifiers may be too long for a float to keep apart.
    long = not kinds[float] and any(type(value) is int and abs(value) > 2**53 for value in values)
    return pl.Int64() if long else pl.Float64()


def _stored(column: str, dtype: pl.DataType) -> Stored:
    if dtype.is_numeric():
        # SQLite's own import leaves '' for a blank cell.
        return Stored(dtype, f"NULLIF({column}, '')")
    return Stored(dtype, f"CAST({column} AS {'TEXT' if dtype == pl.String else 'BLOB'})")


def _column_type(name: str, dtype: pl.DataType) -> str:
    if dtype.is_nested() or dtype == pl.Duration:
        raise DataError(f"SQLite has no type for the column {quoted(name)}, which is {dtype}. Leave it out.")
    if dtype.is_integer() or dtype == pl.Boolean:
        return "INTEGER"
    return (
        "REAL"
        if dtype.is_float()
        else "NUMERIC"
        if dtype.is_decimal()
        else "BLOB"
        if dtype == pl.Binary
        else "TEXT"
    )
