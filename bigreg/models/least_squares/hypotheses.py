"""Tests and restrictions of linear equations in the coefficients, which SAS calls TEST and RESTRICT."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import polars as pl

from bigreg.inference.equations import Echelon, as_arrays, refusing_overflow
from bigreg.inference.estimates import wald
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.solution import EXACT, Solution, residual_rounding, solve
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.factors import back_substituted, triangular
from bigreg.passes.rows import LARGEST


def test(solution: Solution, text: str) -> pl.DataFrame:
    """F = SS/(q·s²) with SS = (Lb − d)ᵀ(LM⁻¹Lᵀ)⁻¹(Lb − d). Robust errors give Wald's F, and no SS."""
    with refusing_overflow(text):
        rows, constants = solution.estimates.hypothesis(text)
        sum_sq = (
            math.nan if solution.robust else wald(rows @ solution.theta + constants, rows @ solution.root)
        )
        return table(sum_sq=sum_sq, **solution.estimates.wald(rows, constants)._asdict())


def restrict(model: LeastSquaresFit, text: str) -> LeastSquaresFit:
    """The least-squares fit under these equations, and any that the model already has."""
    model.require_changeable("restrict", allow_restrictions=True)
    solution = model.solution
    equations = solution.estimates.in_force()
    equations.extend(solution.estimates.beyond_restrictions(text).rows.values())
    free = solve(solution.problem, solution.terms)
    with refusing_overflow(text):
        theta, root, loss = _substituted(free, equations)
        # The tables rely on residuals that are no wider than the data may be.
        if not math.sqrt(loss / free.problem.stats.weight) <= 2 * LARGEST:
            raise OverflowError
    rounding = residual_rounding(solution.problem, theta[free.intercept :], free.kept)
    sse = free.sse + loss if math.sqrt(loss) > rounding else free.sse
    explained = free.total - sse if abs(free.total - sse) > EXACT * free.total else 0.0
    restrictions = (*solution.restrictions, text)
    restricted = replace(
        free, theta=theta, root=root, sse=sse, explained=explained, restrictions=restrictions
    )
    return replace(model, solution=restricted)


def _substituted(free: Solution, equations: Echelon) -> tuple[Floats, Floats, float]:
    """θ, its root and the rise in SSE, by least squares on the elements of θ that are left open."""
    size, solved = len(free.theta), list(equations.rows)
    rows, constants = as_arrays(equations.rows.values(), size)
    basis, start = np.eye(size), np.zeros(size)
    basis[solved], start[solved] = -rows, -constants
    basis = np.delete(basis, solved, axis=1)
    # SSE rises by ‖factor·(θ − θ̂)‖².
    factor = np.diag(np.full(size, math.sqrt(free.problem.stats.weight)))
    factor[free.intercept :, free.intercept :] = free.factor
    upper = triangular(factor @ np.column_stack([basis, free.theta - start]))
    rank = basis.shape[1]
    root = basis @ back_substituted(upper[:rank, :rank], np.eye(rank))
    return start + root @ upper[:rank, rank], root, float(upper[rank, rank] ** 2)
