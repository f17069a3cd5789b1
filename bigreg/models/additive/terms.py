"""The term `s(x, k=20, by=g)`: how it is read, which columns are its curves, and how those are penalised."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigreg.design.columns import label_of
from bigreg.errors import FormulaError, quoted
from bigreg.formula.curves import MAX_SIZE
from bigreg.formula.design import Level, Term, Variable
from bigreg.formula.nodes import Learnt
from bigreg.formula.parser import Parser, TermSum
from bigreg.formula.tokens import Token
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, solve
from bigreg.moments.stiffness import second_differences
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Floats

USUAL_SIZE = 20
_Levels = tuple[tuple[str, Level], ...]


class SmoothParser(Parser):
    """Reads `s(...)`. A curve for each level of `by` brings that categorical as a term too."""

    def _operand(self) -> TermSum:
        tokens, first = self._tokens, self._tokens.peek()
        if not self._opens("s"):
            return super()._operand()
        x, size, by = self._argument(), USUAL_SIZE, list[Variable]()
        while tokens.accept(","):
            option = tokens.take()
            if option.value not in ("k", "by") or not tokens.accept("="):
                raise tokens.error("s() takes one predictor, and the options k= and by=.", option)
            if option.value == "k":
                size = self._size(tokens.expect("number", "a whole number"))
            else:
                by = [replace(self._variable(), categorical=True, declared=True)]
        tokens.expect(")")
        if {tokens.before(first), tokens.peek().kind} & {":", "*", "/", "^"}:
            raise tokens.error("a smooth cannot be crossed. For a curve per level, write s(x, by=g).", first)
        # The first B-spline is left out, as the intercept spans the sum of them all.
        columns = (Learnt("s", x.nodes, size - 1, (), j) for j in range(size - 1))
        curve = Variable(f"s({x.name})", tuple(self._varying(column, first) for column in columns))
        return TermSum(dict.fromkeys([*(Term((one,)) for one in by), Term((curve, *by))]))

    def _size(self, token: Token) -> int:
        if float(token.value) not in range(4, MAX_SIZE + 1):
            raise self._tokens.error(f"k= must be a whole number from 4 to {MAX_SIZE}.", token)
        return int(float(token.value))


def is_smooth(term: Term) -> bool:
    """Whether the term is `s(...)`."""
    node = term.variables[0].nodes[0]
    return isinstance(node, Learnt) and node.function == "s"


class Smooth(NamedTuple):
    """One curve: that of a term, or of one level of its `by`."""

    name: str
    term: Term
    levels: _Levels
    columns: list[int]
    """Its positions among the problem's columns, one for each B-spline after the first."""

    @property
    def differences(self) -> Floats:
        """The second differences of its coefficients, whose sum of squares is penalised."""
        return second_differences(len(self.columns))

    def kept(self, solution: Solution) -> tuple[list[int], list[int]]:
        """Which of its columns have an estimate, and where those stand in θ."""
        places = {column: place for place, column in enumerate(solution.kept, start=1)}
        own = [j for j, column in enumerate(self.columns) if column in places]
        return own, [places[self.columns[j]] for j in own]

    def means(self, problem: Problem) -> Floats:
        """The mean of each of its B-splines over all the rows, whatever their level."""
        keys = problem.moments.column_keys
        means = dict(zip(keys, problem.moments.marginals(keys)[1].tolist(), strict=True))
        sets = [problem.columns[j].column_key.column_set for j in self.columns]
        return np.array([sum(mean for key, mean in means.items() if key.column_set == one) for one in sets])


def smooths_of(problem: Problem) -> list[Smooth]:
    """The curves, in the order of the terms and their levels."""
    members: dict[tuple[Term, _Levels], list[int]] = defaultdict(list)
    for position, column in enumerate(problem.columns):
        if is_smooth(column.term):
            members[column.term, column.column_key.levels].append(position)
    smooths = [Smooth(_name(problem, *key), *key, columns) for key, columns in members.items()]
    if len({smooth.name for smooth in smooths}) < len(smooths):
        raise FormulaError(
            f"the formula has two smooths of one predictor in {quoted(problem.design.formula())}."
        )
    return smooths


def _name(problem: Problem, term: Term, levels: _Levels) -> str:
    return term.name + "".join(f"[{label_of(level, problem.design.levels[key])}]" for key, level in levels)


def penalised_solution(problem: Problem, terms: Sequence[Term]) -> Solution:
    """A least-squares fit with a light penalty, in which a B-spline that has no rows is not aliased."""
    sums, rows = problem.data, []
    assert isinstance(sums, Sums)
    for smooth in smooths_of(problem):
        rows.append(np.zeros((len(smooth.columns) - 1, len(problem.names))))
        rows[-1][:, smooth.columns] = (
            smooth.differences * np.sqrt(problem.squares[smooth.columns].mean()) / 10
        )
    factor = np.vstack([sums.factor, *rows])
    stats = sums.stats._replace(rows=sums.stats.rows + len(factor) - len(sums.factor))
    return solve(replace(problem, data=Sums(sums.column_keys, stats, factor)), terms)
