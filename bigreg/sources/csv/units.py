"""Units of measure in a table: beside each number, or in a row under the header."""

import re
from collections.abc import Iterable

import polars as pl

from bigreg.errors import quoted
from bigreg.sources.csv.marks import NUMBER_LIKE
from bigreg.sources.csv.missing import AMONG_VALUES

_NUMBER = r"[-+−]?(?:\d[\d.,' ]*\d|\d|[.,]\d+)"
_WORD = r"[\p{L}°%‰$€£/][\p{L}°%$€£/²³·.]{0,11}(?:\^?[23])?"
# Any two words would take in addresses, such as 12 High Street.
_QUALIFIER = r"(?i:sq|cu|fl|deg|square|cubic|fluid|degrees?|metric|nautical)\.? "
_UNIT = rf"""(?:{_QUALIFIER})?{_WORD}(?: (?:per|/) (?:{_QUALIFIER})?{_WORD})?|["'′″”]"""
_CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|Rs\\.?|kr\\.?"
_ORDINALS = ("st", "nd", "rd", "th")
MOST_UNITS = 3


def unit_of(sample: pl.Series) -> str | None:
    """The commonest unit, if most of these texts are a number with one, such as "2 kg" or "EUR 5"."""
    values = sample.alias("text").str.strip_chars().drop_nulls()
    values = values.filter(~values.str.to_lowercase().is_in(AMONG_VALUES))
    after = pl.first().str.extract(rf"^{_NUMBER}\s*({_UNIT})$")
    before = pl.first().str.extract(rf"^({_CURRENCY_CODES})\s*{_NUMBER}$")
    units = values.to_frame().select(pl.coalesce(after, before)).to_series()
    numbers = values.filter(units.is_not_null()).str.extract(f"({_NUMBER})")
    units = units.drop_nulls()
    if 2 * len(units) <= len(values) or units.is_in(_ORDINALS).any():
        return None
    # 1a, 1b and 2a name classes.
    most = 1 if (units.str.len_chars() == 1).all() else MOST_UNITS
    return units.mode().sort()[0] if units.n_unique() <= min(most, numbers.n_unique() - 1) else None


def without_unit(values: pl.Series, unit: str) -> pl.Series:
    """The texts less this unit, in the singular or the plural."""
    word = pl.escape_regex(unit)
    if len(unit) > 3:
        word = pl.escape_regex(unit.removesuffix("s")) + "s?"
    return values.str.replace(rf"^(?:{word}\s*({_NUMBER})|({_NUMBER})\s*{word})$", "${1}${2}")


def unit_warning(name: str, unit: str, way_out: str) -> str:
    """What to tell a user whose model takes numbers with a unit for categories."""
    return (
        f"{quoted(name)} holds numbers with a unit, such as {quoted(unit)}, so it is categorical. To make it "
        f"numeric, {way_out}. If categories are meant, write C() around it."
    )


def starts_with_units(columns: Iterable[pl.Series]) -> bool:
    """Whether the first row holds words, and no number, in the columns that are numeric below it."""
    firsts = []
    for column in columns:
        values = column.head(200).str.strip_chars()
        below = values[1:].filter(~values[1:].str.to_lowercase().is_in(AMONG_VALUES))
        if 2 * below.str.contains(NUMBER_LIKE).sum() > len(below):
            firsts.append(values[0] or "")
    words = [first for first in firsts if first.lower() not in AMONG_VALUES]
    return bool(words) and not any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+|\w?)", word) for word in words)
