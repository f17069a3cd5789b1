"""A traced path: its criteria, its cross-validation, and the model at each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from bigreg.errors import ModelError, quoted
from bigreg.formula.design import INTERCEPT
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.criteria import MEASURES, Criteria
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.paths.standardised import Standardised, Trace
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, residual_rounding
from bigreg.models.least_squares.validation import fold_splits
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.factors import triangular
from bigreg.options import require_count

Tracer = Callable[[Standardised], Trace]


@dataclass(frozen=True, eq=False)
class Traced:
    """A path of coefficients on some data. It stands behind the results of `br.lasso` and the like."""

    data: Standardised
    trace: Trace
    cv: Floats | None
    """For each step, the SSE of every fold under the path of the others, summed."""

    @classmethod
    def of(cls, problem: Problem, tracer: Tracer) -> Traced:
        """Trace the path on all the rows, and on each fold's complement if there are folds."""
        data = Standardised(problem)
        trace = tracer(data)
        if problem.moments.rules.folds is None:
            return cls(data, trace, None)
        splits = fold_splits(problem)
        errors = [split.sse(_matched(tracer(Standardised(split.training)), trace)) for split in splits]
        return cls(data, trace, np.sum(errors, axis=0))

    @property
    def problem(self) -> Problem:
        return self.data.problem

    @cached_property
    def _slopes(self) -> Floats:
        return np.nan_to_num(self.trace.slopes)

    @cached_property
    def _rank(self) -> Floats:
        return self.trace.df + self.problem.intercept

    @property
    def _full_rank(self) -> int:
        return len(self.data.independent) + self.problem.intercept

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self.problem)

    @cached_property
    def _sse(self) -> Floats:
        data = self.data
        slopes = self._slopes[:, data.columns]
        norms = np.linalg.norm(data.y - (slopes * data.norms) @ data.x.T, axis=1)
        return np.where(norms > residual_rounding(self.problem, slopes, data.columns), norms**2, 0)

    @cached_property
    def _levels(self) -> Floats:
        """The prediction of each step at the predictors' means."""
        at, y = self.problem.stats, self.problem.y
        return at.mean[y] + (at.remainder[y] - self._slopes @ at.remainder[:y])

    @cached_property
    def chosen(self) -> int:
        """The step of least cross-validated error, or without folds of least SBC."""
        if self.cv is not None:
            # Of steps that differ only by rounding, the first.
            return int(np.argmax(self.cv <= self.cv.min() * (1 + 1e-12)))
        loss = self._criteria.loss("sbc", self._sse, self._rank)
        return int(np.argmin(np.where(self._rank < self.problem.cases, loss, np.inf)))

    def steps(self) -> pl.DataFrame:
        """A table of the fit at each step."""
        trace, criteria = self.trace, self._criteria
        labels = {"step": pl.int_range(len(trace.df), eager=True)}
        tuning: dict[str, Floats] = {}
        if trace.penalty is not None:
            moves = np.diff((self._slopes != 0).astype(np.int8), axis=0, prepend=0)
            labels |= {"entered": self._names(moves > 0), "removed": self._names(moves < 0)}
            tuning["penalty"] = trace.penalty
        if trace.k is not None:
            tuning["k"] = trace.k
        sigma_rank = self._rank if trace.k is None else self._full_rank
        return table(
            labels,
            **tuning,
            df_model=trace.df,
            sigma=criteria.value("sigma", self._sse, sigma_rank),
            **criteria.values(MEASURES, self._sse, self._rank),
            sse=self._sse,
            cv=np.full(len(trace.df), np.nan) if self.cv is None else self.cv,
        )

    def _names(self, marks: np.typing.NDArray[np.bool_]) -> pl.Series:
        names = [[self.problem.names[j] for j in np.flatnonzero(row)] for row in marks]
        return pl.Series(names, dtype=pl.List(pl.String))

    def coefficients(self, with_beta: bool = False) -> pl.DataFrame:
        """A table of every estimate at every step. `with_beta` adds the standardised ones."""
        problem, trace, y = self.problem, self.trace, self.problem.y

        def after(first: Floats | float, values: Floats) -> Floats:
            leading = np.broadcast_to(first, (int(problem.intercept), len(values)))
            return np.hstack([leading.T, values]).ravel()

        numbers = {"estimate": after(self._levels - self._slopes @ problem.centre[:y], trace.slopes)}
        if trace.vif is not None:
            numbers["vif"] = after(np.nan, trace.vif)
        if with_beta:
            scale = np.sqrt(problem.squares[:y] / (self._criteria.total or np.nan))
            numbers["beta"] = after(np.nan, trace.slopes * scale)
        names, count = [INTERCEPT] * problem.intercept + problem.names[:y], len(trace.df)
        steps = pl.Series(np.repeat(np.arange(count), len(names)), dtype=pl.Int64)
        return table({"step": steps, "term": names * count}, **numbers)

    def predictor(self, step: int) -> LeastSquaresFit:
        """A model that has the step's coefficients and no standard errors: it serves for `pred` alone."""
        require_count("step", step)
        if step >= len(self._slopes):
            raise ModelError(f"there is no step {step}: the path has steps 0 to {len(self._slopes) - 1}.")
        problem, kept = self.problem, np.flatnonzero(self._slopes[step]).tolist()
        used = {problem.columns[j].term for j in kept}
        terms = tuple(term for term in problem.design.terms if term in used)
        theta = np.append([self._levels[step]] * problem.intercept, self._slopes[step, kept])
        factor = triangular(self.data.x[:, np.isin(self.data.columns, kept)] * np.sqrt(problem.squares[kept]))
        root, sse = np.zeros((len(theta),) * 2), float(self._sse[step])
        solution = Solution(problem, terms, kept, factor, theta, root, sse, self._criteria.total - sse)
        return LeastSquaresFit(replace(solution, is_least_squares=False), (), 0.95)

    def warnings(self) -> Iterator[str]:
        """What the user should be warned of, in the data or in the path."""
        problem = self.problem
        yield from remarks.problem_warnings(problem)
        yield from remarks.aliasing_warnings(problem, sorted(set(range(problem.y)) - set(self.data.columns)))
        yield from self.trace.warnings
        if not self._criteria.total:
            yield f"The response {quoted(problem.names[problem.y])} is constant, so every slope is 0."
        elif self.cv is None and self._full_rank >= problem.cases:
            yield "The predictors can fit every case exactly, so SBC favours the last steps. Pass folds=."


def _matched(fold: Trace, whole: Trace) -> Floats:
    """A fold's slopes for each step of the whole path: at the same penalty, or else the same step."""
    slopes = np.nan_to_num(fold.slopes)
    last = len(slopes) - 1
    if fold.penalty is None or whole.penalty is None:
        return slopes[np.minimum(np.arange(len(whole.df)), last)]
    places = np.interp(-whole.penalty, -fold.penalty, np.arange(len(slopes)))
    places[0] = 0  # Step 0 is the intercept alone, however high the fold's first knot.
    before = places.astype(np.intp)
    return slopes[before] + (places - before)[:, None] * (
        slopes[np.minimum(before + 1, last)] - slopes[before]
    )
