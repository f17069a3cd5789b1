"""The tables of many groups' fits, solved as one stack of matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigreg.inference.estimates import limits
from bigreg.models.least_squares.criteria import measure
from bigreg.models.least_squares.tables import CRITERIA, slope_figures
from bigreg.moments.stacked import StackedSums
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats, Mask
from bigreg.numerics.distributions import f_tail
from bigreg.passes.rows import LARGEST

MARGIN = 1e3
"""How far a group must be from the rule for aliased columns and perfect fits, to need no closer look."""


class StackedTables(NamedTuple):
    """The figures of the ordinary groups: those with every estimate and every test, and no warning."""

    ordinary: Mask
    coefficients: dict[str, Floats]
    """A row for each ordinary group, and a column for each coefficient."""

    stats: dict[str, Floats]


def solve_stack(
    sums: StackedSums, columns: Sequence[int], intercept: bool, confidence: float
) -> StackedTables:
    """`columns` are the positions in `sums` of the predictors, then of the response."""
    mean, factor = sums.mean[:, columns], sums.factor[:, :, columns]
    uncentred = np.hstack([(np.sqrt(sums.weight)[:, None] * mean)[:, None], factor])
    sizes, slopes_count = np.linalg.norm(uncentred, axis=1), len(columns) - 1
    upper = np.asarray(np.linalg.qr(factor if intercept else uncentred, mode="r"))
    ordinary = np.minimum(sums.rows, sums.cases) > slopes_count + intercept
    ordinary &= (np.maximum(-sums.minimum, sums.maximum) >= 1 / LARGEST).all(axis=1)
    if upper.shape[1] < len(columns):
        return StackedTables(np.zeros_like(ordinary), {}, {})
    ordinary &= (np.abs(upper.diagonal(axis1=1, axis2=2)) > MARGIN * ROUNDING * sizes).all(axis=1)
    inverse = np.linalg.inv(np.where(ordinary[:, None, None], upper, np.eye(len(columns))))
    ordinary &= (MARGIN * ROUNDING * np.einsum("gi,gij->gj", sizes, np.abs(inverse)) < 1).all(axis=1)

    upper, inverse, mean = upper[ordinary], inverse[ordinary, :-1, :-1], mean[ordinary]
    cases, weight, remainder = (field[ordinary] for field in (sums.cases, sums.weight, sums.remainder))
    slopes = np.linalg.solve(upper[:, :-1, :-1], upper[:, :-1, -1:])[:, :, 0]
    sse, explained = upper[:, -1, -1] ** 2, np.sum(upper[:, :-1, -1] ** 2, axis=1)
    df, total = cases - slopes_count - intercept, sse + explained
    sigma, diagonal = np.sqrt(sse / df), np.sum(inverse**2, axis=2)
    values, errors = slopes, sigma[:, None] * np.sqrt(diagonal)
    squares, with_response = np.sum(upper**2, axis=1)[:, :-1], np.vecmat(upper[:, :, -1], upper)[:, :-1]
    figures = slope_figures(slopes, errors, diagonal, squares, with_response, sse[:, None], total[:, None])
    if intercept:
        rest = remainder[:, columns[-1]] - np.vecdot(slopes, remainder[:, columns[:-1]])
        level = mean[:, -1] + rest - np.vecdot(slopes, mean[:, :-1])
        error = sigma * np.sqrt(1 / weight + np.sum(np.vecmat(mean[:, :-1], inverse) ** 2, axis=1))
        values, errors = np.column_stack([level, values]), np.column_stack([error, errors])
        figures = {name: np.insert(own, 0, np.nan, axis=1) for name, own in figures.items()}
    f, rank = explained / slopes_count / sigma**2, slopes_count + intercept
    with np.errstate(divide="ignore"):
        variation = 100 * sigma / mean[:, -1]
    stats = {
        "n": cases,
        "df_model": np.full_like(cases, slopes_count),
        "df_residual": df,
        "r": np.sqrt(explained / total),
        "r_squared": explained / total,
        "sse": sse,
        "f": f,
        "p_value": f_tail(f, slopes_count, df),
        "y_mean": mean[:, -1],
        "coeff_var": variation,
    } | {name: measure(name, sse, rank, cases, total, intercept, lambda: sigma**2) for name in CRITERIA}
    return StackedTables(ordinary, limits(values, errors, df[:, None], confidence) | figures, stats)
