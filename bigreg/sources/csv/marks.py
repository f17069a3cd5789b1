"""What the way numbers are written proves about their decimal and thousands marks."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

OTHER_MARK = {".": ",", ",": "."}
CURRENCY = "[$€£¥₹]"
SPACERS = "[ '’\u00a0\u202f\u2009]"
EITHER_WAY = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

# Broader than what is read: a column of these is refused if need be, and never taken for categories.
NUMBER_LIKE = (
    rf"^\(?[-+−–]?\s*(?:[A-Z]{{0,2}}{CURRENCY}\s*)?[-+−–]?"
    rf"(?:\d+(?:[.,]\d{{2,3}}|{SPACERS}\d{{3}})*(?:[.,]\d*)?|[.,]\d+|(?i:inf|infinity))"
    rf"(?:[eE][-+]?\d+|[dD][-+]\d+)?\s*(?:{CURRENCY}|[%‰-])?\)?$"
)


@dataclass(frozen=True)
class Marks:
    """The decimal and thousands marks that some numbers are proven to use."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()


def grouped_by(mark: str) -> str:
    """A pattern for numbers with this pattern between groups of digits, as in the West or in India."""
    groups = rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+|[1-9][0-9]?(?:{mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    fraction = {"[.]": ",", "[,]": r"\."}.get(mark, "[.,]")
    return rf"^[-+]?(?:{groups})(?:{fraction}[0-9]*)?$"


def bare(values: pl.Series) -> pl.Series:
    """Numbers without a currency sign or spaces between their digits, and with an ASCII minus."""
    if not values.str.contains(r"[^-+.,0-9eE]").any():
        return values
    value = (
        pl.first().str.replace(r"^[−–]", "-").str.replace(rf"^([-+]?){CURRENCY}\s*|\s*{CURRENCY}$", "${1}")
    )
    joined = pl.when(value.str.contains(grouped_by(SPACERS))).then(value.str.replace_all(SPACERS, ""))
    return values.to_frame("values").select(joined.otherwise(value)).to_series().alias(values.name)


def written_with(decimal: str, numbers: pl.Series) -> pl.Series:
    """Which of these bare numbers can be read with this decimal mark."""
    plain = rf"^[-+]?(?:[0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"
    return numbers.str.contains(f"{plain}|{grouped_by(f'[{OTHER_MARK[decimal]}]')}")


def marks_of(numbers: pl.Series) -> Marks:
    """The decimal mark that most of these bare numbers prove, and whether any proves a thousands mark."""
    point, comma = written_with(".", numbers), written_with(",", numbers)
    proofs = {".": numbers.filter(point & ~comma), ",": numbers.filter(comma & ~point)}
    decimal = max(proofs, key=lambda mark: len(proofs[mark]))
    if proofs[decimal].is_empty():
        return Marks()
    is_grouped = proofs[decimal].str.contains(OTHER_MARK[decimal], literal=True).any()
    return Marks(frozenset(decimal), frozenset(OTHER_MARK[decimal] if is_grouped else ""))


def marks_of_table(columns: Iterable[pl.Series]) -> Marks:
    """What the numeric columns of a table prove between them."""
    found = []
    for column in columns:
        values = column.head(2000).str.strip_chars().drop_nulls()
        if 2 * values.str.contains(NUMBER_LIKE).sum() > len(values):
            marks = marks_of(bare(values))
            # Groups alone may be a telephone number or an address, which say nothing of other columns.
            if any(values.str.contains(mark, literal=True).any() for mark in marks.decimal):
                found.append(marks)
    return Marks(
        frozenset(mark for marks in found for mark in marks.decimal),
        frozenset(mark for marks in found for mark in marks.thousands),
    )
