"""Reads dates and times from text, so that none of them passes for a category."""

import polars as pl

from bigreg.errors import DataError
from bigreg.sources.csv.missing import present
from bigreg.sources.csv.readers import Reader
from bigreg.sources.csv.table import Cells

MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}\.?"
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
ZONE = r" ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)"
DAY = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/]\d{1,2}[-/](?:\d{4}|\d\d)"
    r"|\d{1,2}\. ?\d{1,2}\. ?\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d{{1,2}}[-. ]*{MONTH}[-, ]*(?:\d{{4}}|\d\d)|{MONTH} \d{{1,2}},? \d{{4}}"
)
SHAPES: dict[pl.DataType, str] = {
    pl.Date(): rf"^(?:{DAY})$",
    pl.Datetime("us"): rf"^(?:{DAY})(?:[T :]{CLOCK})?$",
    pl.Datetime("us", "UTC"): rf"^(?:{DAY})[T :]{CLOCK}{ZONE}$",
    pl.Time(): rf"^{CLOCK}$",
}
ISO = r"^(?:\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|[-+]00:?00)?)?|\d\d:\d\d:\d\d)$"

DAY_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %B %Y", "%d-%B-%Y", "%d%b%Y", "%B %d, %Y", "%B %d %Y"),
)
CLOCK_FORMATS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")


def temporal_type(values: pl.Series) -> pl.DataType | None:
    """The type that most of these values have the shape of."""
    shares = {dtype: values.str.contains(shape).sum() for dtype, shape in SHAPES.items()}
    best = max(shares, key=lambda dtype: shares[dtype])
    return best if 2 * shares[best] > len(values) else None


class TemporalReader(Reader):
    """Reads dates and times. It keeps the formats that fit so far, and refuses if they disagree."""

    def __init__(self, dtype: pl.DataType) -> None:
        self.dtype = dtype
        self._formats: list[tuple[str, ...]] = [CLOCK_FORMATS]
        if dtype == pl.Date:
            self._formats = [(day,) for day in DAY_FORMATS]
        elif isinstance(dtype, pl.Datetime):
            zone = "%#z" if dtype.time_zone else ""
            clocks = [f" {clock}{zone}" for clock in CLOCK_FORMATS] + ([] if zone else [""])
            self._formats = [tuple(day + clock for clock in clocks) for day in DAY_FORMATS]

    def read(self, cells: Cells) -> pl.Series:
        text = present(cells.values, cells.table.options)
        if self.dtype == pl.Datetime:
            text = text.str.replace(r"(\d)T(\d)", "${1} ${2}").str.replace(" ?UTC$", "Z")
        readings = {formats: self._parse(text, formats) for formats in self._formats}
        best = min(readings.values(), key=pl.Series.null_count)
        advice = (
            "Write dates as 2024-12-31, or read the column as categories with "
            f"br.csv(path, {cells.typed_as('str')})."
        )
        if (misfits := best.is_null() & text.is_not_null()).any():
            raise DataError(f"{cells.locate(misfits)[1]}, which cannot be read as a date or time. {advice}")
        self._formats = [key for key, dates in readings.items() if dates.null_count() == best.null_count()]
        for formats in self._formats:
            if (differing := readings[formats] != best).any():
                raise DataError(f"{cells.locate(differing)[1]}, where day or month could be first. {advice}")
        return best

    def _parse(self, text: pl.Series, formats: tuple[str, ...]) -> pl.Series:
        # %Y would take 24 for the year 24.
        value = (
            pl.first()
            if self.dtype == pl.Time
            else pl.when(pl.first().str.contains(r"\d{4}")).then(pl.first())
        )
        attempts = [value.str.strptime(self.dtype, format, strict=False) for format in formats]  # type: ignore[arg-type]
        return text.to_frame("text").select(pl.coalesce(attempts)).to_series().alias(text.name)
