"""The levels of a categorical. A number is the same level however a source stores it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

import numpy as np

Level = str | bool | int | float

_SPURIOUS_DIGITS = 4


@dataclass(frozen=True)
class Levels:
    """What is known of a categorical's levels before any row is read."""

    order: tuple[Level, ...] = ()
    closed: bool = False
    """Whether a level outside `order` is an error."""

    reference: Level | None = None
    labels: Mapping[Level, str] = field(default_factory=dict)


def as_level(value: Level | Decimal | Fraction) -> Level:
    """The one form of a level: 2.0 is 2, and a decimal or single-precision 0.1 is the double 0.1.

    Single precision is told by the value, as a database or a union of files may have widened it already. A
    short number that happens to be exact in single precision, such as 1234567.125, stays as it is.
    """
    if isinstance(value, str | int):
        return value
    if math.isfinite(value) and value == int(value):
        return int(value)
    number = float(value)
    if number.is_integer():
        return int(number)
    if single_precision(number) == number:
        short = float(str(np.float32(number)))
        if len(repr(short)) + _SPURIOUS_DIGITS <= len(repr(number)):
            return short
    return number


def single_precision(number: float) -> float:
    """The nearest number that a 32-bit float can hold."""
    return float(np.float32(number)) if abs(number) < 2.0**127 else number


def stored_forms(level: float) -> list[float]:
    """The doubles that are this level: itself, and perhaps what single precision makes of it."""
    single = single_precision(level)
    return [level, single] if single != level and as_level(single) == level else [level]
