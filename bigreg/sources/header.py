"""Finds which of the first rows of a sheet or a text file names the columns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from bigreg.errors import quoted

Row = Sequence[str]

NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
ABSENT = {"", ".", "na", "n/a", "#n/a", "nan", "null"}


def is_number(text: str) -> bool:
    return NUMBER.fullmatch(text) is not None


def find_header(rows: Sequence[Row]) -> int:
    """The index of the header among rows that are not blank. What comes before it is a title."""
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    used = [i for i in range(width) if any(row[i] for row in body)]
    numeric = _numeric_positions(body)

    def is_data(row: Row) -> bool:
        if len(row) != width or not numeric:
            return False
        numbers = sum(is_number(row[i]) or (row[i] != "" and row[i].lower() in ABSENT) for i in numeric)
        return 2 * numbers > len(numeric)

    def names_every_column(row: Row) -> bool:
        # R and pandas leave the column of row labels without a name.
        named = all(i < len(row) and row[i] for i in used[1:] or used)
        return named and not any(row[width:] if len(used) == 1 else ()) and not row[0].startswith("# ")

    first_data = next((at for at, row in enumerate(rows) if is_data(row)), None)
    above = rows[:first_data]
    candidates = [at for at, row in enumerate(above) if names_every_column(row)]
    if candidates:
        return next((at for at in candidates if len(rows[at]) == width), candidates[0])
    if not first_data:
        return 0
    fullest = max(range(first_data), key=lambda at: (sum(map(bool, rows[at])), at))
    is_title = sum(map(bool, rows[fullest])) <= max(1, len(used) // 2)
    # Years as names look like data.
    return first_data if is_title and _has_years(rows[first_data]) else fullest


def looks_like_data(header: Row, rows: Sequence[Row]) -> bool:
    """Whether the supposed header is more likely the first row of a table that has none."""
    if all(is_number(field) for field in header if field):
        return True
    numeric = _numeric_positions([row for row in rows if len(row) == len(header)])
    if not numeric or not all(is_number(header[i]) for i in numeric):
        return False
    return not all(header[i].isdigit() for i in numeric)


def column_names(header: Row, rows: Sequence[Row], note: Callable[[str], None]) -> list[str | None]:
    """A distinct name for each column, or None for one that has neither a name nor values."""
    names: dict[int, str] = {}
    given, taken = set(header), set[str]()
    for i, name in enumerate(header):
        if name in taken or (not name and any(i < len(row) and row[i] for row in rows)):
            reason = "repeats a name" if name else "has no name"
            name = f"{name}_{header[: i + 1].count(name)}" if name else f"column_{i + 1}"
            while name in given or name in taken:
                name += "_"
            note(f"Column {i + 1} {reason}, and is called {quoted(name)}.")
        if name:
            names[i] = name
            taken.add(name)
    return [names.get(i) for i in range(len(header))]


def _numeric_positions(rows: Sequence[Row]) -> list[int]:
    def is_numeric(fields: Sequence[str]) -> bool:
        present = [field for field in fields if field.lower() not in ABSENT]
        return 2 * sum(map(is_number, present)) > len(present)

    return [i for i, fields in enumerate(zip(*rows[:20], strict=True)) if is_numeric(fields)]


def _has_years(row: Row) -> bool:
    numbers = [field for field in row if is_number(field)]
    return len(numbers) < len(row) and all(re.fullmatch(r"(19|20)\d\d", field) for field in numbers)
