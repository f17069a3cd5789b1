"""Headings, lines and tables, shown as plain text or as HTML. Users' text stays text in both."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from bigreg.errors import printable
from bigreg.formula.tokens import display_width
from bigreg.options import checked_members
from bigreg.report.console import for_console

WIDTH = 80
MAX_ROWS = 60
_LABEL_WIDTH = 30

Format = Callable[[Any], str]
Spelling = Callable[[str], str]
"""Rewrites text before it is measured, so that columns stay aligned."""


def precise(value: float, digits: int) -> str:
    """A number as text, with at least this many significant digits."""
    scientific = f"{value:.{digits - 1}e}"
    if value == 0 or not math.isfinite(value):
        return f"{value:zg}"
    # The exponent is that of the rounded value, so that 0.999999 does not gain a digit.
    exponent = int(scientific.partition("e")[2])
    return f"{value:,.{max(0, digits - 1 - exponent)}f}" if -4 <= exponent < max(9, digits) else scientific


def number(value: float, digits: int = 5) -> str:
    """A number as text, to so many significant digits. An exponent takes the place of some of them."""
    return precise(value, digits if 1e-4 <= abs(value) < 1e9 else min(digits, 4))


def digits_to_tell(first: float, second: float) -> int:
    """The significant digits that show the gap between two close values to two digits; 0 if not close."""
    size, gap = max(abs(first), abs(second)), abs(first - second)
    return min(2 + math.ceil(math.log10(size / gap)), 15) if 0 < gap < size / 10 else 0


def short(value: float) -> str:
    """A number as text, with four significant digits."""
    return number(value, 4)


def count(value: float) -> str:
    """A number of rows or cases, which has decimals only under fractional weights."""
    return f"{value:,.0f}" if value == round(value) else f"{value:,.2f}"


def statistic(value: float) -> str:
    """A test statistic or a criterion, to two decimals."""
    return f"{value:z,.2f}" if abs(value) < 1e4 else number(value, 4)


def fraction(value: float) -> str:
    """A figure of about 1 or less, such as R², to four decimals."""
    return f"{value:z.4f}"


def p_value(value: float) -> str:
    """A p value to four decimals, or "<0.0001" for a smaller one."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(value: float) -> str:
    """A share as a percentage to two decimals. One that is tiny but not 0 is "<0.01%", not "0.00%"."""
    return "<0.01%" if 0 < value < 5e-5 else f"{value:.2%}"


class Field(NamedTuple):
    """A column of a table: its heading, and how to write its values."""

    heading: str
    format: Format | None = None
    """None for text, which is set to the left."""


@dataclass(frozen=True)
class Table:
    """A titled table whose cells are already written as text."""

    title: str
    fields: Sequence[Field]
    rows: Sequence[Sequence[str]]
    footnote: str = ""

    @classmethod
    def of(
        cls,
        title: str,
        frame: pl.DataFrame,
        fields: Mapping[str, Field],
        footnote: str = "",
        most: int | None = None,
    ) -> Table:
        """The frame's columns that `fields` names, cut to `most` rows. A null is left blank."""
        shown = frame if most is None else frame.head(most)
        rows = [
            [
                "" if value is None else (field.format or str)(value)
                for value, field in zip(row, fields.values(), strict=True)
            ]
            for row in shown[list(fields)].iter_rows()
        ]
        if shown.height < frame.height:
            footnote = f"The first {shown.height:,} of {frame.height:,} rows. {footnote}".strip()
        return cls(title, list(fields.values()), rows, footnote)

    def text(self, spell: Spelling = str) -> str:
        """Aligned columns, in several panels if they pass 80 characters."""
        headings = [field.heading for field in self.fields]
        grid = [[spell(printable(cell)) for cell in row] for row in (headings, *self.rows)]
        widths = [max(map(display_width, column)) for column in zip(*grid, strict=True)]
        for j, field in enumerate(self.fields):
            if field.format is None:
                room = WIDTH - sum(widths) + widths[j] - 2 * (len(widths) - 1)
                widths[j] = min(widths[j], max(room, _LABEL_WIDTH if room < 14 else 0))
        panels = ["\n".join(self._panel(grid, widths, panel)) for panel in _panels(widths)]
        return "\n".join([*_wrapped(self.title, spell), "\n\n".join(panels), *_wrapped(self.footnote, spell)])

    def _panel(self, grid: list[list[str]], widths: list[int], columns: list[int]) -> Iterator[str]:
        for number, row in enumerate(grid):
            pieces = [_broken(row[j], widths[j]) for j in columns]
            for depth in range(max(map(len, pieces))):
                cells = (
                    _padded(
                        lines[depth] if depth < len(lines) else "", widths[j], self.fields[j].format is None
                    )
                    for j, lines in zip(columns, pieces, strict=True)
                )
                yield "  ".join(cells).rstrip()
            if number == 0:
                yield "  ".join("-" * widths[j] for j in columns)

    def html(self) -> str:
        """The table as HTML, with its text escaped."""

        def cells(tag: str, values: Iterable[str]) -> str:
            sides = ("left" if field.format is None else "right" for field in self.fields)
            return "".join(
                f'<{tag} style="text-align:{side}">{_escaped(value)}</{tag}>'
                for side, value in zip(sides, values, strict=True)
            )

        body = "".join(f"<tr>{cells('td', row)}</tr>" for row in self.rows)
        head = cells("th", (field.heading for field in self.fields))
        footnote = f"<p><small>{_escaped(self.footnote)}</small></p>" if self.footnote else ""
        return (
            f'<h4>{_escaped(self.title)}</h4><div style="overflow-x:auto">'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>{footnote}"
        )


@dataclass(frozen=True)
class Lines:
    """A title over lines of prose, which are a list if there is a bullet."""

    title: str
    lines: Sequence[str]
    bullet: str = ""

    def text(self, spell: Spelling = str) -> str:
        """The lines, wrapped at 80 characters."""
        body = (piece for line in self.lines for piece in _wrapped(line, spell, self.bullet))
        return "\n".join([*_wrapped(self.title, spell), *body])

    def html(self) -> str:
        """The title and the lines as HTML, with their text escaped."""
        items = [_escaped(line) for line in self.lines]
        body = (
            f"<ul><li>{'</li><li>'.join(items)}</li></ul>" if self.bullet else f"<p>{'<br>'.join(items)}</p>"
        )
        return f"<h4>{_escaped(self.title)}</h4>{body}"


Section = Table | Lines


class Summary(str):
    """Text that a notebook shows as HTML, and that prints in the characters that the console has."""

    _html: str
    _console: str

    @classmethod
    def of(cls, sections: Iterable[Section | None]) -> Summary:
        """The sections one below the other, passing over each None."""
        present = [section for section in sections if section]
        text = "\n\n".join(section.text() for section in present)
        summary = cls(text)
        summary._console = text
        if for_console(text) != text:
            summary._console = "\n\n".join(section.text(for_console) for section in present)
        # The classes keep a notebook from reading $x$ as mathematics.
        body = "".join(section.html() for section in present)
        summary._html = f'<div class="bigreg tex2jax_ignore mathjax_ignore">{body}</div>'
        return summary

    def __str__(self) -> str:
        # Standard output may have been replaced since the tables were laid out.
        return for_console(self._console)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Printable:
    """A result that shows as its summary, and whose methods explain a keyword that they do not take."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        checked_members(cls)

    def summary(self) -> Summary:
        """The main tables, as text that a notebook shows as HTML."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _wrapped(text: str, spell: Spelling, bullet: str = "") -> list[str]:
    lines = _broken(spell(printable(text)), WIDTH - len(bullet)) if text else []
    return [(" " * len(bullet) if number else bullet) + line for number, line in enumerate(lines)]


def _broken(text: str, width: int) -> list[str]:
    """Lines of at most `width` cells of a terminal, on which a character may take two."""
    if display_width(text) <= width:
        return [text]
    lines = [""]
    for gap, word in re.findall(r"( *)([^ ]+)", text):
        if lines[-1] and display_width(lines[-1] + gap + word) > width:
            lines.append("")
        elif lines[-1]:
            lines[-1] += gap
        for character in word:
            if display_width(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


def _padded(cell: str, width: int, left: bool) -> str:
    padding = " " * (width - display_width(cell))
    return cell + padding if left else padding + cell


def _panels(widths: list[int]) -> list[list[int]]:
    """Split a table that is too wide into several, each with the first column."""
    panels = [[0]]
    for j in range(1, len(widths)):
        if len(panels[-1]) > 1 and sum(widths[i] + 2 for i in panels[-1]) + widths[j] > WIDTH:
            panels.append([0])
        panels[-1].append(j)
    return panels
