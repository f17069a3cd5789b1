"""Run blocks of selection methods on the sweep."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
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
from bigreg.numerics.arrays import Floats, Indices
from bigreg.numerics.beta import log_f_tail
from bigreg.numerics.distributions import f_tail

TIE = 1e-10
"""Figures that differ by less than this share are equal but for rounding."""

Move = tuple[int, ...]


class Step(NamedTuple):
    """One change to a model: the names of the units that moved, and the model that it left."""

    block: int
    entered: tuple[str, ...]
    removed: tuple[str, ...]
    terms: tuple[Term, ...]
    """The model after the step."""

    rank: int
    sse: float


class Selection(NamedTuple):
    """What running the blocks did. The last step holds the chosen model."""

    steps: list[Step]
    refused: list[str]
    """Units that a block was to enter outright, but which failed the tolerance test."""


def select(problem: Problem, blocks: Sequence[Method]) -> Selection:
    """Run the blocks in order from the empty model. One that names no terms takes those not yet named."""
    return Selector(problem, blocks).select()


class Selector:
    """The model that the blocks change, and the record of its steps. Another model brings its own `tests`."""

    undoes = False
    """Whether a removal that leads back to an earlier model is still made, as the last move."""

    def __init__(self, problem: Problem, blocks: Sequence[Method]) -> None:
        self.problem, self.blocks = problem, blocks
        self.sweep = Sweep(problem, hierarchical=any(isinstance(block, Bounded) for block in blocks))
        self.steps: list[Step] = []
        self.refused: set[int] = set()

    def select(self) -> Selection:
        """Run every block."""
        problem, named = self.problem, set[int]()
        for number, method in enumerate(self.blocks, start=1):
            if method.terms is None:
                units = [unit for unit in range(len(problem.units)) if unit not in named]
            else:
                units = problem.units_of(find_terms(problem.design, method.terms, type(method).__name__))
            named.update(units)
            self.run(number, method, units)
        names = [problem.units[unit].name for unit in sorted(self.refused - self.sweep.inside)]
        return Selection(self.steps, names)

    def tests(self, units: list[int], entering: bool) -> tuple[Floats, Floats, Floats]:
        """F to enter or to remove each unit, and its two degrees of freedom."""
        return self.sweep.f_tests(units, entering)

    def is_exact(self, sweep: Sweep) -> bool:
        """Whether the model leaves nothing to explain."""
        return not sweep.unexplained

    def run(self, block: int, method: Method, units: list[int]) -> None:
        """Apply one block's method to its units, and record each step."""
        if isinstance(method, Enter | Backward) or (isinstance(method, Remove) and block == 1):
            self._record(block, self._enter_all(units, method.tolerance))
        if isinstance(method, Remove):
            self._record(block, self._remove_all(units))
        if not isinstance(method, Bounded):
            return
        moves = self._search(method, units) if isinstance(method, Search) else self._swaps(method, units)
        visited = {frozenset(self.sweep.inside)}
        while len(visited) - 1 != method.max_steps and (move := next(moves, None)):
            model = frozenset(self.sweep.inside ^ set(move))
            if model not in visited or (self.undoes and model < self.sweep.inside):
                for unit in move:
                    self.sweep.move(unit)
                self._record(block, move)
            if model in visited:
                break
            visited.add(model)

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
        sweep.expect(waiting)
        while waiting:
            tolerances = sweep.tolerances(waiting)
            unit = waiting.pop(int(np.flatnonzero(tolerances >= tolerances.max() * (1 - TIE))[-1]))
            # Tolerances only fall as terms enter, so one that fails now would fail later too.
            if sweep.min_tolerances([unit])[0] >= tolerance:
                sweep.move(unit)
                entered.append(unit)
            else:
                self.refused.add(unit)
        sweep.expect(())
        return entered

    def _remove_all(self, units: list[int]) -> list[int]:
        sweep, removed = self.sweep, []
        while waiting := [unit for unit in units if unit in sweep.inside]:
            diagonal = sweep.matrix.diagonal()
            removed.append(max(waiting, key=lambda unit: diagonal[sweep.columns[unit]].max(initial=-np.inf)))
            sweep.move(removed[-1])
        return removed

    def _may_enter(self, sweep: Sweep, units: list[int], freed: int = 0) -> list[int]:
        """Those that hierarchy and the residual df allow, with `freed` more. The tolerance test is apart."""
        if self.is_exact(sweep):
            return []
        needs, spare, widths = self.problem.prerequisites, sweep.df_residual + freed, sweep.widths.tolist()
        return [
            unit
            for unit in units
            if unit not in sweep.inside
            and 0 < widths[unit] < spare
            and (not needs[unit] or all(other in sweep.inside or not widths[other] for other in needs[unit]))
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
        f, df1, df2 = self.tests(units, entering=False)
        failing = f < method.f_out if method.f_out is not None else f_tail(f, df1, df2) > method.p_out
        ranked = _by_significance(np.flatnonzero(failing), f, df1, df2)
        return (units[ranked[-1]],) if ranked else ()

    def _strongest(self, method: Search, units: list[int]) -> Move:
        f, df1, df2 = self.tests(units, entering=True)
        passing = f > method.f_in if method.f_in is not None else f_tail(f, df1, df2) < method.p_in
        ranked = _by_significance(np.flatnonzero(passing), f, df1, df2)
        return next(((units[i],) for i in ranked if _tolerated(self.sweep, [units[i]], method.tolerance)), ())

    def _by_criterion(self, method: Search, leaving: list[int], entering: list[int]) -> Move:
        validated = method.criterion in ("cv", "holdout")
        # A validated loss costs a fit, so tolerance comes first. For other criteria it is the dearer test.
        units = leaving + (_tolerated(self.sweep, entering, method.tolerance) if validated else entering)
        now, *losses = self._losses(str(method.criterion), units).tolist()
        for best in np.argsort(losses, kind="stable").tolist():
            # In an exact fit the criteria are infinite, and the smaller model is the better.
            simpler = losses[best] == now == -math.inf and best < len(leaving)
            if not (losses[best] < now or simpler):
                break
            if best < len(leaving) or _tolerated(self.sweep, [units[best]], method.tolerance):
                return (units[best],)
        return ()

    def _losses(self, criterion: str, units: list[int]) -> Floats:
        """The criterion now, then after moving each unit. A move that leaves the same model is worst."""
        sweep = self.sweep
        changes, widths = sweep.changes(units)
        if criterion in ("cv", "holdout"):
            splits = self._fold_splits if criterion == "cv" else self._holdout_splits
            models = [sweep.inside, *(sweep.inside ^ {unit} for unit in units)]
            losses = np.array([validation_sse(splits, self._columns_of(model)) for model in models])
        else:
            self._criteria.require(criterion)
            signs = np.array([-1 if unit in sweep.inside else 1 for unit in units], np.intp)
            if not sweep.unexplained:
                changes = changes * (sweep.f_tests(units, entering=False)[0] > 0)
            left = np.maximum(sweep.unexplained - np.append(0, signs * changes), 0)
            ranks = sweep.rank + np.append(0, signs * widths)
            losses = self._criteria.loss(criterion, left * self._criteria.total, ranks)
        return np.where(np.append(True, widths > 0), losses, np.inf)

    def _columns_of(self, model: set[int]) -> list[int]:
        """A model's columns, as positions in the splits."""
        coding = self.sweep.coding
        return coding.positions_of(column for own in coding.of_model(model).values() for column in own)

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self.problem)

    @cached_property
    def _fold_splits(self) -> list[Split]:
        return fold_splits(self.sweep.coding.every_column)

    @cached_property
    def _holdout_splits(self) -> list[Split]:
        return holdout_splits(self.sweep.coding.every_column)

    def _swaps(self, method: Bounded, units: list[int]) -> Iterator[Move]:
        sweep, sign = self.sweep, -1 if isinstance(method, MaxR) else 1
        while entering := self._may_enter(sweep, units):
            ranked = (entering[i] for i in np.argsort(sign * sweep.changes(entering)[0], kind="stable"))
            best = next((unit for unit in ranked if _tolerated(sweep, [unit], method.tolerance)), None)
            if best is None:
                return
            yield (best,)
            while swap := self._next_swap(units, sign, method.tolerance):
                yield swap

    def _next_swap(self, units: list[int], sign: int, tolerance: float) -> Move:
        """Of the swaps that raise R² and pass the tolerance test, that of least gain times `sign`."""
        if not self.sweep.unexplained:
            return ()
        gains, leaving, entering = map(np.concatenate, zip(*self._gainful_swaps(units), strict=True))
        for i in np.lexsort((leaving, sign * gains)):
            if _tolerated(self._without(leaving.item(i)), [entering.item(i)], tolerance):
                return leaving.item(i), entering.item(i)
        return ()

    def _without(self, unit: int) -> Sweep:
        trial = self.sweep.copy()
        trial.move(unit)
        return trial

    def _gainful_swaps(self, units: list[int]) -> Iterator[tuple[Floats, Indices, Indices]]:
        """In batches, the gains in R² and the units that would leave and enter."""
        sweep, leaving = self.sweep, self._may_leave(units)
        alone = [unit for unit in leaving if sweep.stands_alone(unit)]
        entering = self._may_enter(sweep, units, freed=1)
        gains, left = sweep.swap_gains(alone, entering)
        rows, columns = np.nonzero(gains > TIE * left)
        yield gains[rows, columns], np.array(alone, np.intp)[rows], np.array(entering, np.intp)[columns]
        for unit in sorted(set(leaving).difference(alone)):
            trial = self._without(unit)
            entering = self._may_enter(trial, [other for other in units if other != unit])
            gains = trial.changes(entering)[0] - (trial.unexplained - sweep.unexplained)
            gainful = np.flatnonzero(gains > TIE * trial.unexplained)
            yield gains[gainful], np.full(len(gainful), unit), np.array(entering, np.intp)[gainful]


def _by_significance(chosen: Iterable[int], f: Floats, df1: Floats, df2: Floats) -> list[int]:
    """Most significant first: by F among equal degrees of freedom, else by log p."""
    chosen = list(chosen)
    if len({df1[i] for i in chosen}) <= 1:
        return sorted(chosen, key=lambda i: -f[i])
    df2 = np.minimum(df2, 1e12)  # As good as infinite, for the order of χ² tests.
    return sorted(chosen, key=lambda i: (log_f_tail(f.item(i), df1.item(i), df2.item(i)), df1[i]))


def _tolerated(sweep: Sweep, units: list[int], tolerance: float) -> list[int]:
    return [
        unit for unit, least in zip(units, sweep.min_tolerances(units), strict=True) if least >= tolerance
    ]
