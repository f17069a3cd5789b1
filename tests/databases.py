"""A database to test against."""

import itertools
import sqlite3
from contextlib import closing

import duckdb
import polars as pl

import bigreg as br

_numbers = itertools.count()


class Database:
    """Loads and queries tables through each database's own driver."""

    def __init__(self, dialect, address):
        self.dialect, self.address = dialect, address

    def connect(self):
        if self.dialect == "postgresql":
            from adbc_driver_postgresql import dbapi

            return dbapi.connect(self.address, autocommit=True)
        if self.dialect == "sqlite":
            return sqlite3.connect(self.address, isolation_level=None)
        return duckdb.connect(self.address)

    def run(self, *statements):
        with closing(self.connect()) as connection, closing(connection.cursor()) as cursor:
            for statement in statements:
                cursor.execute(statement)
            if cursor.description:
                names = [column[0] for column in cursor.description]
                return pl.DataFrame(cursor.fetchall(), schema=names, orient="row", infer_schema_length=None)
        return None

    def load(self, frame, name=None):
        name = name or f"t{next(_numbers)}"
        table = '"' + name.replace('"', '""') + '"'
        with closing(self.connect()) as connection, closing(connection.cursor()) as cursor:
            if self.dialect == "postgresql":
                cursor.adbc_ingest(name, frame.to_arrow(compat_level=pl.CompatLevel.oldest()))
            elif self.dialect == "duckdb":
                cursor.register("frame", frame.to_arrow()).execute(f"CREATE TABLE {table} AS FROM frame")
            else:
                columns = ", ".join('"' + column.replace('"', '""') + '"' for column in frame.columns)
                rows = frame.cast({pl.selectors.decimal(): pl.Float64}).cast({pl.Date: pl.String}).rows()
                cursor.executescript(f"BEGIN; CREATE TABLE {table} ({columns})")
                cursor.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * frame.width)})", rows)
                cursor.execute("COMMIT")
        return name

    def table(self, frame):
        return br.table(self.address, self.load(frame))
