"""What a fit shows, in plain words: how much it explains, and what matters."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bigreg.design.columns import label_of, observed_levels
from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.importance import Contribution, contributions, deviations, is_free
from bigreg.models.least_squares.report.overlap import inflations
from bigreg.models.least_squares.residuals.diagnose import Diagnosis
from bigreg.report.document import count, digits_to_tell
from bigreg.report.phrases import Finding, amount, named, p_is, series, share

LARGE = 100_000
"""From this many cases on, a p value says little about whether an effect matters."""

NEGLIGIBLE = 0.001
"""A share of the response's variation."""

OVERLAPPING = 5
"""A variance inflation categorical."""

MOST_DESCRIBED = 6


def typical_error(model: LeastSquaresFit) -> float:
    """The root mean square error, for a row of the mean regression weight."""
    at = model.problem.stats
    return math.sqrt(model.solution.variance * at.cases / at.weight)


def overall(model: LeastSquaresFit, diagnostics: Diagnosis) -> Iterator[Finding]:
    solution, problem = model.solution, model.problem
    stats, response = tables.stats(solution), named(problem.names[problem.y])
    error = amount(typical_error(model)) if solution.df_residual > 0 else ""
    about = "" if solution.intercept else " about zero"
    if stats.r_squared is None:
        yield Finding(f"{response} does not vary, so there is nothing to explain.", doubt=True)
    elif solution.df_residual <= 0:
        yield Finding("The model has as many coefficients as cases.", "It would fit any data exactly.", True)
    elif not solution.sse:
        yield Finding(
            "The fit is perfect.", f"Check whether {response} was computed from the predictors.", True
        )
    elif not solution.kept:
        level = amount(solution.theta[0], 5) if solution.intercept else "0"
        yield Finding(
            "The model has no predictors.", f"It predicts {level} for every row, typically {error} off."
        )
    elif stats.r_squared < 0:
        yield Finding("The restricted model fits worse than one without predictors.", doubt=True)
    else:
        spread = math.sqrt(solution.total / problem.stats.weight * stats.n / (stats.n - solution.intercept))
        detail = f"A prediction is typically {error} off, against {amount(spread)} without the predictors."
        if problem.moments.rules.reg_weight:
            detail += " Both are for a row of the mean weight."
        if not solution.intercept:
            detail += " With no intercept, this share cannot be compared with the usual R²."
        if by_chance := stats.p_value is not None and stats.p_value > 1 - model.confidence:
            detail += f" Chance alone could explain as much ({p_is(stats.p_value or 0)})."
        lead = f"The model explains {share(stats.r_squared)} of the variation in {response}{about}."
        yield Finding(lead, detail, by_chance)
    if error and diagnostics.holdout["n"][0]:
        yield _held_out(model, *diagnostics.holdout.row(0)[:3])


def _held_out(model: LeastSquaresFit, cases: float, bias: float, rmse: float) -> Finding:
    lead = f"On {count(cases)} held-out case{'' if cases == 1 else 's'} it is typically {amount(rmse)} off."
    detail = f"On average it predicts {amount(abs(bias))} too {'low' if bias > 0 else 'high'}."
    # The held-out error is unweighted, so a weighted one is no yardstick for it.
    if model.problem.moments.rules.reg_weight:
        return Finding(lead, detail)
    error = typical_error(model)
    worse = rmse > error * (1.2 + 2 / math.sqrt(cases))
    return Finding(lead, f"That compares with {amount(error)} on the fitted rows. {detail}", worse)


def what_matters(model: LeastSquaresFit) -> Iterator[Finding]:
    solution, large = model.solution, model.problem.cases >= LARGE
    if not solution.kept or not solution.total or solution.df_residual <= 0:
        return
    if large:
        yield Finding(
            f"With {model.problem.cases:,.0f} cases, even a trivial effect can have a tiny p value.",
            "The predictors are judged here by the size of their effects.",
        )
    every = contributions(solution)
    by_size = large or not solution.sse
    weak = [
        one for one in every if (one.share < NEGLIGIBLE if by_size else one.p_value > 1 - model.confidence)
    ]
    weak_names = {one.name for one in weak}
    strong = [one for one in every if one.name not in weak_names]
    for one in strong[:MOST_DESCRIBED]:
        yield _described(model, one, with_p=not by_size)
    if rest := [named(one.name) for one in strong[MOST_DESCRIBED:]]:
        yield Finding(f"{series(rest)} {'counts' if len(rest) == 1 else 'count'} too, but for less.")
    if weak:
        names, one_only = series([named(one.name) for one in weak]), len(weak) == 1
        if by_size:
            lead = f"{names} {'adds' if one_only else 'each add'} next to nothing to the other predictors."
            which = "it" if one_only else "any one"
            detail = f"Leaving {which} out would lose less than {NEGLIGIBLE:.1%} of the variation."
        else:
            others = " once the others are allowed for" if len(every) > 1 else ""
            lead = f"{names} {'shows' if one_only else 'show'} no clear effect{others}."
            detail = f"That does not prove there is none (p > {1 - model.confidence:.3g})."
        if any(factor > OVERLAPPING for factor in inflations(solution).values()):
            detail += " Predictors that overlap can matter together though none does alone."
        yield Finding(lead, detail)


def _described(model: LeastSquaresFit, one: Contribution, with_p: bool) -> Finding:
    solution, term = model.solution, one.terms[0]
    evidence = f" ({p_is(one.p_value)})" if with_p and math.isfinite(one.p_value) else ""
    if math.isfinite(one.share):
        beyond = " beyond the other predictors" if len(one.slopes) < len(solution.kept) else ""
        lead = f"{named(one.name)} explains {share(one.share)} of the variation{beyond}{evidence}."
    elif is_free(solution)[one.slopes].any():
        lead = f"{named(one.name)} is estimated under the restrictions{evidence}."
    else:
        return Finding(f"{named(one.name)} is fixed by the restrictions.")
    if one.alone and not term.categoricals and len(one.slopes) == 1:
        return Finding(lead, _slope(model, one.slopes[0]))
    if one.alone and len(term.variables) == 1 and term.categoricals:
        return Finding(lead, _levels(model, one))
    names = series([named(solution.names[slope + solution.intercept]) for slope in one.slopes], 4)
    return Finding(
        lead, f"Its effect is not one number, as it depends on the predictors' values: see {names}."
    )


def _slope(model: LeastSquaresFit, slope: int) -> str:
    solution, problem = model.solution, model.problem
    place, column, at = slope + solution.intercept, solution.kept[slope], problem.stats
    estimate, response = solution.theta[place], named(problem.names[problem.y])
    limits = tables.inference(solution.theta, solution.errors, solution.df_test, model.confidence)
    low, high = sorted(np.sign(estimate) * limits[name][place] for name in ("conf_low", "conf_high"))
    digits = max(3, digits_to_tell(low, high) - 1)
    change = f"{amount(abs(estimate), digits)} {'more' if estimate > 0 else 'less'} {response}"
    text = f"One unit more goes with {change}"
    if high - low > 1e-13 * high:
        text += f" ({100 * model.confidence:g}% limits {amount(low, digits)} to {amount(high, digits)})"
    if solution.intercept and (at.minimum[column], at.maximum[column]) != (0, 1) and at.cases > 1:
        deviation = deviations(solution)[slope] * math.sqrt(at.cases / (at.cases - 1))
        text += f". One standard deviation, {amount(deviation)}, is worth {amount(abs(estimate) * deviation)}"
    return text + "."


def _levels(model: LeastSquaresFit, one: Contribution) -> str:
    solution, problem = model.solution, model.problem
    effects = {named(solution.names[j + solution.intercept]): solution.slopes[j] for j in one.slopes}
    columns = problem.positions[one.terms[0]]
    if len(columns) > len(one.slopes):
        return "Some of its levels are aliased, so they cannot all be compared."
    column_set = problem.columns[columns[0]].column_key.column_set
    if sum(column_key.column_set == column_set for column_key in problem.moments.column_keys) > len(columns):
        categorical, design = one.terms[0].categoricals[0], problem.design
        reference = observed_levels(design, problem.moments.column_keys)[categorical.key][0]
        effects[named(f"{categorical.name}[{label_of(reference, design.levels[categorical.key])}]")] = 0.0
    lowest, *_, highest = sorted(effects, key=effects.__getitem__) * (1 if len(effects) > 1 else 2)
    gap, response = amount(effects[highest] - effects[lowest]), named(problem.names[problem.y])
    return (
        f"Other things equal, {response} is highest for {highest}, and {gap} lower for {lowest}, the lowest."
    )
