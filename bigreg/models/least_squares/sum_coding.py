"""A model's categoricals under sum-to-zero coding, as a linear map of the moments' cells."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bigreg.design.columns import Coded, observed_levels
from bigreg.errors import quoted, warn
from bigreg.formula.design import MAX_COLUMNS, ColumnKey, ColumnSet, Level, Term, too_many_columns
from bigreg.models.least_squares.problem import Problem
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats


def sum_coded(problem: Problem) -> Problem:
    """The same model. What each term spans does not depend on the reference levels."""
    design, sums = problem.design, problem.data
    if not design.categoricals or not isinstance(sums, Sums):
        return problem
    levels = observed_levels(design, problem.moments.column_keys)
    members: dict[ColumnSet, list[ColumnKey]] = defaultdict(list)
    for column_key in problem.moments.column_keys:
        members[column_key.column_set].append(column_key)
    blocks, columns = [], list[Coded]()
    for term, column_set, contrasted in _parts(problem):
        width = math.prod(len(levels[key]) - 1 for key in contrasted)
        if len(columns) + width > MAX_COLUMNS:
            raise too_many_columns(f"sum-to-zero coding crosses every level in {quoted(term.name)}.")
        column_keys = members[column_set]
        weights = np.array([_contrasts(column_key, contrasted, levels) for column_key in column_keys])
        blocks.append(_stacked(problem.moments.sums.select(column_keys)) @ weights)
        columns += [Coded(column_keys[0], term.name, term)] * width
    for term in design.terms:
        column_set = term.pieces[0].column_set
        if len(members[column_set]) < math.prod(len(levels[key]) for key in column_set.categoricals):
            warn(
                f"{quoted(term.name)} has combinations of levels that no fitted row has, so the Type 3 tests "
                "of the terms that it contains may lose degrees of freedom, and differ from SAS's."
            )
    responses = sums.column_keys[problem.y :]
    stacked = np.hstack([*blocks, _stacked(sums.select(responses))])
    unknown = np.full(stacked.shape[1], np.nan)
    stats = ColumnStats(*sums.stats[:3], stacked[0], stacked[1], unknown, unknown)
    recoded = Sums((*(column.column_key for column in columns), *responses), stats, stacked[2:])
    return replace(problem, columns=tuple(columns), data=recoded)


def _stacked(sums: Sums) -> Floats:
    return np.vstack([sums.stats.mean, sums.stats.remainder, sums.factor])


def _parts(problem: Problem) -> Iterator[tuple[Term, ColumnSet, tuple[str, ...]]]:
    """Each term contrasts every set of its categoricals that no earlier term has."""
    covered = {ColumnSet("")} if problem.intercept else set()
    for term in problem.design.terms:
        for column_set in (piece.column_set for piece in term.pieces):
            for size in range(len(column_set.categoricals) + 1):
                for contrasted in itertools.combinations(column_set.categoricals, size):
                    if ColumnSet(column_set.product, contrasted) not in covered:
                        covered.add(ColumnSet(column_set.product, contrasted))
                        yield term, column_set, contrasted


def _contrasts(column_key: ColumnKey, contrasted: Sequence[str], levels: Mapping[str, list[Level]]) -> Floats:
    """The values on the cell's rows of the products of "this level, less the first"."""
    own = dict(column_key.levels)
    indicators = (np.array([level == own[key] for level in levels[key]], np.float64) for key in contrasted)
    products: Floats = np.ones(1)
    for indicator in indicators:
        products = np.outer(products, indicator[1:] - indicator[0]).ravel()
    return products
