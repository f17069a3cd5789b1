"""The hypotheses of Types 1, 2 and 3, by the rules of least squares, on what varies within the levels."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bigreg.models.least_squares.effects import hypotheses
from bigreg.models.panel.within import SOLVER_ERROR, Within, regressed
from bigreg.moments.sums import Sums
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats

if TYPE_CHECKING:
    from bigreg.models.panel.state import PanelState


def hypotheses_within(model: PanelState, type: int) -> list[Floats]:
    """For each term, the rows of its hypothesis about the θ of the model's estimates.

    They come from moments in which the estimated columns have the model's information as cross-products.
    Every other column, such as a reference level's, is the same combination of those as on the rows.
    """
    solution, moments, within = model.solution, model.moments, model.within
    first, keys = int(solution.intercept), moments.column_keys
    free = [j - first for j in model.estimated if j >= first]
    pooled, columns = Within.pooled(moments, keys), solution.coding.columns
    # Each column in terms of X's, and each of X's in terms of the estimated ones.
    by_x = regressed(pooled.factor[:, pooled.positions(columns)], pooled.factor)
    own = within.factor[:, within.positions(columns)]
    combinations = regressed(own[:, free], own) @ by_x
    shares = np.abs(combinations) * np.linalg.norm(own[:, free], axis=0)[:, None]
    noise = ROUNDING * (pooled.sizes + SOLVER_ERROR * shares.max(axis=0, initial=0))
    combinations[shares <= noise] = 0
    root = model.root[[first + j for j in free], model.root.shape[1] - len(free) :]
    zeros = np.zeros(len(keys))
    stats = moments.sums.stats._replace(mean=zeros, remainder=zeros)
    sums = Sums(keys, stats, np.vstack([np.linalg.solve(root, combinations), zeros]))
    moments = replace(moments, totals=replace(moments.totals, folds={None: sums}))
    problem = replace(solution.problem, moments=moments, data=sums.select(solution.problem.data.column_keys))
    found = hypotheses(replace(solution, problem=problem, kept=[solution.kept[j] for j in free]), type)
    return [rows[:, 1:] if within.factors else rows for rows in found]
