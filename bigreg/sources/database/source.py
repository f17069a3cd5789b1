"""What the databases have in common."""

from __future__ import annotations

import os
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Self

import polars as pl

from bigreg.errors import DataError, first_line, quoted
from bigreg.sources.base import CHOSEN, Source
from bigreg.sources.database.lineage import Definitions, expanded, is_sorted, names_used
from bigreg.sources.interrupts import interruptible
from bigreg.sources.storage import File
from bigreg.sql.compiler import chained
from bigreg.sql.dialects import Dialect, columns_named_in


class Subject(NamedTuple):
    """A table by the parts of its name, or else a query."""

    table: tuple[str, ...] = ()
    query: str = ""
    replace: bool = False


class Stored(NamedTuple):
    """How a column of the database is read."""

    dtype: pl.DataType
    read: str
    """The SQL that gives the column in a form that casts to `dtype`."""

    lost: str = ""
    """A SQL condition that is true of any value that `dtype` cannot hold, if there may be one."""


class Select(NamedTuple):
    """A query on a source's rows."""

    items: Sequence[str]
    schema: pl.Schema
    layers: Sequence[str] = ()
    """Select lists that add columns for the next layer and the items to use."""

    groups: int | None = None
    """For aggregates, how many of the first items are keys."""

    limit: int | None = None

    @property
    def select_list(self) -> str:
        """The items as SQL, each under a name made from its position."""
        return ", ".join(f"{item} AS _bigreg_item_{i}" for i, item in enumerate(self.items))


class DatabaseSource(Source):
    """A table, view or query in a database. A subclass supplies the connection and the catalogue."""

    dialect: Dialect
    is_remote = False
    """Whether the rows would cross a network, which is the only case in which summing in SQL is faster."""

    most_items: int
    """The limit on a select list."""

    def __init__(self, subject: Subject, place: str, files: Sequence[File] = ()) -> None:
        self.subject = subject
        self.name = f"the table {quoted('.'.join(subject.table))}" if subject.table else "the query"
        self.name += f" in {place}"
        self.files = files
        self._used: frozenset[str] = frozenset()
        self._stamps = self._file_stamps()

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @abstractmethod
    def _describe(self) -> dict[str, Stored]: ...

    @abstractmethod
    def run(self, select: Select) -> Iterator[pl.DataFrame]:
        """The rows of a query on this source, in batches."""

    @abstractmethod
    def _exists(self) -> bool: ...

    @abstractmethod
    def identity(self) -> Hashable:
        """What identifies the database however it is addressed; None if that cannot be told."""

    @abstractmethod
    def _definitions(self) -> Definitions:
        """The views, macros and functions through which a query may reach a table."""

    @abstractmethod
    def _store(self, parquet: str) -> None:
        """Create the table from a Parquet file, in one transaction."""

    @cached_property
    def columns(self) -> dict[str, Stored]:
        """How each column is read, by its name."""
        return self._describe()

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: column.dtype for name, column in self.columns.items()})

    def _lineage(self) -> list[str]:
        """The query, or the table's name, then the definitions that it rests on."""
        return expanded(self.subject.query or self.dialect.table(self.subject.table), self._definitions())

    @cached_property
    def ordered(self) -> bool:  # type: ignore[override]
        return is_sorted(self.subject.query) or self._is_ordered_unsorted()

    def _is_ordered_unsorted(self) -> bool:
        """Whether the engine gives these rows in one order without being asked to."""
        return False

    @property
    def _relation(self) -> str:
        if self.subject.table:
            return self.dialect.table(self.subject.table)
        # The new line ends a comment on the query's last.
        return f"({self.subject.query}\n) AS _bigreg_query"

    def _text(self, select: Select) -> str:
        text = chained(select.layers, select.select_list, self._relation, self.dialect)
        if select.groups:
            text += f" GROUP BY {', '.join(str(i + 1) for i in range(select.groups))}"
        return text if select.limit is None else f"{text} LIMIT {select.limit}"

    def number(self, name: str) -> str:
        """The column as a double, with NULL for NaN."""
        column = self.columns[name]
        value = self.dialect.as_number(column.read, column.dtype == pl.Boolean)
        return f"NULLIF({value}, 'NaN')" if column.dtype.is_float() else value

    def key(self, name: str) -> str:
        """The column in a form that GROUP BY parts just as streaming would."""
        column = self.columns[name]
        return self.dialect.as_text(column.read) if column.dtype == pl.String else column.read

    def selecting(self, columns: Sequence[str], limit: int | None = None) -> Select:
        """The query for these columns, of all the rows or of at most `limit`."""
        schema = pl.Schema({name: self.columns[name].dtype for name in columns})
        return Select([self.columns[name].read for name in columns], schema, limit=limit)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self.run(self.selecting(columns))

    def gathered(self, select: Select) -> pl.DataFrame:
        """All the rows of a query that has a limit."""
        return pl.concat(list(self.run(select)) or [pl.DataFrame(schema=select.schema)])

    def _retyped(self, columns: Mapping[str, Stored]) -> Self:
        return self._replaced(columns={**self.columns, **columns})

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Self:
        return self._replaced(_used=self._used.union(columns))

    def with_lossless_types(self) -> Self:
        """An unused column becomes text if it has a value that its type would lose, such as infinity."""
        doubtful = {
            n: column.lost for n, column in self.columns.items() if column.lost and n not in self._used
        }
        if not doubtful:
            return self
        items = [f"bool_or({lost})" for lost in doubtful.values()]
        found = self.gathered(Select(items, pl.Schema(dict.fromkeys(doubtful, pl.Boolean())), groups=0))
        texts = {column.name: self.dialect.identifier(column.name) for column in found if column[0]}
        return self._retyped({n: Stored(pl.String(), f"CAST({c} AS text)") for n, c in texts.items()})

    def with_condition(self, sql: str) -> tuple[Source, pl.Expr]:
        self._check_condition(sql)
        tested = self._retyped({CHOSEN: Stored(pl.Boolean(), f"(CASE WHEN ({sql}\n) THEN 1 ELSE 0 END = 1)")})
        tested.hidden = (CHOSEN,)
        return tested, pl.col(CHOSEN)

    def _check_condition(self, sql: str) -> None:
        """Only an engine that would let an aggregate collapse the rows has anything to do."""

    def condition_columns(self, sql: str) -> list[str]:
        return columns_named_in(sql, self.columns)

    def fingerprint(self) -> None:
        """None, as a write to any other table changes the file too, so that its time proves nothing."""

    def may_have_changed(self) -> bool:
        return self._file_stamps() != self._stamps

    def _file_stamps(self) -> list[Hashable]:
        return [File.at(file.path + log).stamp() for file in self.files for log in ("", ".wal", "-wal")]

    def sink(self, read: Sequence[Source]) -> Callable[[pl.LazyFrame], None]:
        if not self.subject.table:
            return super().sink(read)
        if self._exists():
            sources = (origin for source in read for origin in source.underlying().origins())
            if any(isinstance(source, DatabaseSource) and source.reads_table(self) for source in sources):
                raise DataError(
                    f"cannot write {self.name}: it is the source of the data. Choose another name."
                )
            if not self.subject.replace:
                raise DataError(f"{self.name} exists. To replace it, pass replace=True to br.table.")

        def sink(frame: pl.LazyFrame) -> None:
            names = frame.collect_schema().names()
            self.dialect.require_distinct([self.dialect.identifier(name)[1:-1] for name in names])
            # The rows may come from this very connection, which cannot read and write at once.
            try:
                with tempfile.TemporaryDirectory(prefix="bigreg-") as folder:
                    spool = os.path.join(folder, "rows.parquet")
                    # Parquet has no such integer, so it would arrive as bytes.
                    rows = frame.cast({pl.Int128: pl.Decimal(38, 0)})
                    interruptible(lambda: rows.sink_parquet(spool, compression="lz4"), patience=0.3)
                    self._store_or_leave_no_file(spool)
            except (OSError, pl.exceptions.PolarsError) as error:
                raise DataError(f"cannot write {self.name}: {first_line(error)}") from error

        return sink

    def _store_or_leave_no_file(self, parquet: str) -> None:
        new = [file.path for file in self.files if not os.path.exists(file.path)]
        try:
            self._store(parquet)
        except BaseException:
            for path in new:
                with suppress(OSError):
                    os.remove(path)
            raise

    def reads_table(self, target: DatabaseSource) -> bool:
        """Whether replacing the target could take away rows that this source reads."""
        here, there = self.identity(), target.identity()
        if here is not None and (self.dialect is not target.dialect or there not in (here, None)):
            return False
        dropped = target.tables_dropped()
        return any(_may_be_same(own, other) for own in self._tables_read() for other in dropped)

    def _tables_read(self) -> list[tuple[str, ...]]:
        names = names_used(self._lineage()[1 if self.subject.table else 0 :])
        return [self.subject.table, *((name,) for name in names)]

    def tables_dropped(self) -> list[tuple[str, ...]]:
        """The tables that go when this one is replaced, each by the parts of its name."""
        return [self.subject.table]


def _may_be_same(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two names agree in as many of their last parts as both have."""
    return bool(one) and all(a.lower() == b.lower() for a, b in zip(one[::-1], other[::-1], strict=False))


def lost_times(column: str, dtype: pl.DataType) -> str:
    """The condition for a date or time that DuckDB and PostgreSQL allow and Polars does not."""
    if dtype in (pl.Date, pl.Datetime):
        return f"NOT isfinite({column}) OR abs(extract(year FROM {column})) > 200000"
    return f"extract(hour FROM {column}) = 24" if dtype == pl.Time else ""
