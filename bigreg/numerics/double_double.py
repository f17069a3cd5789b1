"""Arrays of numbers with about 32 digits, each the sum of two doubles, by error-free transformations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from bigreg.numerics.arrays import Floats, Indices


def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded sum, and exactly what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    scaled = values * (2.0**27 + 1)
    upper = scaled - (scaled - values)
    return upper, values - upper


@dataclass(frozen=True, eq=False)
class DoubleDouble:
    """The numbers `high + low`. An operation errs by about 10⁻³² of its operands."""

    high: Floats
    low: Floats

    @classmethod
    def of(cls, numbers: Sequence[Fraction]) -> DoubleDouble:
        """The nearest to exact numbers. `high` is then the nearest double."""
        low = [number - Fraction(float(number)) for number in numbers]
        return cls(np.array(numbers, np.float64), np.array(low, np.float64))

    @classmethod
    def joined(cls, parts: Iterable[DoubleDouble]) -> DoubleDouble:
        high, low = zip(*((part.high, part.low) for part in parts), strict=True)
        return cls(np.hstack(high), np.hstack(low))

    def fractions(self) -> list[Fraction]:
        return [Fraction(high) + Fraction(low) for high, low in zip(self.high, self.low, strict=True)]

    def __getitem__(self, index: Any) -> DoubleDouble:
        return DoubleDouble(self.high[index], self.low[index])

    def __add__(self, other: DoubleDouble) -> DoubleDouble:
        total, lost = two_sum(self.high, other.high)
        return DoubleDouble(*two_sum(total, lost + (self.low + other.low)))

    def __mul__(self, values: Floats) -> DoubleDouble:
        """Dekker's product with plain doubles."""
        (a, b), (c, d), product = self._high_halves, _halves(values), self.high * values
        return DoubleDouble(product, (((a * c - product) + a * d + b * c) + b * d) + self.low * values)

    @cached_property
    def _high_halves(self) -> tuple[Floats, Floats]:
        return _halves(self.high)

    def sum(self, index: Indices | None = None, groups: int = 0) -> DoubleDouble:
        """The total, or with `index` that of each of its `groups` codes, by Rump's extraction."""

        def totals(values: Floats) -> Any:
            return values.sum() if index is None else np.bincount(index, values, groups)

        rest, exact = self.high, []
        for _ in range(2):
            # Adding a power of two that exceeds every partial sum rounds the values to one grid, on which
            # they add up without error in any order.
            power = np.ldexp(2.0, np.frexp(totals(np.abs(rest)))[1])
            shift = power if index is None else power[index]
            leading = (rest + shift) - shift
            exact.append(totals(leading))
            rest = rest - leading
        total, lost = two_sum(*exact)
        return DoubleDouble(total, lost + totals(rest + self.low))
