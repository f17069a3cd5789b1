"""The columns of Z: which effects each grouping factor has, and the coordinates in which they are fitted."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from bigreg.design.coding import Coding
from bigreg.design.rows import Rows
from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Design, Term
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import solve
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import Floats

MOST_EFFECTS = 20
"""For each level of one factor."""


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """The columns of one term, such as the intercept and the slope of `(x | g)`.

    They are fitted in standard coordinates, with a mean square of 1, and orthogonal if they may correlate.
    """

    coding: Coding
    names: list[str]
    correlated: bool
    standardising: Floats
    """Times this, the coding's centred columns are the standard ones."""

    to_effects: Floats
    """Turns effects of the standard columns into those that users see."""

    @classmethod
    def of(cls, moments: Accumulation, record: dict[str, Any]) -> RandomTerm:
        """The term that `MixedParser` recorded."""
        roles = moments.design.roles
        terms = tuple(Term(tuple(roles[name] for name in names)) for names in record["terms"])
        design = replace(moments.design, terms=terms, intercept=record["intercept"])
        solution = solve(problem := Problem.of(moments, design), terms)
        if solution.aliased or not solution.rank:
            raise ModelError(
                f"there can be no random slope for {listed(problem.names[j] for j in solution.aliased)}, "
                "which is constant or a combination of the term's other columns. Leave it out."
            )
        if record["correlated"]:
            standardising = solution.root * math.sqrt(problem.cases)
            to_effects = solution.estimates.uncentred(standardising)
        else:
            uncentring = _uncentring(solution.coding)
            to_effects = np.diag(
                math.sqrt(problem.cases) / np.linalg.norm(solution.norms[:, None] * uncentring, axis=0)
            )
            standardising = uncentring @ to_effects
        return cls(solution.coding, solution.names, record["correlated"], standardising, to_effects)

    def columns(self, rows: Rows) -> Floats:
        """The columns as they are in the data, with NaN where a row lacks a value or has a new level."""
        block = self.coding.block(rows)
        values = block.times(_uncentring(self.coding))
        return values if block.complete is None else np.where(block.complete, values, np.nan)


def _uncentring(coding: Coding) -> Floats:
    matrix = np.eye(coding.size)
    if coding.design.intercept:
        matrix[0, 1:] = coding.centre
    return matrix


@dataclass(frozen=True, eq=False)
class Grouping:
    """A factor that groups the rows, with all its random terms."""

    name: str
    keys: tuple[str, ...]
    terms: list[RandomTerm]

    @cached_property
    def names(self) -> list[str]:
        """The name of each effect that a level has."""
        return [name for term in self.terms for name in term.names]

    @cached_property
    def blocks(self) -> list[slice]:
        """The runs of effects that may correlate."""
        sizes = [n for t in self.terms for n in ([len(t.names)] if t.correlated else [1] * len(t.names))]
        return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The pairs of effects that have a correlation."""
        return [pair for block in self.blocks for pair in combinations(range(block.start, block.stop), 2)]

    @property
    def to_effects(self) -> Floats:
        """Turns effects in standard coordinates into those that users see."""
        matrix, start = np.zeros((len(self.names),) * 2), 0
        for term in self.terms:
            own = slice(start, start := start + len(term.names))
            matrix[own, own] = term.to_effects
        return matrix

    def standard_columns(self, rows: Rows) -> Floats:
        """Z for some fitted rows, with a row for each effect."""
        return np.vstack([t.coding.block(rows, finite=True).times(t.standardising) for t in self.terms])


def factor_keys(design: Design) -> list[tuple[str, ...]]:
    """The keys of each distinct factor, in the order of the formula."""
    distinct: dict[frozenset[str], tuple[str, ...]] = {}
    for record in design.settings["random"]:
        distinct.setdefault(frozenset(record["keys"]), tuple(record["keys"]))
    return list(distinct.values())


def groupings_of(moments: Accumulation) -> list[Grouping]:
    """The factors of a mixed model, in that order."""
    design, groupings = moments.design, []
    for keys in factor_keys(design):
        records = (record for record in design.settings["random"] if set(record["keys"]) == set(keys))
        name = ":".join(design.keys[key].name for key in keys)
        grouping = Grouping(name, keys, [RandomTerm.of(moments, record) for record in records])
        if twice := [effect for effect, times in Counter(grouping.names).items() if times > 1]:
            raise ModelError(
                f"{quoted(name)} has two random effects for {listed(twice)}. Give each once. "
                "A slope without an intercept is written (0 + x | g)."
            )
        if len(grouping.names) > MOST_EFFECTS:
            raise ModelError(
                f"each level of {quoted(name)} has {len(grouping.names):,} random effects, and the limit is "
                f"{MOST_EFFECTS}. For a categorical c, write (1 | g/c) in place of (c | g)."
            )
        groupings.append(grouping)
    return groupings
