"""What each term adds to others: sums of squares of Types 1, 2 and 3, for one response or several."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.errors import ModelError
from bigreg.formula.design import ColumnSet, Term
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, residual_rounding, screen
from bigreg.models.least_squares.sum_coding import sum_coded
from bigreg.numerics.aliasing import Reduced
from bigreg.numerics.arrays import Floats, Mask, table
from bigreg.numerics.distributions import f_tail


class Gain(NamedTuple):
    """Factors of the responses' cross-products, with a column for each response."""

    explained: Floats
    """What some terms add. It has a row for each degree of freedom."""

    residual: Floats
    """What is left once they have joined."""


def effects(model: LeastSquaresFit, type: int) -> pl.DataFrame:
    if isinstance(type, bool) or type not in (1, 2, 3):
        raise ModelError(f"type= is 1, 2 or 3, not {type!r}.")
    model.require_ordinary("effects")
    solution = model.solution
    gains = list((_type_1, _type_2, _type_3)[int(type) - 1](solution))
    tests = f_tests(solution, gains)
    left = _sums_of_squares(solution, (gain.residual for gain in gains))
    with np.errstate(all="ignore"):
        partial = np.where(tests["df"] > 0, tests["sum_sq"] / (tests["sum_sq"] + left), np.nan)
    names = [solution.problem.design.term_names[term] for term in solution.terms]
    return table({"term": names}, **tests, partial_r_squared=partial)


def f_tests(solution: Solution, gains: Sequence[Gain]) -> dict[str, Floats]:
    """Each gain against the error of the whole model."""
    df = np.array([len(gain.explained) for gain in gains], np.float64)
    sum_sq = _sums_of_squares(solution, (gain.explained for gain in gains))
    with np.errstate(all="ignore"):
        f = sum_sq / df / (solution.variance or np.nan)
    return {"df": df, "sum_sq": sum_sq, "f": f, "p_value": f_tail(f, df, solution.df_residual)}


def _sums_of_squares(solution: Solution, factors: Iterable[Floats]) -> Floats:
    """In an exact fit, those that are only rounding are 0."""
    squares = np.array([np.sum(factor**2) for factor in factors])
    rounding = residual_rounding(solution.problem, solution.slopes, solution.kept)
    return squares if solution.sse else np.where(squares > rounding**2, squares, 0)


class Layers:
    """The terms of a model, fitted in their order."""

    def __init__(self, problem: Problem, terms: Sequence[Term]) -> None:
        self.problem, self.terms = problem, terms
        self._columns = [column for term in terms for column in problem.positions[term]]

    @cached_property
    def reduced(self) -> Reduced:
        return screen(self.problem, self._columns, range(self.problem.y, len(self.problem.names)))

    def _rows(self, terms: Iterable[Term]) -> Mask:
        return np.isin(self.reduced.kept, self.problem.columns_of(terms))

    def in_order(self, terms: Sequence[Term]) -> Gain:
        """What a run of terms adds to those before it."""
        rows, fitted = self._rows(terms), self.reduced.fitted
        later = np.array(self.reduced.kept) > max(self.problem.columns_of(terms), default=-1)
        return Gain(fitted[rows], np.vstack([fitted[later], self.reduced.residual]))

    def last(self, terms: Sequence[Term]) -> Gain:
        """What terms add to all the others."""
        reduced = self.reduced
        if len(reduced.kept) == len(self._columns):
            directions = np.linalg.qr(reduced.inverse[self._rows(terms)].T)[0]
            return Gain(directions.T @ reduced.fitted, reduced.residual)
        return Layers(self.problem, [*(term for term in self.terms if term not in terms), *terms]).tail(terms)

    def tail(self, terms: Sequence[Term]) -> Gain:
        """What the closing terms add."""
        return Gain(self.reduced.fitted[self._rows(terms)], self.reduced.residual)


def _type_1(solution: Solution) -> Iterator[Gain]:
    layers = Layers(solution.problem, solution.terms)
    return (layers.in_order([term]) for term in solution.terms)


def _type_2(solution: Solution) -> Iterator[Gain]:
    problem, terms = solution.problem, solution.terms
    whole, interactions = Layers(problem, terms), [term for term in terms if len(term.variables) > 1]
    # Without its margins a term's columns depend on the terms before it, so each order is coded anew.
    recode = not _has_margins(solution) and _spans_its_terms(solution)
    for term in terms:
        outer = {other for other in interactions if other.contains(term)}
        if outer or recode:
            order = [*(other for other in terms if other != term and other not in outer), term]
            yield Layers(_coded_for(problem, order) if recode else problem, order).tail([term])
        else:
            yield whole.last([term])


def _type_3(solution: Solution) -> Iterator[Gain]:
    if not _spans_its_terms(solution):
        raise ModelError(
            "a categorical term was coded against a term that is not in the model, so the fit depends on the "
            "reference levels and has no Type 3 tests. Use type=2, or fit these terms by a formula."
        )
    layers = Layers(sum_coded(_coded_for(solution.problem, solution.terms)), solution.terms)
    return (layers.last([term]) for term in solution.terms)


def _coded_for(problem: Problem, terms: Sequence[Term]) -> Problem:
    return Problem.of(problem.moments, replace(problem.design, terms=tuple(terms)))


def _has_margins(solution: Solution) -> bool:
    column_sets = {piece.column_set for term in solution.terms for piece in term.pieces}
    present = column_sets | ({ColumnSet("")} if solution.intercept else set())
    return all(
        ColumnSet(part, tuple(key for key in factors if key != dropped)) in present
        for part, factors in column_sets
        for dropped in factors
    )


def _spans_its_terms(solution: Solution) -> bool:
    """Whether the fit is that of its terms alone. A search codes them among all the candidates."""
    if _has_margins(solution):
        return True
    alone = Layers(_coded_for(solution.problem, solution.terms), solution.terms)
    return len(alone.reduced.kept) == len(solution.kept)
