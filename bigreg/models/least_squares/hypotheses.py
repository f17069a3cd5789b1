"""Tests, estimates and restrictions of linear combinations of the coefficients.

SAS calls them TEST, ESTIMATE and RESTRICT. The equations are turned into the coordinates of θ exactly.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import polars as pl

from bigreg.errors import ModelError, quoted
from bigreg.inference.equations import (
    CONSTANT,
    Echelon,
    EquationParser,
    Form,
    as_arrays,
    combined,
    is_constant_form,
)
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.solution import EXACT, Solution, residual_rounding, solve
from bigreg.models.least_squares.tables import inference, wald
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.distributions import f_tail
from bigreg.numerics.factors import triangular


@dataclass(frozen=True, eq=False)
class Restricted(Solution):
    fixed: Mapping[int, float] = field(default_factory=dict)
    """The coefficients that the restrictions settle, by position. Uncentring would leave them rounding."""

    def uncentred(self, centred: Floats) -> Floats:
        result = super().uncentred(centred)
        result[list(self.fixed)] = 0
        return result

    @cached_property
    def estimates(self) -> Floats:
        estimates = super().uncentred(self.theta)
        estimates[list(self.fixed)] = list(self.fixed.values())
        return estimates


def test(model: LeastSquaresFit, text: str) -> pl.DataFrame:
    """F = SS/(q·s²) with SS = (Lb − d)ᵀ(LM⁻¹Lᵀ)⁻¹(Lb − d). Robust errors give Wald's F, and no SS."""
    solution = model.solution
    rows, constants = hypothesis_of(solution, text)
    gaps = rows @ solution.theta + constants
    f = wald(gaps, rows @ solution.error_root) / len(rows)
    return table(
        sum_sq=math.nan if solution.robust else wald(gaps, rows @ solution.root),
        df1=len(rows),
        df2=solution.df_test,
        f=f,
        p_value=f_tail(f, len(rows), solution.df_test),
    )


def estimate(model: LeastSquaresFit, text: str) -> pl.DataFrame:
    solution = model.solution
    form = _in_force(solution).reduced(_centred(solution, _parser(solution, text).combination()))
    row, constant = as_arrays([form], len(solution.theta))
    error = np.linalg.norm(row @ solution.error_root, axis=1)
    return table(**inference(row @ solution.theta + constant, error, solution.df_test, model.confidence))


def restrict(model: LeastSquaresFit, text: str) -> LeastSquaresFit:
    model.require_ordinary("restrict", allow_restrictions=True)
    solution = model.solution
    equations = _in_force(solution)
    equations.extend(_new_equations(solution, text).rows.values())
    free = solve(solution.problem, solution.terms)
    theta, root, loss = _substituted(free, equations)
    rounding = residual_rounding(solution.problem, theta[free.intercept :], free.kept)
    sse = free.sse + loss if math.sqrt(loss) > rounding else free.sse
    explained = free.total - sse if abs(free.total - sse) > EXACT * free.total else 0.0
    singles = (equations.reduced(_centred(free, {j: Fraction(1)})) for j in range(len(theta)))
    fixed = {j: float(form.get(CONSTANT, 0)) for j, form in enumerate(singles) if is_constant_form(form)}
    restrictions = (*solution.restrictions, text)
    restricted = Restricted(
        free.problem,
        free.terms,
        free.kept,
        free.factor,
        theta,
        root,
        sse,
        explained,
        restrictions,
        fixed=fixed,
    )
    return replace(model, solution=restricted)


def hypothesis_of(solution: Solution, text: str) -> tuple[Floats, Floats]:
    """Independent rows L and constants c, such that the hypothesis is Lθ + c = 0."""
    return as_arrays(_new_equations(solution, text).rows.values(), len(solution.theta))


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
    root = basis @ np.linalg.inv(upper[:rank, :rank])
    return start + root @ upper[:rank, rank], root, float(upper[rank, rank] ** 2)


def _parser(solution: Solution, text: str) -> EquationParser:
    aliased = [solution.problem.names[j] for j in solution.aliased]
    return EquationParser(text, solution.names, "coefficient", aliased)


def _centred(solution: Solution, form: Form) -> Form:
    """A sum of the coefficients → the sum of θ that has the same value."""
    if not solution.intercept or 0 not in form:
        return form
    return combined(form, {j: Fraction(mean) for j, mean in enumerate(solution.centre, start=1)}, -form[0])


def _equations(solution: Solution, text: str) -> list[Form]:
    return [_centred(solution, form) for form in _parser(solution, text).equations()]


def _no_equations(solution: Solution) -> Echelon:
    squares = [solution.problem.stats.weight] * solution.intercept
    return Echelon(1 / np.sqrt(np.append(squares, solution.problem.squares[solution.kept])))


def _in_force(solution: Solution) -> Echelon:
    equations = _no_equations(solution)
    for text in solution.restrictions:
        equations.extend(_equations(solution, text))
    return equations


def _new_equations(solution: Solution, text: str) -> Echelon:
    """What the text says beyond the fit's restrictions."""
    equations = _no_equations(solution)
    if not equations.extend(map(_in_force(solution).reduced, _equations(solution, text))):
        others = " or the fit's restrictions" if solution.restrictions else ""
        raise ModelError(
            f"{quoted(text)} is inconsistent: its equations contradict one another{others}. Remove one."
        )
    if not equations.rows:
        given = ", given the fit's restrictions" if solution.restrictions else ""
        raise ModelError(
            f"{quoted(text)} holds whatever the coefficients are{given}. Write another equation."
        )
    return equations
