"""Which assumptions look doubtful, in plain words.

Each finding gives the size of a departure and, apart from that, how surely it is more than chance. It is
marked as a doubt only if chance would seldom give it and it is large enough to matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.curvature import Bend
from bigreg.models.least_squares.report.findings import prediction_shift, typical_error
from bigreg.models.least_squares.report.overlap import inflations
from bigreg.models.least_squares.report.sections import HIGH_VIF
from bigreg.models.least_squares.residuals.diagnose import Diagnosis
from bigreg.numerics.distributions import chi_squared_tail
from bigreg.report.phrases import Finding, amount, hundredths, named, p_is, series, share

SELDOM = 0.01
SOMETIMES = 0.05
"""Between the two, a departure is mentioned but not marked as a doubt."""

LEAST_SHARE = 0.01
LEAST_SWING = 0.15
LEAST_SKEWNESS, LEAST_KURTOSIS = 0.5, 1.0
LEAST_AUTOCORRELATION = 0.1
FEW_CASES = 50


def assumptions(
    model: LeastSquaresFit, diagnostics: Diagnosis, bends: Sequence[Bend], held_out: bool
) -> Iterator[Finding]:
    """Curvature, spread, normality, serial correlation and overlap, with the doubtful ones first."""
    if not model.solution.sse:
        yield Finding("With no residuals, the assumptions cannot be checked.")
        return
    checks = [
        _linearity(model, bends),
        _equal_variance(model, diagnostics),
        _normality(model, diagnostics),
        # The errors of new rows need not average zero, and their bias would pass for correlation.
        None if held_out else _independence(model, diagnostics),
        _collinearity(model),
    ]
    yield from sorted((check for check in checks if check), key=lambda check: not check.doubt)
    if _is_clustered(model):
        yield Finding("", "These checks take the rows as independent, so their p values may be too small.")
    if model.problem.cases < FEW_CASES:
        yield Finding("", "With so few cases, these checks can miss much. Look at the plots too.")


def _is_clustered(model: LeastSquaresFit) -> bool:
    robust = model.solution.robust
    return robust is not None and (robust.is_clustered or (robust.is_survey and "clusters" in robust.kind))


def _verdict(what: str, p_value: float) -> str:
    """The lead for a departure that is not certain, whatever its size."""
    return f"{'Some sign of' if p_value < SOMETIMES else 'No clear'} {what}."


def _linearity(model: LeastSquaresFit, bends: Sequence[Bend]) -> Finding | None:
    if not bends:
        return None
    solution, best = model.solution, bends[0]
    name, p_value = named(best.name), min(best.p_value * len(bends), 1.0)
    test = p_is(p_value) + (f", allowing for the {len(bends)} squares tried" if len(bends) > 1 else "")
    if solution.robust:
        test += ", with ordinary errors"
    shift = prediction_shift(model, best.share * solution.sse / solution.total)
    evidence = (
        f"Adding the square of {name} would remove {share(best.share)} of the residual variation ({test}). "
        f"It would move the predictions by {shift}"
    )
    if p_value >= SELDOM:
        limit = "Only squares are tried, so look at the plots for another shape, such as an S."
        return Finding(_verdict("curvature", p_value), f"{evidence}. {limit}")
    certain = [bend for bend in bends if bend.p_value * len(bends) < SELDOM]
    if curved := [named(bend.name) for bend in certain if bend.share >= LEAST_SHARE]:
        advice = "Try that or a transformation, or let br.gam find the curve."
        return Finding(f"The relation with {series(curved)} looks curved.", f"{evidence}. {advice}", True)
    return Finding(
        f"The curvature in {series([named(bend.name) for bend in certain])} is clear, but slight on average.",
        f"{evidence}, and by more at extreme values.",
    )


def _equal_variance(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    test = diagnostics.heteroskedasticity.row(0, named=True)
    deviation = diagnostics.residual_stats.filter(variable="sresid")["std"][0]
    if (p_value := test["p_value"]) is None or deviation is None:
        return None
    # The standard deviation of the variance that the predictors foretell, over its mean. R² alone would
    # hide a strong trend under heavy tails.
    swing = math.sqrt(test["value"] * max((diagnostics.normality["value"][1] or 0) + 2, 0))
    usual = deviation * typical_error(model)
    evidence = (
        f"In these rows their variance changes with the predictors, typically by {share(swing)} of its mean "
        f"(Breusch-Pagan {p_is(p_value)}). Such a rise takes their standard deviation from {amount(usual)} "
        f"to {amount(usual * math.sqrt(1 + swing))}."
    )
    if p_value >= SELDOM:
        return Finding(_verdict("trend in the spread of the residuals", p_value), evidence)
    robust = model.solution.robust
    if swing < LEAST_SWING:
        harm = "" if robust else ", which would make the standard error of its effect wrong"
        return Finding(
            "The spread of the residuals is nearly even on average, though clearly not quite.",
            f"{evidence} A small group of rows may differ by much more{harm}.",
        )
    advice = (
        "The fit's standard errors already allow for that; the limits for single cases do not."
        if robust
        else "The standard errors may be wrong: use robust ones, weights or a transformation."
    )
    return Finding("The spread of the residuals is unequal.", f"{evidence} {advice}", doubt=True)


def _normality(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    (skewness, kurtosis, _), p_value = diagnostics.normality["value"], diagnostics.normality["p_value"][2]
    if p_value is None:
        return None
    spread, raw = (
        diagnostics.residual_stats.filter(variable=v).row(0, named=True) for v in ("sresid", "resid")
    )
    evidence = (
        f"Skewness is {hundredths(skewness)} and excess kurtosis {hundredths(kurtosis)}, "
        f"where a normal curve has 0 for both ({p_is(p_value)})."
    )
    # Under regression weights, raw residuals are not meant to share one distribution.
    if not model.problem.moments.rules.reg_weight:
        evidence += (
            f" The residuals run from {amount(raw['min'])} to {amount(raw['max'])}, "
            f"with a standard deviation of {amount(raw['std'])}."
        )
    if p_value >= SELDOM:
        what = "departure from normality"
        return Finding(_verdict(f"a {what}" if p_value < SOMETIMES else what, p_value), evidence)
    shapes = []
    if abs(skewness) >= LEAST_SKEWNESS:
        shapes.append(f"are skewed to the {'right' if skewness > 0 else 'left'}")
    if abs(kurtosis) >= LEAST_KURTOSIS:
        shapes.append(f"have {'heavy' if kurtosis > 0 else 'light'} tails")
    if not shapes:
        return Finding(
            "The residuals are clearly not normal, but their skewness and kurtosis are mild.", evidence
        )
    furthest = max(spread["max"] - spread["mean"], spread["mean"] - spread["min"]) / spread["std"]
    if kurtosis >= LEAST_KURTOSIS and furthest**4 / spread["n"] > 0.5 * (kurtosis + 3):
        evidence += " Much of the kurtosis comes from the one worst fitted row."
    harm = (
        "the p values and limits"
        if model.solution.df_residual < 1_000
        else "mainly the limits for single cases, and for effects that rest on few rows"
    )
    return Finding(
        f"The residuals {' and '.join(shapes)}.", f"{evidence} That puts in doubt {harm}.", doubt=True
    )


def _independence(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    r, watson = diagnostics.autocorrelation, diagnostics.durbin_watson
    # A case weight repeats a row, which correlates it with itself; the notes tell of an order that is unsure.
    if r is None or watson is None or model.problem.moments.rules.case_weight or diagnostics.notes:
        return None
    cases = diagnostics.residual_stats.filter(variable="resid")["n"][0]
    p_value, error = float(chi_squared_tail(cases * r * r, 1)), typical_error(model)
    evidence = (
        f"Their correlation is {amount(r, 2)} ({p_is(p_value)}), and Durbin-Watson is {watson:.2f}. "
        f"A residual of {amount(error)} is followed on average by one of {amount(r * error, 2)}."
    )
    if p_value >= SELDOM:
        what = "link between neighbouring residuals"
        return Finding(_verdict(f"a {what}" if p_value < SOMETIMES else what, p_value), evidence)
    if _is_clustered(model):
        harm = "The fit's standard errors allow for that within a cluster, but not between clusters."
    elif model.solution.robust and model.solution.robust.is_serial:
        harm = "The fit's standard errors allow for that, as far as their lags reach."
    elif model.solution.robust:
        harm = "The fit's standard errors allow for unequal spread, but not for this, so they may be wrong."
    else:
        harm = "If the rows are in order of time or by group, the standard errors may be wrong."
    if abs(r) < LEAST_AUTOCORRELATION:
        # Shared by the many rows of a group, even a weak correlation adds up.
        lead = "The link between neighbouring residuals is clear, but weak."
        return Finding(lead, f"{evidence} It can still matter if long runs of rows share it.")
    return Finding("Neighbouring residuals are correlated.", f"{evidence} {harm}", doubt=True)


def _collinearity(model: LeastSquaresFit) -> Finding | None:
    factors = inflations(model.solution)
    if not factors:
        return None
    high = [named(name) for name, factor in factors.items() if factor > HIGH_VIF]
    largest = max(factors.values())
    evidence = f"The largest variance inflation factor of a predictor is {amount(largest)}."
    if high:
        return Finding(
            f"{series(high)} {'overlaps' if len(high) == 1 else 'overlap'} heavily with other predictors.",
            f"{evidence} That makes its ordinary standard error about {amount(math.sqrt(largest), 2)} times "
            "what it would be with no overlap, though predictions for similar rows hold.",
            doubt=True,
        )
    if (tables.coefficients(model.solution, model.confidence)["vif"] > HIGH_VIF).any():
        evidence += " Single coefficients have larger ones, through levels, powers or interactions."
    return Finding("The predictors do not overlap severely.", evidence)
