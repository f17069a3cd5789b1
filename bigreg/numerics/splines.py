"""Cubic splines, held as the polynomial that each column is between two knots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigreg.numerics.arrays import Floats

_CHUNK_VALUES = 100_000


@dataclass(frozen=True, eq=False)
class Spline:
    """Several continuous functions of x, each a cubic between neighbouring breaks and beyond either end."""

    breaks: Floats
    pieces: Floats
    """By piece, power and column. The first piece lies below the breaks and the last above them.

    The powers are of (x − origin) / width, which runs from 0 to 1 between two breaks.
    """

    @property
    def origins(self) -> Floats:
        """Where the variable of each piece is 0."""
        return np.append(self.breaks[0], self.breaks)

    @property
    def widths(self) -> Floats:
        """The unit of each piece's variable. Beyond an end it is that of the neighbouring piece."""
        return np.pad(np.diff(self.breaks), 1, mode="edge")

    def times(self, matrix: Floats) -> Spline:
        """The linear combinations of the columns that the columns of the matrix give."""
        return Spline(self.breaks, self.pieces @ matrix)

    def straightened(self) -> Spline:
        """The same between the outer breaks, and a straight line beyond them."""
        pieces = self.pieces.copy()
        pieces[[0, -1], 2:] = 0
        return Spline(self.breaks, pieces)

    def slopes(self, x: Floats) -> Floats:
        """A row of derivatives for each column. At an inner break it is that of the piece above."""
        piece = np.searchsorted(self.breaks, x, "right") - (x == self.breaks[-1])
        reach = (x - self.origins[piece]) / self.widths[piece]
        rates = (self.pieces[:, 1:] * np.arange(1, 4)[:, None] / self.widths[:, None, None]).T
        return np.array([a[piece] + reach * (b[piece] + reach * c[piece]) for a, b, c in rates])

    def at(self, x: Floats) -> Floats:
        """A row of values for each column. A NaN gives NaN."""
        inner, lows, highs = self.pieces[1:-1], self.breaks[:-1, None], self.breaks[1:, None]
        # A value is that at the first break plus the rise over each piece, as far as x reaches into it. That
        # is one matrix product, which is quicker than looking up the piece of each row.
        rises = inner[:, 1:].transpose(2, 1, 0).reshape(inner.shape[2], -1)
        weights = np.column_stack([rises, inner[0, 0]])
        values, step = np.empty((len(weights), len(x))), max(256, _CHUNK_VALUES // weights.shape[1])
        room, scales = np.ones((weights.shape[1], min(step, len(x)))), 1 / (highs - lows)
        for start in range(0, len(x), step):
            part = x[start : start + step]
            powers = room[:, : len(part)]
            first, second, third = np.split(powers[:-1], 3)
            np.clip(part, lows, highs, out=first)
            first -= lows
            first *= scales
            np.multiply(first, first, out=second)
            np.multiply(second, first, out=third)
            np.matmul(weights, powers, out=values[:, start : start + step])
        for column, used in enumerate(np.abs(inner).sum(axis=1).T > 0):
            if not used[-1]:
                # The rises cancel only to rounding, which would pass for a column that is not aliased.
                values[column] *= x < self.breaks[len(used) - used[::-1].argmax()]
        for end, outside in ((0, x < self.breaks[0]), (-1, x > self.breaks[-1])):
            if outside.any():
                reach = (x[outside] - self.origins[end]) / self.widths[end]
                values[:, outside] = self.pieces[end].T @ np.vander(reach, 4, increasing=True).T
        return values


class _EvenSpline(Spline):
    """On equally spaced knots, each row has the same four cubics, in the columns of its own interval."""

    def at(self, x: Floats) -> Floats:
        (low, high), count = self.breaks[[0, -1]], len(self.breaks) - 1
        if not (len(x) and low <= x.min() and x.max() <= high):
            return super().at(x)
        reach = (x - low) * (count / (high - low))
        interval = np.minimum(reach.astype(np.intp), count - 1)
        up = reach - interval
        values, places = np.zeros((count + 3, len(x))), interval * len(x) + np.arange(len(x))
        for t, outer, inner in ((1 - up, 0, 2), (up, 3, 1)):
            square = t * t
            values.reshape(-1)[places + outer * len(x)] = square * t / 6
            values.reshape(-1)[places + inner * len(x)] = 2 / 3 + square * (t / 2 - 1)
        return values[1:]


def b_splines(knots: Sequence[float]) -> Spline:
    """The cubic B-splines on sorted knots, of which the first and last three lie at or beyond the range.

    There are four fewer than knots. No knot within the range may be given more than three times. Beyond the
    range the outer cubics go on; `straightened` makes lines of them.
    """
    t = np.array(knots, np.float64)
    breaks = np.unique(t[3:-3])
    inner = [_on_interval(t, low, high) for low, high in pairwise(breaks)]
    # The last cubic, about its upper end.
    shift = np.array([[1, 1, 1, 1], [0, 1, 2, 3], [0, 0, 1, 3], [0, 0, 0, 1]])
    return Spline(breaks, np.array([inner[0], *inner, shift @ inner[-1]]))


def _on_interval(t: Floats, low: float, high: float) -> Floats:
    """The recursion of Cox and de Boor, on the coefficients of the powers of (x − low) / (high − low)."""
    basis = np.zeros((4, len(t) - 1))
    basis[0, np.searchsorted(t, low, "right") - 1] = 1
    for degree in (1, 2, 3):
        starts, stops = t[:-degree], t[degree:]
        share = basis / np.where(stops > starts, stops - starts, np.inf)
        raised = (high - low) * np.roll(share, 1, axis=0)
        basis = ((low - starts) * share + raised)[:, :-1] + ((stops - low) * share - raised)[:, 1:]
    return basis


def clamped_splines(knots: Sequence[float]) -> Spline:
    """R's `bs`, given the inner knots between the outer ones. Every column is 0 at the first knot."""
    every = b_splines([knots[0]] * 3 + list(knots) + [knots[-1]] * 3)
    return Spline(every.breaks, every.pieces[:, :, 1:])


def natural_splines(knots: Sequence[float]) -> Spline:
    """R's `ns`: the combinations of `clamped_splines` that have no curvature at the outer knots."""
    clamped = clamped_splines(knots)
    rotation = np.linalg.qr(clamped.pieces[[0, -1], 2].T, mode="complete")[0]
    return clamped.times(rotation[:, 2:]).straightened()


def even_splines(knots: Sequence[float]) -> Spline:
    """The B-splines on equally spaced knots, but for the first. They are lines beyond the outer knots."""
    beyond = (knots[-1] - knots[0]) / (len(knots) - 1) * np.arange(1, 4)
    every = b_splines([*(knots[0] - beyond[::-1]), *knots, *(knots[-1] + beyond)])
    return _EvenSpline(every.breaks, Spline(every.breaks, every.pieces[:, :, 1:]).straightened().pieces)
