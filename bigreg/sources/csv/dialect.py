"""Detects from the first lines of a file its separator, its header, and where its rows start."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from bigreg.errors import DataError, quoted
from bigreg.sources.csv import quoting
from bigreg.sources.csv.decoding import Note
from bigreg.sources.csv.options import CsvOptions, is_separator
from bigreg.sources.header import ABSENT, column_names, find_header, is_number, looks_like_data

SAMPLE_ROWS = 200
# In order of preference: commas are the likeliest to recur in every row without separating anything.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its table."""

    separator: str
    names: Sequence[str | None]
    """One for each field of a row. None marks a field without a name or values."""

    lines_before_rows: int
    repeated: frozenset[str] = frozenset()
    """The names that the header gives to more than one column."""

    row_labels: str | None = None
    """The first column, if it has no name and a value of its own for each row, as R and pandas write it."""


@dataclass(frozen=True)
class Record:
    """A row of the sample, and the lines that it spans."""

    fields: list[str]
    first_line: int
    last_line: int


def detect_dialect(sample: bytes, options: CsvOptions, name: str, note: Note) -> Dialect:
    """The layout that a file's first lines show, as far as the options leave it open."""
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

    at = _uncomment_header(rows, separator, note)
    if at is None:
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
    last = at
    if len(rows) > at + 2 and all(field.startswith('{"ImportId":') for field in rows[at + 2] if field):
        last += 2
        note("The two rows of questions and ids that Qualtrics puts under the header were skipped.")
    body = rows[last + 1 :]
    given = ["", *rows[at]] if _has_row_names(text, records[at:], separator) else _aligned(rows[at], body)
    names = column_names(given, body, note)
    repeated = frozenset(name for name, times in Counter(given).items() if name and times > 1)
    are_labels = not given[0] and len({row[0] for row in body}) == len(body)
    return Dialect(separator, names, records[last].last_line, repeated, names[0] if are_labels else None)


def _uncomment_header(rows: list[list[str]], separator: str, note: Note) -> int | None:
    """The index of a comment that names the numbers below it, as NumPy's does. Its # is removed."""
    at = next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0) - 1
    if at < 0 or not all(is_number(field) or field.lower() in ABSENT for field in rows[at + 1]):
        return None
    first, *others = rows[at]
    bare = first.lstrip("#").strip()
    names = others if separator == " " and not bare else [bare, *others]
    # "#" and "# of rooms" are names in their own right.
    is_comment = separator == " " or re.fullmatch(r"#+ \S+", first)
    if not is_comment or len(names) != len(rows[at + 1]) or any(map(is_number, names)):
        return None
    rows[at] = names
    note("The names of the columns were taken from a # comment.")
    return at


def _has_row_names(text: str, records: Sequence[Record], separator: str) -> bool:
    """Whether each row starts with a name that the header has no field for, as R's write.table has it."""
    header, *body = records
    labels = [record.fields[0] for record in body]
    if {len(r.fields) for r in body} != {len(header.fields) + 1} or len(set(labels)) < len(labels):
        return False
    if not header.fields[0] or not any(record.fields[-1] for record in body):
        return False
    # Rows are also too long where a value holds the separator, so it takes more evidence.
    lines = text.split("\n", body[-1].first_line)
    is_quoted = all(lines[record.first_line - 1].lstrip().startswith('"') for record in records)
    return is_quoted or (separator != "," and labels == [str(i + 1) for i in range(len(labels))])


def _records(text: str, separator: str, skipped: int) -> list[Record]:
    """The first rows that are not blank. Faults are left for the strict reading to report."""
    if '\\"' in text:
        text = quoting.without_backslashes(text.encode(), separator).decode()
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
