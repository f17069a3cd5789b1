"""One CSV file: its dialect, its blocks of rows, and their fields."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.sources.base import reading
from bigreg.sources.csv.decoding import text_chunks
from bigreg.sources.csv.dialect import detect_dialect
from bigreg.sources.csv.marks import Marks, marks_of_table
from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.rows import Block, after_lines, row_blocks
from bigreg.sources.csv.scanning import Positions
from bigreg.sources.csv.totals import STARTS_AS_TOTAL, ClosingRow, Ending, matching_sums, without_end
from bigreg.sources.csv.units import starts_with_units
from bigreg.sources.notes import Notes
from bigreg.sources.storage import File

BLOCK_BYTES = 16 << 20

# Polars takes data that start as a zlib or zstd stream does for one, and drops a byte-order mark.
MAGIC_STARTS = (b"x", b"(", b"\x1f", b"\xef")


@dataclass(frozen=True)
class Plain:
    """A way of writing a column's numbers that Polars can parse without help."""

    decimal: str | None
    """None for whole numbers."""

    null: str | None
    """The one spelling of missing, beside the empty field."""


class Table:
    """One CSV file, opened for one pass, with its dialect and its blocks of rows."""

    def __init__(
        self, file: File, options: CsvOptions, notes: Notes, known_sums: dict[Hashable, list[bool]]
    ) -> None:
        """`known_sums` spares later passes the check of a closing row against the sums above it."""
        self.name, self.options, self.notes = file.name, options, notes
        self._file, self._known_sums = file, known_sums
        head, chunks = self._opened()
        self.dialect = detect_dialect(head, options, file.name, notes.add)
        self.positions = {name: i for i, name in enumerate(self.dialect.names) if name is not None}
        self._ending = Ending(self.dialect, options, notes.add)
        body = self._ending.trimmed(after_lines(chunks, self.dialect.lines_before_rows), self._matching_sums)
        self.later_blocks = row_blocks(body, self.dialect, file.name, notes.add)
        self.first_block = next(self.later_blocks, None)

    def _opened(self) -> tuple[bytes, Iterator[bytes]]:
        """A sample of the text, and all of it."""
        chunks = text_chunks(self._file, self.options.encoding, BLOCK_BYTES, self.notes.add)
        head = next(chunks, b"")
        # The sample must reach past the title and the header, however long they are.
        while head.count(b"\n") < (self.options.skip_rows or 0) + 10 and (more := next(chunks, b"")):
            head += more
        return head, chain([head], chunks)

    def note(self, text: str) -> None:
        """Add to the source's notes on how it was read."""
        self.notes.add(text)

    def blocks(self) -> Iterator[Block]:
        """All the blocks. They can be had only once."""
        return chain([self.first_block] if self.first_block else [], self.later_blocks)

    def check_closing_row(self, sums: Mapping[str, float], rows: int) -> None:
        """Warn if the last row looks like a total, given the sums of some columns over all the rows.

        Those sums clear nearly every file, so that only a likely total costs another read.
        """
        if (row := self._ending.suspect) is None or rows < 3:
            return
        # Rows that are merely counted 1, 2, 3 add up by chance.
        if rows <= 4 and all(row.fields[i] == "3" for i in row.numbers):
            return
        is_labelled = STARTS_AS_TOTAL.match(row.label)
        totals = {self.positions[name]: total for name, total in sums.items()}
        checks = [row.is_half_of(i, totals[i], rows) for i in totals if row.holds_number(i)]
        if not (is_labelled or self._ending.has_numbers_after_suspect or all(checks or [False])):
            return
        matches = self._matching_sums(row)
        if matches and (any(matches) if is_labelled else all(matches)):
            label = f", labelled {quoted(row.label)}," if row.label else ""
            self.notes.add_warning(
                f"The closing row of {self.name}{label} looks like a total, as it holds the sums of the rows "
                "above it. It was read as data. If it is a total, remove it or label it Total."
            )

    def _matching_sums(self, row: ClosingRow) -> list[bool]:
        key = self._file.path, self._file.stamp(), row.bytes_to_end
        if key not in self._known_sums:
            chunks = after_lines(self._opened()[1], self.dialect.lines_before_rows)
            blocks = row_blocks(
                without_end(chunks, lambda _: row.bytes_to_end), self.dialect, self.name, self.note
            )
            wanted = row.numbers
            above = (dict(zip(wanted, self._parse(block, wanted, {}), strict=True)) for block in blocks)
            with reading(self.name):
                self._known_sums[key] = matching_sums(row, above, self.options)
        return self._known_sums[key]

    def is_row_of_units(self, line: int) -> bool:
        """Whether this line is the first under the header, and holds words above the columns of numbers."""
        block = self.first_block
        return block is not None and line == block.lines[0] and starts_with_units(self.sample().values())

    def sample(self) -> dict[str, pl.Series]:
        """The first rows, as text."""
        if self.first_block is None:
            return {name: pl.Series(dtype=pl.String) for name in self.positions}
        return self.fields(self.first_block, list(self.positions), {})

    @cached_property
    def marks(self) -> Marks:
        """What the first rows prove about the decimal and thousands marks."""
        return marks_of_table(self.sample().values())

    def fields(
        self, block: Block, columns: Sequence[str], plain: Mapping[str, Plain]
    ) -> dict[str, pl.Series]:
        """These columns as text, but those in `plain` as numbers if they are all still written that way.

        Each is named by its position: methods of a Series take a name such as ^x$ for a pattern.
        """
        unnamed = [i for i, name in enumerate(self.dialect.names) if name is None]
        wanted = sorted({self.positions[name] for name in columns}.union(unnamed))
        safe = self._safe_styles(block, set(plain.values()))
        with reading(self.name):
            try:
                frame = self._parse(
                    block, wanted, {self.positions[c]: p for c, p in plain.items() if p in safe}
                )
            except (pl.exceptions.ComputeError, pl.exceptions.SchemaError):
                frame = self._parse(block, wanted, {})
        if frame.height != len(block.lines):
            raise DataError(f"cannot tell the rows of {self.name} apart after line {block.lines[0]}.")
        parsed = dict(zip(wanted, frame.get_columns(), strict=True))
        for i in unnamed:
            self._require_empty(parsed[i], block.lines)
        return {name: parsed[self.positions[name]] for name in columns}

    def _safe_styles(self, block: Block, styles: set[Plain]) -> set[Plain]:
        """Polars reads 007 as 7, and with `decimal_comma` it takes either mark for the decimal one."""
        marks = {style.decimal for style in styles}
        safe: set[str | None] = {"."}
        if "," in marks and self.dialect.separator != "," and b"." not in block.data:
            safe = {","}
        if None in marks and not block.may_have_leading_zeros(self.dialect.separator):
            safe.add(None)
        return {style for style in styles if style.decimal in safe}

    def _parse(self, block: Block, wanted: list[int], plain: Mapping[int, Plain]) -> pl.DataFrame:
        is_guarded = block.data.startswith(MAGIC_STARTS)
        types: list[pl.DataType] = [pl.String()] * len(self.dialect.names)
        for i, style in plain.items():
            types[i] = pl.Float64() if style.decimal else pl.Int64()
        return pl.read_csv(
            b"\n" + block.data if is_guarded else block.data,
            skip_lines=int(is_guarded),
            has_header=False,
            separator=self.dialect.separator,
            schema={str(i): dtype for i, dtype in enumerate(types)},
            columns=wanted if len(wanted) < len(types) else None,
            decimal_comma=any(style.decimal == "," for style in plain.values()),
            null_values={str(i): style.null for i, style in plain.items() if style.null} or None,
        )

    def _require_empty(self, values: pl.Series, lines: Positions) -> None:
        if values.null_count() < len(values) and len(rows := (values.str.strip_chars() != "").arg_true()):
            raise DataError(
                f"line {lines[rows[0]]} of {self.name} holds {quoted(values[rows[0]])} in field "
                f"{int(values.name) + 1}, which has no name. Correct the line, or name the column."
            )


@dataclass(frozen=True)
class Cells:
    """The values of one column in a block, with their line numbers for error messages."""

    name: str
    values: pl.Series
    lines: Positions
    table: Table

    def locate(self, where: pl.Series) -> tuple[str, str]:
        """The first of these values, and the start of a sentence that says where it is."""
        row = where.arg_true()[0]
        value = str(self.values[row]).strip()
        place = f"line {self.lines[row]} of {self.table.name}"
        return value, f"column {quoted(self.name)} holds {quoted(value)} at {place}"

    def typed_as(self, python_type: str) -> str:
        """The option that gives this column another type."""
        return f"types={{{quoted(self.name)}: {python_type}}}"

    def misfit(self, where: pl.Series, kind: str) -> DataError:
        """The error for the first of these values, which does not fit a column of this kind."""
        value, place = self.locate(where)
        if self.table.is_row_of_units(self.lines[where.arg_true()[0]]):
            return DataError(
                f"{place}, but is otherwise {kind}. That looks like a row of units or labels under the "
                "header. Remove the row, or list its texts in br.csv(path, null_values=[...])."
            )
        return DataError(
            f"{place}, but is otherwise {kind}.\n"
            f"Correct it, or read it as missing with br.csv(path, null_values=[{quoted(value)}]), "
            f"or read the column as categories with {self.typed_as('str')}."
        )
