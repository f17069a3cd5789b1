"""Spellings of a missing value."""

import polars as pl

from bigreg.sources.csv.options import CsvOptions

# What programs write for missing text. "None" and "na" are left out, since they are often true levels.
AMONG_TEXT = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", ".", "\\N")
# Compared in lower case. A dash is left out, since accountants write it for zero.
AMONG_VALUES = (
    *dict.fromkeys(word.lower() for word in AMONG_TEXT),
    "",
    "none",
    "n.a.",
    "#null!",
    "nat",
    "-nan",
)


def present(values: pl.Series, options: CsvOptions) -> pl.Series:
    """The values of a column that is not text, trimmed, with null for every spelling of missing."""
    trimmed = values.str.strip_chars()
    return nulled(
        trimmed, trimmed.str.to_lowercase().is_in(AMONG_VALUES) | trimmed.is_in(options.null_values or [""])
    )


def nulled(values: pl.Series, where: pl.Series) -> pl.Series:
    """The values, with null wherever the mask is true."""
    if not where.any():
        return values
    return pl.select(pl.when(where).then(None).otherwise(values).alias(values.name)).to_series()
