"""Figures as a sentence gives them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bigreg.errors import printable
from bigreg.report import document


class Finding(NamedTuple):
    """One item of a report's findings. A `doubt` is marked for the reader to check."""

    lead: str
    """A short sentence that can be read alone."""

    detail: str = ""
    doubt: bool = False


def amount(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with a true minus sign."""
    return document.precise(value, digits).replace("-", "−")


def hundredths(value: float) -> str:
    """A number to two decimals, with a true minus sign."""
    return f"{value:z,.2f}".replace("-", "−")


def share(value: float) -> str:
    """A percentage that never rounds to none or to all unless it is that."""
    if 0 < value < 0.001:
        return "under 0.1%"
    if 0.999 < value < 1:
        return "over 99.9%"
    return f"{value:.1%}"


def p_is(value: float) -> str:
    """A p value for a sentence, as in "p = 0.032". NaN reads as a test that cannot be made."""
    return (
        "p < 0.0001"
        if value < 1e-4
        else f"p = {amount(value, 2)}"
        if math.isfinite(value)
        else "cannot be tested"
    )


def named(name: str) -> str:
    """A user's name in quotation marks, shortened if it is long."""
    text = printable(name)
    return f"“{text if len(text) <= 80 else text[:77] + '…'}”"


def series(items: Sequence[str], most: int = 6) -> str:
    """The items as a phrase, as in "a, b and c", or "a, b and 7 more"."""
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else list(items)
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)
