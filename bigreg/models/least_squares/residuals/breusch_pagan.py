"""Koenker's form of the Breusch-Pagan test: cases times the R² of the squared residuals on the predictors."""

import math

import numpy as np
import polars as pl

from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats, Mask, table
from bigreg.numerics.distributions import chi_squared_tail
from bigreg.passes.reducers import Named
from bigreg.scoring.variables import RowVariables


class BreuschPagan:
    """The test of whether the variance of the residuals depends on the predictors."""

    def __init__(self, solution: Solution, own_rows: bool) -> None:
        moments = solution.problem.moments
        self._basis, self._variance = solution.basis, solution.variance
        # Then the predictors' cross-products are the fit's own, and need not be summed again.
        self._as_fitted = own_rows and not moments.rules.reg_weight and not moments.totals.pairs

    def sums(self, variables: RowVariables, usable: Mask) -> Named:
        """What the `usable` rows of a run give the test. The sums of runs add up."""
        cases = variables.cases * usable
        excess = np.where(usable, variables["scaled"] ** 2 / self._variance - 1, 0.0)
        weighted, block = np.stack([cases, cases * excess]), self._basis.of(variables.block)
        return Named(
            own=np.column_stack([weighted.sum(axis=1), weighted @ excess]),
            mixed=block.sums(weighted),
            predictors=0.0 if self._as_fitted else block.cross_products(np.sqrt(cases)),
        )

    @np.errstate(all="ignore")
    def table(self, sums: Named) -> pl.DataFrame:
        """The test as a table, from the total of `sums` over all the rows."""
        whitened, own = self._basis.whitened, sums["own"]
        mixed = whitened(sums["mixed"])
        inner = np.eye(len(mixed)) if self._as_fitted else whitened(whitened(sums["predictors"]).T)
        products = np.block([[own, mixed.T], [mixed, inner]])
        r_squared, df = (
            _r_squared(products) if own[0, 0] > 0 and np.isfinite(products).all() else (math.nan,) * 2
        )
        statistic = own[0, 0] * r_squared
        return table(
            {"test": ["breusch_pagan"]},
            value=r_squared,
            statistic=statistic,
            df=df,
            p_value=chi_squared_tail(statistic, df),
        )


def _r_squared(products: Floats) -> tuple[float, float]:
    """R² and its degrees of freedom, from the cross-products of 1, a response and its predictors."""
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))[1:]
    centred = (products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]) / np.outer(
        norms, norms
    )
    values, vectors = np.linalg.eigh(centred[1:, 1:])
    if not (varying := values > 1e-11).any() or centred[0, 0] <= 1e-11:
        return math.nan, math.nan
    return np.sum((centred[0, 1:] @ vectors[:, varying]) ** 2 / values[varying]) / centred[0, 0], int(
        varying.sum()
    )
