"""The tables of a solved model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import polars as pl

from bigreg.models.least_squares.criteria import Criteria
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.selection import Step
from bigreg.models.least_squares.solution import Solution
from bigreg.models.least_squares.sweep import Sweep
from bigreg.moments.describe import every_pair
from bigreg.numerics.arrays import Floats, figure, table
from bigreg.numerics.distributions import f_tail


@dataclass(frozen=True)
class Stats:
    """The figures that describe a fit as a whole. One that is undefined is None.

    Attributes:
        rows_read: The rows of the source.
        rows_used: The rows that were fitted.
        n: The number of cases, which is the sum of the case weights.
        df_model: The degrees of freedom of the model, the intercept aside.
        df_residual: n less the number of coefficients.
        r: The multiple correlation.
        r_squared: The share of the variation explained. Without an intercept it is taken about 0.
        adj_r_squared: R², adjusted for the number of coefficients.
        sigma: The root mean squared error, which SPSS calls the standard error of the estimate.
        sse: The residual sum of squares.
        f: The F statistic for all the slopes being 0.
        p_value: The p value of `f`.
        aic: Akaike's criterion, n·ln(SSE/n) + 2k for k coefficients.
        aicc: Akaike's criterion, corrected for small samples.
        sbc: Schwarz's Bayesian criterion, n·ln(SSE/n) + k·ln n.
        bic_sawa: Sawa's Bayesian criterion, which SAS calls BIC.
        pc: Amemiya's prediction criterion.
        cp: Mallows's Cp, against the model of all the candidates.
        y_mean: The mean of the response.
        coeff_var: `sigma` as a percentage of `y_mean`.
        log_likelihood: The normal log-likelihood, with its constants. It is None under `survey=` and
            pairwise deletion, and for a weighted fit whose saved file lacks `log_weight`.
    """

    rows_read: int
    rows_used: int
    n: float
    df_model: int
    df_residual: float
    r: float | None
    r_squared: float | None
    adj_r_squared: float | None
    sigma: float | None
    sse: float | None
    f: float | None
    p_value: float | None
    aic: float | None
    aicc: float | None
    sbc: float | None
    bic_sawa: float | None
    pc: float | None
    cp: float | None
    y_mean: float | None
    coeff_var: float | None
    log_likelihood: float | None = None

    def to_frame(self) -> pl.DataFrame:
        """The figures as a table of one row."""
        return pl.DataFrame([asdict(self)], schema=STATS_SCHEMA)


_WHOLE = ("rows_read", "rows_used", "df_model")
STATS_SCHEMA = {field.name: pl.Int64 if field.name in _WHOLE else pl.Float64 for field in fields(Stats)}
CRITERIA = ("adj_r_squared", "sigma", "aic", "aicc", "sbc", "bic_sawa", "pc", "cp")
"""The fields of `Stats` that `measure` gives."""


def ratio(top: float, bottom: float) -> float:
    """The quotient, or NaN if `bottom` is 0."""
    return top / bottom if bottom else math.nan


def log_likelihood(sse: Any, cases: Any, log_weight: Any) -> Any:
    """The greatest normal log-likelihood, elementwise."""
    with np.errstate(divide="ignore"):
        return (log_weight - cases * (np.log(2 * np.pi * sse / cases) + 1)) / 2


def stats(solution: Solution) -> Stats:
    """The figures of `Fit.stats`."""
    problem = solution.problem
    measures = Criteria(problem, solution).values(CRITERIA, solution.sse, solution.rank)
    if solution.is_survey:
        # Sampling weights are scaled to a mean of 1, which puts σ in the response's units.
        measures["sigma"] = measures["sigma"] * math.sqrt(problem.cases / problem.stats.weight)
    r_squared = ratio(solution.explained, solution.total)
    f, p_value = overall_test(solution)
    y_mean = float(problem.stats.mean[problem.y])
    counts = problem.moments.counts
    likelihood = log_likelihood(solution.sse, problem.cases, counts.log_weight)
    return Stats(
        rows_read=counts.read,
        rows_used=counts.used,
        n=problem.cases,
        df_model=solution.df_model,
        df_residual=solution.df_residual,
        r=math.sqrt(r_squared) if r_squared >= 0 else None,
        r_squared=figure(r_squared),
        sse=solution.sse,
        f=figure(f),
        p_value=figure(p_value),
        y_mean=y_mean,
        coeff_var=figure(ratio(100 * float(measures["sigma"]), y_mean)),
        log_likelihood=None if solution.is_survey or problem.moments.totals.pairs else figure(likelihood),
        **{name: figure(float(value)) for name, value in measures.items()},
    )


def overall_test(solution: Solution) -> tuple[float, float]:
    """F and p for all slopes being 0, by Wald's test if the errors are robust."""
    df = solution.df_model
    if solution.restrictions and not _nests_null_model(solution):
        return math.nan, math.nan
    if solution.robust is None:
        f = ratio(ratio(solution.explained, df), solution.variance)
    elif solution.restrictions:
        free = np.linalg.qr(solution.factor @ solution.root[solution.intercept :, -df:])[0] if df else None
        basis = free.T @ solution.factor if free is not None else solution.factor[:0]
        return solution.estimates.wald(np.pad(basis, ((0, 0), (int(solution.intercept), 0))))[2:]
    else:
        return solution.robust_statistic, float(f_tail(solution.robust_statistic, df, solution.robust.df))
    return f, float(f_tail(f, df, solution.df_residual))


def _nests_null_model(solution: Solution) -> bool:
    """Whether the restrictions allow every slope to be 0, without which there is nothing to test against."""
    scale = solution.norms
    free = np.linalg.qr(scale[:, None] * solution.root)[0]
    targets = np.column_stack([scale * solution.theta, np.eye(len(scale), int(solution.intercept))])
    left = targets - free @ (free.T @ targets)
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-9 * np.linalg.norm(targets, axis=0)))


def _products_with_response(problem: Problem) -> Floats:
    """One column of the cross-products. The whole matrix would take seconds for thousands of columns."""
    factor = problem.factor
    return problem.cross_products[:, problem.y] if factor is None else factor[:, problem.y] @ factor


def slope_figures(
    slopes: Floats,
    errors: Floats,
    inverse: Floats,
    squares: Floats,
    with_response: Floats,
    sse: Any,
    total: Any,
) -> dict[str, Floats]:
    """The columns that an intercept lacks. `inverse` is the diagonal of the inverse cross-products."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(squares / total)
        return {
            "beta": slopes * scale,
            "beta_std_error": errors * scale,
            "zero_order": with_response / np.sqrt(squares) / np.sqrt(total),
            "partial": slopes / np.sqrt(slopes**2 + inverse * sse),
            "part": slopes / np.sqrt(inverse * total),
            "tolerance": np.minimum(1 / (inverse * squares), 1),
            "vif": np.maximum(inverse * squares, 1),
        }


def coefficient_figures(solution: Solution, confidence: float) -> dict[str, Floats]:
    """The numeric columns of `Fit.coefficients`, as arrays by name."""
    problem, kept, slopes = solution.problem, solution.kept, solution.slopes
    squares, total = problem.squares[kept], np.float64(solution.total)
    inverse = np.sum(solution.root[solution.intercept :] ** 2, axis=1)
    if solution.restrictions:
        inverse = np.full_like(inverse, np.nan)
    errors, with_response = solution.estimates.errors[solution.intercept :], _products_with_response(problem)
    of_slopes = slope_figures(slopes, errors, inverse, squares, with_response[kept], solution.sse, total)
    if not solution.sse:
        # In an exact fit, a slope that is only rounding would have a partial correlation of ±1.
        of_slopes["partial"] = np.where(np.abs(of_slopes["part"]) > 1e-12, of_slopes["partial"], np.nan)
    estimates, first = solution.estimates, [np.nan] * solution.intercept
    return estimates.figures(confidence) | {
        name: estimates.padded(np.append(first, own)) for name, own in of_slopes.items()
    }


def coefficients(solution: Solution, confidence: float) -> pl.DataFrame:
    """The table of `Fit.coefficients`."""
    return table({"term": solution.names_of(solution.columns)}, **coefficient_figures(solution, confidence))


def anova(solution: Solution) -> pl.DataFrame:
    """The table of `Fit.anova`: the regression, residual and total sums of squares, and the F test."""
    f, p_value = overall_test(solution)
    return table(
        {"source": ["regression", "residual", "total"]},
        df=[solution.df_model, solution.df_residual, solution.df_model + solution.df_residual],
        sum_sq=[solution.explained, solution.sse, solution.total],
        mean_sq=[ratio(solution.explained, solution.df_model), solution.variance, np.nan],
        f=[f, np.nan, np.nan],
        p_value=[p_value, np.nan, np.nan],
    )


def steps(solution: Solution, history: Sequence[Step]) -> pl.DataFrame:
    """The table of `Fit.steps`: the fit after each step, and the F test of the change that it made."""
    problem = solution.problem
    criteria = Criteria(problem, solution)
    sse = np.array([criteria.total, *(step.sse for step in history)])
    rank = np.array([problem.intercept, *(step.rank for step in history)], np.float64)
    df1 = np.where(np.diff(rank) != 0, np.abs(np.diff(rank)), np.nan)
    df2 = problem.cases - np.maximum(rank[1:], rank[:-1])
    left = np.where(np.diff(rank) > 0, sse[1:], sse[:-1])
    # A swap compares models of which neither contains the other.
    nested = np.array([not (step.entered and step.removed) for step in history], np.bool_)
    with np.errstate(all="ignore"):
        change = -np.diff(sse) / criteria.total
        f = np.where((left > 0) & (df2 > 0) & nested, np.abs(np.diff(sse)) / df1 / (left / df2), np.nan)
    labels = {
        "step": pl.Series(range(1, len(history) + 1), dtype=pl.Int64),
        "block": pl.Series([step.block for step in history], dtype=pl.Int64),
        "entered": pl.Series([list(step.entered) for step in history], dtype=pl.List(pl.String)),
        "removed": pl.Series([list(step.removed) for step in history], dtype=pl.List(pl.String)),
    }
    return table(
        labels,
        **criteria.values(("r", "r_squared", "adj_r_squared", "sigma"), sse[1:], rank[1:]),
        r_squared_change=change,
        f_change=f,
        df1=df1,
        df2=df2,
        p_change=f_tail(f, df1, df2),
        **criteria.values(("aic", "pc", "cp", "sbc"), sse[1:], rank[1:]),
    )


def excluded(solution: Solution) -> pl.DataFrame:
    """The table of `Fit.excluded`: the test of each candidate outside the model, were it to enter next."""
    problem = solution.problem
    inside = problem.units_of(solution.terms)
    outside = sorted(set(range(len(problem.units))) - set(inside))
    names = ("beta_in", "t", "p_value", "partial", "tolerance", "vif", "min_tolerance")
    if not outside:
        return table({"term": []}, **{name: [] for name in names})
    sweep = Sweep(problem, inside)
    f, df1, df2 = sweep.f_tests(outside, entering=True)
    tolerance = sweep.tolerances(outside)
    tolerance[tolerance < 1e-20] = 0
    testable = np.where((tolerance > 1e-14) & (sweep.unexplained > 0), 1.0, np.nan)
    beta_in = testable * [sweep.beta_in(unit) for unit in outside]
    with np.errstate(all="ignore"):
        partial = testable * np.sqrt(np.minimum(sweep.changes(outside)[0] / sweep.unexplained, 1))
        figures = (
            beta_in,
            np.sign(beta_in) * np.sqrt(f),
            testable * f_tail(f, df1, df2),
            np.where(beta_in < 0, -partial, partial),
            tolerance,
            1 / tolerance,
            np.where(tolerance > 0, sweep.min_tolerances(outside), 0),
        )
    return table({"term": [problem.units[u].name for u in outside]}, **dict(zip(names, figures, strict=True)))


def covariance(solution: Solution) -> pl.DataFrame:
    """The table of `Fit.covariance`, with a row for each pair of coefficients."""
    matrix = solution.estimates.covariance()
    errors = np.sqrt(matrix.diagonal())
    with np.errstate(all="ignore"):
        correlation = np.clip(matrix / np.outer(errors, errors), -1, 1)
    labels = every_pair(solution.names_of(solution.columns))
    return table(labels, covariance=matrix.ravel(), correlation=correlation.ravel())


def collinearity(solution: Solution, centered: bool) -> pl.DataFrame:
    """Belsley's diagnostics, from the singular values of the factor, which keep the small eigenvalues."""
    factor, names = solution.factor, solution.names[solution.intercept :]
    if solution.intercept and not centered:
        top = math.sqrt(solution.problem.stats.weight) * np.append(1, solution.centre)
        factor, names = np.vstack([top, np.pad(factor, ((0, 0), (1, 0)))]), solution.names
    size = len(names)
    _, singular, vectors = np.linalg.svd(factor / np.linalg.norm(factor, axis=0))
    shares = (vectors / singular[:, None]) ** 2
    return table(
        {"dimension": pl.Series(np.repeat(np.arange(1, size + 1), size), dtype=pl.Int64)},
        eigenvalue=np.repeat(singular**2, size),
        condition_index=np.repeat(singular[:1] / singular, size),
    ).hstack(table({"term": names * size}, proportion=(shares / shares.sum(axis=0)).ravel()))
