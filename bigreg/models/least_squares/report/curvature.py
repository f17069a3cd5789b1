"""Whether adding the square of a predictor would improve the fit: Tukey's check, in one shared pass."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bigreg.design.block import Basis
from bigreg.design.columns import Coded
from bigreg.formula.nodes import Learnt
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.importance import deviations, ranked_slopes
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail
from bigreg.passes.reducers import Named, Sum
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables

MOST_TRIED = 24


class Bend(NamedTuple):
    """What adding the square of one predictor would gain, and the p value of that gain."""

    name: str
    share: float
    """Of the residual sum of squares, what the square would take away."""

    p_value: float


def _sums_of_squares(basis: Basis, positions: list[int], units: Floats, variables: RowVariables) -> Named:
    """The rows fitted, and for each square z: Σwz², Σwze, and Σwz times each predictor."""
    squares = np.empty((len(positions), variables.rows.size))
    for position, unit, square in zip(positions, units, squares, strict=True):
        np.multiply(variables.block.column(position), unit, out=square)
    squares *= squares
    weighted = squares
    if variables.rows.weight is not None or not variables.all_fitted:
        weighted = squares * variables.on_fitted(variables.cases * variables["g"])
    return Named(
        rows=int(variables.fitted.sum()),
        squares=np.einsum("ij,ij->i", weighted, squares),
        residuals=weighted @ variables.on_fitted(variables["resid"]),
        predictors=basis.of(variables.block).sums(weighted) if positions else 0.0,
    )


def _is_straight(column: Coded) -> bool:
    """The square of a dummy says nothing, and nor does that of one column of a spline."""
    nodes = (variable.nodes[0] for variable in column.term.variables)
    return not column.column_key.levels and not any(isinstance(n, Learnt) and n.size > 1 for n in nodes)


class Curvature:
    """Tests the square of each of the most important numeric terms as an addition to the model."""

    def __init__(self, rescan: Rescan[LeastSquaresFit]) -> None:
        self._solution = solution = rescan.model.solution
        problem = solution.problem
        numeric = [j for j in ranked_slopes(solution) if _is_straight(problem.columns[solution.kept[j]])]
        # Only then are the residuals orthogonal to the predictors, as the test takes them to be.
        testable = not rescan.held_out and not problem.moments.totals.pairs and solution.df_residual > 1
        self._slopes = numeric[:MOST_TRIED] if testable and solution.sse and not solution.restrictions else []
        positions, units = (
            [j + solution.intercept for j in self._slopes],
            1 / deviations(solution)[self._slopes],
        )
        self.reducer = Sum(partial(_sums_of_squares, solution.basis, positions, units))

    def bends(self, sums: Named) -> list[Bend]:
        """What each square would gain, the greatest first. One that the model already spans is left out."""
        solution, df = self._solution, self._solution.df_residual - 1
        if not self._slopes or sums["rows"] != solution.problem.stats.rows:
            return []
        found, spanned = [], np.sum(solution.basis.whitened(sums["predictors"]) ** 2, axis=0)
        for slope, squares, product, known in zip(
            self._slopes, sums["squares"], sums["residuals"], spanned, strict=True
        ):
            if (novel := squares - known) > 1e-7 * squares:
                share = min(float(product**2 / novel / solution.sse), 1.0)
                p_value = float(f_tail(df * share / (1 - share), 1, df)) if share < 1 else 0.0
                found.append(Bend(solution.names[slope + solution.intercept], share, p_value))
        return sorted(found, key=lambda bend: -bend.share)
