"""What each term adds to others: sums of squares of Types 1, 2 and 3."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from bigreg.design.columns import Coded
from bigreg.errors import ModelError
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.layers import Gain, Layers, gain_of
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, residual_rounding
from bigreg.models.least_squares.sum_coding import SumCoded
from bigreg.models.least_squares.unit_columns import UnitColumns
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.distributions import f_tail


def effects(model: LeastSquaresFit, type: int) -> pl.DataFrame:
    """The table of `Fit.effects`: each term's sum of squares of Type 1, 2 or 3, and its F test."""
    solution = model.solution
    if solution.restrictions:
        raise ModelError("effects would lose the restrictions. Call it first, then restrict().")
    gains = _gains(solution.problem, solution, type)
    tests = f_tests(solution, gains)
    if solution.robust:
        walds = [solution.estimates.wald(rows) for rows in hypotheses(solution, type)]
        tests |= {"f": np.array([w.f for w in walds]), "p_value": np.array([w.p_value for w in walds])}
    left = _sums_of_squares(solution, (gain.residual for gain in gains))
    with np.errstate(all="ignore"):
        partial = np.where(tests["df"] > 0, tests["sum_sq"] / (tests["sum_sq"] + left), np.nan)
    names = [solution.problem.design.term_names[term] for term in solution.terms]
    return table({"term": names}, **tests, partial_r_squared=partial)


def hypotheses(solution: Solution, type: int) -> list[Floats]:
    """For each term, the rows L of its hypothesis Lθ = 0 of this type."""
    gains = _gains(_Probed.of_solution(solution), solution, type)
    return [np.pad(gain.explained[:, 1:], ((0, 0), (int(solution.intercept), 0))) for gain in gains]


def _gains(problem: Problem, solution: Solution, type: int) -> list[Gain]:
    if isinstance(type, bool) or type not in (1, 2, 3):
        raise ModelError(f"type= is 1, 2 or 3, not {type!r}.")
    return list((_type_1, _type_2, _type_3)[int(type) - 1](problem, solution))


class _Probed(Problem):
    """A problem that has a model's own columns as further responses.

    What a term explains is linear in the response. So what it explains of those columns is the matrix L of
    its hypothesis Lb = 0, however the terms were recoded to test it.
    """

    @classmethod
    def of_solution(cls, solution: Solution) -> _Probed:
        """The solution's problem, with the columns that have an estimate after the response."""
        problem, keys = solution.problem, solution.problem.data.column_keys
        data = problem.moments.sums.select([*keys, *(keys[j] for j in solution.kept)])
        return cls(problem.moments, problem.design, problem.columns, data)

    def with_columns(self, columns: Iterable[Coded]) -> Problem:
        columns = tuple(columns)
        keys = [*(column.column_key for column in columns), *self.data.column_keys[self.y :]]
        return replace(self, columns=columns, data=self.moments.sums.select(keys))

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns] + [""] * (len(self.data.column_keys) - self.y)


def f_tests(solution: Solution, gains: Sequence[Gain]) -> dict[str, Floats]:
    """The F test of each extra sum of squares against the error of the whole model, as columns of a table."""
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


def _type_1(problem: Problem, solution: Solution) -> Iterator[Gain]:
    layers = Layers(problem, solution.columns)
    return (layers.in_order(problem.positions[term]) for term in solution.terms)


def _type_2(problem: Problem, solution: Solution) -> Iterator[Gain]:
    terms = solution.terms
    whole, interactions = Layers(problem, solution.columns), [t for t in terms if len(t.variables) > 1]
    # With each term a unit of its own, these are the terms that later ones are coded against.
    units = UnitColumns(replace(solution.problem, design=replace(problem.design, groups={})))
    indices = units.problem.units_of(terms)
    leant_on = units.leant_on(indices)
    for index, term in zip(indices, terms, strict=True):
        outer = {other for other in interactions if other.contains(term)}
        if outer or index in leant_on:
            yield gain_of(problem, [term], [other for other in terms if other != term and other not in outer])
        else:
            yield whole.last(problem.positions[term])


def _type_3(problem: Problem, solution: Solution) -> Iterator[Gain]:
    coded = SumCoded(problem, solution.terms)
    return (coded.gain([term]) for term in solution.terms)
