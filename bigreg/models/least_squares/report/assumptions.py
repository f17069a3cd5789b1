"""Which assumptions look doubtful, in plain words.

A departure counts only if chance would seldom give it and it is large enough to matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import polars as pl

from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.curvature import Bend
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
    if not model.solution.sse:
        yield Finding("With no residuals, the assumptions cannot be checked.")
        return
    checks = [
        _linearity(bends),
        _equal_variance(model, diagnostics),
        _normality(model, diagnostics),
        # The errors of new rows need not average zero, and their bias would pass for correlation.
        None if held_out else _independence(model, diagnostics),
        _collinearity(model),
    ]
    yield from sorted((check for check in checks if check), key=lambda check: not check.doubt)
    if model.problem.cases < FEW_CASES:
        yield Finding("", "With so few cases, these checks can miss much. Look at the plots too.")


def _linearity(bends: Sequence[Bend]) -> Finding | None:
    if not bends:
        return None
    curved = [bend for bend in bends if bend.p_value * len(bends) < SELDOM and bend.share >= LEAST_SHARE]
    if not curved:
        tried = f"Of the {len(bends)} squared terms tried, the best" if len(bends) > 1 else "A squared term"
        gain = f"would remove {share(bends[0].share)} of the residual variation"
        if bends[0].share < LEAST_SHARE:
            return Finding("No clear curvature.", f"{tried} {gain}.")
        p_value = min(bends[0].p_value * len(bends), 1.0)
        lead = (
            f"Some sign of curvature in {named(bends[0].name)}."
            if p_value < SOMETIMES
            else "No clear curvature."
        )
        allowing = ", allowing for the number tried" if len(bends) > 1 else ""
        return Finding(lead, f"{tried} {gain} ({p_is(p_value)}{allowing}).")
    return Finding(
        f"The relation with {series([named(bend.name) for bend in curved])} looks curved.",
        f"Adding the square of {named(curved[0].name)} would remove {share(curved[0].share)} of the residual "
        "variation. Try that, or a transformation.",
        doubt=True,
    )


def _equal_variance(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    test = diagnostics.heteroskedasticity.row(0, named=True)
    if test["p_value"] is None:
        return None
    # The standard deviation of the variance that the predictors foretell, over its mean. R² alone would
    # hide a strong trend under heavy tails.
    swing = math.sqrt(test["value"] * max((diagnostics.normality["value"][1] or 0) + 2, 0))
    if test["p_value"] >= SOMETIMES:
        evidence = f"The Breusch-Pagan test gives {p_is(test['p_value'])}."
        return Finding("No clear trend in the spread of the residuals.", evidence)
    evidence = (
        f"Their variance changes with the predictors, typically by {share(swing)} of its mean "
        f"(Breusch-Pagan {p_is(test['p_value'])})."
    )
    if swing < LEAST_SWING:
        return Finding("The spread of the residuals is nearly even.", evidence)
    if test["p_value"] >= SELDOM:
        return Finding("Some sign of unequal spread in the residuals.", evidence)
    advice = (
        "The robust standard errors allow for that; the limits for single cases do not."
        if model.solution.robust
        else "The standard errors may be wrong: use robust ones, weights or a transformation."
    )
    return Finding("The spread of the residuals is unequal.", f"{evidence} {advice}", doubt=True)


def _normality(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    (skewness, kurtosis, _), p_value = diagnostics.normality["value"], diagnostics.normality["p_value"][2]
    if p_value is None:
        return None
    evidence = f"Skewness is {hundredths(skewness)} and excess kurtosis {hundredths(kurtosis)}"
    shapes = []
    if abs(skewness) >= LEAST_SKEWNESS:
        shapes.append(f"are skewed to the {'right' if skewness > 0 else 'left'}")
    if abs(kurtosis) >= LEAST_KURTOSIS:
        shapes.append(f"have {'heavy' if kurtosis > 0 else 'light'} tails")
    if not shapes:
        return Finding("The residuals look roughly normal.", f"{evidence}; both are 0 for a normal curve.")
    if p_value >= SELDOM:
        lead = "Some sign of a" if p_value < SOMETIMES else "No clear"
        return Finding(f"{lead} departure from normality.", f"{evidence} ({p_is(p_value)}).")
    spread = diagnostics.residual_stats.filter(variable="sresid").row(0, named=True)
    furthest = max(spread["max"] - spread["mean"], spread["mean"] - spread["min"]) / spread["std"]
    if kurtosis >= LEAST_KURTOSIS and furthest**4 / spread["n"] > 0.5 * (kurtosis + 3):
        evidence += ", much of it from the one worst fitted row"
    harm = (
        "the p values and limits"
        if model.solution.df_residual < 1_000
        else "mainly the limits for single cases"
    )
    return Finding(
        f"The residuals {' and '.join(shapes)}.", f"{evidence}. That puts in doubt {harm}.", doubt=True
    )


def _independence(model: LeastSquaresFit, diagnostics: Diagnosis) -> Finding | None:
    r, watson = diagnostics.autocorrelation, diagnostics.durbin_watson
    # A case weight repeats a row, which correlates it with itself; the notes tell of an order that is unsure.
    if r is None or watson is None or model.problem.moments.rules.case_weight or diagnostics.notes:
        return None
    cases = diagnostics.residual_stats.filter(pl.col("variable") == "resid")["n"][0]
    evidence = f"Their correlation is {hundredths(r)}, and Durbin-Watson is {watson:.2f}."
    if abs(r) < LEAST_AUTOCORRELATION or chi_squared_tail(cases * r * r, 1) >= SELDOM:
        return Finding("No clear link between neighbouring residuals.", evidence)
    advice = "If the rows are in order of time or by group, ordinary standard errors are wrong."
    return Finding("Neighbouring residuals are correlated.", f"{evidence} {advice}", doubt=True)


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
            f"{evidence} Such effects are hard to tell apart, though predictions for similar rows hold.",
            doubt=True,
        )
    if (tables.coefficients(model.solution, model.confidence)["vif"] > HIGH_VIF).any():
        evidence += " Single coefficients have larger ones, through levels, powers or interactions."
    return Finding("The predictors do not overlap severely.", evidence)
