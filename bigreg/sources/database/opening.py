"""The public `table` and `query`."""

import os
import re
from typing import Any

from bigreg.errors import DataError
from bigreg.options import checked
from bigreg.sources.base import Source
from bigreg.sources.database.source import DatabaseSource, Subject
from bigreg.sources.names import suffix_of
from bigreg.sources.storage import File
from bigreg.sql.dialects import TableName, table_parts


@checked
def table(database: Any, name: TableName, *, replace: bool = False) -> Source:
    """A table or view, to read or for `Fit.write` to create.

    Args:
        database: A DuckDB connection, a DuckDB or SQLite file, or a postgresql:// URI.
        name: The table's name, which may start with a schema, as in "shop.sales". For a name that holds a
            dot, list the parts, as in ("main", "a.b").
        replace: Whether a write may take the place of a table of that name.

    Returns:
        A source for any verb, which is also a target for `Fit.write`.

    Example:
        >>> import bigreg as br
        >>> import duckdb
        >>> database = duckdb.connect().execute("CREATE TABLE trees AS FROM 'data/trees.csv'")
        >>> br.fit(br.table(database, "trees"), "volume ~ girth").stats.rows_used
        31
    """
    return _opened(database, Subject(table=table_parts(name), replace=replace))


@checked
def query(database: Any, sql: str) -> Source:
    """The rows of a SELECT, which runs once for each pass.

    Args:
        database: A DuckDB connection, a DuckDB or SQLite file, or a postgresql:// URI.
        sql: The SELECT. It is run as written, so do not build it from untrusted text.

    Returns:
        A source for any verb.

    Example:
        >>> import bigreg as br
        >>> import duckdb
        >>> tall = br.query(duckdb.connect(), "SELECT * FROM 'data/trees.csv' WHERE height > 80")
        >>> br.fit(tall, "volume ~ girth").stats.rows_used
        7
    """
    if not isinstance(sql, str) or not (text := _without_ending(sql)):
        raise DataError('a query is text, as in "SELECT * FROM sales".')
    return _opened(database, Subject(query=text))


def _without_ending(sql: str) -> str:
    """A subquery cannot hold the last semicolon, which comments may follow."""
    tokens = re.finditer(r"""--[^\n]*|/\*.*?\*/|('[^']*'|"[^"]*"|[^\s;])""", sql, re.DOTALL)
    end = max((token.end() for token in tokens if token[1]), default=0)
    return sql[:end].strip() if sql[end:].lstrip().startswith(";") else sql.strip().rstrip("; \t\r\n")


def _opened(database: Any, subject: Subject) -> DatabaseSource:
    if isinstance(database, str) and database.startswith(("postgresql://", "postgres://")):
        from bigreg.sources.database.postgres import PostgresSource

        return PostgresSource(database, subject)
    if type(database).__name__ == "DuckDBPyConnection":
        return _in_duckdb(database, subject)
    # Any other address, or a list of settings, may hold a password, so the message does not repeat it.
    if not isinstance(database, str | os.PathLike) or re.search(r"(?i)://|(password|pwd)\s*=", str(database)):
        raise DataError("a database is a DuckDB connection, a DuckDB or SQLite file, or a postgresql:// URI.")
    file = File.at(database)
    if _is_sqlite(file):
        from bigreg.sources.database.sqlite import SqliteSource

        return SqliteSource(file, subject)
    return _in_duckdb(file, subject)


def _in_duckdb(database: Any, subject: Subject) -> DatabaseSource:
    from bigreg.sources.database.duck import DuckSource

    return DuckSource(database, subject)


def _is_sqlite(file: File) -> bool:
    if not os.path.exists(file.path) or not file.size():
        return suffix_of(file.path) in (".sqlite", ".sqlite3", ".db")
    with file.open() as stream:
        header = stream.read(16)
    if header != b"SQLite format 3\0" and header[8:12] != b"DUCK":
        raise DataError(f"{file.name} is neither a DuckDB nor a SQLite file.")
    return header.startswith(b"SQLite")
