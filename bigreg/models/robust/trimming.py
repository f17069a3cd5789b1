"""Least trimmed squares, by concentration: fit the rows with the least residuals, until those stay the same.

Only the rows near the edge of that set can change, so a pass that holds those serves for many steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.common.held import distinct, or_ones, picked, stacked
from bigreg.models.robust.stages import Fit, Frame, Stage
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named

EDGE_ROWS = 40_000
EDGE_VALUES = 2_000_000
_STEPS_PER_PASS = 100


class Concentrated(NamedTuple):
    """A fit whose scale is the largest residual that is kept, and the mean square of those kept."""

    fit: Fit
    mean_square: float
    rounds: int
    is_settled: bool


@dataclass(frozen=True)
class _Edge:
    """Rows near the edge with their cases, or None if there were too many."""

    parts: list[tuple[DesignBlock, Floats]] | None
    capacity: int

    def __add__(self, other: _Edge) -> _Edge:
        if self.parts is None or other.parts is None:
            return replace(self, parts=None)
        both = replace(self, parts=(parts := self.parts + other.parts))
        if len(parts) < 500 and sum(len(cases) for _, cases in parts) <= 3 * self.capacity:
            return both
        block, cases = both.joined()
        first, (cases,) = distinct(block, cases[None])
        return replace(
            self, parts=[(picked(block, first), cases)] if len(first) <= 2 * self.capacity else None
        )

    def joined(self) -> tuple[DesignBlock, Floats]:
        blocks, cases = zip(*self.parts or (), strict=True)
        return stacked(blocks), np.concatenate(cases)


def concentrated(stage: Stage, fit: Fit, allowed: float, convergence: float, most: int) -> Concentrated:
    """Go on from a fit until the kept cases, which are all but the share `allowed`, fit themselves."""
    frame, (theta, edge) = stage.frame, fit
    capacity = min(EDGE_ROWS, max(EDGE_VALUES // (len(stage.blocks[0].dense) + 4), 5000))
    reach, mean_square = (
        capacity * sum(len(block.y) for block in stage.blocks) // (2 * stage.rows) + 1,
        math.inf,
    )
    reach = stage.rows if stage.rows <= capacity else reach
    for rounds in range(most + 1):
        sizes = np.concatenate([np.zeros(1), np.sort(stage.sizes(theta)[0]), [np.inf]])
        place = int(np.searchsorted(sizes, edge))
        low, high = sizes.take([place - 1 - reach, place + reach], mode="clip") if reach else (edge, edge)
        (sums,) = stage.sums(partial(_split, frame, theta, low * (1 - 1e-9), high * (1 + 1e-9), capacity))
        kept = (1 - allowed) * sums["cases"]
        if sums["inexact"] <= (allowed + 1e-12) * sums["cases"]:
            return Concentrated(Fit(theta, 0.0), 0.0, rounds, True)
        if sums["edge"].parts is None:
            reach //= 4
        elif 0 < kept - sums["inner"] <= (1 + 1e-12) * sums["near"]:
            theta, edge, squares, moved = _steps(frame, theta, sums, kept - sums["inner"], convergence)
            mean_square = squares / kept
            if not moved:
                return Concentrated(Fit(theta, edge), mean_square, rounds, True)
            continue
        else:
            reach += 1
        edge = stage.quantile(theta, min(max((kept - 1) / (sums["cases"] - 1), 0), 1))[0]
    return Concentrated(Fit(theta, edge), mean_square, most, False)


def _split(frame: Frame, theta: Floats, low: float, high: float, capacity: int, block: DesignBlock) -> Named:
    r, cases = frame.residuals(theta, block), or_ones(block.rows.case_weight, block)
    inner, near = (
        (np.abs(r) < low).astype(np.float64),
        np.flatnonzero((np.abs(r) >= low) & (np.abs(r) <= high)),
    )
    return Named(
        cases=cases.sum(),
        inexact=cases @ (np.abs(r) > frame.rounding(theta)),
        inner=cases @ inner,
        near=cases[near].sum(),
        squares=cases @ (inner * r) ** 2,
        gradient=frame.sums(inner * r, block),
        products=frame.products(inner, block),
        edge=_Edge([(picked(block, near), cases[near])], capacity),
    )


def _steps(
    frame: Frame, theta: Floats, sums: Named, wanted: float, convergence: float
) -> tuple[Floats, float, float, bool]:
    """The coefficients, edge and sum of squares after the steps, and whether any step was needed."""
    block, cases = sums["edge"].joined()
    block = replace(block, rows=block.rows._replace(case_weight=None))
    inner, at, steps = frame.whitened(sums["products"]), np.zeros(len(theta)), 0
    while True:
        r = frame.residuals(theta + frame.basis.root @ at, block)
        order, kept = np.argsort(np.abs(r)), np.empty(len(r))
        kept[order] = (wanted - cases[order].cumsum() + cases[order]).clip(0, cases[order])
        kept[kept < 1e-9 * np.minimum(cases, wanted) + 1e-15 * sums["cases"]] = 0
        gradient = sums["gradient"] - inner @ at + frame.sums(kept * r, block)
        step = np.linalg.lstsq(inner + frame.whitened(frame.products(kept, block)), gradient, 1e-13)[0]
        edge = float(np.abs(r[kept > 0]).max(initial=0))
        noise = 1e-15 * frame.spread * math.sqrt(sums["cases"])
        if steps == _STEPS_PER_PASS or step @ gradient <= max(convergence * edge, noise) ** 2:
            squares = sums["squares"] - at @ (2 * sums["gradient"] - inner @ at) + kept @ (r * r)
            return theta + frame.basis.root @ at, edge, float(squares), steps > 0
        at, steps = at + step, steps + 1
