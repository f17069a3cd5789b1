"""The exceptions and the warning that bigreg raises, and helpers for their wording."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType


class BigregError(Exception):
    """The root of every error that bigreg raises."""


class FormulaError(BigregError):
    """A formula, term or hypothesis cannot be understood."""


class DataError(BigregError):
    """The data cannot be read or written, or hold a value that cannot be used."""


class ModelError(BigregError):
    """The options do not go together, or the model cannot answer what was asked."""


class BigregWarning(UserWarning):
    """Something changed the result without stopping it."""


def warn(message: str) -> None:
    """Issue a BigregWarning that points at the caller's line, however deep in the package it arose."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), BigregWarning, stacklevel=level)


def printable(text: str) -> str:
    """Spell out control characters, so that users' text cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in text)


def quoted(value: object) -> str:
    """A name or value as a message shows it."""
    text = printable(str(value))
    return f'"{text}"' if len(text) <= 80 else f'"{text[:77]}..."'


def listed(values: Iterable[object], most: int = 8) -> str:
    """The values, quoted and joined by commas. Those after the first `most` are only counted."""
    shown = [quoted(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {quoted(folded[nearest[0]])}?"
    return f"Choose from {listed(names, 12)}." if names else "There is none to choose from."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library that only an optional extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f'{purpose} needs the "{extra}" extra. In the bigreg folder, run: pip install ".[{extra}]"'
        ) from error


def first_line(error: BaseException) -> str:
    """The first line of an error's message, or the name of its type if it has none."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
