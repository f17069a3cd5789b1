"""The row of totals under a spreadsheet's table, which would otherwise be fitted as a huge case."""

import re
from collections.abc import Iterator

from bigreg.errors import quoted
from bigreg.sources.csv.decoding import Note
from bigreg.sources.csv.dialect import Dialect
from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.rows import Block

TOTAL = re.compile(r"(grand )?(total[es]?|totaal|sum(me|a)?|(ins)?gesamt|итого|合[计計]):?", re.IGNORECASE)
SUMMARY = re.compile(rf"{TOTAL.pattern}|(mean|average):?", re.IGNORECASE)


def without_totals(
    blocks: Iterator[Block], dialect: Dialect, options: CsvOptions, note: Note
) -> Iterator[Block]:
    """The blocks, less a total at the very end and any average beside it."""
    last = next(blocks, None)
    if last is None:
        return
    for block in blocks:
        yield last
        last = block
    end = len(last.data)
    labels: list[str] = []
    while len(labels) < len(last.lines) - 1:
        start = last.data.rfind(b"\n", 0, end - 1) + 1
        label = _label(last.data[start:end].decode(), dialect, options)
        # A word that other rows have too is a level.
        if label is None or last.data.find(label.encode(), 0, start) >= 0:
            break
        end, labels = start, [*labels, label]
    if not any(map(TOTAL.fullmatch, labels)):
        yield last
        return
    for label in labels:
        note(
            f"The closing row labelled {quoted(label)} was skipped. "
            "To keep it, state that the label's column is str in types=."
        )
    yield Block(last.data[:end], last.lines[: -len(labels)])


def _label(line: str, dialect: Dialect, options: CsvOptions) -> str | None:
    """The word that makes this line a summary: its only text, among numbers."""
    fields = [field.strip().strip('"') for field in line.split(dialect.separator)]
    words = [i for i, field in enumerate(fields) if re.search(r"[^\W\d_]{2}", field) and field != "NA"]
    if line.count('"') % 2 or len(words) != 1 or not SUMMARY.fullmatch(label := fields[words[0]]):
        return None
    is_stated = words[0] < len(dialect.names) and dialect.names[words[0]] in options.types
    return label if re.search(r"\d", line) and not is_stated else None
