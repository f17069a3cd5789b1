"""The columns of each unit in a changing model, so that every model of a search is that of its own terms.

Units can overlap. `x:a` spans `x`, `a:b` and `a:c` both span `a`, and without an intercept every categorical
spans the constant. Whichever comes first holds what they share, so one unit's move can change the columns of
another.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property

from bigreg.design.columns import Coded
from bigreg.formula.design import ColumnKey, ColumnSet, Term
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import screen
from bigreg.numerics.aliasing import ROUNDING

Columns = tuple[Coded, ...]


class UnitColumns:
    """Gives a unit's columns beside any other units. Units are known by their positions in the problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._shared = _shared_column_sets(problem)
        degrees = [max(len(term.variables) for term in unit.terms) for unit in problem.units]
        self._order = sorted(range(len(degrees)), key=degrees.__getitem__)
        self._usable: dict[tuple[int, frozenset[int]], Columns] = {}
        self.influential = set().union(*problem.margins, *self._shared)
        """The units whose move can change another's columns, or its right to enter."""

    @cached_property
    def every_column(self) -> Problem:
        """The problem that has, once, each column that a term has in any model."""
        problem = self.problem
        columns = (column for term in problem.design.terms for column in problem.coding.columns([term]))
        return problem.with_columns({column.column_key: column for column in columns}.values())

    @cached_property
    def _positions(self) -> dict[ColumnKey, int]:
        return {column.column_key: j for j, column in enumerate(self.every_column.columns)}

    def positions_of(self, columns: Iterable[Coded]) -> list[int]:
        """Where the columns stand in `every_column`."""
        return [self._positions[column.column_key] for column in columns]

    def terms_of(self, units: Iterable[int]) -> list[Term]:
        """The terms of these units, in the units' order."""
        return [term for unit in sorted(units) for term in self.problem.units[unit].terms]

    def coded(self, unit: int, present: Iterable[int]) -> list[Coded]:
        """The unit's columns in a model that starts with the units `present`."""
        return self.problem.coding.columns(self.terms_of([unit]), after=self.terms_of(present))

    def usable(self, unit: int, present: Collection[int]) -> Columns:
        """The columns of `coded`, less those aliased within the unit or with what it contains or overlaps."""
        key = unit, self._bearing_on(unit, present)
        if key not in self._usable:
            self._usable[key] = self._screened(*key)
        return self._usable[key]

    def of_model(self, units: Collection[int]) -> dict[int, Columns]:
        """The usable columns of each unit of a model, with main effects coded before interactions."""
        columns: dict[int, Columns] = {}
        for unit in self._order:
            if unit in units:
                columns[unit] = self.usable(unit, columns)
        return columns

    def leant_on(self, units: Collection[int]) -> set[int]:
        """The units of a model that others are coded against, whose columns cannot simply be left out."""
        model, earlier, leant_on = set(units), set[int](), set[int]()
        for unit in self._order:
            if unit in model:
                leant_on |= self._bearing_on(unit, earlier)
                earlier.add(unit)
        return leant_on

    def _bearing_on(self, unit: int, present: Collection[int]) -> frozenset[int]:
        """Of the units present, those that this one contains, and one for each other overlap."""
        if not self._shared[unit] and len(self.problem.units[unit].columns) == 1:
            return frozenset()
        bearing = {other for other in self.problem.margins[unit] if other in present}
        held = {piece.column_set for term in self.terms_of(bearing) for piece in term.pieces}
        for other, shared in self._shared[unit].items():
            if other in present and not shared <= held:
                bearing.add(other)
                held |= shared
        return frozenset(bearing)

    def _screened(self, unit: int, bearing: frozenset[int]) -> Columns:
        problem, columns = self.every_column, self.coded(unit, bearing)
        positions = self.positions_of(columns)
        if len(columns) > 1:
            before = self.positions_of(self.problem.coding.columns(self.terms_of(bearing)))
            kept = set(screen(problem, before + positions).kept)
        else:
            kept = {j for j in positions if math.sqrt(problem.squares[j]) > ROUNDING * problem.sizes[j]}
        return tuple(column for column, j in zip(columns, positions, strict=True) if j in kept)


def _shared_column_sets(problem: Problem) -> list[dict[int, set[ColumnSet]]]:
    """For each unit, the others that it overlaps, with what both span besides the intercept."""
    holders: dict[tuple[str, str | None], list[tuple[int, ColumnSet]]] = defaultdict(list)
    for index, unit in enumerate(problem.units):
        for own in (piece.column_set for term in unit.terms for piece in term.pieces):
            # All that have one product overlap, unless it is the intercept's.
            for key in [None] if own.product or not problem.intercept else own.categoricals:
                holders[own.product, key].append((index, own))
    shared: list[dict[int, set[ColumnSet]]] = [{} for _ in problem.units]
    for members in holders.values():
        for unit_index, own in members:
            for other_index, other in members:
                if other_index != unit_index:
                    common = tuple(key for key in own.categoricals if key in other.categoricals)
                    shared[unit_index].setdefault(other_index, set()).add(ColumnSet(own.product, common))
    return shared
