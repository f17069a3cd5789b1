"""What every source of rows offers."""

from __future__ import annotations

import copy
import json
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Self

import polars as pl

from bigreg.errors import DataError, FormulaError, first_line, listed, quoted
from bigreg.sources.storage import File

BATCH_ROWS = 131_072
BATCH_VALUES = 4_000_000
CHOSEN = "_bigreg_chosen"
"""The hidden column of an engine that evaluates a SQL condition itself."""

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")


def batch_rows(width: int) -> int:
    """How many rows of this many columns to hold at a time."""
    return max(1024, min(BATCH_ROWS, BATCH_VALUES // max(width, 1)))


class Source(ABC):
    """A table that can be read in batches of rows. It knows its columns, and no statistics."""

    name: str
    """What messages call it. Never holds a secret."""

    ordered: bool = True
    """Whether every pass is sure to give the rows in one order."""

    files: Sequence[File] = ()

    is_quick: bool = False
    """Whether its local files or memory give another pass as quickly as a cache would."""

    labels: Mapping[str, Mapping[float, str]] = MappingProxyType({})
    """Value labels of numeric columns, which name the levels when such a column is categorical."""

    nominal: Collection[str] = ()
    """Numeric columns that the source declares to be categories."""

    index: Collection[str] = ()
    """Columns that the source declares to be the labels of its rows."""

    hidden: Collection[str] = ()
    """Columns that the source adds for bigreg's own use, which no output shows."""

    @property
    @abstractmethod
    def schema(self) -> pl.Schema:
        """The names and types of the columns."""

    @abstractmethod
    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """One pass over these columns, in this order, with the schema's types. A failure is a DataError."""

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        """This source, sure whether each of `columns` holds numbers or text; those in `text` hold text.

        Only formats without declared types have anything to do.
        """
        return self

    def with_categoricals(self, declared: Collection[str], assumed: Collection[str]) -> Source:
        """This source, told which columns a model takes as categories, so that it can warn of a misreading.

        The user asked for those in `declared`; those in `assumed` are categories only because they hold text.
        """
        return self

    def with_lossless_types(self) -> Source:
        """This source with a lossless type for every column, for output that repeats the input."""
        return self

    def for_slow_passes(self) -> Source:
        """This source, reading less far ahead, which gains nothing where the arithmetic takes longer."""
        return self

    def verbatim(self, columns: Collection[str]) -> Source:
        """This source with these columns as the text that the file holds, if it is delimited text."""
        return self

    def with_condition(self, sql: str) -> tuple[Source, pl.Expr]:
        """A source, and an expression on it that is true where the SQL condition is."""
        try:
            return self, pl.sql_expr(sql)
        except pl.exceptions.PolarsError as error:
            raise FormulaError(f"cannot read the condition {quoted(sql)}: {first_line(error)}") from None

    def condition_columns(self, sql: str) -> list[str]:
        """The columns that a SQL condition tests."""
        return [name for name in self.with_condition(sql)[1].meta.root_names() if name in self.schema]

    @property
    def notes(self) -> Sequence[str]:
        """What was detected or assumed in reading."""
        return ()

    @property
    def row_labels(self) -> Sequence[str]:
        """Columns that only label the rows, such as a pandas index. They are predictors only if named."""
        return [name for name in self.schema if name in self.index or _INDEX_NAME.fullmatch(name)]

    def row_count(self) -> int | None:
        """The number of rows, or an estimate, if it takes no pass. Only the progress bar relies on it."""
        return None

    def fingerprint(self) -> Hashable:
        """A value that changes when the files do."""
        return tuple(file.stamp() for file in self.files)

    def may_have_changed(self) -> bool:
        """Whether there is a sign of change that the fingerprint cannot take as proof."""
        return False

    def underlying(self) -> Source:
        """The source of which this one shows a part."""
        return self

    def origins(self) -> list[Source]:
        """The sources that the rows first come from, where they pass through another engine on the way."""
        return [self]

    def reads(self, file: File) -> bool:
        """Whether the rows come from this file, however indirectly, so that no write may replace it."""
        return any(file.is_same(own) for own in self.files)

    def sink(self, read: Sequence[Source]) -> Callable[[pl.LazyFrame], None]:
        """A function that stores rows here, all or nothing. `read` are the sources that they come from."""
        raise DataError(f"cannot write to {self.name}. Give a path, or br.table(...).")

    def require_another_pass(self) -> None:
        """Refuse now if `batches` cannot run again."""
        return

    def _replaced(self, **attributes: object) -> Self:
        """A shallow copy in which these attributes are replaced."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


def pandas_roles(metadata: str | bytes | None) -> tuple[list[str], list[str]]:
    """The index columns and the categoricals, by the description that pandas stores with Arrow data."""
    try:
        described = json.loads(metadata or "")
        return (
            [name for name in described["index_columns"] if isinstance(name, str)],
            [
                column["field_name"]
                for column in described["columns"]
                if column["pandas_type"] == "categorical"
            ],
        )
    except (ValueError, LookupError, TypeError):
        return [], []


def require_distinct(columns: Iterable[str], source: str) -> None:
    """Refuse a source in which two columns have one name."""
    if repeated := [name for name, times in Counter(columns).items() if times > 1]:
        raise DataError(f"{source} has more than one column called {listed(repeated)}.")


def conformed(frame: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """Give columns that are in the schema's order its names and types."""
    pairs = zip(frame, schema.items(), strict=True)
    return pl.DataFrame({name: c if c.dtype == dtype else c.cast(dtype) for c, (name, dtype) in pairs})


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a library's failure to read into a DataError that names the source."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise DataError(f"cannot read {name}: {first_line(error)}") from error
