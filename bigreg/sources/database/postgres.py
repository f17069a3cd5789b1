"""PostgreSQL, through ADBC."""

from __future__ import annotations

import itertools
import json
import re
import threading
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from bigreg.errors import DataError, import_extra, printable
from bigreg.sources.base import batch_rows, conformed, require_distinct
from bigreg.sources.database.lineage import Definitions
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject, lost_times
from bigreg.sources.frames import collected_batches
from bigreg.sources.interrupts import interruptible
from bigreg.sql.dialects import POSTGRES

_AS_THEY_ARE = (
    *("boolean", "smallint", "integer", "bigint", "real", "double precision", "bytea", "date"),
    *("timestamp without time zone", "timestamp with time zone", "time without time zone"),
)
_LOCAL = re.compile(r"(localhost|127\.[\d.]+|\[::1\]|%2F[^/]*|)(:\d*)?(/|$)", re.IGNORECASE)
"""The loopback address, a socket's folder, or no host at all."""

SAMPLE_ROWS = 10_000
_WIDENED: dict[type, type] = {pl.Int8: pl.Int16, pl.UInt8: pl.Int16, pl.UInt16: pl.Int32, pl.UInt32: pl.Int64}


class PostgresSource(DatabaseSource):
    """A table or query on a PostgreSQL server. Each statement has a connection of its own."""

    dialect = POSTGRES
    most_items = 1600

    def __init__(self, uri: str, subject: Subject) -> None:
        self._uri = uri
        self._secrets = _passwords(uri)
        address = re.sub(r"[?&](ssl)?password=[^&]*", "?", uri).partition("://")[2]
        place = printable(address.rpartition("@")[2].partition("?")[0])
        self.is_remote = not _LOCAL.match(place)
        super().__init__(subject, f"postgresql://{place}")

    @contextmanager
    def _cursor(self, verb: str = "read") -> Iterator[Any]:
        driver = import_extra("adbc_driver_postgresql.dbapi", "postgres", "PostgreSQL")
        opened: list[Any] = []
        try:
            opened.append(driver.connect(self._uri))
            opened.append(cursor := opened[0].cursor())
            if verb == "read":
                cursor.execute("SET TRANSACTION READ ONLY")
                # Compiling hundreds of sums takes longer than it saves.
                cursor.execute("SET LOCAL jit = off")
            yield cursor
            if verb != "read":
                opened[0].commit()
        except (driver.Error, pa.ArrowException, pl.exceptions.PolarsError, OSError) as error:
            cause = re.sub(r"^.*?(?=ERROR: |FATAL: )|\s*Query was:.*", "", str(error), flags=re.DOTALL)
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            raise DataError(
                f"cannot {verb} {self.name}: {printable(cause.strip().splitlines()[0])}"
            ) from None
        finally:
            for handle in reversed(opened):
                # A lost connection cannot be closed either, and its own error says more.
                with suppress(driver.Error):
                    handle.close()

    def _describe(self) -> dict[str, Stored]:
        with self._cursor() as cursor:
            names = _fetched(cursor, f"SELECT * FROM {self._relation} LIMIT 0").column_names
            require_distinct(names, self.name)
            columns = [POSTGRES.identifier(name) for name in names]
            # COALESCE sees through a domain to its base type.
            types = ", ".join(f"pg_typeof(COALESCE(t.{column}, NULL))" for column in columns)
            kinds = _fetched(
                cursor,
                "SELECT kind::text, ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = kind "
                "ORDER BY enumsortorder) AS labels FROM (SELECT 1) AS one "
                f"LEFT JOIN (SELECT * FROM {self._relation} LIMIT 0) AS t ON true, "
                f"unnest(ARRAY[{types}]) WITH ORDINALITY AS kinds(kind, position) ORDER BY position",
            ).to_pylist()
            reads = [_readable(column, kind["kind"]) for column, kind in zip(columns, kinds, strict=True)]
            empty = _fetched(cursor, self._text(Select(reads, pl.Schema(), limit=0)))
        return {
            name: Stored(pl.Enum(kind["labels"]) if kind["labels"] else dtype, read, lost_times(read, dtype))
            for name, kind, read, dtype in zip(names, kinds, reads, pl.DataFrame(empty).dtypes, strict=True)
        }

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Self:
        """A numeric is read as a float, unless its first rows hold whole numbers too long for one."""
        exact = self._exact(columns, f"(SELECT * FROM {self._relation} LIMIT {SAMPLE_ROWS}) AS t", 2**53)
        whole = {name: column for name, column in exact.items() if column.dtype == pl.Decimal(38, 0)}
        return self._replaced(columns=self.columns | whole, _used=self._used.union(columns))

    def with_lossless_types(self) -> Self:
        """A numeric is a decimal if one can hold it, and otherwise text, unless the model uses it."""
        exact = self._exact(self.columns, self._relation)
        kept = {n: c for n, c in exact.items() if c.dtype != pl.String or n not in self._used}
        return self._retyped({**super().with_lossless_types().columns, **kept})

    def _exact(self, columns: Collection[str], rows: str, at_least: int = 0) -> dict[str, Stored]:
        """An exact type for each of these columns that is a numeric and reaches `at_least` in `rows`."""
        numerics = {
            name: f"{POSTGRES.identifier(name)}::numeric"
            for name, column in self.columns.items()
            if name in columns and "::numeric::" in column.read
        }
        if not numerics:
            return {}
        items = ", ".join(
            f"ARRAY[max(scale({c})), max(abs({c}))]::text[] AS c{i}" for i, c in enumerate(numerics.values())
        )
        with self._cursor() as cursor:
            found = _fetched(cursor, f"SELECT {items} FROM {rows}").to_pylist()[0].values()
        exact = {}
        for (name, column), (scale, largest) in zip(numerics.items(), found, strict=True):
            if largest is not None and not float(largest) < at_least:
                fits = largest[0].isdigit() and len(largest.partition(".")[0]) + int(scale) <= 38
                exact[name] = Stored(pl.Decimal(38, int(scale)) if fits else pl.String(), f"{column}::text")
        return exact

    def run(self, select: Select) -> Iterator[pl.DataFrame]:
        with self._cursor() as cursor:
            interruptible(lambda: cursor.execute(self._text(select)), cursor.adbc_cancel)
            with cursor.fetch_record_batch() as reader:
                while (batch := interruptible(lambda: next(reader, None), cursor.adbc_cancel)) is not None:
                    frame = conformed(pl.DataFrame(batch), select.schema)
                    yield from frame.iter_slices(batch_rows(frame.width))

    def _exists(self) -> bool:
        with self._cursor() as cursor:
            found = _fetched(cursor, f"SELECT to_regclass({POSTGRES.text(self._relation)}) IS NOT NULL")
        return found[0][0].as_py()

    def identity(self) -> Hashable:
        with self._cursor() as cursor:
            started = "extract(epoch FROM pg_postmaster_start_time())"
            return _fetched(cursor, f"SELECT concat(current_database(), ' ', {started})")[0][0].as_py()

    def _definitions(self) -> Definitions:
        with self._cursor() as cursor:
            own = "NOT IN ('pg_catalog', 'information_schema')"
            return _rows(
                cursor,
                f"SELECT viewname::text, definition FROM pg_views WHERE schemaname {own} UNION ALL "
                f"SELECT proname::text, prosrc FROM pg_proc WHERE pronamespace::regnamespace::text {own}",
            )

    def _tables_read(self) -> list[tuple[str, ...]]:
        """The plan adds the partitions and children that are read through their parent."""
        with self._cursor() as cursor:
            # EXPLAIN cannot run inside the COPY by which the driver fetches rows.
            cursor.adbc_statement.set_options(**{"adbc.postgresql.use_copy": "false"})
            ((plan,),) = _rows(cursor, f"EXPLAIN (VERBOSE, FORMAT JSON) SELECT * FROM {self._relation}")
        nodes: list[dict[str, Any]] = []
        json.loads(plan, object_hook=nodes.append)
        scanned = [(node["Schema"], node["Relation Name"]) for node in nodes if "Relation Name" in node]
        return [*super()._tables_read(), *scanned]

    def tables_dropped(self) -> list[tuple[str, ...]]:
        with self._cursor() as cursor:
            return _rows(
                cursor,
                f"WITH RECURSIVE tree(oid) AS (SELECT to_regclass({POSTGRES.text(self._relation)})::oid "
                "UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid) "
                "SELECT nspname::text, relname::text FROM tree JOIN pg_class USING (oid) "
                "JOIN pg_namespace ON pg_namespace.oid = relnamespace",
            )

    def _store(self, parquet: str) -> None:
        rows = pl.scan_parquet(parquet)
        casts = [pl.nth(i).cast(_storable(dtype)) for i, dtype in enumerate(rows.collect_schema().dtypes())]

        def as_arrow(frame: pl.DataFrame) -> Any:
            return frame.select(casts).to_arrow(compat_level=pl.CompatLevel.oldest())

        stopped = threading.Event()
        frames = itertools.takewhile(
            lambda _: not stopped.is_set(), collected_batches(rows, chunk_size=20_000)
        )
        batches = (part for batch in frames for part in as_arrow(batch).to_batches())
        reader = pa.RecordBatchReader.from_batches(as_arrow(rows.head(0).collect()).schema, batches)
        *places, name = self.subject.table
        with self._cursor("write") as cursor:
            # The driver's own "replace" would look for the table in another schema than it creates it in.
            schema = places[-1] if places else _fetched(cursor, "SELECT current_schema()::text")[0][0].as_py()
            if self.subject.replace:
                cursor.execute(f"DROP TABLE IF EXISTS {POSTGRES.table([schema, name])}")
            interruptible(
                lambda: cursor.adbc_ingest(name, reader, mode="create", db_schema_name=schema), stopped.set
            )
            if stopped.is_set():
                raise DataError(f"cannot write {self.name}: it was interrupted.")


def _fetched(cursor: Any, query: str) -> Any:
    interruptible(lambda: cursor.execute(query), cursor.adbc_cancel)
    return interruptible(cursor.fetch_arrow_table, cursor.adbc_cancel)


def _rows(cursor: Any, query: str) -> list[Any]:
    return list(zip(*(column.to_pylist() for column in _fetched(cursor, query).columns), strict=True))


def _readable(column: str, kind: str) -> str:
    if kind in _AS_THEY_ARE:
        return column
    return f"{column}::numeric::float8" if kind in ("numeric", "money") else f"{column}::text"


def _storable(dtype: pl.DataType) -> Any:
    if isinstance(dtype, pl.Enum | pl.Categorical | pl.Null):
        return pl.String
    return pl.Decimal(38, 0) if dtype == pl.UInt64 else _WIDENED.get(type(dtype), dtype)


def _passwords(uri: str) -> list[str]:
    """Each password, and its pieces too, as an unescaped @ or / makes libpq quote one as the host."""
    found = re.findall(r"[?&](?:ssl)?password=([^&]*)", uri)
    found.append(uri.partition("://")[2].rpartition("@")[0].partition(":")[2])
    pieces = {piece for secret in found for piece in (secret, *re.split(r"[@/:?#&=]", secret))}
    return sorted(
        {form for piece in pieces for form in (piece, unquote(piece)) if form}, key=len, reverse=True
    )
