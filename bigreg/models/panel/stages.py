"""Least squares in one stage or two, on the columns that are left once the effects are absorbed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigreg.errors import ModelError, listed
from bigreg.formula.design import ColumnKey
from bigreg.models.least_squares.solution import EXACT, Solution
from bigreg.models.panel.syntax import terms_in
from bigreg.models.panel.within import Within
from bigreg.moments.describe import count_of
from bigreg.numerics.aliasing import Reduced, reduce
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail
from bigreg.numerics.factors import back_substituted


class InstrumentTest(NamedTuple):
    """An F test, or with infinite `df2` one of χ²."""

    test: str
    term: str | None
    statistic: float
    df1: float
    df2: float

    @property
    def p_value(self) -> float:
        if not self.df1 > 0:
            return math.nan
        return float(f_tail(self.statistic / (self.df1 if math.isinf(self.df2) else 1), self.df1, self.df2))


def columns_of(solution: Solution) -> list[ColumnKey]:
    """The columns that have an estimate in a pooled fit, and then its response."""
    return [*solution.coding.columns, ColumnKey(solution.problem.design.responses[0].key)]


class Stages:
    """The fit of the terms of `solution`. If some are endogenous, `first` has the first stage's terms."""

    def __init__(self, within: Within, solution: Solution, first: Solution | None = None) -> None:
        self._within, self._solution, problem = within, solution, solution.problem
        *x, self._y = within.positions(columns_of(solution))
        self._df = problem.cases - within.rank
        fit = self._reduced(x, self._y)
        self._free, self._x = fit.kept, [x[j] for j in fit.kept]
        # Each free column as the instruments predict it, which without instruments is itself.
        self._predicted = np.eye(len(within.columns))[:, self._x]
        if first:
            endogenous, own = terms_in(problem.design, "endogenous"), [solution.kept[j] for j in self._free]
            self._names = {
                i: problem.names[j] for i, j in enumerate(own) if problem.columns[j].term in endogenous
            }
            fit = self._second_stage(within.positions(first.coding.columns))
        self._inverse, self._slopes = fit.inverse, back_substituted(fit.factor, fit.fitted[:, 0])
        residual = within.factor[:, self._y] - within.factor[:, self._x] @ self._slopes
        rounding = EXACT * (within.sizes[self._y] + np.abs(self._slopes) @ within.sizes[self._x])
        self._sse = float(residual @ residual) if np.linalg.norm(residual) > rounding else 0.0

    def fields(self) -> dict[str, Any]:
        """Those of the fitted state."""
        within, solution, problem = self._within, self._solution, self._solution.problem
        first, at = int(solution.intercept), problem.stats
        has_level = first and not within.factors
        places, size = [first + j for j in self._free], solution.coding.size
        theta, root = np.zeros(size), np.zeros((size, has_level + len(places)))
        theta[places], root[places, has_level:] = self._slopes, self._inverse
        if has_level:
            theta[0] = at.mean[problem.y] + (
                at.remainder[problem.y] - theta[1:] @ at.remainder[solution.kept]
            )
            root[0, 0] = 1 / math.sqrt(at.weight)
        predicted, df = np.zeros((len(within.columns), size)), self._df - len(places)
        predicted[:, places] = self._predicted
        return {
            "solution": solution,
            "within": within,
            "theta": theta,
            "root": root,
            "scale": math.sqrt(self._sse / df) if df > 0 else math.nan,
            "estimated": (*[0] * has_level, *places),
            "predicted": predicted,
            "sse": self._sse,
        }

    def tests(self) -> Iterator[InstrumentTest]:
        """The tests of the instruments, which assume independent errors of equal variance."""
        within, stage, endogenous = self._within, self._stage, list(self._names)
        exogenous, left = len(self._x) - len(endogenous), self._df - len(stage.kept)
        excluded = len(stage.kept) - exogenous
        for j, name in self._names.items():
            f = _f(stage.fitted[exogenous:, j], stage.residual[:, j], left)
            yield InstrumentTest("weak_instruments", name, f, excluded, left)
        own = [self._x[j] for j in endogenous]
        doubtful = within.factor[:, own] - within.factor @ self._predicted[:, endogenous]
        columns = np.column_stack([within.factor[:, self._x], doubtful, within.factor[:, self._y]])
        wider = reduce(columns, within.sizes[[*self._x, *own]], len(columns.T))
        left = self._df - len(wider.kept)
        f = _f(wider.fitted[len(self._x) :], wider.residual, left) if self._sse else math.nan
        yield InstrumentTest("wu_hausman", None, f, len(wider.kept) - len(self._x), left)
        explained, spare = stage.fitted @ np.append(-self._slopes, 1), excluded - len(endogenous)
        share = explained @ explained / self._sse if spare and self._sse else math.nan
        yield InstrumentTest("sargan", None, float(self._solution.problem.cases * share), spare, math.inf)

    def _reduced(self, columns: Sequence[int], *trailing: int) -> Reduced:
        within = self._within
        return reduce(within.factor[:, [*columns, *trailing]], within.sizes[list(columns)], len(columns))

    def _second_stage(self, instruments: Sequence[int]) -> Reduced:
        exogenous = [column for j, column in enumerate(self._x) if j not in self._names]
        z = list(dict.fromkeys([*exogenous, *instruments]))
        self._stage = stage = self._reduced(z, *self._x, self._y)
        names = listed(self._names.values())
        if (excluded := len(stage.kept) - len(exogenous)) < len(self._names):
            raise ModelError(
                f"the model has {count_of(len(self._names), 'endogenous column')} ({names}) and "
                f"{count_of(excluded, 'instrument')}, not counting any that the predictors or absorbed "
                "effects reproduce. It needs at least as many instruments."
            )
        fit = reduce(stage.fitted, self._within.sizes[self._x], len(self._x))
        if len(fit.kept) < len(self._x):
            raise ModelError(
                f"the instruments do not identify {names}: beyond the other predictors, they predict nothing "
                "of some combination of those. Add an instrument that does."
            )
        self._predicted = np.zeros_like(self._predicted)
        self._predicted[[z[j] for j in stage.kept]] = stage.inverse @ stage.fitted[:, :-1]
        return fit


def _f(gain: Floats, residual: Floats, df: float) -> float:
    """F for the explained parts `gain`, one for each degree of freedom."""
    if not len(gain) or df <= 0:
        return math.nan
    with np.errstate(all="ignore"):
        return float(np.sum(gain**2) / len(gain) / (np.sum(residual**2) / df))
