"""The three sets of rows on which a robust fit is refined in turn: a pool, the sample, and all of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import Basis, DesignBlock, QuadraticForm
from bigreg.models.common.held import location_of, or_ones, picked, stacked
from bigreg.models.common.observations import Observations
from bigreg.numerics.arrays import Floats
from bigreg.passes.folds import lots
from bigreg.passes.quantiles import Quantiles, Weighted, quantiles_of
from bigreg.passes.reducers import Sum

POOL_ROWS = 2000
ROWS_PER_COLUMN = 20
"""Rows are drawn by their leverage too, so that even a rare level has about so many."""


class Fit(NamedTuple):
    """Coefficients and a scale, which is 0 if the fit is exact."""

    theta: Floats
    scale: float


@dataclass(frozen=True)
class Frame:
    """The origin and the coordinates of the arithmetic, chosen so that wild rows cost no digits."""

    level: float
    spread: float
    offsets: Floats
    """What centring took from each column of X."""

    basis: Basis

    def residuals(self, theta: Floats, block: DesignBlock) -> Floats:
        """Each times the root of its regression weight."""
        return scaled(block.y - self.level - block.times(theta), block)

    def sizes(self, theta: Floats, block: DesignBlock) -> Weighted:
        """The absolute residuals, with their cases."""
        return np.abs(self.residuals(theta, block)), block.rows.case_weight

    def rounding(self, theta: Floats) -> float:
        """A residual up to this size counts as 0."""
        return 1e-12 * self.spread + 1e-15 * float(abs(self.level) + np.abs(self.offsets) @ np.abs(theta))

    def products(self, weights: Floats, block: DesignBlock) -> Floats:
        """Σ c·g·weight·xxᵀ, for `whitened`."""
        return self.basis.of(block).weighted_products(weights * or_ones(block.rows.weight, block))

    def sums(self, values: Floats, block: DesignBlock) -> Floats:
        """Σ c·√g·value·x, in whitened coordinates."""
        values = scaled(values * or_ones(block.rows.case_weight, block), block)
        return self.basis.root.T @ block.sums(values)

    def whitened(self, products: Floats) -> Floats:
        return self.basis.whitened(self.basis.whitened(products).T)


def scaled(values: Floats, block: DesignBlock) -> Floats:
    """The values times the roots of the regression weights."""
    return values if block.rows.reg_weight is None else values * np.sqrt(block.rows.reg_weight)


@dataclass(frozen=True)
class Stage:
    """Some rows in memory, whose case weights make them stand for all. With `data`, passes read all."""

    frame: Frame
    blocks: Sequence[DesignBlock]
    data: Observations | None = None

    @property
    def rows(self) -> int:
        return self.data.moments.counts.used if self.data else sum(len(block.y) for block in self.blocks)

    def sums(self, *summaries: Callable[[DesignBlock], Any]) -> list[Any]:
        """The sum of what each function makes of the blocks, from one pass."""
        if self.data:
            return self.data.reduce(*map(Sum, summaries))
        return [sum(map(one, self.blocks[1:]), one(self.blocks[0])) for one in summaries]

    def sizes(self, theta: Floats) -> Weighted:
        """The absolute residuals of the rows in memory."""
        sizes, cases = zip(*(self.frame.sizes(theta, block) for block in self.blocks), strict=True)
        return np.concatenate(sizes), None if cases[0] is None else np.concatenate(cases)

    def quantile(self, theta: Floats, share: float, *summaries: Any) -> tuple[float, list[Any]]:
        """An exact quantile of the absolute residuals, and any sums that are to share its pass."""
        if not self.data:
            return float(quantiles_of(*self.sizes(theta), [share])[0]), self.sums(*summaries)
        search = Quantiles(partial(self.frame.sizes, theta), self.sizes(theta), [share])
        counted, *sums = self.data.reduce(search.reducer, *map(Sum, summaries))
        search.advance(counted)
        while not search.is_found:
            search.advance(*self.data.reduce(search.reducer))
        return float(search.result[0]), sums


def stages_of(data: Observations) -> tuple[Stage, Stage, Stage]:
    """The pool, the sample and all the rows. Where two have the same rows they are the same object."""
    solution, blocks = data.solution, data.sampled()
    leverage = QuadraticForm(solution.root, solution.coding.packing)
    level, spread = location_of(np.concatenate([block.y for block in blocks]), solution.intercept)
    blocks = blocks if data.is_small else _with_rare_rows(data, leverage)
    pool, size = blocks, max(POOL_ROWS, 10 * solution.rank)
    if sum(len(block.y) for block in blocks) > size:
        rng, pool = np.random.default_rng(data.seed % 2**64), []
        for block in blocks:
            share = size * or_ones(block.rows.case_weight, block) / solution.problem.cases
            chances = np.maximum(share, _leverages(leverage, block) * ROWS_PER_COLUMN / 2)
            pool.append(_drawn(block, chances, rng.random(len(chances))))
    whole = stacked(pool)
    offsets = np.append([0.0] * solution.intercept, solution.centre)
    typical = float(np.median(scaled(np.ones(len(whole.y)), whole)))
    frame = Frame(level, spread * typical, offsets * typical, _basis(whole, solution.basis))
    sample = Stage(frame, blocks)
    return (
        sample if pool is blocks else Stage(frame, [whole]),
        sample,
        sample if data.is_small else Stage(frame, blocks, data),
    )


def remoteness(columns: Floats) -> Floats:
    """For each row, the sum of its squared distances from the columns' medians, over their median ones."""
    gaps = np.abs(columns - np.median(columns, axis=1, keepdims=True))
    typical = np.median(gaps, axis=1)
    return np.square(gaps[typical > 0] / typical[typical > 0, None]).sum(axis=0)


def _basis(pool: DesignBlock, plain: Basis) -> Basis:
    """Coordinates in which the rows are about orthonormal once those with wild predictors are set aside."""
    weights = or_ones(pool.rows.weight, pool) / (1 + remoteness(pool.dense) / (10 * len(pool.dense) + 1))
    x = pool.times(np.eye(len(plain.root))) * np.sqrt(weights)
    # A trace of the plain coordinates keeps this invertible, whatever the pool lacks.
    factor = np.linalg.qr(np.vstack([x.T, 1e-12 * np.linalg.inv(plain.root)]), mode="r")
    return Basis(np.linalg.inv(factor).astype(np.float64), np.linalg.norm(x, axis=1))


def _with_rare_rows(data: Observations, leverage: QuadraticForm) -> list[DesignBlock]:
    """The sample. If it is short of rows of high leverage, such as a rare level's, a pass fetches those."""
    share, basis = data.sample.size / data.moments.counts.used, data.solution.basis
    blocks = [_reweighted(block, 1 / share) for block in data.sampled()]
    common = [_leverages(leverage, block) * ROWS_PER_COLUMN <= share for block in data.sampled()]
    products: Any = sum(basis.of(b).weighted_products(or_ones(b.rows.weight, b)) for b in blocks)
    if all(map(np.all, common)) and np.linalg.eigvalsh(basis.whitened(basis.whitened(products).T))[0] > 0.5:
        return blocks
    kept = [picked(block, np.flatnonzero(rows)) for block, rows in zip(blocks, common, strict=True)]
    rare = data.sum(partial(_rare_rows, leverage, share, data.seed + 1))
    return [block for block in (*kept, *([stacked(rare)] if rare else [])) if len(block.y)]


def _rare_rows(leverage: QuadraticForm, share: float, seed: int, block: DesignBlock) -> list[DesignBlock]:
    chances = ROWS_PER_COLUMN * _leverages(leverage, block)
    drawn = lots(int(block.rows.numbers[0]), len(chances), seed).astype(np.float64) * 2.0**-64
    rare = _drawn(block, chances * (chances > share), drawn)
    return [rare] if len(rare.y) else []


def _leverages(form: QuadraticForm, block: DesignBlock) -> Floats:
    return form.of(block) * or_ones(block.rows.weight, block)


def _drawn(block: DesignBlock, chances: Floats, drawn: Floats) -> DesignBlock:
    rows = np.flatnonzero(drawn < chances)
    return _reweighted(picked(block, rows), 1 / np.minimum(chances[rows], 1))


def _reweighted(block: DesignBlock, factor: Floats | float) -> DesignBlock:
    return replace(
        block, rows=block.rows._replace(case_weight=or_ones(block.rows.case_weight, block) * factor)
    )
