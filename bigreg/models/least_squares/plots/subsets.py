"""Mallows's Cp of the best subsets of each size."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigreg.errors import ModelError
from bigreg.models.least_squares.criteria import Criteria
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.subsets import MAX_CANDIDATES, Wanted, best_subsets, forced_terms
from bigreg.numerics.arrays import Floats
from bigreg.report.phrases import series
from bigreg.report.plots import canvas, layers
from bigreg.report.plots.canvas import BLUE, INK, RED, plain
from bigreg.report.plots.scale import Scale

OF_EACH_SIZE = 5


def _subsets(model: LeastSquaresFit) -> pl.DataFrame:
    """With `rank`, the number of coefficients. The least Cp comes first."""
    problem = model.problem
    variance = Criteria(problem).full_variance
    if not variance > 0:
        raise ModelError(
            '"cp" needs the error variance of the model with every candidate, which has none here.'
        )
    if len(problem.units) > MAX_CANDIDATES:
        raise ModelError(
            f'"cp" searches the subsets of at most {MAX_CANDIDATES} candidates, and this fit has '
            f'{len(problem.units):,}. Fit with method="forward" and plot "criteria".'
        )
    forced = forced_terms(problem.design, ())
    # Where terms differ in width, the least Cp need not be among the greatest R² of its size.
    wanted = Wanted("cp", 1, None), Wanted("r_squared", _searched(problem), None)
    found = pl.concat(best_subsets(problem, one, forced) for one in wanted)
    if found.is_empty():
        raise ModelError('"cp" compares subsets of the candidate terms, and this fit has none.')
    rank = (pl.col("cp") - pl.col("sse") / variance + problem.cases) / 2
    ranked = found.with_columns(rank=rank.round()).unique("terms", maintain_order=True)
    return ranked.filter(pl.col("cp").rank("ordinal").over("rank") <= OF_EACH_SIZE)


def _searched(problem: Problem) -> int:
    """For each number of terms. Where terms differ in width, those few spread over many sizes."""
    narrow = all(len(problem.columns_of(unit.terms)) == 1 for unit in problem.units)
    return OF_EACH_SIZE if narrow else 4 * OF_EACH_SIZE


def cp(model: LeastSquaresFit) -> Figure:
    """The figure of the best subsets' Cp against their number of coefficients."""
    subsets, solution = _subsets(model), model.solution
    x, y = subsets["rank"].to_numpy(), subsets["cp"].to_numpy()
    own = float(Criteria(model.problem).value("cp", solution.sse, solution.rank))
    figure, (axes,) = canvas.grid(1)
    canvas.entitle(axes, "Cp by size", "Coefficients in the model", "Mallows's Cp")
    axes.scatter(x, y, 18, BLUE, alpha=0.8, linewidths=0, gid="points", zorder=2)
    axes.scatter(x[0], y[0], 130, RED, marker="*", linewidths=0, label="Least Cp", gid="best", zorder=3)
    axes.scatter(solution.rank, own, 150, "none", marker="s", edgecolors=INK, label="This fit", gid="own")
    sizes, values = np.append(x, solution.rank), np.append(y, own)
    notes = [
        f"Least Cp: {series([plain(term, 18) for term in subsets['terms'][0]], 4)}.",
        f"The best subsets of each number of terms, up to {OF_EACH_SIZE} at each size.",
    ]
    _frame(axes, Scale.linear(sizes.min() - 0.5, sizes.max() + 0.5), values, notes)
    return figure


def _frame(axes: Axes, across: Scale, values: Floats, notes: list[str]) -> None:
    """Cp of a poor model runs into the millions, and only those near the line are worth comparing."""
    least, most = min(values.min(), across.low), max(values.max(), across.high)
    up = Scale.bent(least, most, least, min(most, 3 * across.high))
    layers.frame(axes, across, up, notes)
    layers.rule(axes, across, up, slope=1, label="Cp = size")
    canvas.whole_ticks(axes)
    canvas.legend(axes)
