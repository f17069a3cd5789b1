"""Arrow tables, datasets and streams."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import polars as pl
import pyarrow as pa

from bigreg.errors import BigregError, DataError, first_line
from bigreg.sources.base import Source, batch_rows, require_distinct
from bigreg.sources.storage import File


def polars_schema(schema: pa.Schema, name: str) -> pl.Schema:
    require_distinct(schema.names, name)
    return _frame(schema.empty_table()).schema


def _frame(table: Any) -> pl.DataFrame:
    frame = pl.DataFrame(table)
    # Polars makes up a name for a column that has none.
    frame.columns = table.schema.names
    return frame


@contextmanager
def reading_arrow(name: str) -> Iterator[None]:
    try:
        yield
    except BigregError:
        raise
    except Exception as error:  # A stream passes on whatever its producer raises.
        raise DataError(f"cannot read {name}: {first_line(error)}") from error


def arrow_batches(batches: Iterable[Any], columns: Sequence[str], name: str) -> Iterator[pl.DataFrame]:
    size = batch_rows(len(columns))
    with reading_arrow(name):
        for batch in batches:
            chosen = batch.select(list(columns))
            for start in range(0, chosen.num_rows, size):
                yield _frame(chosen.slice(start, size))


class ArrowTableSource(Source):
    name = "the Arrow table"

    def __init__(self, table: Any) -> None:
        self._table = table

    @cached_property
    def schema(self) -> pl.Schema:
        return polars_schema(self._table.schema, self.name)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return arrow_batches([self._table], columns, self.name)

    def row_count(self) -> int:
        return self._table.num_rows


class ArrowDatasetSource(Source):
    name = "the Arrow dataset"

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        if getattr(getattr(dataset, "filesystem", None), "type_name", None) == "local":
            self.files = [File.at(path) for path in dataset.files]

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
        return self._dataset._scan_options.get("filter")

    def _fragments(self) -> Iterator[Any]:
        for fragment in self._dataset._get_fragments(self._filter()):
            yield from fragment.split_by_row_group() if hasattr(fragment, "row_groups") else [fragment]


class ArrowStreamSource(Source):
    """Anything with `__arrow_c_stream__`. It may be a reader that runs dry, so it is read only once."""

    name = "the Arrow stream"

    def __init__(self, stream: Any) -> None:
        is_reader = isinstance(stream, pa.RecordBatchReader)
        with reading_arrow(f"the {type(stream).__name__} as a table of named columns"):
            self._reader = stream if is_reader else pa.RecordBatchReader.from_stream(stream)
        self._spent = False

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
