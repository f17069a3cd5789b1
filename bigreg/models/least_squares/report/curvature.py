"""Whether adding the square of a predictor would improve the fit: Tukey's check, in one shared pass."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigreg.models.least_squares.report.importance import deviations, ranked_slopes
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail
from bigreg.scoring.reading import Reading
from bigreg.scoring.variables import RowVariables

MOST_TRIED = 24


class Bend(NamedTuple):
    name: str
    share: float
    """Of the residual sum of squares, what the square would take away."""

    p_value: float


def _sums_of_squares(slopes: list[int], units: Floats, scored: RowVariables) -> tuple[int, Floats]:
    """The rows fitted, and for each square z: Σwz², Σwze, and Σwz times each whitened predictor."""
    squares = scored.centred[slopes]
    squares *= units
    squares *= squares
    weighted, resid = squares, scored["resid"]
    if scored.rows.weight is not None or not scored.fitted.all():
        weighted = squares * np.where(scored.fitted, scored.cases * scored["g"], 0.0)
        resid = np.where(scored.fitted, resid, 0.0)
    sums = [np.einsum("ij,ij->i", weighted, squares), weighted @ resid, weighted @ scored.whitened.T]
    return int(scored.fitted.sum()), np.column_stack(sums)


class Curvature:
    """Tries each of the most important numeric terms."""

    def __init__(self, reading: Reading) -> None:
        self._solution = solution = reading.model.solution
        problem = solution.problem
        numeric = [
            j for j in ranked_slopes(solution) if not problem.columns[solution.kept[j]].column_key.levels
        ]
        # Only then are the residuals orthogonal to the predictors, as the test takes them to be.
        testable = not reading.held_out and not problem.moments.totals.pairs and solution.df_residual > 1
        self._slopes = numeric[:MOST_TRIED] if testable and solution.sse and not solution.restrictions else []
        self.summarise = partial(_sums_of_squares, self._slopes, 1 / deviations(solution)[self._slopes, None])
        self._rows, self._sums = 0, np.zeros((len(self._slopes), solution.rank + 2))

    def add(self, parts: Any) -> None:
        self._rows += parts[0]
        self._sums += parts[1]

    def bends(self) -> list[Bend]:
        """The greatest first. A square that the model already spans is left out."""
        solution, df = self._solution, self._solution.df_residual - 1
        if self._rows != solution.problem.stats.rows:
            return []
        found = []
        for slope, (squares, product, *spanned) in zip(self._slopes, self._sums, strict=True):
            if (novel := squares - np.sum(np.square(spanned))) > 1e-7 * squares:
                share = min(float(product**2 / novel / solution.sse), 1.0)
                p_value = float(f_tail(df * share / (1 - share), 1, df)) if share < 1 else 0.0
                found.append(Bend(solution.names[slope + solution.intercept], share, p_value))
        return sorted(found, key=lambda bend: -bend.share)
