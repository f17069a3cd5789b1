"""Where summing in the database beats fetching the rows: python -m benchmarks.pushdown

It prints the time pushed down over the time streamed, so that below 1 push-down wins.
"""

import sqlite3
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import duckdb
import polars as pl
from adbc_driver_postgresql import dbapi

import bigreg as br
from benchmarks.link import throttled
from data.generate import blocks
from tests import postgres

PREDICTORS = (1, 3, 5, 7, 9, 14)
LINK_BYTES = 12_500_000
"""100 Mbit a second."""


def _seconds(database: object, predictors: int, pushdown: bool) -> float:
    started = time.perf_counter()
    br.fit(br.table(database, "data"), y="y", x=[f"x{j + 1}" for j in range(predictors)], pushdown=pushdown)
    return time.perf_counter() - started


def _row(label: str, database: object, repeats: int = 2) -> None:
    def best(predictors: int, pushdown: bool) -> float:
        return min(_seconds(database, predictors, pushdown) for _ in range(repeats))

    print(f"| {label} |", *(f"{best(p, True) / best(p, False):.2f} |" for p in PREDICTORS), flush=True)


def main() -> None:
    rows = pl.concat(blocks(2_000_000, max(PREDICTORS)))
    few = rows.head(300_000)
    print("| Predictors |", *(f"{p} |" for p in PREDICTORS), "\n|" + "---|" * (len(PREDICTORS) + 1))
    with tempfile.TemporaryDirectory() as folder:
        with duckdb.connect(Path(folder, "rows.duckdb")) as connection:
            connection.from_arrow(rows.to_arrow()).create("data")
            connection.execute("CHECKPOINT")
            _row("DuckDB, 2M rows", connection)
        with sqlite3.connect(path := Path(folder, "rows.sqlite")) as lite:
            lite.execute(f"CREATE TABLE data ({', '.join(f'{name} REAL' for name in few.columns)})")
            lite.executemany(f"INSERT INTO data VALUES ({', '.join('?' * few.width)})", few.iter_rows())
        _row("SQLite, 300,000 rows", path, repeats=1)
    with postgres.server() as uri:
        with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.adbc_ingest("data", rows.head(200_000).to_arrow())
            cursor.execute("VACUUM ANALYZE data")
        _row("PostgreSQL on loopback, 200,000 rows", uri)
        with throttled(port := urlsplit(uri).port, LINK_BYTES) as slow:
            _row("The same over 100 Mbit/s", uri.replace(f":{port}", f":{slow}"), repeats=1)


main()
