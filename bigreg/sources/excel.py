"""Excel workbooks. A sheet is as loose as a CSV file, so it is turned into one and read alike."""

from __future__ import annotations

import io
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import polars as pl

from bigreg.errors import DataError, first_line, import_extra, quoted
from bigreg.sources.base import Source
from bigreg.sources.csv import CsvOptions, CsvSource
from bigreg.sources.storage import File

AS_WRITTEN = CsvOptions(separator=",", decimal=".", encoding="utf-8")


class ExcelSource(CsvSource):
    """One sheet of each workbook. It is held in memory: Excel caps it at 1,048,576 rows."""

    def __init__(self, files: Sequence[File]) -> None:
        self._sheets = _Sheets()
        as_csv = [_SheetFile(f.path, f.name, f.folders, workbook=f, sheets=self._sheets) for f in files]
        with _in_terms_of_sheets():
            super().__init__(as_csv, AS_WRITTEN)

    @property
    def notes(self) -> Sequence[str]:
        # The options of `csv` that notes offer do not apply to a workbook.
        own = (re.sub(r" To keep .*", "", note) for note in super().notes)
        return (
            *self._sheets.notes,
            *(note.replace("on line", "on row").replace("lines", "rows") for note in own),
        )

    def _how_to_drop_unit(self, name: str) -> str:
        return "remove the unit from its cells"

    def row_count(self) -> None:
        return None

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        with _in_terms_of_sheets():
            yield from super().batches(columns)

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        with _in_terms_of_sheets():
            return super().resolve_types(columns, text)

    def with_lossless_types(self) -> Source:
        with _in_terms_of_sheets():
            return super().with_lossless_types()


class _Sheets:
    """Turns workbooks into CSV, and keeps only the latest."""

    def __init__(self) -> None:
        self.notes: dict[str, None] = {}
        self._latest: tuple[Hashable, bytes] = (None, b"")

    def as_csv(self, workbook: File) -> bytes:
        key, data = self._latest
        if key != (current := (workbook.path, workbook.stamp())):
            data = self._convert(workbook)
            self._latest = current, data
        return data

    def _convert(self, workbook: File) -> bytes:
        fastexcel = import_extra("fastexcel", "formats", f"reading {workbook.name}")
        with workbook.open() as stream:
            content = stream.read()
        try:
            reader = fastexcel.read_excel(content)
            if (name := _sheet_with_data(reader)) is None:
                raise DataError(f"{workbook.name} is empty.")
            if len(reader.sheet_names) > 1:
                self.notes[f"Only the sheet {quoted(name)} was read."] = None
            return self._spelt_out(_load(reader, name, "string"), _load(reader, name, "float").to_polars())
        except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
            raise DataError(
                f"cannot read {workbook.name} as a workbook: {first_line(error)}. "
                "If Excel opens it, convert it there: save it as .xlsx or CSV."
            ) from error

    def _spelt_out(self, sheet: Any, numbers: pl.DataFrame) -> bytes:
        cells, faults = sheet.to_arrow_with_errors()
        if faults and faults.errors:
            self.notes["Cells that hold an error, such as #DIV/0!, were read as missing."] = None
        columns = [_exact(text, number) for text, number in zip(pl.DataFrame(cells), numbers, strict=True)]
        return pl.DataFrame(columns).write_csv(include_header=False).encode() if columns else b""


def _load(reader: Any, name: str, dtype: str) -> Any:
    return reader.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)


def _sheet_with_data(reader: Any) -> str | None:
    """The first visible sheet with a column of numbers, which a cover sheet lacks; or else with anything."""
    if len(reader.sheet_names) == 1:
        return reader.sheet_names[0]
    filled = []
    for name in reader.sheet_names:
        sheet = _load(reader, name, "float")
        if sheet.visible == "visible" and sheet.width:
            if any(column.count() > 2 for column in sheet.to_polars()):
                return name
            filled.append(name)
    return filled[0] if filled else None


def _exact(text: pl.Series, number: pl.Series) -> pl.Series:
    """The library rounds a number to nine decimals when it gives it as text."""
    is_rounded = text.cast(pl.Float64, strict=False) != number
    # One line to a row, so that messages give the row's own number.
    tidy = text.str.replace_all(r"\s*[\r\n]\s*", " ").str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")
    return pl.select(
        pl.when(is_rounded).then(number.cast(pl.String)).otherwise(tidy).alias(text.name)
    ).to_series()


@dataclass(frozen=True, kw_only=True)
class _SheetFile(File):
    """A workbook, opened as the CSV text of its sheet."""

    workbook: File
    sheets: _Sheets

    def open(self) -> BinaryIO:
        return io.BytesIO(self.sheets.as_csv(self.workbook))

    def stamp(self) -> Hashable:
        return self.workbook.stamp()


@contextmanager
def _in_terms_of_sheets() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        message = re.sub(r"\bline (?=\d+ of )", "row ", str(error))
        if "not a decimal comma" in message or "either decimals or thousands" in message:
            message = (
                f"{message.partition(', but is otherwise')[0].partition(', where ')[0]}, a number that is "
                "stored as text, perhaps with a decimal comma. Convert such cells to numbers in Excel, or "
                'save the sheet as CSV and use br.csv(path, decimal=",").'
            )
        elif "br.csv" in message:
            message += " To use br.csv, first save the sheet as CSV."
        raise DataError(message) from error.__cause__
