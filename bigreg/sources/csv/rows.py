"""Joins chunks of lines into blocks of whole rows, and checks that each row has every field.

Polars pads a short row with nulls, and overlooks a long one when it reads only some columns.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bigreg.errors import DataError, quoted
from bigreg.sources.csv import quoting
from bigreg.sources.csv.decoding import LONGEST_ROW, Note
from bigreg.sources.csv.dialect import Dialect
from bigreg.sources.csv.quoting import LINE_FEED, QUOTE, RETURN
from bigreg.sources.csv.scanning import Codes, Mask, Positions, Tally, pieces, positions_of

SPACE, ZERO = b" 0"


@dataclass(frozen=True)
class Block:
    """A run of whole rows, ready for the parser."""

    data: bytes
    """Regular CSV, with no header and no blank row."""

    lines: Positions
    """The line of the file on which each row starts."""

    def may_have_leading_zeros(self, separator: str) -> bool:
        """Whether any field starts with a zero and another digit."""
        for _, piece in pieces(np.frombuffer(self.data, np.uint8), overlap=2):
            before = piece[:-2]
            starts_field = (before <= QUOTE) | (before == ord(separator))
            if (starts_field & (piece[1:-1] == ZERO) & (piece[2:] - ZERO < 10)).any():
                return True
        return self.data.startswith(b"0") and self.data[1:2].isdigit()


def row_blocks(chunks: Iterable[bytes], dialect: Dialect, name: str, note: Note) -> Iterator[Block]:
    """The chunks below the header as blocks. A row with too many or too few fields is refused."""
    line = dialect.lines_before_rows + 1
    unfinished = b""
    for chunk in chunks:
        data, quotes = _with_regular_quotes(unfinished + chunk, dialect.separator, line, name)
        codes = np.frombuffer(data, np.uint8)
        line_ends = positions_of(LINE_FEED, codes)
        last_lines = np.flatnonzero(np.searchsorted(quotes, line_ends) % 2 == 0)
        ends = line_ends[last_lines] + 1
        unfinished = data[ends[-1] :] if len(ends) else data
        if len(ends):
            if last_lines[-1] >= len(ends):
                note("Some quoted values run over several lines.")
            lines = line + np.concatenate([[0], last_lines[:-1] + 1])
            block = _checked(Block(data[: ends[-1]], lines), ends, quotes, dialect, name)
            if len(block.lines) < len(lines):
                note("Blank rows were skipped.")
            if len(block.lines):
                yield block
            line += int(last_lines[-1]) + 1
        if len(unfinished) > LONGEST_ROW:
            break
    if unfinished:
        raise quoting.unclosed_quote(line, name)


def after_lines(chunks: Iterable[bytes], lines: int) -> Iterator[bytes]:
    """The chunks less their first lines."""
    for chunk in chunks:
        if lines:
            *skipped, chunk = chunk.split(b"\n", lines)
            lines -= len(skipped)
        if chunk:
            yield chunk


def _with_regular_quotes(data: bytes, separator: str, line: int, name: str) -> tuple[bytes, Positions]:
    if separator == " ":
        data = quoting.single_spaced(data)
    if b'"' not in data:
        return data, np.empty(0, np.intp)
    codes = np.frombuffer(data, np.uint8)
    quotes = positions_of(QUOTE, codes)
    is_regular = quoting.is_regular(codes, quotes, separator)
    if is_regular and len(quotes) % 2 == 0:
        return data, quotes
    if (doubled := quoting.without_backslashes(data, separator)) is not data or is_regular:
        data = doubled
    else:
        data = quoting.regularised(data, separator, line, name)
    return data, positions_of(QUOTE, np.frombuffer(data, np.uint8))


def _checked(block: Block, ends: Positions, quotes: Positions, dialect: Dialect, name: str) -> Block:
    """The block less its blank rows. A row of another width is refused: its values may have shifted."""
    codes = np.frombuffer(block.data, np.uint8)
    bounds = np.concatenate([[0], ends])
    widths = _widths(codes, bounds, quotes[quotes < len(codes)], ord(dialect.separator))
    filled = _filled(codes, bounds, ord(dialect.separator))
    if len(ragged := np.flatnonzero(filled & (widths != len(dialect.names)))):
        row = ragged[0]
        text = block.data[bounds[row] : bounds[row + 1]].decode().rstrip("\r\n")
        raise DataError(
            f"line {block.lines[row]} of {name} has {widths[row]} field{'s' * int(widths[row] != 1)}, "
            f"not {len(dialect.names)} as the header has: {quoted(text)}. Correct or remove the line. "
            "If the layout was misjudged, state it with br.csv(path, separator=..., skip_rows=...)."
        )
    if filled.all():
        return block
    return Block(codes[np.repeat(filled, np.diff(bounds))].tobytes(), block.lines[filled])


def _widths(codes: Codes, bounds: Positions, quotes: Positions, separator: int) -> Positions:
    separators = Tally(codes, lambda piece: piece == separator)
    outside_quotes = separators.before(bounds)
    if len(quotes):
        inside = separators.before(quotes[1::2]) - separators.before(quotes[0::2])
        outside_quotes -= np.concatenate([[0], np.cumsum(inside)])[np.searchsorted(quotes[1::2], bounds)]
    return np.diff(outside_quotes) + 1


def _filled(codes: Codes, bounds: Positions, separator: int) -> Mask:
    """Which rows hold more than separators, quotes and spaces."""

    def is_content(some: Codes) -> Mask:
        return (some > SPACE) & (some != separator) & (some != QUOTE)

    starts = bounds[:-1]
    if (filled := is_content(codes[starts])).all():
        return filled
    last = np.maximum(bounds[1:] - 2, starts)
    last -= (codes[last] == RETURN) & (last > starts)
    filled = is_content(codes[starts + (codes[starts] == QUOTE)]) | is_content(codes[last])
    return filled if filled.all() else np.diff(Tally(codes, is_content).before(bounds)) > 0
