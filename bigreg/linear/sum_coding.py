"""A model's categoricals under sum-to-zero coding, as a linear map of the moments' cells."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bigreg.arrays import Floats
from bigreg.errors import quoted, warn
from bigreg.formula.coding import Coded, observed_levels
from bigreg.formula.design import MAX_COLUMNS, Cell, Family, Level, Term, too_many_columns
from bigreg.linear.problem import Problem
from bigreg.moments.sums import Location, Sums


def sum_coded(problem: Problem) -> Problem:
    """The same model. What each term spans does not depend on the reference levels."""
    design, sums = problem.design, problem.data
    if not design.factors or not isinstance(sums, Sums):
        return problem
    levels = observed_levels(design, problem.moments._cells)
    members: dict[Family, list[Cell]] = defaultdict(list)
    for cell in problem.moments._cells:
        members[cell.family].append(cell)
    blocks, columns = [], list[Coded]()
    for term, family, contrasted in _parts(problem):
        width = math.prod(len(levels[key]) - 1 for key in contrasted)
        if len(columns) + width > MAX_COLUMNS:
            raise too_many_columns(f"sum-to-zero coding crosses every level in {quoted(term.name)}.")
        cells = members[family]
        weights = np.array([_contrasts(cell, contrasted, levels) for cell in cells])
        blocks.append(_stacked(problem.moments._sums.select(cells)) @ weights)
        columns += [Coded(cells[0], term.name, term)] * width
    for term in design.terms:
        family = term.pieces[0].family
        if len(members[family]) < math.prod(len(levels[key]) for key in family.factors):
            warn(
                f"{quoted(term.name)} has combinations of levels that no fitted row has, so the Type 3 tests "
                "of the terms that it contains may lose degrees of freedom, and differ from SAS's."
            )
    responses = sums.cells[problem.y :]
    stacked = np.hstack([*blocks, _stacked(sums.select(responses))])
    unknown = np.full(stacked.shape[1], np.nan)
    location = Location(*sums.location[:3], stacked[0], stacked[1], unknown, unknown)
    recoded = Sums((*(column.cell for column in columns), *responses), location, stacked[2:])
    return replace(problem, columns=tuple(columns), data=recoded)


def _stacked(sums: Sums) -> Floats:
    return np.vstack([sums.location.mean, sums.location.remainder, sums.factor])


def _parts(problem: Problem) -> Iterator[tuple[Term, Family, tuple[str, ...]]]:
    """Each term contrasts every set of its categoricals that no earlier term has."""
    covered = {Family("")} if problem.intercept else set()
    for term in problem.design.terms:
        for family in (piece.family for piece in term.pieces):
            for size in range(len(family.factors) + 1):
                for contrasted in itertools.combinations(family.factors, size):
                    if Family(family.part, contrasted) not in covered:
                        covered.add(Family(family.part, contrasted))
                        yield term, family, contrasted


def _contrasts(cell: Cell, contrasted: Sequence[str], levels: Mapping[str, list[Level]]) -> Floats:
    """The values on the cell's rows of the products of "this level, less the first"."""
    own = dict(cell.levels)
    indicators = (np.array([level == own[key] for level in levels[key]], np.float64) for key in contrasted)
    products: Floats = np.ones(1)
    for indicator in indicators:
        products = np.outer(products, indicator[1:] - indicator[0]).ravel()
    return products
