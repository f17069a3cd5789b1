"""Henderson's equations, arranged for elimination: a chain of nested factors, then crossed ones, then X."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigreg.errors import ModelError, listed
from bigreg.models.mixed.sums import CrossProducts
from bigreg.numerics.arrays import Floats, Indices

if TYPE_CHECKING:
    from bigreg.models.mixed.crossed import Links

MOST_CROSSED = 3_000
"""The random effects that share one dense matrix. The search takes time as their cube."""

MOST_LAID_OUT = 32
"""Up to this many crossed effects are columns beside those of X. More are held as a sparse matrix."""


class Stage(NamedTuple):
    """One factor of the chain."""

    factor: int
    sums: Floats
    """Along the last axis, each level's rows of Zᵀ[Z, the outer factors' Z, the last columns of `corner`]."""

    outer: list[Indices]
    """For each later stage, the level in which each of these lies."""

    links: Links | None
    """The products with the crossed effects, unless `sums` has them."""


class Equations(NamedTuple):
    """The cross-products in their order of elimination."""

    stages: list[Stage]
    crossed: dict[int, Indices]
    """For each other factor, the place in `corner` of each effect (a row) of each level (a column)."""

    corner: Floats
    """The cross-products of the crossed effects' columns, X and y."""


def chain_of(names: Sequence[str], sizes: Sequence[int], is_nested: Callable[[int, int], bool]) -> list[int]:
    """The factors to eliminate level by level, each nested in the next. `sizes` counts their effects."""

    def longest(inner: int, others: set[int]) -> list[int]:
        holders = {outer for outer in others if is_nested(inner, outer)}
        return [inner, *max((longest(f, holders - {f}) for f in sorted(holders)), key=total, default=[])]

    def total(chain: list[int]) -> int:
        return sum(sizes[f] for f in chain)

    every = set(range(len(sizes)))
    chain = max((longest(f, every - {f}) for f in sorted(every)), key=total)
    if sum(sizes) - total(chain) > MOST_LAID_OUT:
        chain = [sizes.index(max(sizes))]
    if (rest := sum(sizes) - total(chain)) > MOST_CROSSED:
        others = listed(name for f, name in enumerate(names) if f not in chain)
        raise ModelError(
            f"where factors are crossed, all but the largest may have {MOST_CROSSED:,} random effects "
            f"together, and there are {rest:,} for {others}. Group their levels, or use br.panel."
        )
    return chain


def arranged(sums: CrossProducts, chain: Sequence[int]) -> Equations:
    """The equations in which the factors of `chain` are eliminated first."""
    crossed, size = {}, 0
    for f, own in enumerate(sums.levels):
        if f not in chain:
            crossed[f] = size + np.arange(len(own) * own.shape[2]).reshape(len(own), -1)
            size += crossed[f].size
    corner = np.pad(sums.fixed, (size, 0))
    for f, places in crossed.items():
        corner[places[:, None], places] = sums.levels[f][:, : len(places)]
        corner[places, size:] = sums.levels[f][:, len(places) :].swapaxes(1, 2)
        for g in crossed.keys() - {f}:
            levels, others, products = sums.between(f, g)
            corner[places[:, None, levels], crossed[g][:, others]] = products
    corner[size:, :size] = corner[:size, size:].T
    stages = [_stage(sums, f, chain[k + 1 :], crossed, size) for k, f in enumerate(chain)]
    return Equations(stages, crossed, corner)


def _stage(
    sums: CrossProducts, f: int, later: Sequence[int], crossed: dict[int, Indices], size: int
) -> Stage:
    own, outer, between = sums.levels[f], [], []
    for g in later:
        levels, others, products = sums.between(f, g)
        order = np.argsort(levels)
        outer.append(others[order])
        between.append(products[..., order])
    entries = [(places, *sums.between(f, g)) for g, places in crossed.items()]
    if size > MOST_LAID_OUT:
        from bigreg.models.mixed.crossed import Links

        return Stage(f, own, outer, Links(entries, own.shape[2], size))
    if size:
        between.append(np.zeros((len(own), size, own.shape[2])))
        for places, levels, others, products in entries:
            between[-1][:, places[:, others], levels] = products
    if between:
        own = np.concatenate([own[:, : len(own)], *between, own[:, len(own) :]], axis=1)
    return Stage(f, own, outer, None)
