"""Arrow tables, datasets and streams."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import polars as pl
import pyarrow as pa

from bigreg.errors import BigregError, DataError, first_line
from bigreg.sources.arrow_types import empty_table, for_polars
from bigreg.sources.base import Source, batch_rows, pandas_roles, require_distinct
from bigreg.sources.storage import File


def polars_schema(schema: pa.Schema, name: str) -> pl.Schema:
    """An Arrow schema in Polars' types. `name` is what a message calls the source."""
    require_distinct(schema.names, name)
    return _frame(empty_table(schema)).schema


def declared_roles(schema: pa.Schema) -> tuple[list[str], list[str]]:
    """The columns of a pandas index, and the dictionaries, which are categories whatever they hold."""
    index, _ = pandas_roles((schema.metadata or {}).get(b"pandas"))
    return index, [field.name for field in schema if pa.types.is_dictionary(field.type)]


def _frame(table: Any) -> pl.DataFrame:
    frame = pl.DataFrame(for_polars(table))
    # Polars makes up a name for a column that has none.
    frame.columns = table.schema.names
    return frame


@contextmanager
def reading_arrow(name: str) -> Iterator[None]:
    """Turn any failure in the block into a DataError that names the source."""
    try:
        yield
    except BigregError:
        raise
    except Exception as error:  # A stream passes on whatever its producer raises.
        raise DataError(f"cannot read {name}: {first_line(error)}") from error


def arrow_batches(batches: Iterable[Any], columns: Sequence[str], name: str) -> Iterator[pl.DataFrame]:
    """Some columns of Arrow tables or record batches, as frames of a size that is safe to hold."""
    size = batch_rows(len(columns))
    with reading_arrow(name):
        for batch in batches:
            chosen = batch.select(list(columns))
            for start in range(0, chosen.num_rows, size):
                yield _frame(chosen.slice(start, size))


class ArrowTableSource(Source):
    """A pyarrow Table or RecordBatch in memory."""

    name = "the Arrow table"
    is_quick = True

    def __init__(self, table: Any) -> None:
        self._table = table
        self.index, self.nominal = declared_roles(table.schema)

    @cached_property
    def schema(self) -> pl.Schema:
        return polars_schema(self._table.schema, self.name)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return arrow_batches([self._table], columns, self.name)

    def row_count(self) -> int:
        return self._table.num_rows


class ArrowDatasetSource(Source):
    """A pyarrow Dataset, with any filter that it carries."""

    name = "the Arrow dataset"

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.index, self.nominal = declared_roles(dataset.schema)
        if getattr(getattr(dataset, "filesystem", None), "type_name", None) == "local":
            self.files = [File.at(path) for path in dataset.files]

    def reads(self, file: File) -> bool:
        parts = getattr(self._dataset, "children", [self._dataset])
        bases = (getattr(getattr(part, "filesystem", None), "base_path", "") for part in parts)
        return super().reads(file) or any(
            file.is_named_by(base + path)
            for base, part in zip(bases, parts, strict=True)
            for path in getattr(part, "files", ())
        )

    @cached_property
    def schema(self) -> pl.Schema:
        return polars_schema(self._dataset.schema, self.name)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        def scan() -> Iterator[Any]:
            # A scan of the whole dataset reads ahead without bound; a row group at a time does not.
            for fragment in self._fragments():
                yield from fragment.to_batches(
                    schema=self._dataset.schema,
                    columns=list(columns),
                    filter=self._filter(),
                    batch_size=batch_rows(len(columns)),
                    batch_readahead=2,
                )

        return arrow_batches(scan(), columns, self.name)

    def _filter(self) -> Any:
        # pyarrow has no public way to ask for a dataset's filter, or for the fragments of a filtered one.
        return self._dataset._scan_options.get("filter")  # noqa: SLF001

    def _fragments(self) -> Iterator[Any]:
        for fragment in self._dataset._get_fragments(self._filter()):  # noqa: SLF001
            yield from fragment.split_by_row_group() if hasattr(fragment, "row_groups") else [fragment]


class ArrowStreamSource(Source):
    """Anything with `__arrow_c_stream__`. It may be a reader that runs dry, so it is read only once."""

    name = "the Arrow stream"

    def __init__(self, stream: Any) -> None:
        is_reader = isinstance(stream, pa.RecordBatchReader)
        with reading_arrow(f"the {type(stream).__name__} as a table of named columns"):
            self._reader = stream if is_reader else pa.RecordBatchReader.from_stream(stream)
        self._spent = False
        self.index, self.nominal = declared_roles(self._reader.schema)

    @cached_property
    def schema(self) -> pl.Schema:
        return polars_schema(self._reader.schema, self.name)

    def require_another_pass(self) -> None:
        if self._spent:
            raise DataError(
                "the Arrow stream can be read only once, and has been. "
                "Pass the rows again as source= with held_out=, or write them to a file first."
            )

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        self.require_another_pass()
        self._spent = True
        return arrow_batches(self._reader, columns, self.name)
