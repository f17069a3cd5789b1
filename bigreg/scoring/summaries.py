"""Summaries of runs of rows that add up, in order, to those of the whole."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigreg.numerics.arrays import Floats


@dataclass(frozen=True)
class Spread:
    """The weighted count, range, mean and central sums of powers of one variable."""

    n: float = 0.0
    minimum: float = math.inf
    maximum: float = -math.inf
    mean: float = 0.0
    powers: tuple[float, ...] = ()
    """Σc(v − mean)ʲ from j = 2."""

    @classmethod
    def of(cls, values: Floats, cases: Floats | None, order: int = 2) -> Spread:
        """The summary of those values that are defined. For `cases`, None stands for one on each row."""
        if not len(values):
            return cls()
        least, most = float(values.min()), float(values.max())
        if not math.isfinite(least) or not math.isfinite(most):
            defined = np.isfinite(values)
            return cls.of(values[defined], None if cases is None else cases[defined], order)
        n = float(len(values) if cases is None else cases.sum())
        mean = float(values.sum() if cases is None else values @ cases) / n
        gaps = values - mean
        weighted, powers = gaps if cases is None else gaps * cases, []
        for power in range(2, order + 1):
            powers.append(float(weighted @ gaps))
            weighted = weighted * gaps if power < order else weighted
        return cls(n, least, most, mean, tuple(powers))

    def _about(self, centre: float) -> Floats:
        gap, sums = np.float64(self.mean - centre), (self.n, 0.0, *self.powers)
        return np.array(
            [
                sum(math.comb(j, i) * sums[i] * gap ** (j - i) for i in range(j + 1))
                for j in range(2, len(sums))
            ]
        )

    def __add__(self, other: Spread) -> Spread:
        if not self.n or not other.n:
            return self if self.n else other
        n = self.n + other.n
        mean = self.mean + (other.mean - self.mean) * other.n / n
        powers = tuple((self._about(mean) + other._about(mean)).tolist())
        return Spread(n, min(self.minimum, other.minimum), max(self.maximum, other.maximum), mean, powers)

    @property
    def std(self) -> float:
        """The standard deviation, on n − 1 degrees of freedom."""
        return math.sqrt(self.powers[0] / (self.n - 1)) if self.n > 1 else math.nan


@dataclass(frozen=True)
class Serial:
    """Sums over neighbouring residuals, with the ends by which two runs join."""

    ends: tuple[float, float] | None = None
    squares: float = 0.0
    differences: float = 0.0
    products: float = 0.0

    @classmethod
    def of(cls, residuals: Floats, cases: Floats) -> Serial:
        """The sums of one run of residuals. A row counts as `cases` neighbours with the same residual."""
        if not len(residuals):
            return cls()
        steps, squares = np.diff(residuals), residuals * residuals
        products = residuals[1:] @ residuals[:-1] + squares @ (cases - 1)
        return cls(
            (residuals[0], residuals[-1]), float(squares @ cases), float(steps @ steps), float(products)
        )

    def __add__(self, later: Serial) -> Serial:
        if self.ends is None or later.ends is None:
            return self if self.ends else later
        last, first = self.ends[1], later.ends[0]
        return Serial(
            (self.ends[0], later.ends[1]),
            self.squares + later.squares,
            self.differences + later.differences + (first - last) ** 2,
            self.products + later.products + first * last,
        )


@dataclass(frozen=True)
class Top:
    """The rows of greatest size. Of equal ones the earliest stay."""

    count: int
    sizes: Floats = field(default_factory=lambda: np.zeros(0))
    records: Any = None
    """A column for each row."""

    @classmethod
    def of(cls, count: int, sizes: Floats, columns: list[Any]) -> Top:
        """The `count` rows of greatest finite size, with their values in `columns`."""
        sizes = np.where(np.isfinite(sizes), sizes, -np.inf)
        least = np.partition(sizes, -count)[-count] if 0 < count < len(sizes) else -np.inf
        near = np.flatnonzero((sizes >= least) & (sizes > -np.inf))
        chosen = near[np.argsort(-sizes[near], kind="stable")[:count]]
        return cls(count, sizes[chosen], np.array([column[chosen] for column in columns], np.float64))

    def __add__(self, later: Top) -> Top:
        if self.records is None:
            return later
        return Top.of(
            self.count, np.append(self.sizes, later.sizes), list(np.hstack([self.records, later.records]))
        )
