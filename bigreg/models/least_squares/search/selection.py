"""Run blocks of selection methods on the sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.formula.design import Term
from bigreg.formula.request import find_terms
from bigreg.models.least_squares.criteria import Criteria
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.methods import (
    Backward,
    Bounded,
    Enter,
    Forward,
    MaxR,
    Method,
    Remove,
    Search,
)
from bigreg.models.least_squares.sweep import Sweep
from bigreg.models.least_squares.validation import Split, fold_splits, holdout_splits, validation_sse
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail, log_f_tail

TIE = 1e-10
"""Figures that differ by less than this share are equal but for rounding."""

Move = tuple[int, ...]


class Step(NamedTuple):
    block: int
    entered: tuple[str, ...]
    removed: tuple[str, ...]
    terms: tuple[Term, ...]
    """The model after the step."""

    rank: int
    sse: float


class Selection(NamedTuple):
    steps: list[Step]
    refused: list[str]
    """Units that a block was to enter outright, but which failed the tolerance test."""


def select(problem: Problem, blocks: Sequence[Method]) -> Selection:
    selector = _Selector(problem)
    named: set[int] = set()
    for number, method in enumerate(blocks, start=1):
        if method.terms is None:
            units = [unit for unit in range(len(problem.units)) if unit not in named]
        else:
            units = problem.units_of(find_terms(problem.design, method.terms, type(method).__name__))
        named.update(units)
        selector.run(number, method, units)
    names = [problem.units[unit].name for unit in sorted(selector.refused - selector.sweep.inside)]
    return Selection(selector.steps, names)


class _Selector:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sweep = Sweep(problem)
        self.steps: list[Step] = []
        self.refused: set[int] = set()

    def run(self, block: int, method: Method, units: list[int]) -> None:
        if isinstance(method, Enter | Backward) or (isinstance(method, Remove) and block == 1):
            self._record(block, self._enter_all(units, method.tolerance))
        if isinstance(method, Remove):
            self._record(block, self._remove_all(units))
        if not isinstance(method, Bounded):
            return
        moves = self._search(method, units) if isinstance(method, Search) else self._swaps(method, units)
        visited = {frozenset(self.sweep.inside)}
        while len(visited) - 1 != method.max_steps and (move := next(moves, None)):
            if (model := frozenset(self.sweep.inside ^ set(move))) in visited:
                break
            visited.add(model)
            for unit in move:
                self.sweep.move(unit)
            self._record(block, move)

    def _record(self, block: int, moved: Sequence[int]) -> None:
        if not moved:
            return
        units, inside = self.problem.units, self.sweep.inside
        entered = tuple(units[unit].name for unit in moved if unit in inside)
        removed = tuple(units[unit].name for unit in moved if unit not in inside)
        terms = tuple(term for unit in inside for term in units[unit].terms)
        self.steps.append(Step(block, entered, removed, terms, self.sweep.rank, self.sweep.sse))

    def _enter_all(self, units: list[int], tolerance: float) -> list[int]:
        sweep, entered = self.sweep, []
        waiting = [unit for unit in units if unit not in sweep.inside]
        while waiting:
            tolerances = sweep.tolerances(waiting)
            unit = waiting.pop(int(np.flatnonzero(tolerances >= tolerances.max() * (1 - TIE))[-1]))
            # Tolerances only fall as terms enter, so one that fails now would fail later too.
            if sweep.min_tolerance(unit) >= tolerance:
                sweep.move(unit)
                entered.append(unit)
            else:
                self.refused.add(unit)
        return entered

    def _remove_all(self, units: list[int]) -> list[int]:
        sweep, removed = self.sweep, []
        while waiting := [unit for unit in units if unit in sweep.inside]:
            removed.append(min(waiting, key=lambda unit: -sweep.matrix.diagonal()[sweep.columns[unit]].max()))
            sweep.move(removed[-1])
        return removed

    def _may_enter(self, sweep: Sweep, units: list[int]) -> list[int]:
        """The tolerance test is dearer, and is left for the best of these."""
        if not sweep.unexplained:
            return []
        needs, spare = self.problem.prerequisites, sweep.df_residual
        return [
            unit
            for unit in units
            if unit not in sweep.inside
            and 0 < sweep.widths[unit] < spare
            and all(other in sweep.inside or not sweep.widths[other] for other in needs[unit])
        ]

    def _may_leave(self, units: list[int]) -> list[int]:
        inside = self.sweep.inside
        needed = set().union(*(self.problem.prerequisites[unit] for unit in inside))
        return [unit for unit in units if unit in inside and unit not in needed]

    def _search(self, method: Search, units: list[int]) -> Iterator[Move]:
        while True:
            leaving = [] if isinstance(method, Forward) else self._may_leave(units)
            entering = [] if isinstance(method, Backward) else self._may_enter(self.sweep, units)
            if method.criterion:
                move = self._by_criterion(method, leaving, entering)
            else:
                move = self._weakest(method, leaving) or self._strongest(method, entering)
            if not move:
                return
            yield move

    def _weakest(self, method: Search, units: list[int]) -> Move:
        f, df1, df2 = self.sweep.f_tests(units, entering=False)
        failing = f < method.f_out if method.f_out is not None else f_tail(f, df1, df2) > method.p_out
        ranked = _by_significance(np.flatnonzero(failing), f, df1, df2)
        return (units[ranked[-1]],) if ranked else ()

    def _strongest(self, method: Search, units: list[int]) -> Move:
        f, df1, df2 = self.sweep.f_tests(units, entering=True)
        passing = f > method.f_in if method.f_in is not None else f_tail(f, df1, df2) < method.p_in
        ranked = _by_significance(np.flatnonzero(passing), f, df1, df2)
        return _first_tolerated(self.sweep, (units[i] for i in ranked), method.tolerance)

    def _by_criterion(self, method: Search, leaving: list[int], entering: list[int]) -> Move:
        entering = [unit for unit in entering if self.sweep.min_tolerance(unit) >= method.tolerance]
        now, *losses = self._losses(str(method.criterion), leaving + entering)
        if not losses:
            return ()
        best = int(np.argmin(losses))
        # In an exact fit the criteria are infinite, and the smaller model is the better.
        simpler = losses[best] == now == -math.inf and best < len(leaving)
        return ((leaving + entering)[best],) if losses[best] < now or simpler else ()

    def _losses(self, criterion: str, units: list[int]) -> list[float]:
        """The criterion now, then after moving each unit."""
        sweep = self.sweep
        if criterion in ("cv", "holdout"):
            splits = self._fold_splits if criterion == "cv" else self._holdout_splits
            now = set(sweep.model_columns)
            models = [now, *(now ^ set(sweep.columns[unit]) for unit in units)]
            return [validation_sse(splits, sorted(columns)) for columns in models]
        self._criteria.require(criterion)
        signs = np.array([-1 if unit in sweep.inside else 1 for unit in units], np.intp)
        changes = sweep.changes(units)
        if not sweep.unexplained:
            changes = changes * (sweep.f_tests(units, entering=False)[0] > 0)
        left = np.maximum(sweep.unexplained - np.append(0, signs * changes), 0)
        ranks = sweep.rank + np.append(0, signs * sweep.widths[units])
        return self._criteria.loss(criterion, left * self._criteria.total, ranks).tolist()

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self.problem)

    @cached_property
    def _fold_splits(self) -> list[Split]:
        return fold_splits(self.problem)

    @cached_property
    def _holdout_splits(self) -> list[Split]:
        return holdout_splits(self.problem)

    def _swaps(self, method: Bounded, units: list[int]) -> Iterator[Move]:
        pick: Callable[..., tuple[float, Move]] = max if isinstance(method, MaxR) else min
        while additions := self._gains(self.sweep, units, method.tolerance):
            yield pick(additions, key=lambda option: option[0])[1]
            while swaps := list(self._gainful_swaps(units, method.tolerance)):
                yield pick(swaps, key=lambda option: option[0])[1]

    def _gains(self, sweep: Sweep, units: list[int], tolerance: float) -> list[tuple[float, Move]]:
        units = [unit for unit in self._may_enter(sweep, units) if sweep.min_tolerance(unit) >= tolerance]
        return [(gain, (unit,)) for gain, unit in zip(sweep.changes(units), units, strict=True)]

    def _gainful_swaps(self, units: list[int], tolerance: float) -> Iterator[tuple[float, Move]]:
        if not self.sweep.unexplained:
            return
        for leaving in self._may_leave(units):
            trial = self.sweep.copy()
            trial.move(leaving)
            loss = trial.unexplained - self.sweep.unexplained
            others = self._may_enter(trial, [unit for unit in units if unit != leaving])
            for gain, unit in zip(trial.changes(others) - loss, others, strict=True):
                if gain > TIE * trial.unexplained and trial.min_tolerance(unit) >= tolerance:
                    yield gain, (leaving, unit)


def _by_significance(chosen: Iterable[int], f: Floats, df1: Floats, df2: Floats) -> list[int]:
    """Most significant first: by F among equal degrees of freedom, else by log p."""
    chosen = list(chosen)
    if len({df1[i] for i in chosen}) <= 1:
        return sorted(chosen, key=lambda i: -f[i])
    return sorted(chosen, key=lambda i: (log_f_tail(f.item(i), df1.item(i), df2.item(i)), df1[i]))


def _first_tolerated(sweep: Sweep, units: Iterable[int], tolerance: float) -> Move:
    return next(((unit,) for unit in units if sweep.min_tolerance(unit) >= tolerance), ())
