"""The totals and footnotes under a spreadsheet's table. A total would otherwise be fitted as a huge case."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

import polars as pl

from bigreg.errors import quoted
from bigreg.sources.csv.decoding import Note
from bigreg.sources.csv.dialect import Dialect
from bigreg.sources.csv.marks import CURRENCY, OTHER_MARK, SPACERS, bare, written_with
from bigreg.sources.csv.missing import AMONG_VALUES, present
from bigreg.sources.csv.options import CsvOptions

TOTAL = re.compile(r"(grand )?(total[es]?|totaal|sum(me|a)?|(ins)?gesamt|итого|合[计計]):?", re.IGNORECASE)
AVERAGE = re.compile(r"(mean|average):?", re.IGNORECASE)
STARTS_AS_TOTAL = re.compile(
    rf"\W*(({TOTAL.pattern}|total[it]|totales|totaux|sums|somm?[ae]|gesamt(summe|ergebnis)|razem|всего)"
    r"(?![^\W\d_])|[合总總][计計])",
    re.IGNORECASE,
)
FOOTNOTE = re.compile(
    r"[*†‡©]|# |(data )?(sources?|(foot)?notes?|quellen?|fuente|fonte|bron|anmerkung(en)?) ?:", re.IGNORECASE
)
CLOSING_LINES = 50
CLOSING_BYTES = 1 << 16


@dataclass(frozen=True)
class ClosingRow:
    """One of the last lines of a file."""

    fields: Sequence[str]
    bytes_to_end: int
    """From its start to the end of the file."""

    @property
    def texts(self) -> list[int]:
        """The positions of the fields that hold words."""
        return [
            i
            for i, field in enumerate(self.fields)
            if re.search(r"[^\W\d_]{2}", field) and field.lower() not in AMONG_VALUES
        ]

    @property
    def label(self) -> str:
        """The first field that holds words, such as "Total", or an empty text if none does."""
        return self.fields[texts[0]] if (texts := self.texts) else ""

    def printed(self, position: int, decimal: str) -> tuple[float, float] | None:
        """The number in a field, read with this decimal mark, and the size of its last printed digit."""
        text = re.sub(rf"{CURRENCY}|{SPACERS}|[{OTHER_MARK[decimal]}]", "", self.fields[position])
        text = re.sub("^[−–]", "-", text.replace(decimal, "."))
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", text):
            return None
        return float(text), 10.0 ** int(Decimal(text).as_tuple().exponent)

    @property
    def numbers(self) -> list[int]:
        """The positions of the fields that hold numbers."""
        return list(filter(self.holds_number, range(len(self.fields))))

    def holds_number(self, position: int) -> bool:
        """Whether a field reads as a number with either decimal mark."""
        return any(self.printed(position, mark) for mark in OTHER_MARK)

    def is_half_of(self, position: int, total: float, rows: int) -> bool:
        """Whether a field is the sum of the rows above it, given the total with this row included."""
        readings = {mark: self.printed(position, mark) for mark in OTHER_MARK}
        return any(self.equals(position, m, total - found[0], rows) for m, found in readings.items() if found)

    def equals(self, position: int, decimal: str, total: float, rows: int) -> bool:
        """Whether a field shows this sum of so many rows, to its printed digits."""
        if (printed := self.printed(position, decimal)) is None:
            return False
        value, digit = printed
        # A spreadsheet adds the exact values, but prints the rows rounded too.
        rounding = min(digit * math.sqrt(rows), abs(value) / 1000) if digit < 1 else 0
        return abs(total - value) <= digit / 2 + rounding + 1e-11 * (
            abs(value) + math.sqrt(rows) * (digit < 1)
        )


Matches = Callable[[ClosingRow], Sequence[bool]]
"""For each number of a row, whether it is the sum of its column above that row."""


class Ending:
    """Takes the totals and footnotes off the end of one file, and remembers a row that may be a total."""

    def __init__(self, dialect: Dialect, options: CsvOptions, note: Note) -> None:
        self._dialect, self._options, self._note = dialect, options, note
        self.suspect: ClosingRow | None = None
        """The last row with numbers that was kept. It is known once the file has been read to its end."""
        self.has_numbers_after_suspect = False

    def trimmed(self, chunks: Iterable[bytes], matches: Matches) -> Iterator[bytes]:
        """The chunks of a file's rows, less the closing lines that are not data."""
        return without_end(chunks, lambda last: self._bytes_to_drop(last, matches))

    def _bytes_to_drop(self, last: bytes, matches: Matches) -> int:
        width, dropped = len(self._dialect.names), 0
        passed: list[ClosingRow] = []
        for row in self._closing_rows(last) if width > 1 else ():
            filled = [field for field in row.fields if field]
            is_full = len(row.fields) == width
            has_numbers = is_full and bool(row.numbers)
            is_summary = has_numbers and len(row.texts) == 1
            if self._is_stated(row) and is_full:
                break
            if not has_numbers and FOOTNOTE.match(filled[0]):
                # Rows that were passed may be data, unless a line above them ends the table.
                is_end = not any(other.numbers and len(other.fields) == width for other in passed)
            elif (not has_numbers and len(filled) == 1 and row.texts) or (
                is_summary and AVERAGE.fullmatch(row.label) and not self._is_level(row, last)
            ):
                is_end = False
            elif not has_numbers or (TOTAL.fullmatch(row.label) and self._is_level(row, last)):
                break
            elif (is_summary and TOTAL.fullmatch(row.label)) or (
                STARTS_AS_TOTAL.match(row.label) and all(matches(row) or [False])
            ):
                is_end = True
            else:
                self.suspect = row
                self.has_numbers_after_suspect = any(other.numbers for other in passed)
                break
            passed.append(row)
            if is_end:
                self._note_skipped(passed)
                dropped, passed = row.bytes_to_end, []
        return dropped

    def _closing_rows(self, last: bytes) -> Iterator[ClosingRow]:
        """From the end upwards, without blank rows, and never the first line."""
        end, separator = len(last), self._dialect.separator
        for _ in range(CLOSING_LINES):
            start = last.rfind(b"\n", 0, max(end - 1, 0)) + 1
            if not start or end - start > CLOSING_BYTES or last.count(b'"', start, end) % 2:
                return
            line = last[start:end].decode().replace("\r", "").strip(" \n")
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if any(fields := [field.strip() for field in fields]):
                yield ClosingRow(fields, len(last) - start)
            end = start

    def _is_stated(self, row: ClosingRow) -> bool:
        """Whether the user gave a type to the column of the row's label, which vouches for the row."""
        names = self._dialect.names
        return any(
            i < len(names) and self._options.types.get(names[i] or "") == pl.String for i in row.texts[:1]
        )

    def _is_level(self, row: ClosingRow, last: bytes) -> bool:
        """Whether a row above has the same label as a whole field."""
        edge = re.escape(self._dialect.separator.encode())
        field = rb'(?<![^%s\n])[ "]*%s[ "\r]*[%s\n]' % (edge, re.escape(row.label.encode()), edge)
        above = last[: len(last) - row.bytes_to_end]
        return row.label.encode() in above and re.search(field, above) is not None

    def _note_skipped(self, rows: Sequence[ClosingRow]) -> None:
        for row in reversed(rows):
            self._note(
                f"The closing row labelled {quoted(row.label or row.fields[0])} was skipped. "
                "To keep it, state that the label's column is str in types=."
            )


def without_end(chunks: Iterable[bytes], bytes_to_drop: Callable[[bytes], int]) -> Iterator[bytes]:
    """The chunks, less the end of the last. Short ones are joined on, so that it holds all closing lines."""
    held = b""
    for chunk in chunks:
        if held and (len(chunk) >= CLOSING_BYTES or chunk.count(b"\n") >= CLOSING_LINES):
            yield held
            held = b""
        held += chunk
    if held := held[: len(held) - bytes_to_drop(held)]:
        yield held


def matching_sums(
    row: ClosingRow, above: Iterable[Mapping[int, pl.Series]], options: CsvOptions
) -> list[bool]:
    """For each number of the row, whether it is the sum of the texts above it. Empty if all are 0."""
    positions, rows = row.numbers, 0
    sums = {(i, mark): 0.0 for i in positions for mark in OTHER_MARK}
    counts = dict.fromkeys(sums, 0)
    for columns in above:
        rows += len(columns[positions[0]])
        for i in positions:
            texts = bare(present(columns[i], options))
            for mark, other in OTHER_MARK.items():
                valid = texts.filter(written_with(mark, texts)).str.replace_all(other, "", literal=True)
                numbers = valid.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)
                sums[i, mark] += float(numbers.sum())
                counts[i, mark] += len(valid)

    def is_sum(i: int) -> bool:
        most = max(counts[i, mark] for mark in OTHER_MARK)
        return any(counts[i, m] == most and row.equals(i, m, sums[i, m], rows) for m in OTHER_MARK)

    is_zero = not any(re.search("[1-9]", row.fields[i]) for i in positions)
    # Under a single number, an equal one is just a repeat.
    is_too_short = max(counts.values()) < (1 if STARTS_AS_TOTAL.match(row.label) else 2)
    return [] if is_zero or is_too_short else [is_sum(i) for i in positions]
