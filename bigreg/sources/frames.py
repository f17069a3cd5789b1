"""Polars and pandas frames."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import polars as pl
import polars.selectors as cs

from bigreg.errors import DataError, first_line, quoted
from bigreg.sources.base import Source, batch_rows, reading, require_distinct
from bigreg.sources.storage import File


def lazy_batches(frame: pl.LazyFrame, columns: Sequence[str], name: str) -> Iterator[pl.DataFrame]:
    """Stream columns of a query. Any step after the scan, even a change of order, lets Polars queue rows."""
    wanted = set(columns)
    with reading(name):
        in_place = [column for column in frame.collect_schema() if column in wanted]
        in_place += wanted.difference(in_place)
        for batch in frame.select(cs.by_name(in_place)).collect_batches(engine="streaming"):
            yield from batch[list(columns)].iter_slices(batch_rows(len(columns)))


class DataFrameSource(Source):
    name = "the DataFrame"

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
    name = "the LazyFrame"

    def __init__(self, frame: pl.LazyFrame) -> None:
        self._frame = frame
        self.files = [File.at(path) for path in _scanned_paths(frame) if os.path.isfile(path)]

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


def _scanned_paths(frame: pl.LazyFrame) -> list[str]:
    """The files behind a query, as far as Polars tells. It has no public way to ask."""
    paths: list[str] = []
    with suppress(Exception):
        plan = frame._ldf.visit()
        waiting = [plan.get_node()]
        while waiting:
            plan.set_node(waiting.pop())
            if inputs := plan.get_inputs():
                waiting += inputs
                continue
            with suppress(Exception):
                paths += map(str, plan.view_current_node().paths)
    return paths


class PandasSource(Source):
    """Converts a column at a time and a slice at a time, so the frame is never copied whole."""

    name = "the pandas DataFrame"

    def __init__(self, frame: Any) -> None:
        self._frame = frame.copy(deep=False)
        self._positions = {str(name): i for i, name in enumerate(frame.columns)}
        require_distinct(map(str, frame.columns), self.name)

    @cached_property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: self._dtype(name) for name in self._positions})

    def _dtype(self, name: str) -> pl.DataType:
        import pyarrow as pa

        column = self._frame.iloc[:, self._positions[name]]
        if column.dtype == "category":
            categories = self._converted(name, column.cat.categories.to_series())
            return pl.Enum(categories) if categories.dtype == pl.String else categories.dtype
        if column.dtype != object:
            return self._converted(name, column.iloc[:0]).dtype
        try:
            return pl.Series(pa.array([], pa.infer_type(column.to_numpy(), from_pandas=True))).dtype
        except (pa.ArrowException, ValueError):
            return pl.Object()

    def _converted(self, name: str, column: Any) -> pl.Series:
        import pyarrow as pa

        if getattr(column.dtype, "name", "").startswith(("interval", "period")):
            column = column.astype(str)
        try:
            return pl.Series(name, pa.array(column, from_pandas=True))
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
