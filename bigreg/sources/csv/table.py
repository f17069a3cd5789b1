"""One CSV file: its dialect, its blocks of rows, and their fields."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.sources.base import reading
from bigreg.sources.csv.decoding import Note, text_chunks
from bigreg.sources.csv.dialect import detect_dialect
from bigreg.sources.csv.marks import Marks, marks_of_table
from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.rows import Block, row_blocks
from bigreg.sources.csv.scanning import Positions
from bigreg.sources.csv.totals import without_totals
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
    """A file, opened for one pass."""

    def __init__(self, file: File, options: CsvOptions, note: Note) -> None:
        self.name, self.options, self.note = file.name, options, note
        chunks = text_chunks(file, options.encoding, BLOCK_BYTES, note)
        head = next(chunks, b"")
        # The sample must reach past the title and the header, however long they are.
        while head.count(b"\n") < (options.skip_rows or 0) + 10 and (more := next(chunks, b"")):
            head += more
        self.dialect = detect_dialect(head, options, file.name, note)
        self.positions = {name: i for i, name in enumerate(self.dialect.names) if name is not None}
        blocks = row_blocks(chain([head], chunks), self.dialect, file.name, note)
        self.later_blocks = without_totals(blocks, self.dialect, options, note)
        self.first_block = next(self.later_blocks, None)

    def blocks(self) -> Iterator[Block]:
        return chain([self.first_block] if self.first_block else [], self.later_blocks)

    def sample(self) -> dict[str, pl.Series]:
        """The first rows, as text."""
        if self.first_block is None:
            return {name: pl.Series(dtype=pl.String) for name in self.positions}
        return self.fields(self.first_block, list(self.positions), {})

    @cached_property
    def marks(self) -> Marks:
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
    """One column of a block."""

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
        value, place = self.locate(where)
        return DataError(
            f"{place}, but is otherwise {kind}.\n"
            f"Correct it, or read it as missing with br.csv(path, null_values=[{quoted(value)}]), "
            f"or read the column as categories with {self.typed_as('str')}."
        )
