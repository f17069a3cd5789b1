"""Which type a column has: at a glance, for fitting, or over all its rows, for repeating it."""

import polars as pl

from bigreg.errors import DataError
from bigreg.sources.csv.dates import ISO, TemporalReader, temporal_type
from bigreg.sources.csv.marks import NUMBER_LIKE
from bigreg.sources.csv.missing import present
from bigreg.sources.csv.numbers import LARGEST_EXACT, WHOLE, WIDE_INTEGER, NumberReader, largest_of
from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.readers import TRUTHS, BooleanReader, Reader, TextReader
from bigreg.sources.csv.table import Cells, Table


def apparent_type(sample: pl.Series, options: CsvOptions) -> pl.DataType:
    """The type that these values suggest, or Null if they are all missing."""
    numbers = sample.cast(pl.Float64, strict=False)
    if numbers.null_count() == sample.null_count() and numbers.is_finite().any() and not options.null_values:
        return _numeric_type(sample) if largest_of(numbers) >= LARGEST_EXACT else pl.Float64()
    values = present(sample, options).drop_nulls()
    if values.is_empty():
        return pl.Null()
    if values.str.to_lowercase().is_in(list(TRUTHS)).all():
        return pl.Boolean()
    if temporal := temporal_type(values):
        return temporal
    is_number = values.str.contains(NUMBER_LIKE)
    # Many different numbers beside a word or two are measurements, even where most rows say "unknown".
    is_varied = values.filter(is_number).n_unique() > 5 * values.filter(~is_number).n_unique()
    return _numeric_type(values) if 2 * is_number.sum() >= len(values) or is_varied else pl.String()


def _numeric_type(values: pl.Series) -> pl.DataType:
    """Float64, but for whole numbers that it would round."""
    if not values.str.contains(WHOLE).all():
        return pl.Float64()
    largest = largest_of(values.cast(pl.Float64))
    return _integer_type(largest) if largest >= LARGEST_EXACT else pl.Float64()


def _integer_type(largest: float) -> pl.DataType:
    return pl.Int64() if largest < 2**63 else WIDE_INTEGER if largest < 1e38 else pl.Float64()


def reader_for(dtype: pl.DataType, *, is_stated: bool, unit: str | None = None) -> Reader:
    """The reader for a column of this type. `is_stated` says that the type is known, and no guess."""
    if dtype == pl.String:
        return TextReader(is_stated=is_stated)
    if dtype == pl.Boolean:
        return BooleanReader()
    if dtype.is_temporal():
        return TemporalReader(dtype)
    return NumberReader(dtype if dtype.is_numeric() else pl.Float64(), is_stated=is_stated, unit=unit)


class TypeScan(Reader):
    """Watches a whole column for the narrowest type that loses nothing. Its `read` returns no values."""

    def __init__(self, apparent: pl.DataType, *, is_resolved: bool) -> None:
        self._is_settled = is_resolved
        self._assume(apparent)

    def _assume(self, dtype: pl.DataType) -> None:
        self.dtype = dtype
        is_open = dtype not in (pl.Null, pl.String)
        self._reader = (
            reader_for(pl.Float64() if dtype.is_numeric() else dtype, is_stated=True) if is_open else None
        )

    def start(self, table: Table) -> None:
        super().start(table)
        if self._reader:
            self._reader.start(table)

    def read(self, cells: Cells) -> pl.Series:
        options = cells.table.options
        if self.dtype == pl.Null:
            self._assume(apparent_type(cells.values, options))
            self.start(cells.table)
        if self.dtype.is_temporal() and not present(cells.values, options).str.contains(ISO).all():
            self._assume(pl.String())
        try:
            if self._reader:
                self._reader.read(cells)
        except DataError:
            if self._is_settled:
                raise
            self._assume(pl.String())
        self.plain = self._reader.plain if self._reader else None
        return cells.values.clear()

    def lossless_type(self) -> pl.DataType:
        """The type for all the values seen so far."""
        reader = self._reader
        if not isinstance(reader, NumberReader):
            return pl.Float64() if self.dtype == pl.Null else self.dtype
        dtype = _integer_type(reader.largest) if reader.is_whole else pl.Float64()
        is_rounded = dtype == pl.Float64 and reader.largest > LARGEST_EXACT
        return pl.String() if (reader.is_zero_padded or is_rounded) and not self._is_settled else dtype
