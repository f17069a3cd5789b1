"""How much each predictor adds to a model, however it is coded."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bigreg.formula.design import Term
from bigreg.inference.estimates import wald
from bigreg.models.least_squares.solution import Solution
from bigreg.models.least_squares.tables import ratio
from bigreg.numerics.arrays import Floats
from bigreg.passes.rules import columns_read


class Contribution(NamedTuple):
    """What one column of the data adds to a model, through every term that uses it."""

    name: str
    terms: tuple[Term, ...]
    slopes: list[int]
    """Positions among the solution's slopes."""

    share: float
    """What R² would lose without these terms. NaN under restrictions."""

    p_value: float
    """For all its slopes being 0, with the fit's own errors. NaN if that cannot be tested."""

    alone: bool
    """Whether it has one term, which can change while the others stay as they are."""


def deviations(solution: Solution) -> Floats:
    """Each kept column's weighted root mean square about its centre."""
    problem = solution.problem
    return np.sqrt(problem.squares[solution.kept] / problem.stats.weight)


def is_free(solution: Solution) -> np.typing.NDArray[np.bool_]:
    """For each slope, whether the data had a say in it, as they have unless a restriction fixes it."""
    errors = np.linalg.norm(solution.root[solution.intercept :], axis=1)
    return errors * np.sqrt(solution.problem.squares[solution.kept]) > 1e-8


def contributions(solution: Solution) -> list[Contribution]:
    """The contribution of each predictor, the greatest share of the variation first."""
    problem = solution.problem
    slopes_of: dict[Term, list[int]] = defaultdict(list)
    for position, column in enumerate(solution.kept):
        slopes_of[problem.columns[column].term].append(position)
    users: dict[str, list[Term]] = defaultdict(list)
    for term in slopes_of:
        for source in columns_read(*term.variables):
            users[source].append(term)
    sources: dict[tuple[Term, ...], list[str]] = defaultdict(list)
    for source, using in users.items():
        sources[tuple(using)].append(source)
    found = []
    for terms, names in sources.items():
        slopes = [position for term in terms for position in slopes_of[term]]
        alone = all(len(users[source]) == 1 for term in terms for source in columns_read(*term.variables))
        name = problem.design.term_names[terms[0]] if len(terms) == 1 else " with ".join(names)
        found.append(Contribution(name, terms, slopes, *_measured(solution, slopes), alone))
    sizes = (solution.slopes * deviations(solution)) ** 2
    return sorted(found, key=lambda one: (-np.nan_to_num(one.share), -sizes[one.slopes].sum()))


def _measured(solution: Solution, slopes: list[int]) -> tuple[float, float]:
    if not is_free(solution)[slopes].all():
        return math.nan, math.nan
    rows = [position + solution.intercept for position in slopes]
    lost = math.nan if solution.restrictions else wald(solution.theta[rows], solution.root[rows])
    return ratio(lost, solution.total), solution.estimates.wald_of(rows).p_value


def ranked_terms(solution: Solution) -> list[Term]:
    """The terms that have an estimate, the most important first."""
    return list(dict.fromkeys(term for one in contributions(solution) for term in one.terms))


def ranked_slopes(solution: Solution) -> list[int]:
    """Positions among the slopes, by the size of the standardised coefficient."""
    return np.argsort(-np.abs(solution.slopes * deviations(solution)), kind="stable").tolist()
