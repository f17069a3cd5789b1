"""The first lines of a file → its separator, its header, and where its rows start."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from bigreg.errors import DataError, quoted
from bigreg.sources.csv.decoding import Note
from bigreg.sources.csv.options import CsvOptions, is_separator
from bigreg.sources.header import column_names, find_header, is_number, looks_like_data

SAMPLE_ROWS = 200
# In order of preference: commas are the likeliest to recur in every row without separating anything.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: Sequence[str | None]
    """One for each field of a row. None marks a field without a name or values."""

    lines_before_rows: int


@dataclass(frozen=True)
class Record:
    fields: list[str]
    first_line: int
    last_line: int


def detect_dialect(sample: bytes, options: CsvOptions, name: str, note: Note) -> Dialect:
    text = sample.decode().replace("\r", "")
    separator, skipped = options.separator, options.skip_rows or 0
    if (declared := DECLARATION.match(text)) and is_separator(declared[1]):
        separator, skipped = separator or declared[1], max(skipped, 1)
    separator = separator or _likeliest_separator(text, skipped)
    if options.separator is None and separator != ",":
        note(f"Fields are separated by {(SEPARATORS | {' ': 'spaces'}).get(separator, quoted(separator))}.")

    records = _records(text, separator, skipped)
    if not records:
        raise DataError(f"{name} is empty" + (f" after line {skipped:,}." if skipped else "."))
    rows = [record.fields for record in records]
    if options.has_header is False:
        return Dialect(separator, [f"column_{i + 1}" for i in range(len(rows[0]))], skipped)

    at = find_header(rows) if options.skip_rows is None else 0
    header = records[at]
    if options.has_header is None and looks_like_data(rows[at], rows[at + 1 :]):
        raise DataError(
            f"line {header.first_line} of {name} holds numbers where the names of the columns should be. "
            "Read it as data with br.csv(path, has_header=False), or as names with has_header=True; "
            "skip_rows= passes over a title."
        )
    if at:
        note(f"The header is on line {header.first_line}; the lines above it were skipped as a title.")
    names = column_names(_aligned(rows[at], rows[at + 1 :]), rows[at + 1 :], name, note)
    return Dialect(separator, names, header.last_line)


def _records(text: str, separator: str, skipped: int) -> list[Record]:
    """The first rows that are not blank. Faults are left for the strict reading to report."""
    lines = islice(io.StringIO(text, newline="\n"), skipped, None)
    tidy = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(tidy, delimiter=separator, skipinitialspace=True)
    records: list[Record] = []
    done = skipped
    try:
        for fields in reader:
            if any(fields := [field.strip() for field in fields]):
                records.append(Record(fields, done + 1, skipped + reader.line_num))
            done = skipped + reader.line_num
            if len(records) == SAMPLE_ROWS:
                break
    except csv.Error:
        pass
    return records


def _likeliest_separator(text: str, skipped: int) -> str:
    """The one that gives the most rows one same width."""

    def agreeing(separator: str) -> int:
        if separator not in text:
            return 0
        widths = Counter(len(record.fields) for record in _records(text, separator, skipped))
        single = widths.pop(1, 0)
        # A few rows that happen to hold the character do not make it a separator.
        return max(widths.values()) if widths and 4 * widths.total() >= single else 0

    scores = {separator: agreeing(separator) for separator in SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if " " in text and agreeing(" ") > scores[best]:
        last = _records(text, " ", skipped)[-1].fields
        if any(map(is_number, last)) and not any(field.endswith(tuple(SEPARATORS)) for field in last):
            return " "
    return best if scores[best] else ","


def _aligned(header: list[str], rows: Sequence[list[str]]) -> list[str]:
    """The header with as many trailing separators as every row has."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    if any(header[width:]) or any(any(row[len(header) :]) for row in rows):
        return header
    return (header + [""] * width)[:width]
