"""How DuckDB, PostgreSQL and SQLite spell names, text and numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bigreg.errors import DataError, ModelError, listed, quoted

TableName = str | Sequence[str]
_NAME = r'"(?:[^"]|"")+"'


@dataclass(frozen=True)
class Dialect:
    """The SQL of one database. Its methods quote users' names and text, so that they stay data."""

    name: str
    double: str
    """The type of a 64-bit float."""

    greatest: str
    """The function that gives the largest of its arguments."""

    binary: str
    """The collation under which texts are equal only if their bytes are."""

    fence: str
    """Ends a subquery, so that its expressions are not copied into each place that uses them."""

    quote: str = '"'

    def identifier(self, name: str) -> str:
        """The name of a column or table, quoted."""
        if "\0" in name or not name:
            raise DataError(f"SQL cannot hold the name {quoted(name)}.")
        if self is POSTGRES and len(name.encode()) > 63:
            raise DataError(
                f"PostgreSQL would cut the name {quoted(name)} short, at 63 bytes. Use a shorter one."
            )
        return self.quote + name.replace(self.quote, self.quote * 2) + self.quote

    def table(self, name: TableName) -> str:
        """A table's name, with its schema if it has one, quoted."""
        return ".".join(map(self.identifier, table_parts(name)))

    def text(self, value: str) -> str:
        """A string literal."""
        if "\0" in value:
            raise DataError(f"SQL cannot hold the text {quoted(value)}.")
        literal = "'" + value.replace("'", "''") + "'"
        # In a plain literal, the meaning of a backslash depends on a setting of the server.
        return "E" + literal.replace("\\", "\\\\") if self is POSTGRES and "\\" in value else literal

    def number(self, value: float) -> str:
        """A double at full precision; NULL if it is not finite."""
        if not math.isfinite(value):
            return f"CAST(NULL AS {self.double})"
        digits = repr(float(value))
        literal = digits + "::float8" if self is POSTGRES else digits if "e" in digits else digits + "e0"
        return f"({literal})" if digits.startswith("-") else literal

    def as_number(self, column: str, boolean: bool = False) -> str:
        """SQL that reads a quoted column as a double."""
        if self is SQLITE:
            # A cast alone would read '12x' as 12.
            return f"CASE WHEN typeof({column}) IN ('integer', 'real') THEN CAST({column} AS REAL) END"
        return f"CAST({f'CAST({column} AS integer)' if boolean else column} AS {self.double})"

    def as_text(self, column: str) -> str:
        """SQL that reads a quoted column as text that is compared byte by byte."""
        return f"CAST({column} AS text) COLLATE {self.binary}"

    def as_truth(self, condition: str) -> str:
        """SQL that reads a condition as the double 1 or 0, or NULL if it is unknown."""
        return f"CAST(CAST({condition} AS integer) AS {self.double})"

    def date_part(self, part: str, column: str, zone: str | None) -> str:
        """SQL that reads the year, month, weekday (Monday is 1) or hour of a quoted column as a double."""
        if self is SQLITE:
            code = {"year": "%Y", "month": "%m", "weekday": "%w", "hour": "%H"}[part]
            # Cut short of any offset, by which SQLite would move the time to UTC.
            text = f"CASE WHEN typeof({column}) = 'text' THEN substr({column}, 1, 16) END"
            value = f"strftime('{code}', {text})"
            value = f"({value} + 6) % 7 + 1" if part == "weekday" else value
        else:
            local = f"{column} AT TIME ZONE {self.text(zone)}" if zone else column
            kind = "time" if part == "hour" else "date"
            value = f"extract({'isodow' if part == 'weekday' else part} FROM CAST({local} AS {kind}))"
        return f"CAST({value} AS {self.double})"

    def require_distinct(self, names: Sequence[str]) -> None:
        """Refuse names that differ only in case, if the database would take them for one."""
        seen: dict[bytes, str] = {}
        for name in names if self is not POSTGRES else ():
            if (first := seen.setdefault(name.encode().lower(), name)) != name:
                raise DataError(
                    f"{self.name} cannot tell the columns {listed([first, name])} apart. "
                    "Rename one, or use prefix= or variables=."
                )


DUCKDB = Dialect("DuckDB", "DOUBLE", "greatest", '"C"', "")
POSTGRES = Dialect("PostgreSQL", "float8", "greatest", '"C"', " OFFSET 0")
# SQLite reads an unknown name in double quotes as text.
SQLITE = Dialect("SQLite", "REAL", "max", "BINARY", " LIMIT -1 OFFSET 0", "`")
_DIALECTS = {"duckdb": DUCKDB, "postgresql": POSTGRES, "postgres": POSTGRES, "sqlite": SQLITE}


def dialect_named(name: str) -> Dialect:
    """The dialect that the option `dialect=` names."""
    if not isinstance(name, str) or name.lower() not in _DIALECTS:
        raise ModelError(f'dialect= is "duckdb", "postgresql" or "sqlite", not {quoted(name)}.')
    return _DIALECTS[name.lower()]


def table_parts(name: TableName) -> tuple[str, ...]:
    """The names of a table's schema and of itself. Text is split at each dot outside double quotes."""
    if isinstance(name, list | tuple) and name and all(isinstance(part, str) for part in name):
        return tuple(name)
    if not isinstance(name, str):
        raise DataError(
            f'a table is named by text, or by parts such as ("main", "sales"); not {quoted(name)}.'
        )
    parts = re.findall(rf"(?:^|\.)({_NAME}(?=\.|\Z)|[^.]*)", name)
    return tuple(part[1:-1].replace('""', '"') if re.fullmatch(_NAME, part) else part for part in parts)


def names_in(sql: str) -> set[str]:
    """In lower case, the words of some SQL that could be columns or tables."""
    skipped = r"'(?:[^']|'')*'|--[^\n]*|/\*.*?\*/|\w+\s*\("
    words = re.findall(rf"{skipped}|({_NAME}|`(?:[^`]|``)+`|\w+)", sql, re.DOTALL)
    return {(w[1:-1].replace(w[0] * 2, w[0]) if w[0] in '"`' else w).lower() for w in words if w}


def columns_named_in(sql: str, columns: Iterable[str]) -> list[str]:
    """Those of the columns that some SQL may refer to."""
    words = names_in(sql)
    return [name for name in columns if name.lower() in words]
