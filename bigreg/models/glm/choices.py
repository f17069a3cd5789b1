"""The likelihoods of a response with several levels: the multinomial's and the ordinal's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.common.likelihood import FAR, Likelihood
from bigreg.models.glm.likelihood import Outcome, weighted
from bigreg.models.glm.links import Link
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.passes.reducers import Named


@dataclass(frozen=True)
class Multinomial(Likelihood):
    """Each level after the first has a set of coefficients for its log odds against that one."""

    sets: int
    separates = True

    def chances(self, parameters: Floats, block: DesignBlock) -> tuple[Floats, Floats]:
        """The probability of each level, and the logarithm of that of each row's own."""
        eta = self._linear(parameters, block)
        eta -= eta.max(axis=0)
        total = (odds := np.exp(eta)).sum(axis=0)
        return odds / total, _own(eta, block) - np.log(total)

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        (p, own), weight = self.chances(parameters, block), block.rows.weight
        rests = [np.delete(p, j, axis=0).sum(axis=0) for j in range(1, len(p))]
        scores = np.where(self._is_level(block)[1:], rests, -p[1:])
        return Named(
            value=weighted(own, weight).sum(),
            gradient=block.sums(weighted(scores, weight)).T.ravel(),
            information=self._products(block, lambda i, j: p[i] * (rests[i - 1] if i == j else -p[j])),
        )

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        moves = self._linear(direction, block)
        return np.where(self._is_level(block), np.nan, _own(moves, block) - moves)

    def pinned(self, tied: Mask, block: DesignBlock) -> Floats:
        own, ties = self._is_level(block) * 1.0, tied.sum(axis=0)
        return self._products(
            block, lambda i, j: own[i] * ties + tied[i] if i == j else -own[i] * tied[j] - own[j] * tied[i]
        )

    def _linear(self, parameters: Floats, block: DesignBlock) -> Floats:
        return np.vstack([np.zeros(block.rows.size), block.times(parameters.reshape(self.sets, -1).T)])

    def _is_level(self, block: DesignBlock) -> Mask:
        return block.y == np.arange(self.sets + 1)[:, None]

    def _products(self, block: DesignBlock, weights: Callable[[int, int], Floats]) -> Floats:
        levels = range(1, self.sets + 1)
        parts = {
            pair: block.weighted_products(weighted(weights(*pair), block.rows.weight))
            for pair in combinations_with_replacement(levels, 2)
        }
        return np.block([[parts[min(i, j), max(i, j)] for j in levels] for i in levels])


def _own(values: Floats, block: DesignBlock) -> Floats:
    return values[block.y.astype(np.intp), np.arange(block.rows.size)]


@dataclass(frozen=True)
class Ordinal(Likelihood):
    """P(y ≤ j) = F(cⱼ − η). The first cut c is 0, as X has an intercept, and the others follow the slopes."""

    levels: int
    link: Link
    outcome: Outcome
    separates = True

    def derivatives(self, parameters: Floats, block: DesignBlock) -> tuple[Floats, ...]:
        """log P of each row's level; f/P at its upper and its lower cut; and f′/f at both."""
        assert self.link.tails
        y, (coefficients, cuts) = _positions(block), self._split(parameters)
        eta = self.outcome.linear(block, coefficients)
        is_last, is_first = y == self.levels - 1, y == 0
        upper = self.link.tails(np.where(is_last, FAR, cuts[y + 1] - eta))
        lower = self.link.tails(np.where(is_first, -FAR, cuts[y] - eta))
        below, beyond = np.where(is_first, -np.inf, lower.log_p), np.where(is_last, -np.inf, upper.log_q)
        # The difference of the two smaller tails keeps its digits.
        is_low = upper.log_p < lower.log_q
        larger, smaller = np.where(is_low, upper.log_p, lower.log_q), np.where(is_low, below, beyond)
        own = larger + np.log(-np.expm1(smaller - larger))
        rising = upper.up * np.exp(upper.log_p - own), upper.down * np.exp(beyond - own)
        falling = lower.up * np.exp(below - own), lower.down * np.exp(lower.log_q - own)
        return own, np.where(is_low, *rising), np.where(is_low, *falling), upper.bend, lower.bend

    def sums(self, parameters: Floats, block: DesignBlock) -> Named:
        own, up, down, upper_bend, lower_bend = self.derivatives(parameters, block)
        weight = block.rows.weight
        by_cut = self._by_cut(block, weighted(up, weight), weighted(-down, weight)).sum(axis=1)
        return Named(
            value=weighted(own, weight).sum(),
            gradient=np.append(block.sums(weighted(down - up, weight)), by_cut),
            information=self._products(block, up * (up - upper_bend), down * (down + lower_bend), -up * down),
        )

    def scores(self, parameters: Floats, block: DesignBlock, x: Floats) -> Floats:
        """The gradient for one case of each row, given X laid out."""
        _, up, down, *_ = self.derivatives(parameters, block)
        return np.vstack([x * (down - up), self._by_cut(block, up, -down)])

    def margins(self, direction: Floats, block: DesignBlock) -> Floats:
        y, (coefficients, cuts) = _positions(block), self._split(direction)
        cuts[[0, -1]], moves = np.nan, block.times(coefficients)
        return np.array([cuts[y + 1] - moves, moves - cuts[y]])

    def pinned(self, tied: Mask, block: DesignBlock) -> Floats:
        return self._products(block, tied[0] * 1.0, tied[1] * 1.0, np.zeros(block.rows.size))

    def _split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The coefficients, and the cuts with a spare one at each end."""
        size = len(parameters) - (self.levels - 2)
        return parameters[:size], np.concatenate([[0, 0], parameters[size:], [0]])

    def _by_cut(self, block: DesignBlock, upper: Floats, lower: Floats) -> Floats:
        """For each free cut, the value for that end on the rows whose level it bounds, and else 0."""
        cut = np.arange(1, self.levels - 1)[:, None]
        return (block.y == cut) * upper + (block.y == cut + 1) * lower

    def _products(self, block: DesignBlock, upper: Floats, lower: Floats, both: Floats) -> Floats:
        """The information, from that on each row's distances to its upper cut, its lower cut, and both."""
        upper, lower, both = (weighted(values, block.rows.weight) for values in (upper, lower, both))
        beside = np.diag(np.bincount(_positions(block), both, self.levels)[2:-1], 1)[
            : self.levels - 2, : self.levels - 2
        ]
        cuts = np.diag(self._by_cut(block, upper, lower).sum(axis=1)) + beside + beside.T
        products = block.weighted_products(upper + lower + 2 * both)
        if self.levels == 2:
            return products
        mixed = -block.sums(self._by_cut(block, upper + both, lower + both))
        return np.block([[products, mixed], [mixed.T, cuts]])


def _positions(block: DesignBlock) -> Indices:
    """A row that is only scored may lack the response."""
    return np.nan_to_num(block.y).astype(np.intp)
