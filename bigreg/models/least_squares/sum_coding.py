"""Type 3 tests: a model under sum-to-zero coding, as a linear map of the columns of moments.

The model is split into effects. An effect is a product of numbers times the contrasts of some categoricals,
and is written as the `ColumnSet` of those. Its span does not depend on the reference levels. A Boolean counts
as a categorical of two levels, so it is coded as ±½ in place of 0 and 1.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bigreg.design.columns import Coded, observed_levels
from bigreg.errors import quoted, warn
from bigreg.formula.design import MAX_COLUMNS, ColumnKey, ColumnSet, Level, Piece, Term, too_many_columns
from bigreg.formula.nodes import Column, is_condition, key_of, product_of
from bigreg.models.least_squares.layers import Gain, Layers
from bigreg.models.least_squares.problem import Problem
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats

Item = TypeVar("Item")


class SumCoded:
    """The model of some of a problem's terms, under sum-to-zero coding."""

    def __init__(self, problem: Problem, terms: Sequence[Term]) -> None:
        self._design = problem.design
        self._levels = observed_levels(problem.design, problem.moments.column_keys)
        self._members: dict[ColumnSet, list[ColumnKey]] = defaultdict(list)
        for column_key in problem.moments.column_keys:
            self._members[column_key.column_set].append(column_key)
        self._holders = self._effects(terms)
        self._warn_of_empty_cells(terms)
        sums = _sums(problem, terms)
        self._stacked = np.vstack([sums.stats.mean, sums.stats.remainder, sums.factor])
        self._positions = {column_key: j for j, column_key in enumerate(sums.column_keys)}
        blocks, columns = [], list[Coded]()
        self._owners: list[set[Term]] = []
        for effect, holders in self._holders.items():
            blocks.append(self._centred(effect))
            term, piece = holders[0]
            columns += [Coded(self._members[piece.column_set][0], term.name, term)] * blocks[-1].shape[1]
            self._owners += [_lowest(holders)] * blocks[-1].shape[1]
        responses = problem.data.column_keys[problem.y :]
        stacked = np.hstack([*blocks, self._select(responses)])
        unknown = np.full(stacked.shape[1], np.nan)
        stats = ColumnStats(*problem.stats[:3], stacked[0], stacked[1], unknown, unknown)
        recoded = Sums((*(column.column_key for column in columns), *responses), stats, stacked[2:])
        self._layers = Layers(replace(problem, columns=tuple(columns), data=recoded), range(len(columns)))

    def gain(self, terms: Collection[Term]) -> Gain:
        """What the terms add to all others. An effect that they share with another term is not theirs."""
        tested = set(terms)
        return self._layers.last([j for j, owners in enumerate(self._owners) if owners <= tested])

    def _effects(self, terms: Sequence[Term]) -> dict[ColumnSet, list[tuple[Term, Piece]]]:
        """Every effect but the intercept, with the pieces of terms that span it."""
        holders: dict[ColumnSet, list[tuple[Term, Piece]]] = {}
        width = 0
        for term, piece in ((each, piece) for each in terms for piece in each.pieces):
            for contrasted in _subsets(piece.column_set.categoricals):
                effect = ColumnSet(piece.column_set.product, contrasted)
                if effect == ColumnSet("") and self._design.intercept:
                    continue
                if effect not in holders:
                    width += math.prod(len(self._levels[key]) - 1 for key in contrasted)
                if width > MAX_COLUMNS:
                    raise too_many_columns(f"sum-to-zero coding crosses every level in {quoted(term.name)}.")
                holders.setdefault(effect, []).append((term, piece))
        return holders

    def _warn_of_empty_cells(self, terms: Sequence[Term]) -> None:
        for term in terms:
            column_set = term.pieces[0].column_set
            possible = math.prod(len(self._levels[key]) for key in column_set.categoricals)
            if len(self._members[column_set]) < possible:
                warn(
                    f"{quoted(term.name)} has combinations of levels that no fitted row has, so the Type 3 "
                    "tests of the terms that it contains may lose degrees of freedom, and differ from SAS's."
                )

    def _select(self, column_keys: Sequence[ColumnKey]) -> Floats:
        return self._stacked[:, [self._positions[column_key] for column_key in column_keys]]

    def _contrasted(self, effect: ColumnSet) -> Floats:
        column_keys = self._members[self._holders[effect][0][1].column_set]
        weights = np.array([_contrasts(key, effect.categoricals, self._levels) for key in column_keys])
        return self._select(column_keys) @ weights

    def _centred(self, effect: ColumnSet) -> Floats:
        """The effect with ½ taken from each Boolean, as far as the model holds the lower effects."""
        choice = self._holders[effect][0][1].choice
        nodes = [variable.nodes[power] for variable, power in choice.items()]
        kinds = self._design.kinds
        booleans = [
            node
            for node in nodes
            if is_condition(node) or (isinstance(node, Column) and kinds.get(node.name) == "boolean")
        ]
        block = self._contrasted(effect)
        for dropped in itertools.islice(_subsets(booleans), 1, None):
            rest = [node for node in nodes if node not in dropped]
            lower = effect._replace(product=key_of(product_of(rest)) if rest else "")
            if lower in self._holders:
                block = block + (-0.5) ** len(dropped) * self._contrasted(lower)
        return block


def _sums(problem: Problem, terms: Sequence[Term]) -> Sums:
    """Sums that hold every column of the terms and the responses."""
    if isinstance(problem.data, Sums):
        # A categorical response has no column of its own, and gets one of zeros.
        sums = problem.moments.sums
        return sums.select([*dict.fromkeys((*sums.column_keys, *problem.data.column_keys[problem.y :]))])
    # Pairwise deletion has no categoricals, and its correlations may hold together on these terms only.
    positions = [*problem.columns_of(terms), *range(problem.y, len(problem.names))]
    centre, zeros = problem.centre[positions], np.zeros(len(positions))
    stats = ColumnStats(*problem.stats[:3], centre, zeros, zeros, zeros)
    return Sums(tuple(problem.data.column_keys[j] for j in positions), stats, problem.factor_of(positions))


def _subsets(items: Sequence[Item]) -> Iterator[tuple[Item, ...]]:
    """Smallest first, starting with the empty one."""
    return (subset for size in range(len(items) + 1) for subset in itertools.combinations(items, size))


def _lowest(holders: Sequence[tuple[Term, Piece]]) -> set[Term]:
    """The terms that an effect belongs to: of those that span it, the ones that cross no other's levels."""
    crossed = [set(piece.column_set.categoricals) for _, piece in holders]
    return {
        term
        for (term, _), own in zip(holders, crossed, strict=True)
        if not any(other < own for other in crossed)
    }


def _contrasts(column_key: ColumnKey, contrasted: Sequence[str], levels: Mapping[str, list[Level]]) -> Floats:
    """On the rows that have the key's levels, the products of "this level, less the first"."""
    own = dict(column_key.levels)
    indicators = (np.array([level == own[key] for level in levels[key]], np.float64) for key in contrasted)
    products: Floats = np.ones(1)
    for indicator in indicators:
        products = np.outer(products, indicator[1:] - indicator[0]).ravel()
    return products
