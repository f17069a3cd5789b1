"""What a user may state about a CSV file, in place of what would be detected."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from bigreg.errors import DataError, quoted

THOUSANDS_MARKS = (",", ".", " ", "'")
STATED_TYPES = (pl.Float64(), pl.Int64(), pl.String(), pl.Boolean())


@dataclass(frozen=True)
class CsvOptions:
    """The options of `br.csv`, checked. None means that a setting is to be detected."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    has_header: bool | None = None
    null_values: tuple[str, ...] | None = None
    types: Mapping[str, pl.DataType] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.separator is not None and not is_separator(self.separator):
            raise DataError(
                'separator= takes one ASCII character that is no part of a number, such as ";" or "\\t", '
                f"not {quoted(self.separator)}."
            )
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal= takes "." or ",", not {quoted(self.decimal)}.')
        if self.thousands not in (None, *THOUSANDS_MARKS):
            raise DataError(f'thousands= takes ",", ".", " " or "\'", not {quoted(self.thousands)}.')
        if self.thousands is not None and self.thousands == self.decimal:
            raise DataError("decimal= and thousands= must differ.")
        if self.skip_rows is not None and (type(self.skip_rows) is not int or self.skip_rows < 0):
            raise DataError(f"skip_rows= takes a number of lines, 0 or more, not {quoted(self.skip_rows)}.")
        if not isinstance(self.has_header, bool | None):
            raise DataError(f"has_header= takes True or False, not {quoted(self.has_header)}.")
        if self.encoding is not None:
            _require_codec(self.encoding)

    @property
    def decimal_mark(self) -> str | None:
        """The mark that is stated, or that `thousands` implies."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def is_separator(text: object) -> bool:
    """Whether a value is a character that can stand between fields."""
    one_byte = isinstance(text, str) and len(text) == 1 and text.isascii()
    return one_byte and not str(text).isalnum() and text not in ('"', "\r", "\n", "\0", ".", "+", "-")


def stated_nulls(null_values: object) -> tuple[str, ...] | None:
    """A user's `null_values=` as a tuple of texts."""
    if null_values is None:
        return None
    if isinstance(null_values, str | int | float):
        null_values = [null_values]
    if isinstance(null_values, Mapping) or not isinstance(null_values, Iterable):
        raise DataError('null_values= takes a list of spellings, such as ["-999", "refused"].')
    return tuple(str(value).strip() for value in null_values)


def stated_types(types: object) -> dict[str, pl.DataType]:
    """A user's `types=` as Polars types."""
    if types is None:
        return {}
    if not isinstance(types, Mapping):
        raise DataError('types= takes a dict of columns and their types, such as {"zip": str}.')
    return {name: _stated_type(name, stated) for name, stated in types.items()}


def _stated_type(name: str, stated: object) -> pl.DataType:
    for dtype in STATED_TYPES:
        if stated is dtype.to_python() or stated is type(dtype) or type(stated) is type(dtype):
            return dtype
    raise DataError(
        f"types= gives {quoted(stated)} for {quoted(name)}. Use float, int, str or bool, "
        "or pl.Float64, pl.Int64, pl.String or pl.Boolean."
    )


def _require_codec(encoding: str) -> None:
    try:
        "a".encode(encoding).decode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f'encoding={quoted(encoding)} is not known. Use a name such as "utf-8", "utf-16" or "cp1252".'
        ) from None
