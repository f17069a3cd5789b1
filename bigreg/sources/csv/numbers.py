"""Reads numbers from text, however they are spelt."""

import math
import re
from dataclasses import replace
from functools import lru_cache

import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.sources.csv.marks import (
    CURRENCY,
    EITHER_WAY,
    OTHER_MARK,
    bare,
    grouped_by,
    marks_of,
    written_with,
)
from bigreg.sources.csv.missing import nulled, present
from bigreg.sources.csv.readers import Reader
from bigreg.sources.csv.table import Cells, Plain, Table
from bigreg.sources.csv.units import without_unit

LARGEST_EXACT = 2**53
WIDE_INTEGER = pl.Decimal(38, 0)
WHOLE = r"^[-+]?[0-9]+$"
SURELY_POINTED = re.compile(r"[-+]?(0?\.\d+|\d+\.(\d\d?|\d{4,}))")


class NumberReader(Reader):
    """Reads a column of numbers. Its decimal mark is open until a value shows it, and then fixed."""

    def __init__(self, dtype: pl.DataType, *, is_stated: bool = False, unit: str | None = None) -> None:
        self._unit = unit
        self.dtype = dtype
        self._is_stated = is_stated
        self._currency: str | None = None
        self.is_whole = True
        """Whether every value so far was written as a whole number."""
        self.is_zero_padded = False
        self.largest = 0.0
        """The largest magnitude, while the values are whole."""

    def start(self, table: Table) -> None:
        super().start(table)
        self._decimal = table.options.decimal_mark
        self._thousands = table.options.thousands
        self._null: str | None = None
        self._null_codes = _numbers_among(table.options.null_values or ())

    def read(self, cells: Cells) -> pl.Series:
        if cells.values.dtype == pl.Float64:
            return self._without_codes(cells.values)
        if cells.values.dtype == pl.Int64:
            numbers = self._without_codes(cells.values.cast(pl.Float64))
            if (largest := largest_of(numbers)) < LARGEST_EXACT:
                self.largest = max(self.largest, largest)
                return numbers.cast(self.dtype)
            cells = replace(cells, values=cells.values.cast(pl.String))
        self._glance(cells)
        text, numbers = self._plainly_written(cells) or self._tidied(cells)
        numbers = self._without_codes(numbers)
        if not self.is_whole and self.dtype == pl.Float64:
            return numbers
        if numbers.null_count() > text.null_count():
            text = nulled(text, numbers.is_null())
        if self.is_whole:
            self._watch_whole_numbers(text, numbers, cells)
        if self.dtype == pl.Float64:
            return numbers
        if (fractional := ~text.str.contains(r"^[-+]?[0-9]+(\.0*)?$")).any():
            raise DataError(
                f"{cells.locate(fractional)[1]}, among whole numbers that are read exactly. "
                f"Correct it, or read them all as floats with br.csv(path, {cells.typed_as('float')})."
            )
        exact = text.str.replace(r"\.0*$", "").cast(self.dtype, strict=False)
        if (too_long := exact.is_null() & text.is_not_null()).any():
            raise self._too_long(cells, too_long)
        return exact

    def _glance(self, cells: Cells) -> None:
        """Learn the ordinary case from a few values, which spares a wide table the tidying of each column."""
        if self._decimal == "," or (self._decimal and not self.is_whole):
            return
        first = [value for value in cells.values[:20].to_list() if value]
        if any(map(SURELY_POINTED.fullmatch, first)) and not any("," in value for value in first):
            self._decimal, self.is_whole = ".", False
            self._null = self._null or "NA"

    def _plainly_written(self, cells: Cells) -> tuple[pl.Series, pl.Series] | None:
        """The text and the numbers, if they need no tidying."""
        text = cells.values
        if self.is_whole:
            numbers = text.cast(pl.Int64, strict=False).cast(pl.Float64)
        elif self._decimal == ".":
            numbers = text.cast(pl.Float64, strict=False)
        elif self._decimal == "," and not text.str.contains(".", literal=True).any():
            text = text.str.replace(",", ".", literal=True)
            numbers = text.cast(pl.Float64, strict=False)
        else:
            return None
        unread = numbers.null_count() - text.null_count()
        if unread and (self._null is None or (numbers.is_null() & (text != self._null)).any()):
            return None
        # Looking for a spelling slows Polars down, so name it only once it has occurred.
        self._expect_plain(self._null if unread or (self.plain and self.plain.null) else None)
        return text, numbers

    def _expect_plain(self, null: str | None) -> None:
        if self.is_whole:
            self.plain = Plain(None, null)
        else:
            self.plain = Plain(self._decimal, null) if self._decimal and self.dtype == pl.Float64 else None

    def _tidied(self, cells: Cells) -> tuple[pl.Series, pl.Series]:
        raw = cells.values
        filled = present(raw, cells.table.options)
        if self._unit:
            filled = without_unit(filled, self._unit)
            cells.table.note(f"The unit {quoted(self._unit)} was dropped from {quoted(cells.name)}.")
        text = bare(filled)
        if text is not filled:
            self._require_one_currency(filled, cells)
        if self._decimal is None and text.str.contains("[.,]").any():
            self._decimal = self._decimal_mark(text, cells)
        if self._decimal is not None:
            text = self._ungrouped(text, OTHER_MARK[self._decimal], cells)
        if self._decimal == ",":
            cells.table.note("Numbers have a decimal comma.")
            text = text.str.replace(",", ".", literal=True)
        numbers = text.cast(pl.Float64, strict=False)
        if (misfits := numbers.is_null() & text.is_not_null()).any():
            raise self._not_a_number(cells, misfits)
        self.is_whole = self.is_whole and bool(text.str.contains(WHOLE).all())
        spellings = raw.filter(filled.is_null()).drop_nulls().unique()
        self.plain = None
        if len(spellings) <= 1 and (text == raw.str.replace(",", "." if self._decimal == "," else ",")).all():
            self._null = spellings[0] if len(spellings) else None
            self._expect_plain(self._null)
        return text, numbers

    def _decimal_mark(self, text: pl.Series, cells: Cells) -> str | None:
        """The column's own values decide if they can, and else those of the other columns."""
        if proven := marks_of(text.head(200)).decimal or marks_of(text).decimal:
            return min(proven)
        doubtful = text.str.contains(EITHER_WAY)
        if not doubtful.any():
            return None
        table = cells.table
        if len(table.marks.decimal) == 1:
            return min(table.marks.decimal)
        if text.filter(doubtful).str.contains(",", literal=True).any():
            raise _ambiguous(cells, doubtful & text.str.contains(",", literal=True), ",")
        # A program that writes 1.250 for a fraction would write 980.000, not 980.
        looks_grouped = text.str.contains(r"\.\d\d0$").any() and text.str.contains(r"^-?[1-9]\d\d$").any()
        if table.dialect.separator == ";" or looks_grouped:
            raise _ambiguous(cells, doubtful, ".")
        if table.dialect.separator != ",":
            table.note(
                'A point before three digits was read as a decimal mark. If it is not, set thousands=".".'
            )
        return "."

    def _ungrouped(self, text: pl.Series, mark: str, cells: Cells) -> pl.Series:
        marked = text.str.contains(mark, literal=True)
        if not marked.any():
            return text
        if (misfits := marked & ~text.str.contains(grouped_by(f"[{mark}]"))).any():
            raise self._not_a_number(cells, misfits)
        if self._thousands is None and mark in marks_of(text).thousands | cells.table.marks.thousands:
            self._thousands = mark
            cells.table.note(f"Numbers have {quoted(mark)} between thousands.")
        if self._thousands != mark:
            raise _ambiguous(cells, marked, mark)
        return text.str.replace_all(mark, "", literal=True)

    def _require_one_currency(self, filled: pl.Series, cells: Cells) -> None:
        signs = filled.str.extract(f"({CURRENCY})")
        if signs.null_count() == len(signs):
            return
        self._currency = self._currency or signs.drop_nulls()[0]
        if (foreign := signs != self._currency).any():
            raise cells.misfit(foreign, f"in {self._currency}")
        cells.table.note(f"The sign {self._currency} was dropped from the numbers of {quoted(cells.name)}.")

    def _without_codes(self, numbers: pl.Series) -> pl.Series:
        if math.isnan(numbers.sum()):
            numbers = numbers.fill_nan(None)
        return nulled(numbers, numbers.is_in(self._null_codes)) if self._null_codes else numbers

    def _watch_whole_numbers(self, text: pl.Series, numbers: pl.Series, cells: Cells) -> None:
        """Whole numbers may be codes, and two codes must not become one without a word."""
        if not self.is_zero_padded and (text.str.starts_with("0") & (text.str.len_bytes() > 1)).any():
            self.is_zero_padded = True
            if not self._is_stated:
                cells.table.note(
                    f"The leading zeros in {quoted(cells.name)} were dropped, so 07 equals 7. "
                    f"To keep them, use {cells.typed_as('str')}."
                )
        self.largest = max(self.largest, largest_of(numbers))
        if self.largest >= LARGEST_EXACT and self.dtype == pl.Float64 and not self._is_stated:
            written = text.cast(pl.Int128, strict=False)
            if (rounded := written != numbers.cast(pl.Int128, strict=False)).any():
                raise self._too_long(cells, rounded)

    def _too_long(self, cells: Cells, where: pl.Series) -> DataError:
        return DataError(
            f"{cells.locate(where)[1]}, which has too many digits to be read exactly. If it is a code, use "
            f"br.csv(path, {cells.typed_as('str')}); if it may be rounded, {cells.typed_as('float')}."
        )

    def _not_a_number(self, cells: Cells, where: pl.Series) -> DataError:
        value, place = cells.locate(where)
        if value.endswith("%") and any(map(str.isdigit, value)):
            return DataError(
                f"{place}, a percentage, which could stand for either of two numbers. Save the column "
                f"without the sign, or read it as categories with br.csv(path, {cells.typed_as('str')})."
            )
        has_other_mark = self._decimal is not None and OTHER_MARK[self._decimal] in value
        if self._decimal == "." and has_other_mark and written_with(",", bare(pl.Series([value]))).all():
            return cells.misfit(where, 'numeric, with the decimal mark "." and not a decimal comma')
        kind = f"numeric, with the decimal mark {quoted(self._decimal)}" if has_other_mark else "numeric"
        return cells.misfit(where, kind)


def largest_of(numbers: pl.Series) -> float:
    """The largest magnitude, or 0 if there is no number."""
    return max(abs(float(end or 0)) for end in (numbers.min(), numbers.max()))  # type: ignore[arg-type]


@lru_cache(maxsize=1)
def _numbers_among(spellings: tuple[str, ...]) -> list[float]:
    """So that a missing value stated as -999 is also found as -999.0."""
    texts = pl.Series([spelling.replace(",", ".") for spelling in spellings], dtype=pl.String)
    return texts.cast(pl.Float64, strict=False).drop_nulls().to_list()


def _ambiguous(cells: Cells, where: pl.Series, mark: str) -> DataError:
    return DataError(
        f"{cells.locate(where)[1]}, where {quoted(mark)} could mark either decimals or thousands. "
        f"Say which with br.csv(path, decimal={quoted(mark)}) or br.csv(path, thousands={quoted(mark)})."
    )
