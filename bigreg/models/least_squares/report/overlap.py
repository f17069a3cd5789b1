"""How far the other predictors determine each one, however it is coded."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from bigreg.models.least_squares.solution import Solution
from bigreg.passes.rules import columns_read


def inflations(solution: Solution) -> dict[str, float]:
    """Each predictor's variance inflation factor, the greatest first.

    A categorical, or a number with its powers, has the generalised factor of Fox and Monette per column,
    which no choice of reference level or origin changes. Interactions are left out, as they overlap with
    their own margins by construction.
    """
    problem = solution.problem
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    names: dict[tuple[str, ...], str] = {}
    for position, column in enumerate(solution.kept):
        term = problem.columns[column].term
        if len(term.variables) == 1:
            sources = tuple(columns_read(*term.variables))
            groups[sources].append(position)
            name = problem.design.term_names[term]
            names[sources] = name if names.get(sources, name) == name else " with ".join(sources)
    if len(groups) < 2:
        return {}
    columns = solution.factor[:, [position for group in groups.values() for position in group]]
    factor = np.asarray(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r"))
    inverse, start, found = np.linalg.inv(factor), 0, {}
    for sources, group in groups.items():
        own = list(range(start, start + len(group)))
        start += len(group)
        volume = sum(np.log(np.linalg.svdvals(part)).sum() for part in (factor[:, own], inverse[own]))
        found[names[sources]] = float(np.exp(2 * volume / len(group)))
    return dict(sorted(found.items(), key=lambda item: -item[1]))
