"""PostgreSQL, through ADBC."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from bigreg.errors import DataError, import_extra, printable
from bigreg.sources.base import Source, batch_rows, conformed, require_distinct
from bigreg.sources.database.source import DatabaseSource, Select, Stored, Subject, is_sorted
from bigreg.sql.dialects import POSTGRES

_AS_THEY_ARE = (
    *("boolean", "smallint", "integer", "bigint", "real", "double precision", "bytea", "date"),
    *("timestamp without time zone", "timestamp with time zone", "time without time zone"),
)
_WIDENED: dict[type, type] = {pl.Int8: pl.Int16, pl.UInt8: pl.Int16, pl.UInt16: pl.Int32, pl.UInt32: pl.Int64}


class PostgresSource(DatabaseSource):
    dialect = POSTGRES
    widest_summed = 10
    most_items = 1600

    def __init__(self, uri: str, subject: Subject) -> None:
        self._uri = uri
        self._secrets = _passwords(uri)
        address = re.sub(r"[?&](ssl)?password=[^&]*", "?", uri).partition("://")[2]
        place = printable(address.rpartition("@")[2].partition("?")[0])
        super().__init__(subject, f"postgresql://{place}")

    @property
    def ordered(self) -> bool:  # type: ignore[override]
        return is_sorted(self._subject.query)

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
            name: Stored(pl.Enum(kind["labels"]) if kind["labels"] else dtype, read)
            for name, kind, read, dtype in zip(names, kinds, reads, pl.DataFrame(empty).dtypes, strict=True)
        }

    def with_lossless_types(self) -> Source:
        """A numeric is read as a float for fitting, and as a decimal here if one can hold it."""
        exact = {
            n: POSTGRES.identifier(n)
            for n, column in self.columns.items()
            if column.read.endswith("::float8")
        }
        if not exact:
            return self
        items = [f"ARRAY[max(scale({c})), max(abs({c}))]::text[]" for c in exact.values()]
        with self._cursor() as cursor:
            found = _fetched(cursor, self._text(Select(items, pl.Schema()))).to_pylist()[0].values()
        return self._with(
            {
                name: Stored(pl.Decimal(38, int(scale)), f"{column}::text")
                for (name, column), (scale, largest) in zip(exact.items(), found, strict=True)
                if scale and largest[0].isdigit() and len(largest.partition(".")[0]) + int(scale) <= 38
            }
        )

    def run(self, select: Select) -> Iterator[pl.DataFrame]:
        with self._cursor() as cursor:
            cursor.execute(self._text(select))
            with cursor.fetch_record_batch() as reader:
                for batch in reader:
                    frame = conformed(pl.DataFrame(batch), select.schema)
                    yield from frame.iter_slices(batch_rows(frame.width))

    def _exists(self) -> bool:
        with self._cursor() as cursor:
            found = _fetched(cursor, f"SELECT to_regclass({POSTGRES.text(self._relation)}) IS NOT NULL")
        return found[0][0].as_py()

    def _identity(self) -> Hashable:
        with self._cursor() as cursor:
            started = "extract(epoch FROM pg_postmaster_start_time())"
            return _fetched(cursor, f"SELECT concat(current_database(), ' ', {started})")[0][0].as_py()

    def _views(self) -> list[tuple[str, str]]:
        """The server itself refuses to drop a table that a view reads."""
        return []

    def _store(self, parquet: str) -> None:
        rows = pl.scan_parquet(parquet)
        casts = [pl.nth(i).cast(_storable(dtype)) for i, dtype in enumerate(rows.collect_schema().dtypes())]

        def as_arrow(frame: pl.DataFrame) -> Any:
            return frame.select(casts).to_arrow(compat_level=pl.CompatLevel.oldest())

        batches = (part for batch in rows.collect_batches() for part in as_arrow(batch).to_batches())
        reader = pa.RecordBatchReader.from_batches(as_arrow(rows.head(0).collect()).schema, batches)
        *places, name = self._subject.table
        with self._cursor("write") as cursor:
            # The driver's own "replace" would look for the table in another schema than it creates it in.
            schema = places[-1] if places else _fetched(cursor, "SELECT current_schema()::text")[0][0].as_py()
            if self._subject.replace:
                cursor.execute(f"DROP TABLE IF EXISTS {POSTGRES.table([schema, name])}")
            cursor.adbc_ingest(name, reader, mode="create", db_schema_name=schema)


def _fetched(cursor: Any, query: str) -> Any:
    cursor.execute(query)
    return cursor.fetch_arrow_table()


def _readable(column: str, kind: str) -> str:
    if kind in _AS_THEY_ARE:
        return column
    return {"numeric": f"{column}::float8", "money": f"{column}::numeric::double precision"}.get(
        kind, f"{column}::text"
    )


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
