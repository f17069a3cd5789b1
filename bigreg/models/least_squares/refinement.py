"""Iterative refinement, which gives the estimates the digits that rounding took from them.

Each pass sums XᵀW(y − Xb) in double-double arithmetic, and the fit's own factor turns that into a correction.
The factor's error decides only how fast the corrections shrink. Between passes the arithmetic is exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bigreg.design.coding import Coding
from bigreg.errors import ModelError
from bigreg.inference.equations import value_of
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.solution import UNIT_ROUNDOFF, Solution
from bigreg.numerics.double_double import DoubleDouble
from bigreg.passes.reducers import Sum
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables

MOST_PASSES = 20
"""Two are usual. Columns that barely escape aliasing gain about three digits in each."""

MOST_ROWS = 16_384
"""Few enough that a column's many temporary arrays stay in the processor's cache."""


def refine(rescan: Rescan[LeastSquaresFit]) -> LeastSquaresFit:
    """The same fit, with its estimates corrected until a pass no longer changes them."""
    rescan.require_all_fitted("refine")
    solution, scan = rescan.model.solution, rescan.scan(wide=False)
    scan = replace(scan, most_rows=min(scan.most_rows or MOST_ROWS, MOST_ROWS), label="Refining")
    # Taking the means from the columns would round them.
    coding = replace(solution.coding, centre=np.zeros_like(solution.centre), aliases=None)
    # What double-double arithmetic cannot tell from 0. Without it an estimate of 0 would never settle.
    noise = 100 * UNIT_ROUNDOFF * solution.rounding_errors(solution.problem.sizes)
    corrector = _Corrector(solution)
    for _ in range(MOST_PASSES):
        before = corrector.coefficients()
        (gradient,) = scan.reduce(Sum(_Gradient(coding, DoubleDouble.of(before))))
        if not np.isfinite(gradient.low).all():
            raise ModelError("refine overflowed. Rescale the largest columns or the weights.")
        corrector.correct(gradient.fractions())
        after = corrector.coefficients()
        moves = zip(before, after, noise.tolist(), strict=True)
        if all(abs(new - old) <= UNIT_ROUNDOFF * abs(new) + least for old, new, least in moves):
            settled = [new * (abs(new) > least) for new, least in zip(after, noise.tolist(), strict=True)]
            return replace(rescan.model, solution=solution.refined_to(DoubleDouble.of(settled)))
    raise ModelError(
        f"refine did not settle in {MOST_PASSES} passes, as the columns are too nearly collinear. "
        "Centre them, or drop one."
    )


class _Corrector:
    """θ in exact numbers, which satisfy the fit's restrictions exactly."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._equations = solution, solution.estimates.in_force()
        self._open = [j for j in range(len(solution.theta)) if j not in self._equations.rows]
        self._centre = [Fraction(mean) for mean in [0.0] * solution.intercept + solution.centre.tolist()]
        self._theta = [Fraction(value) for value in solution.theta.tolist()]

    def coefficients(self) -> list[Fraction]:
        """Those of the columns as they are read, without their means taken off."""
        values = self._theta.copy()
        for solved, equation in self._equations.rows.items():
            values[solved] -= value_of(equation, values)
        if self._solution.intercept:
            values[0] -= sum(mean * value for mean, value in zip(self._centre, values, strict=True))
        return values

    def correct(self, gradient: list[Fraction]) -> None:
        """Take a Newton step, given XᵀWe for the columns as they are read."""
        centred = {j: total - self._centre[j] * gradient[0] for j, total in enumerate(gradient)}
        reduced, root = self._equations.reduced(centred), self._solution.root[self._open]
        step = root @ (np.array([reduced.get(j, 0) for j in self._open], np.float64) @ root)
        for j, change in zip(self._open, step.tolist(), strict=True):
            self._theta[j] += Fraction(change)


@dataclass(frozen=True, eq=False)
class _Gradient:
    """XᵀW(y − Xb) over the fitted rows of a block, for a coding that takes nothing from its columns."""

    coding: Coding
    coefficients: DoubleDouble

    def __call__(self, variables: RowVariables) -> DoubleDouble | None:
        if not variables.fitted.any():
            return None
        rows = (
            variables.rows if variables.all_fitted else variables.rows.take(np.flatnonzero(variables.fitted))
        )
        block, packing = self.coding.block(rows, finite=True), self.coding.packing
        high, low = -self.coefficients.high, -self.coefficients.low
        negated = (
            DoubleDouble(packing.spread(high), packing.spread(low)) if packing else DoubleDouble(high, low)
        )
        with np.errstate(all="ignore"):
            residuals = DoubleDouble(block.y, np.zeros(rows.size))
            for j, column in enumerate(block.dense):
                residuals += negated[j] * column
            for one in block.indicators:
                residuals += negated[one.start + one.index]
            # One at a time, as the product of the two weights would be rounded.
            for weight in (rows.case_weight, rows.reg_weight):
                residuals = residuals if weight is None else residuals * weight
            sums = [(residuals * column).sum() for column in block.dense]
            sums += [residuals.sum(one.index, one.width) for one in block.indicators]
        total = DoubleDouble.joined(sums) if sums else self.coefficients
        return total[packing.positions] if packing else total
