"""Hypotheses LBT = 0 about several responses, as SAS's MTEST and MANOVA."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from bigreg.errors import FormulaError, ModelError, listed, quoted
from bigreg.formula.design import Design
from bigreg.inference.equations import CONSTANT, Echelon, EquationParser, as_arrays
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.layers import Gain, Layers
from bigreg.models.least_squares.multivariate.multivariate_tests import Eigenvalues, Outcome, four_tests
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import residual_sizes, solve
from bigreg.models.least_squares.sum_coding import SumCoded
from bigreg.numerics.aliasing import reduce
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.factors import triangular


def one_text(option: str, given: str | Iterable[str] | None) -> str | None:
    """An option that takes equations, as one text, though they may come as a list."""
    if given is None or isinstance(given, str):
        return given
    items = list(given) if isinstance(given, Iterable) else []
    if items and all(isinstance(item, str) for item in items):
        return ", ".join(items)
    raise FormulaError(f'{option}= is text, as in "a - b, b - c", or a list of texts.')


def transformation(design: Design, text: str | None) -> Floats:
    """The option `transform=` as a matrix T, with a row for each response and independent columns."""
    names = [response.name for response in design.responses]
    if text is None:
        return np.eye(len(names))
    forms = EquationParser(text, names, "response").equations()
    if any(CONSTANT in form for form in forms):
        raise FormulaError(
            f"transform= combines the responses, so {quoted(text)} may hold no constant. "
            "Write the combination as a response, as in I(y1 - y2 - 1)."
        )
    independent, kept = Echelon(np.ones(len(names))), []
    for form in forms:
        if independent.reduced(form):
            independent.extend([form])
            kept.append(form)
    if not kept:
        raise ModelError(f"transform={quoted(text)} is 0 whatever the responses are. Write another.")
    return as_arrays(kept, len(names))[0].T


class Manova:
    """The regression of several responses on the same terms, to test combinations T of the responses."""

    def __init__(self, problem: Problem, transform: Floats) -> None:
        self._problem, self._transform = problem, transform
        self._solution = solve(problem, problem.design.terms)
        self._reduced = Layers(problem, range(problem.y)).reduced
        self._slopes = self._reduced.inverse @ self._reduced.fitted
        sizes = residual_sizes(problem, self._reduced, range(problem.y, len(problem.names)))
        self._sizes = sizes @ np.abs(transform)
        self._lost = False

    def table(self, hypothesis: str | None, exact: bool) -> pl.DataFrame:
        """The table of `br.manova`: four tests of the hypothesis, or with None of each term."""
        rows = [
            (name, test, outcome)
            for name, gain in self._gains(hypothesis)
            for test, outcome in four_tests(self._eigenvalues(gain), exact).items()
        ]
        names, tests, outcomes = zip(*rows, strict=True)
        numbers = dict(zip(Outcome._fields, np.transpose(outcomes), strict=True))
        return table({"term": names, "test": tests}, **numbers)

    def warnings(self) -> Iterator[str]:
        """What the user should be warned of. Call it after `table`."""
        yield from remarks.problem_warnings(self._problem)
        yield from remarks.aliasing_warnings(self._problem, self._solution.aliased)
        if self._lost:
            yield (
                "A response is a linear combination of the others and of terms not under test, "
                "so the tests count one response fewer for each such."
            )

    def _gains(self, hypothesis: str | None) -> list[tuple[str, Gain]]:
        design = self._problem.design
        units = {name: (term,) for term, name in design.term_names.items()}
        if hypothesis is None:
            if not design.terms:
                raise ModelError('there is no term to test. For the means, pass hypothesis="Intercept = 0".')
            tested = {unit.name: unit.terms for unit in self._problem.units}
        elif hypothesis in (named := {**units, **design.groups}) and hypothesis not in self._solution.names:
            tested = {hypothesis: named[hypothesis]}
        else:
            return [(hypothesis, self._gain_of_equations(hypothesis))]
        coded = SumCoded(self._problem, design.terms)
        return [(name, coded.gain(terms)) for name, terms in tested.items()]

    def _gain_of_equations(self, text: str) -> Gain:
        problem, theta = self._problem, self._slopes
        if problem.intercept:
            at = problem.stats
            rest = at.remainder[problem.y :] - at.remainder[self._reduced.kept] @ theta
            theta = np.vstack([at.mean[problem.y :] + rest, theta])
        rows, constants = self._solution.estimates.hypothesis(text)
        if constants.any() and not np.array_equal(self._transform, np.eye(theta.shape[1])):
            raise ModelError(
                f"the constant in {quoted(text)} could apply before transform= or after it. "
                "Write the combinations as responses, as in I(y1 - y2), and leave transform= out."
            )
        upper = triangular((rows @ self._solution.root).T)
        explained = np.linalg.solve(upper.T, rows @ theta + constants[:, None])
        return Gain(np.asarray(explained, np.float64), self._reduced.residual)

    def _eigenvalues(self, gain: Gain) -> Eigenvalues | None:
        explained, residual = gain.explained @ self._transform, gain.residual @ self._transform
        q, v, count = len(explained), self._solution.df_residual, len(self._sizes)
        if not q:
            return None
        kept = reduce(np.vstack([explained, residual]), self._sizes, count).kept
        most = min(math.floor(v), self._problem.stats.rows - self._solution.rank)
        error = reduce(residual[:, kept], self._sizes[kept], max(most, 0))
        if not kept or len(error.kept) < len(kept):
            raise self._singular(count, most)
        self._lost |= len(kept) < count
        values = np.linalg.svd(explained[:, kept] @ error.inverse, compute_uv=False) ** 2
        return Eigenvalues(values, len(kept), q, v)

    def _singular(self, count: int, df: int) -> ModelError:
        if df < count:
            return ModelError(
                f"the rows leave {max(df, 0):,} residual degrees of freedom, fewer than the {count:,} "
                "responses under test. Use fewer responses or terms."
            )
        return ModelError(
            f"the terms fit some combination of {listed(self._problem.names[self._problem.y :])} exactly, "
            "so there is no error to test against. Leave that response out."
        )
