"""Following SQL through the views and macros that it uses."""

import re
from collections.abc import Iterable

from bigreg.sql.dialects import names_in

Definitions = Iterable[tuple[str, str]]
"""The name and the SQL of each view, macro or function in a catalogue."""

_RANDOM_CALL = re.compile(r'(?i)\b(random(blob|_normal)?|gen_random_\w+|uuid(v[47]|_generate_v[14])?)"?\s*\(')


def expanded(sql: str, definitions: Definitions) -> list[str]:
    """The SQL itself, then the definition of everything that it uses, however indirectly."""
    texts, unused = [sql], list(definitions)
    for text in texts:
        names = names_used([text]) | {name.lower() for name in re.findall(r"(\w+)\s*\(", text)}
        texts += [body for name, body in unused if name.lower() in names]
        unused = [(name, body) for name, body in unused if name.lower() not in names]
    return texts


def names_used(texts: list[str]) -> set[str]:
    """In lower case, the words that could name a table. A few functions take such a name as text."""
    names = {name for text in texts for name in names_in(text)}
    if any(re.search(r"(?i)\b(query|query_table|getvariable)\s*\(", text) for text in texts):
        names |= {name for text in texts for literal in literals_in(text) for name in names_in(literal)}
    return names


def literals_in(sql: str) -> list[str]:
    """What stands in single or double quotes, either of which DuckDB may take for a path."""
    found = re.findall(r"""--[^\n]*|/\*.*?\*/|('(?:[^']|'')*'|"(?:[^"]|"")*")""", sql, re.DOTALL)
    return [text[1:-1].replace(text[0] * 2, text[0]) for text in found if text]


def is_ordered(query: str) -> bool:
    """Whether an engine that scans a table in its stored order gives this query's rows in one order."""
    shuffles = re.search(
        r"\b(join|group|distinct|union|except|intersect|sample|over)\b", query, re.IGNORECASE
    )
    return (not shuffles and not sorts_by_chance(query)) or is_sorted(query)


def is_sorted(query: str) -> bool:
    """Whether the query ends in an ORDER BY of its own, which sorts the same way on each run."""
    closing = re.search(r"(?i)\border\s+by\b[^()]*(\([^()]*\)[^()]*)*$", _code_of(query))
    return bool(closing) and not sorts_by_chance(query)


def sorts_by_chance(*texts: str) -> bool:
    """Whether the SQL both sorts and draws random values, which may reach the key under any alias."""
    code = " ".join(map(_code_of, texts))
    return bool(re.search(r"(?i)\border\s+by\b", code) and _RANDOM_CALL.search(code))


def _code_of(sql: str) -> str:
    """The SQL without its comments and its text in single quotes."""
    skipped = r"""("[^"]*")|'[^']*'|--[^\n]*|/\*.*?\*/"""
    return re.sub(skipped, lambda found: found[1] or " ", sql, flags=re.DOTALL)
