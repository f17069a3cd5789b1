"""Decides the type of a column from the values under one JSON key."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import polars as pl

from bigreg.sources.csv.dates import SHAPES
from bigreg.sources.csv.marks import NUMBER_LIKE
from bigreg.sources.csv.missing import AMONG_TEXT, nulled
from bigreg.sources.csv.numbers import WIDE_INTEGER


class Kind(Enum):
    """What a single JSON value is, or for a string, what it spells."""

    NULL = auto()
    BOOLEAN = auto()
    INTEGER = auto()
    WIDE_INTEGER = auto()
    FLOAT = auto()
    NESTED = auto()
    # The rest are strings.
    MISSING = auto()
    DIGITS = auto()
    CODE = auto()
    DECIMAL = auto()
    OTHER_NUMBER = auto()
    DATE = auto()
    DATETIME = auto()
    ZONED_DATETIME = auto()
    OTHER_DATE = auto()
    WORD = auto()


NUMBERS = frozenset({Kind.INTEGER, Kind.WIDE_INTEGER, Kind.FLOAT})
NUMERALS = NUMBERS | {Kind.DIGITS, Kind.CODE, Kind.DECIMAL}
TEMPORAL: dict[Kind, tuple[pl.DataType, str]] = {
    Kind.DATE: (pl.Date(), "%Y-%m-%d"),
    Kind.DATETIME: (pl.Datetime("us"), "%Y-%m-%d %H:%M:%S%.f"),
    Kind.ZONED_DATETIME: (pl.Datetime("us", "UTC"), "%Y-%m-%d %H:%M:%S%.f%#z"),
}
DATES = frozenset({*TEMPORAL, Kind.OTHER_DATE})


@dataclass(frozen=True)
class Verdict:
    """The type of a key's column, and anything that bars it from a model."""

    dtype: pl.DataType
    stored: pl.DataType
    """What Polars can parse it as."""

    misfits: frozenset[Kind] = frozenset()
    """The kinds of value that keep a model from using it."""

    complaint: str = ""

    @property
    def is_nested(self) -> bool:
        """Whether the key is barred from a model for holding lists or objects."""
        return Kind.NESTED in self.misfits


def judge(counts: Counter[Kind], *, all_quoted: bool) -> Verdict:
    """The verdict on a key, from how often each kind of value occurs under it.

    `all_quoted` says that no key holds a bare number, so that quotes tell nothing.
    """
    text = pl.String()
    kinds = frozenset(+counts) - {Kind.NULL}
    values = kinds - {Kind.MISSING}

    def are_most(some: frozenset[Kind]) -> bool:
        return 2 * sum(counts[kind] for kind in some) >= sum(counts[kind] for kind in values)

    if Kind.NESTED in kinds:
        return Verdict(text, text, frozenset({Kind.NESTED}), "which is not a single value. Leave it out.")
    if values == {Kind.BOOLEAN}:
        return Verdict(pl.Boolean(), pl.Boolean() if kinds == values else text)
    # Whole numbers in quotes are codes; fractions in quotes are how programs write exact decimals.
    is_measured = bool(values & (NUMBERS | {Kind.DECIMAL})) or not values
    is_measured |= all_quoted and Kind.DIGITS in values and Kind.CODE not in values
    if is_measured and values <= NUMERALS:
        dtype: pl.DataType = pl.Float64()
        if values and values <= {Kind.INTEGER, Kind.WIDE_INTEGER}:
            dtype = WIDE_INTEGER if Kind.WIDE_INTEGER in values else pl.Int64()
        return Verdict(dtype, dtype if kinds <= NUMBERS and dtype != WIDE_INTEGER else text)
    if (is_measured or Kind.OTHER_NUMBER in values) and are_most(NUMERALS | {Kind.OTHER_NUMBER}):
        return Verdict(
            text, text, values - NUMERALS, "but is otherwise numeric. Correct it, or make it null."
        )
    if len(values) == 1 and (temporal := TEMPORAL.get(next(iter(values)))):
        return Verdict(temporal[0], text)
    if are_most(DATES):
        complaint = (
            "among dates that are not all written as 2024-12-31. Correct them, or leave the column out."
        )
        return Verdict(text, text, values - TEMPORAL.keys() or values, complaint)
    return Verdict(text, text)


def tally(column: pl.Series) -> Counter[Kind] | None:
    """The kinds in a column that Polars parsed, or None where it may have turned numbers into strings."""
    if column.dtype == pl.String:
        levels = column.alias("level").drop_nulls().value_counts()
        kinds: Counter[Kind] = Counter({Kind.NULL: 0})
        for kind, count in zip(_kinds_of_strings(levels["level"]), levels["count"], strict=True):
            kinds[kind] += count
        return None if kinds.keys() & NUMERALS or column.is_in(["true", "false"]).any() else kinds
    if column.dtype.is_nested():
        return Counter({Kind.NESTED: column.count()})
    plain = {pl.Null: Kind.NULL, pl.Boolean: Kind.BOOLEAN, pl.Int64: Kind.INTEGER, pl.Float64: Kind.FLOAT}
    found = next((kind for dtype, kind in plain.items() if column.dtype == dtype), None)
    return Counter({found: column.count()}) if found else None


def kinds_of(values: Sequence[Any]) -> list[Kind]:
    """The kind of each value that Python's JSON parser gave."""
    strings = iter(_kinds_of_strings(as_text("", [value for value in values if isinstance(value, str)])))
    return [next(strings) if isinstance(value, str) else _kind_of(value) for value in values]


def _kind_of(value: object) -> Kind:
    if isinstance(value, bool):
        return Kind.BOOLEAN
    if isinstance(value, int) and abs(value) < 10**38:
        return Kind.INTEGER if abs(value) < 2**63 else Kind.WIDE_INTEGER
    if isinstance(value, int | float):
        return Kind.NULL if _is_null(value) else Kind.FLOAT
    return Kind.NULL if value is None else Kind.NESTED


def _is_null(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _kinds_of_strings(strings: pl.Series) -> list[Kind]:
    text = pl.first().str.strip_chars()
    is_date = text.str.contains("|".join(SHAPES.values()))
    tests = {
        Kind.MISSING: text.is_in(["", *AMONG_TEXT]),
        # Beyond 15 digits, as with leading zeros, a float would make one code of two.
        Kind.CODE: text.str.contains(r"^(0[0-9]+|[0-9]{16,})$"),
        Kind.DIGITS: text.str.contains(r"^[-+]?[0-9]+$"),
        Kind.DECIMAL: text.cast(pl.Float64, strict=False).is_not_null(),
        **{kind: _parsed(pl.when(is_date).then(text), *how).is_not_null() for kind, how in TEMPORAL.items()},
        Kind.OTHER_DATE: is_date,
        Kind.OTHER_NUMBER: text.str.contains(NUMBER_LIKE),
    }
    first_passed = pl.coalesce(
        *(pl.when(test).then(kind.value) for kind, test in tests.items()), Kind.WORD.value
    )
    return [Kind(code) for code in strings.to_frame("text").select(first_passed).to_series()]


def _parsed(text: pl.Expr, dtype: pl.DataType, format: str) -> pl.Expr:
    # %Y would take 24 for the year 24, and microseconds cannot hold more than six decimals.
    exact = pl.when(text.str.contains(r"^\d{4}-") & ~text.str.contains(r"\.\d{7}")).then(text)
    return exact.str.replace("T", " ").str.strptime(dtype, format, strict=False)  # type: ignore[arg-type]


def as_text(name: str, values: Sequence[Any]) -> pl.Series:
    """JSON values as a text column: strings as they are, and the rest as JSON spells them."""

    def spelt(value: object) -> str | None:
        if _is_null(value):
            return None
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        # JSON can spell half of a surrogate pair, which UTF-8 cannot.
        return text if text.isascii() else text.encode(errors="backslashreplace").decode()

    return pl.Series(name, [spelt(value) for value in values], pl.String)


def converted(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """A parsed column in its final type."""
    if column.dtype == dtype:
        return column
    # Methods of a Series take a name such as ^x$ for a pattern.
    return _from_text(column.alias("text").str.strip_chars(), dtype).alias(column.name)


def _from_text(text: pl.Series, dtype: pl.DataType) -> pl.Series:
    text = nulled(text, text.is_in(["", *AMONG_TEXT]))
    if dtype == pl.Boolean:
        return text == "true"
    for temporal, format in TEMPORAL.values():
        if dtype == temporal:
            return text.to_frame().select(_parsed(pl.first(), dtype, format)).to_series()
    return text.cast(dtype)
