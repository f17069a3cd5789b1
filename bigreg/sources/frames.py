"""Polars and pandas frames."""

import os
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import polars as pl
import polars.selectors as cs

from bigreg.errors import DataError, first_line, quoted
from bigreg.sources.base import Source, batch_rows, reading, require_distinct
from bigreg.sources.scans import scanned_paths, scans, sources_behind
from bigreg.sources.storage import File


def selected(frame: pl.LazyFrame, columns: Sequence[str]) -> pl.LazyFrame:
    """These columns of a query. They go by position, as Polars may take a name for a pattern."""
    empty = pl.DataFrame(schema=frame.collect_schema())
    return frame.select(cs.by_index([empty.get_column_index(name) for name in columns]))


def collected_batches(frame: pl.LazyFrame, **options: Any) -> Iterator[pl.DataFrame]:
    """The batches of a query, and its error if it fails, where Polars 1.36 would just end them early."""
    yield from (batches := frame.collect_batches(**options))
    if query := getattr(batches, "__dict__", {}).get("_fut"):
        vars(batches)["_fut"] = None
        query.result()


def lazy_batches(
    frame: pl.LazyFrame, columns: Sequence[str], name: str, rows: int | None = None
) -> Iterator[pl.DataFrame]:
    """Stream columns of a query. Any step after the scan, even a change of order, lets Polars queue rows."""
    wanted = set(columns)
    with reading(name):
        in_place = [column for column in frame.collect_schema() if column in wanted]
        in_place += wanted.difference(in_place)
        for batch in collected_batches(selected(frame, in_place), chunk_size=rows, engine="streaming"):
            yield from batch[list(columns)].iter_slices(batch_rows(len(columns)))


class DataFrameSource(Source):
    """A Polars DataFrame, in slices that share its memory."""

    name = "the DataFrame"
    is_quick = True

    def __init__(self, frame: pl.DataFrame) -> None:
        # A clone shares the data, but not later changes made in place.
        self._frame = frame.clone()

    @cached_property
    def schema(self) -> pl.Schema:
        return self._frame.schema

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._frame[list(columns)].iter_slices(batch_rows(len(columns)))

    def row_count(self) -> int:
        return self._frame.height


class LazyFrameSource(Source):
    """A Polars query, which the streaming engine runs anew for each pass."""

    name = "the LazyFrame"

    def __init__(self, frame: pl.LazyFrame) -> None:
        self._frame = frame
        self.files = [File.at(path) for path in scanned_paths(frame) if os.path.isfile(path)]

    def reads(self, file: File) -> bool:
        return super().reads(file) or scans(self._frame, file)

    def origins(self) -> list[Source]:
        return [origin for source in sources_behind(self._frame) for origin in source.origins()]

    @cached_property
    def schema(self) -> pl.Schema:
        with reading(self.name):
            return self._frame.collect_schema()

    @cached_property
    def ordered(self) -> bool:  # type: ignore[override]
        plan = self._frame.explain(optimized=False)
        return not any(step in plan for step in ("JOIN", "AGGREGATE", "UNIQUE"))

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return lazy_batches(self._frame, columns, self.name)


class PandasSource(Source):
    """A pandas DataFrame, converted a slice of a column at a time, so that it is never copied whole."""

    name = "the pandas DataFrame"

    def __init__(self, frame: Any) -> None:
        self._frame = frame.copy(deep=False)
        self._positions = {str(name): i for i, name in enumerate(frame.columns)}
        require_distinct(map(str, frame.columns), self.name)
        self._used: frozenset[str] = frozenset()

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        return self._replaced(_used=self._used.union(columns))

    def with_lossless_types(self) -> Source:
        """Unused columns that no Polars type can hold, such as a mix of numbers and words, become text."""
        frame, schema = self._frame.copy(deep=False), pl.Schema(self.schema)
        for name, position in self._positions.items():
            column = frame.iloc[:, position]
            if name not in self._used and column.dtype.kind in "Oc" and not self._is_convertible(name):
                frame.isetitem(position, column.astype(object).map(str, na_action="ignore").astype("string"))
                schema[name] = pl.String()
        return self._replaced(_frame=frame, schema=schema)

    def _is_convertible(self, name: str) -> bool:
        try:
            for _ in self.batches([name]):
                pass
        except DataError:
            return False
        return True

    @cached_property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: self._dtype(name) for name in self._positions})

    def _dtype(self, name: str) -> pl.DataType:
        import pyarrow as pa

        column = self._frame.iloc[:, self._positions[name]]
        if column.dtype == "category":
            categories = self._converted(name, column.cat.categories.to_series())
            return pl.Enum(categories) if categories.dtype == pl.String else categories.dtype
        if column.dtype.kind == "c":
            return pl.Object()
        if column.dtype != object:
            return self._converted(name, column.iloc[:0]).dtype
        try:
            return pl.Series(pa.array([], pa.infer_type(column.to_numpy(), from_pandas=True))).dtype
        except (pa.ArrowException, pl.exceptions.PolarsError, ValueError):
            return pl.Object()

    def _converted(self, name: str, column: Any) -> pl.Series:
        import pyarrow as pa

        from bigreg.sources.arrow_types import for_polars

        if getattr(column.dtype, "name", "").startswith(("interval", "period")):
            column = column.astype(str)
        try:
            return pl.Series(name, for_polars(pa.table([pa.array(column, from_pandas=True)], [name]))[0])
        except (pa.ArrowException, OverflowError) as error:
            raise DataError(
                f"cannot read column {quoted(name)} of {self.name}: {first_line(error)}"
            ) from error

    def _slice(self, name: str, rows: slice) -> pl.Series:
        column = self._frame.iloc[rows, self._positions[name]]
        if column.dtype == "category":
            categories = self._converted(name, column.cat.categories.to_series()).alias("")
            codes = pl.Series(column.cat.codes.to_numpy())
            return categories.gather(codes.replace(-1, None)).cast(self.schema[name]).alias(name)
        return self._converted(name, column).cast(self.schema[name])

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        size = batch_rows(len(columns))
        with reading(self.name):
            for start in range(0, len(self._frame), size):
                yield pl.DataFrame({name: self._slice(name, slice(start, start + size)) for name in columns})

    @property
    def nominal(self) -> list[str]:  # type: ignore[override]
        return [name for name, i in self._positions.items() if self._frame.dtypes.iloc[i] == "category"]

    def row_count(self) -> int:
        return len(self._frame)
