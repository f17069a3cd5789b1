"""What the databases have in common."""

from __future__ import annotations

import copy
import os
import re
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Self

import polars as pl

from bigreg.errors import DataError, first_line, quoted
from bigreg.sources.base import CHOSEN, Source
from bigreg.sources.storage import File
from bigreg.sql.compiler import chained
from bigreg.sql.dialects import Dialect, columns_named_in, names_in


class Subject(NamedTuple):
    """A table by the parts of its name, or else a query."""

    table: tuple[str, ...] = ()
    query: str = ""
    replace: bool = False


class Stored(NamedTuple):
    dtype: pl.DataType
    read: str
    """The SQL that gives the column in a form that casts to `dtype`."""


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
        return ", ".join(f"{item} AS _bigreg_item_{i}" for i, item in enumerate(self.items))


class DatabaseSource(Source):
    dialect: Dialect
    widest_summed: int
    """Up to this many columns, summing in the database beats fetching the rows."""

    most_items: int
    """The limit on a select list."""

    def __init__(self, subject: Subject, place: str, files: Sequence[File] = ()) -> None:
        self._subject = subject
        self.name = f"the table {quoted('.'.join(subject.table))}" if subject.table else "the query"
        self.name += f" in {place}"
        self.files = files
        self._stamps = self._file_stamps()

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @abstractmethod
    def _describe(self) -> dict[str, Stored]: ...

    @abstractmethod
    def run(self, select: Select) -> Iterator[pl.DataFrame]: ...

    @abstractmethod
    def _exists(self) -> bool: ...

    @abstractmethod
    def _identity(self) -> Hashable:
        """The same however the database is addressed; None if that cannot be told."""

    @abstractmethod
    def _views(self) -> Iterable[tuple[str, str]]:
        """The name and the SQL of each view whose tables could be replaced from under it."""

    @abstractmethod
    def _store(self, parquet: str) -> None:
        """Create the table from a Parquet file, in one transaction."""

    @cached_property
    def columns(self) -> dict[str, Stored]:
        return self._describe()

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: column.dtype for name, column in self.columns.items()})

    @property
    def ordered(self) -> bool:  # type: ignore[override]
        return is_ordered(self._subject.query)

    @property
    def _relation(self) -> str:
        if self._subject.table:
            return self.dialect.table(self._subject.table)
        # The new line ends a comment on the query's last.
        return f"({self._subject.query}\n) AS _bigreg_query"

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
        schema = pl.Schema({name: self.columns[name].dtype for name in columns})
        return Select([self.columns[name].read for name in columns], schema, limit=limit)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self.run(self.selecting(columns))

    def gathered(self, select: Select) -> pl.DataFrame:
        """All the rows of a query that has a limit."""
        return pl.concat(list(self.run(select)) or [pl.DataFrame(schema=select.schema)])

    def _with(self, columns: Mapping[str, Stored]) -> Self:
        changed = copy.copy(self)
        changed.columns = {**self.columns, **columns}
        return changed

    def with_condition(self, sql: str) -> tuple[Source, pl.Expr]:
        self._check_condition(sql)
        tested = self._with({CHOSEN: Stored(pl.Boolean(), f"(CASE WHEN ({sql}\n) THEN 1 ELSE 0 END = 1)")})
        tested.hidden = (CHOSEN,)
        return tested, pl.col(CHOSEN)

    def _check_condition(self, sql: str) -> None:
        """Only an engine that would let an aggregate collapse the rows has anything to do."""

    def condition_columns(self, sql: str) -> list[str]:
        return columns_named_in(sql, self.columns)

    def fingerprint(self) -> None:
        """A write to any other table changes the file too, so its time proves nothing."""

    def may_have_changed(self) -> bool:
        return self._file_stamps() != self._stamps

    def _file_stamps(self) -> list[Hashable]:
        return [File.at(file.path + log).stamp() for file in self.files for log in ("", ".wal", "-wal")]

    def sink(self, read: Sequence[Source]) -> Callable[[pl.LazyFrame], None]:
        if not self._subject.table:
            return super().sink(read)
        if self._exists():
            sources = (source.underlying() for source in read)
            if any(isinstance(source, DatabaseSource) and source._reads(self) for source in sources):
                raise DataError(
                    f"cannot write {self.name}: it is the source of the data. Choose another name."
                )
            if not self._subject.replace:
                raise DataError(f"{self.name} exists. To replace it, pass replace=True to br.table.")

        def sink(frame: pl.LazyFrame) -> None:
            names = frame.collect_schema().names()
            self.dialect.require_distinct([self.dialect.identifier(name)[1:-1] for name in names])
            # The rows may come from this very connection, which cannot read and write at once.
            try:
                with tempfile.TemporaryDirectory(prefix="bigreg-") as folder:
                    spool = os.path.join(folder, "rows.parquet")
                    # Parquet has no such integer, so it would arrive as bytes.
                    frame.cast({pl.Int128: pl.Decimal(38, 0)}).sink_parquet(spool, compression="lz4")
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

    def _reads(self, target: DatabaseSource) -> bool:
        here, there = self._identity(), target._identity()
        if here is not None and (self.dialect is not target.dialect or there not in (here, None)):
            return False
        own, other = ([part.lower() for part in side._subject.table] for side in (self, target))
        if (shared := min(len(own), len(other))) and own[-shared:] == other[-shared:]:
            return True
        views = [(name.lower(), names_in(sql)) for name, sql in target._views()]
        names = names_in(self._subject.query)
        while (
            more := {n for view, used in views if view in names or [view] == own[-1:] for n in used} - names
        ):
            names |= more
        return other[-1] in names


def is_ordered(query: str) -> bool:
    """Whether an engine that scans a table in its stored order gives this query's rows in one order."""
    shuffles = re.search(
        r"\b(join|group|distinct|union|except|intersect|sample|over)\b", query, re.IGNORECASE
    )
    return not shuffles or is_sorted(query)


def is_sorted(query: str) -> bool:
    return bool(re.search(r"\border\s+by\b[^()]*(\([^()]*\)[^()]*)*$", query, re.IGNORECASE))
