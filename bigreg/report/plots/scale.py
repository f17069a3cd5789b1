"""An axis that shows every value, yet keeps room for the bulk of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from bigreg.numerics.arrays import Floats, Indices
from bigreg.report.plots.canvas import ZONE, plain, tick_text

TAIL = 0.3
"""The length of a compressed tail, as a share of that of the linear part."""

_MARGIN = 0.04


@dataclass(frozen=True)
class Scale:
    """Linear from `low` to `high`, and logarithmic beyond, with no kink where the two meet."""

    minimum: float
    maximum: float
    low: float
    high: float
    bends: tuple[float, float] = (0.0, 0.0)
    """For each tail, the distance at which the scale is twice as tight; 0 if there is no such tail."""

    levels: tuple[str, ...] = ()

    @classmethod
    def linear(cls, minimum: float, maximum: float) -> Scale:
        """A scale that compresses nothing. A range that is empty or a single point is widened."""
        if not minimum <= maximum:
            minimum = maximum = 0.0
        if maximum - minimum <= 1e-13 * abs(maximum):
            reach = 0.05 * abs(maximum) or 1.0
            minimum, maximum = minimum - reach, maximum + reach
        return cls(minimum, maximum, minimum, maximum)

    @classmethod
    def of_levels(cls, levels: tuple[str, ...]) -> Scale:
        """The scale of a categorical, whose levels stand at 0, 1, 2 and so on."""
        return cls(-0.5, len(levels) - 0.5, -0.5, len(levels) - 0.5, levels=levels)

    @classmethod
    def around(cls, typical: Floats, minimum: float, maximum: float) -> Scale:
        """A scale for values within these limits, of which `typical` are a fair sample."""
        typical = typical[np.isfinite(typical)]
        # If nearly all the values are one and the same, the others decide what is typical.
        for values in (typical, np.unique(typical)) if len(typical) >= 8 else ():
            first, last = np.quantile(values, [0.1, 0.9], method="nearest").tolist()
            if last - first > 1e-12 * abs(last):
                break
        else:
            return cls.linear(minimum, maximum)
        low, high = max(minimum, first - 1.5 * (last - first)), min(maximum, last + 1.5 * (last - first))
        return cls.bent(minimum, maximum, low, high)

    @classmethod
    def bent(cls, minimum: float, maximum: float, low: float, high: float) -> Scale:
        """Compresses what lies outside `low` to `high`, if that would otherwise take most of the axis."""
        if not low < high or maximum - minimum <= 2.5 * (high - low):
            return cls.linear(minimum, maximum)
        room = TAIL * (high - low)
        bends = _bend(low - minimum, room), _bend(maximum - high, room)
        return cls(minimum, maximum, low if bends[0] else minimum, high if bends[1] else maximum, bends)

    @property
    def compressed(self) -> bool:
        """Whether either end is logarithmic."""
        return any(self.bends)

    @cached_property
    def _span(self) -> Floats:
        return self.forward([self.minimum, self.maximum])

    def forward(self, values: Any) -> Floats:
        """The positions of values on the axis, which in the linear part are the values themselves."""
        return self._bent(values, np.log1p)

    def inverse(self, positions: Any) -> Floats:
        """The values at these positions on the axis."""
        return self._bent(positions, lambda reach: np.expm1(np.minimum(reach, 600)))

    def _bent(self, values: Any, curve: Any) -> Floats:
        if not self.compressed:
            return np.asarray(values, np.float64)
        result = np.array(values, np.float64, order="C")
        flat = result.reshape(-1)
        for end, bend in ((self.low, -self.bends[0]), (self.high, self.bends[1])):
            if bend:
                beyond = np.flatnonzero(flat > end if bend > 0 else flat < end)
                flat[beyond] = end + bend * curve((flat[beyond] - end) / bend)
        return result

    def fraction(self, values: Any) -> Floats:
        """How far along the axis each value lies, from 0 at the minimum to 1 at the maximum."""
        start, stop = self._span
        places = self.forward(values) - start
        places /= stop - start
        return places

    def at(self, fractions: Any) -> Floats:
        """The values that lie these fractions of the way along the axis."""
        start, stop = self._span
        return self.inverse(start + (stop - start) * np.asarray(fractions))

    def edges(self, bins: int) -> Floats:
        """The values at the edges of so many bins, which look equally wide on the axis."""
        return self.at(np.linspace(0, 1, bins + 1))

    def crowding(self, bins: int) -> Floats:
        """How many times as wide each bin is as one in the linear part."""
        start, stop = self._span
        return np.diff(self.edges(bins)) * bins / (stop - start) if self.compressed else np.ones(bins)

    def index(self, values: Floats, bins: int) -> Indices:
        """The bin of each value, or `bins` for one that is undefined or infinite."""
        start, stop = self._span
        place = self.forward(values) - start
        place *= bins / (stop - start)
        if not 0 <= place.min(initial=0) <= place.max(initial=0) < bins:
            place = np.where(np.isfinite(place), place.clip(0, bins - 0.5), bins)
        # Processors convert to 32 bits several at a time, and to 64 one by one.
        return place.astype(np.int32)

    def apply(self, axes: Axes, side: Literal["x", "y"]) -> None:
        """Give the x or the y axis this scale. Artists keep the true values, and the axis bends them."""
        axis, limits = getattr(axes, f"{side}axis"), self.at([-_MARGIN, 1 + _MARGIN])
        if self.levels:
            names = [plain(level, 14) for level in self.levels]
            crowded = len(names) * max(map(len, names)) > 36
            slant = {"rotation": 40, "ha": "right"} if len(names) <= 12 else {"rotation": 90}
            size = {"fontsize": 6} if len(names) > 20 else {}
            axis.set_ticks(range(len(names)), names, **(slant if crowded else {}), **size)
            limits = self.at([0, 1])
        else:
            if self.compressed:
                getattr(axes, f"set_{side}scale")("function", functions=(self.forward, self.inverse))
                self._shade(axes.axvspan if side == "x" else axes.axhspan, limits)
            ticks = self._ticks(limits, across=side == "x")
            # 80k beside 100k, and 80,000 beside 60,000.
            least = 1e3 if max(map(abs, ticks), default=0) >= 1e5 else 1e5
            axis.set_major_locator(FixedLocator(ticks))
            axis.set_major_formatter(FuncFormatter(partial(tick_text, abridged_from=least)))
        getattr(axes, f"set_{side}lim")(*limits)

    def _shade(self, span: Any, limits: Floats) -> None:
        for bend, ends in zip(self.bends, ((limits[0], self.low), (self.high, limits[1])), strict=True):
            if bend:
                span(*ends, color=ZONE, linewidth=0, zorder=0)

    def _ticks(self, limits: Floats, across: bool) -> list[float]:
        low, high = (self.low if self.bends[0] else limits[0]), (self.high if self.bends[1] else limits[1])
        for count in range(7, 0, -1):
            nice = MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high)
            # Rounding to the step takes away the crumbs that adding it up leaves.
            digits = 1 - math.floor(math.log10(nice[1] - nice[0]))
            ticks = [round(float(tick), digits) for tick in nice if low <= tick <= high]
            if not across or sum(len(tick_text(tick)) + 2 for tick in ticks) <= 44 - 16 * self.compressed:
                break
        for bend, end in zip(self.bends, (self.minimum, self.maximum), strict=True):
            for tick in _inward(end) if bend else ():
                apart = np.abs(self.fraction(ticks) - self.fraction(tick)) > (0.13 if across else 0.075)
                if apart.all() and self.minimum <= tick <= self.maximum and not low <= tick <= high:
                    ticks.append(tick)
        return sorted(ticks)


def _bend(reach: float, room: float) -> float:
    """The b for which b·log(1 + reach/b) = room, or 0 if the tail nearly fits as it is."""
    if reach <= 1.5 * room:
        return 0.0
    bend = room
    for _ in range(60):
        bend = room / math.log1p(reach / bend)
    return bend


def _inward(end: float) -> list[float]:
    """Round numbers from `end` toward 0."""
    if not end:
        return [0.0]
    power, sign = math.floor(math.log10(abs(end))), math.copysign(1, end)
    first = math.floor(abs(end) / 10.0**power)
    return [sign * float(f"{first}e{power}"), *(sign * float(f"1e{power - step}") for step in range(20))]
