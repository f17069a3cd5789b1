"""Errors of prediction on rows that a model was not fitted to, from their moments alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigreg.errors import ModelError, quoted
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import screen
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Floats


class Split(NamedTuple):
    """The moments of some rows to fit a model to, and of others to test it on."""

    training: Problem
    test: Floats
    """A factor of the test rows' cross-products about the training centre."""

    @classmethod
    def of(cls, training: Problem, test: Sums) -> Split:
        """Pair a problem with the sums of the rows that it is to be tested on."""
        test = test.select(training.data.column_keys)
        gap = test.stats.mean - training.centre + test.stats.remainder
        if training.intercept:
            gap -= training.stats.remainder
        return cls(training, np.vstack([test.factor, np.sqrt(test.stats.weight) * gap]))

    def sse(self, slopes: Floats) -> Floats:
        """The test rows' weighted squared error, for each row of `slopes`."""
        y = self.training.y
        return np.sum((self.test[:, y] - slopes @ self.test[:, :y].T) ** 2, axis=-1)

    def refit_sse(self, columns: Sequence[int]) -> float:
        """The test rows' squared error, under the training rows' fit of these columns."""
        reduced = screen(self.training, columns, [self.training.y])
        slopes = np.zeros(self.training.y)
        slopes[reduced.kept] = reduced.inverse @ reduced.fitted[:, 0]
        return float(self.sse(slopes))


def fold_splits(problem: Problem) -> list[Split]:
    """For each fold, the split that tests on it and trains on all the others."""
    folds = [sums.select(problem.data.column_keys) for sums in problem.moments.folds.values()]
    if problem.moments.rules.folds is None:
        raise ModelError('criterion="cv" needs folds=, given when the rows are read.')
    if len(folds) < 2:
        raise ModelError("cross-validation needs rows in at least two folds.")
    before = itertools.accumulate(folds[:-1], initial=Sums.empty())
    after = reversed(list(itertools.accumulate(folds[:0:-1], initial=Sums.empty())))
    return [Split.of(problem.on(a + b), fold) for a, b, fold in zip(before, after, folds, strict=True)]


def holdout_splits(problem: Problem) -> list[Split]:
    """The one split that trains on the fitted rows and tests on those outside `fit_on`."""
    holdout = problem.moments.holdout
    if holdout is None:
        raise ModelError(
            'criterion="holdout" needs complete rows with finite values outside fit_on=, '
            'and missing="listwise" or "mean".'
        )
    seen, column_sets = set(problem.moments.column_keys), set(problem.design.column_sets)
    for column_key in holdout.column_keys:
        if column_key.column_set in column_sets and column_key not in seen:
            levels = ", ".join(
                f"{quoted(problem.design.categoricals[k].name)} = {quoted(v)}" for k, v in column_key.levels
            )
            raise ModelError(
                f"held-out rows have {levels}, which no fitted row has, so they cannot be scored."
            )
    return [Split.of(problem, holdout)]


def validation_sse(splits: Iterable[Split], columns: Sequence[int]) -> float:
    """The squared error of prediction of the model with these columns, summed over the splits."""
    return sum(split.refit_sse(columns) for split in splits)
