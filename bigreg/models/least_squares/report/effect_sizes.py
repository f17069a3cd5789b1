"""What each predictor does to the response, in plain words that keep size and certainty apart.

Size is in the response's units. A share of the variation is no measure of it, since a large effect on few
rows explains little.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigreg.design.columns import label_of, observed_levels
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.findings import prediction_shift, typical_error
from bigreg.models.least_squares.report.importance import Contribution, contributions, deviations, is_free
from bigreg.models.least_squares.report.overlap import inflations
from bigreg.numerics.distributions import f_tail, t_quantile
from bigreg.report.document import digits_to_tell
from bigreg.report.phrases import Finding, amount, named, p_is, series, share
from bigreg.report.profiles import in_words
from bigreg.scoring.profiles import Profiles

LARGE = 100_000
"""From this many cases on, the reader is reminded that a tiny p value does not mean a large effect."""

NEGLIGIBLE_SHARE = 0.001
SLIGHT_SPAN = 0.25
"""In root mean square errors, the most that a slight effect moves the response between any two rows."""

OVERLAPPING_VIF = 5
MOST_DESCRIBED = 6


class Effect(NamedTuple):
    """A predictor's contribution, with how far it moves the response between its extreme values."""

    of: Contribution
    span: float
    widest_span: float
    """The greatest span that the confidence limits allow. NaN if there are no limits."""


def what_matters(model: LeastSquaresFit, profiles: Profiles) -> Iterator[Finding]:
    """The clear effects, then the unclear ones, then those that cannot be tested."""
    solution = model.solution
    if not solution.kept or not solution.total or solution.df_residual <= 0:
        return
    if model.problem.cases >= LARGE:
        yield Finding(
            f"With {model.problem.cases:,.0f} cases, even a trivial effect can have a tiny p value.",
            "Judge each predictor by the size of its effect.",
        )
    every, alpha = [_effect(model, one) for one in contributions(solution)], 1 - model.confidence
    clear = [effect for effect in every if effect.of.p_value <= alpha]
    unclear = [effect for effect in every if effect.of.p_value > alpha]
    untested = [effect for effect in every if math.isnan(effect.of.p_value)]
    yield from _group(model, profiles, clear, "Other clear effects, which explain less of the variation")
    yield from _group(
        model, profiles, unclear, "Others with no clear effect, which does not prove that there is none"
    )
    yield from _group(model, profiles, untested, "Others that cannot be tested")
    doubted = [effect.of.name for effect in every if effect in unclear or _is_slight(model, effect)]
    if doubted and any(factor > OVERLAPPING_VIF for factor in inflations(solution).values()):
        yield Finding("", "Predictors that overlap can matter together though none does alone.")


def _group(
    model: LeastSquaresFit, profiles: Profiles, effects: list[Effect], others: str
) -> Iterator[Finding]:
    """Describes those that explain most, and then those whose effect is large all the same."""
    first, rest = effects[:MOST_DESCRIBED], effects[MOST_DESCRIBED:]
    error = typical_error(model)
    large = sorted((one for one in rest if one.span > error), key=lambda one: -one.span)[:MOST_DESCRIBED]
    for effect in first + large:
        yield _described(model, profiles, effect)
    if names := [named(effect.of.name) for effect in rest if effect not in large]:
        yield Finding(f"{others}: {series(names)}.", "The table of coefficients gives their sizes.")


def _is_categorical(one: Contribution) -> bool:
    return one.alone and len(one.terms[0].variables) == 1 and bool(one.terms[0].categoricals)


def _effect(model: LeastSquaresFit, one: Contribution) -> Effect:
    solution, at = model.solution, model.problem.stats
    slopes, columns = solution.slopes[one.slopes], [solution.kept[j] for j in one.slopes]
    reach = (
        t_quantile(model.confidence, solution.estimates.df)
        * solution.estimates.errors[solution.intercept :][one.slopes]
    )
    if _is_categorical(one):
        widest = np.ptp(np.concatenate([slopes - reach, slopes + reach, [0]]))
        return Effect(one, float(np.ptp(np.append(slopes, 0))), float(widest))
    ranges = at.maximum[columns] - at.minimum[columns]
    return Effect(one, float(np.abs(slopes) @ ranges), float((np.abs(slopes) + reach) @ ranges))


def _is_slight(model: LeastSquaresFit, effect: Effect) -> bool:
    """Whether the effect is small both on average and on every row, even at the far end of its limits."""
    return effect.of.share < NEGLIGIBLE_SHARE and effect.widest_span < SLIGHT_SPAN * typical_error(model)


def _described(model: LeastSquaresFit, profiles: Profiles, effect: Effect) -> Finding:
    solution, one = model.solution, effect.of
    name = named(one.name)
    if solution.restrictions and not is_free(solution)[one.slopes].any():
        return Finding(f"{name} is fixed by the restrictions.")
    if not solution.sse and one.share < 1e-24:
        return Finding(f"{name} has no part in the perfect fit.")
    beyond = " beyond the other predictors" if len(one.slopes) < len(solution.kept) else ""
    explains = f"explains {share(one.share)} of the variation{beyond}"
    slight, size, p = _is_slight(model, effect), _size(model, profiles, one), p_is(one.p_value)
    if slight:
        size += f" Between any two rows it accounts for no more than about {amount(effect.widest_span, 2)}."
    if math.isnan(one.p_value):
        if not solution.sse and math.isfinite(one.share):
            return Finding(f"{name} {explains}.", size)
        why = (
            " under the restrictions"
            if solution.restrictions
            else " with these errors" * bool(solution.robust)
        )
        return Finding(f"{name} cannot be tested{why}.", f"{size} That may or may not be chance.")
    if one.p_value > 1 - model.confidence:
        others = " once the others are allowed for" if beyond else ""
        room = "That does not prove there is none"
        if slight:
            room = "Any effect is slight"
        elif effect.widest_span > typical_error(model):
            room = "The data leave room for a large one"
        return Finding(f"{name} shows no clear effect{others}.", f"{room} ({p}). {size}")
    if slight:
        lead = f"{name} adds next to nothing: its effect is slight."
    elif math.isnan(one.share):
        lead = f"{name} is estimated under the restrictions." if solution.restrictions else f"{name} counts."
    elif one.share < NEGLIGIBLE_SHARE:
        lead = f"{name} has an effect, though over all the rows it {explains}."
    else:
        lead = f"{name} {explains}."
    return Finding(lead, f"{size} {_evidence(model, one)}")


def _evidence(model: LeastSquaresFit, one: Contribution) -> str:
    """How certain an effect is that passed its test."""
    solution, df = model.solution, len(one.slopes)
    ordinary = float(f_tail(one.share * solution.total / df / solution.variance, df, solution.df_residual))
    if solution.robust and ordinary > 1 - model.confidence:
        return (
            f"The evidence is mixed: {p_is(one.p_value)} with the fit's errors, which can be too small if "
            f"the effect rests on few rows or clusters, and {p_is(ordinary)} with ordinary ones."
        )
    return f"The evidence is {'clear' if one.p_value < 0.01 else 'modest'}: {p_is(one.p_value)}."


def _size(model: LeastSquaresFit, profiles: Profiles, one: Contribution) -> str:
    if one.alone and not one.terms[0].categoricals and len(one.slopes) == 1:
        return _slope(model, one.slopes[0])
    if _is_categorical(one):
        return _levels(model, one)
    text, in_them = "Its effect is not one number.", set(one.terms)
    if users := [own for own in profiles.regressors if in_them <= set(profiles.terms(own))]:
        nearest = min(users, key=lambda own: len(profiles.terms(own)))
        text += f" {in_words(profiles, nearest)}"
    if math.isfinite(one.share):
        text += f" Leaving it out would move the predictions by {prediction_shift(model, one.share)}."
    return text


def _with_limits(model: LeastSquaresFit, estimate: float, error: float) -> tuple[str, str]:
    """The size of an estimate without its sign, and its limits in brackets if it has any."""
    size, reach = abs(estimate), float(t_quantile(model.confidence, model.solution.estimates.df)) * error
    if not reach > 1e-13 * size:
        return amount(size), ""
    digits = max(3, digits_to_tell(size - reach, size + reach) - 1)
    limits = f"{amount(size - reach, digits)} to {amount(size + reach, digits)}"
    return amount(size, digits), f" ({100 * model.confidence:g}% limits {limits})"


def _slope(model: LeastSquaresFit, slope: int) -> str:
    solution, problem = model.solution, model.problem
    place, column, at = slope + solution.intercept, solution.kept[slope], problem.stats
    estimate, response = solution.theta[place], named(problem.names[problem.y])
    size, limits = _with_limits(model, estimate, solution.estimates.errors[place])
    binary = (at.minimum[column], at.maximum[column]) == (0, 1)
    step = "A rise from 0 to 1" if binary else "One unit more"
    text = f"{step} goes with {size} {'more' if estimate > 0 else 'less'} {response}{limits}"
    if solution.intercept and not binary and at.cases > 1:
        deviation = deviations(solution)[slope] * math.sqrt(at.cases / (at.cases - 1))
        text += f". One standard deviation, {amount(deviation)}, is worth {amount(abs(estimate) * deviation)}"
        if math.isfinite(width := at.maximum[column] - at.minimum[column]):
            text += f", and its whole range {amount(abs(estimate) * width)}"
    return text + "."


def _levels(model: LeastSquaresFit, one: Contribution) -> str:
    solution, problem = model.solution, model.problem
    columns = problem.positions[one.terms[0]]
    if len(columns) > len(one.slopes):
        return "Some of its levels are aliased, so they cannot all be compared."
    places = [j + solution.intercept for j in one.slopes]
    names, effects, rows = (
        [solution.names[j] for j in places],
        solution.theta[places],
        np.eye(len(solution.theta))[places],
    )
    column_set = problem.columns[columns[0]].column_key.column_set
    caveat = " With no intercept, its share and test compare the levels with 0, not with one another."
    if sum(column_key.column_set == column_set for column_key in problem.moments.column_keys) > len(columns):
        categorical, design = one.terms[0].categoricals[0], problem.design
        reference = observed_levels(design, problem.moments.column_keys)[categorical.key][0]
        names.append(f"{categorical.name}[{label_of(reference, design.levels[categorical.key])}]")
        effects, rows, caveat = np.append(effects, 0), np.pad(rows, ((0, 1), (0, 0))), ""
    low, high = int(effects.argmin()), int(effects.argmax())
    if low == high:
        return f"No two of its levels differ.{caveat}"
    error = (
        math.nan
        if math.isnan(one.p_value)
        else solution.estimates.errors_of(rows[[high]] - rows[[low]]).item()
    )
    gap, limits = _with_limits(model, effects[high] - effects[low], error)
    if limits and len(names) > 2:
        caveat = f" The limits do not allow for picking the extremes of {len(names):,} levels.{caveat}"
    return (
        f"Other things equal, {named(problem.names[problem.y])} is highest for {named(names[high])}, "
        f"and {gap} lower{limits} for {named(names[low])}, the lowest.{caveat}"
    )
