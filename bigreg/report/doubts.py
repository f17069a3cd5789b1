"""Which assumptions look doubtful, and which rows to look at, in plain words.

A departure counts only if chance would seldom give it and it is large enough to matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import polars as pl

from bigreg.distributions import chi_squared_tail, t_two_sided
from bigreg.linear import tables
from bigreg.linear.model import Model
from bigreg.moments.describe import count_of
from bigreg.report.curvature import Bend
from bigreg.report.phrases import Finding, amount, named, p_is, series, share
from bigreg.report.sections import HIGH_VIF
from bigreg.residuals.diagnose import Findings

SELDOM = 0.01
LEAST_SHARE = 0.01
LEAST_SKEWNESS, LEAST_KURTOSIS = 0.5, 1.0
LEAST_AUTOCORRELATION = 0.1
INFLUENTIAL = 0.5
FEW_CASES = 50
MOST_ROWS = 5


def assumptions(model: Model, diagnostics: Findings, bends: Sequence[Bend]) -> Iterator[Finding]:
    if not model.solution.sse:
        yield Finding("With no residuals, the assumptions cannot be checked.")
        return
    checks = [
        _linearity(bends),
        _equal_variance(model, diagnostics),
        _normality(model, diagnostics),
        _independence(model, diagnostics),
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
        return Finding(
            "No clear curvature.", f"{tried} would remove {share(bends[0].share)} of the residual variation."
        )
    return Finding(
        f"The relation with {series([named(bend.name) for bend in curved])} looks curved.",
        f"Adding the square of {named(curved[0].name)} would remove {share(curved[0].share)} of the residual "
        "variation. Try that, or a transformation.",
        doubt=True,
    )


def _equal_variance(model: Model, diagnostics: Findings) -> Finding | None:
    test = diagnostics.heteroskedasticity.row(0, named=True)
    if test["p_value"] is None:
        return None
    evidence = f"The predictors explain {share(test['value'])} of the variation in the squared residuals"
    if test["value"] < LEAST_SHARE:
        return Finding("No notable trend in the spread of the residuals.", f"{evidence}.")
    evidence += f" (Breusch-Pagan {p_is(test['p_value'])})."
    if test["p_value"] >= SELDOM:
        return Finding("No clear trend in the spread of the residuals.", evidence)
    advice = (
        "The robust standard errors allow for that; the limits for single cases do not."
        if model.solution.robust
        else "The standard errors may be wrong: use robust ones, weights or a transformation."
    )
    return Finding("The spread of the residuals is unequal.", f"{evidence} {advice}", doubt=True)


def _normality(model: Model, diagnostics: Findings) -> Finding | None:
    (skewness, kurtosis, _), p_value = diagnostics.normality["value"], diagnostics.normality["p_value"][2]
    if p_value is None:
        return None
    evidence = (
        f"Skewness is {amount(round(skewness, 3), 2)} and excess kurtosis {amount(round(kurtosis, 3), 2)}"
    )
    shapes = []
    if abs(skewness) >= LEAST_SKEWNESS:
        shapes.append(f"are skewed to the {'right' if skewness > 0 else 'left'}")
    if abs(kurtosis) >= LEAST_KURTOSIS:
        shapes.append(f"have {'heavy' if kurtosis > 0 else 'light'} tails")
    if not shapes:
        return Finding("The residuals look roughly normal.", f"{evidence}; both are 0 for a normal curve.")
    if p_value >= SELDOM:
        return Finding("No clear departure from normality.", f"{evidence} ({p_is(p_value)}).")
    harm = (
        "the p values and limits"
        if model.solution.df_residual < 1_000
        else "mainly the limits for single cases"
    )
    return Finding(
        f"The residuals {' and '.join(shapes)}.", f"{evidence}. That puts in doubt {harm}.", doubt=True
    )


def _independence(model: Model, diagnostics: Findings) -> Finding | None:
    r, watson = diagnostics.autocorrelation, diagnostics.durbin_watson
    # A case weight repeats a row, which correlates it with itself; the notes tell of an order that is unsure.
    if r is None or watson is None or model.problem.moments._rules.case_weight or diagnostics.notes:
        return None
    cases = diagnostics.residual_stats.filter(pl.col("variable") == "resid")["n"][0]
    evidence = f"Their correlation is {amount(round(r, 3), 2)}, and Durbin-Watson is {watson:.2f}."
    if abs(r) < LEAST_AUTOCORRELATION or chi_squared_tail(cases * r * r, 1) >= SELDOM:
        return Finding("No clear link between neighbouring residuals.", evidence)
    advice = "If the rows are in order of time or by group, ordinary standard errors are wrong."
    return Finding("Neighbouring residuals are correlated.", f"{evidence} {advice}", doubt=True)


def _collinearity(model: Model) -> Finding | None:
    vifs = (
        tables.coefficients(model.solution, model.confidence).drop_nulls("vif").sort("vif", descending=True)
    )
    if vifs.height < 2:
        return None
    high = [named(term) for term in vifs.filter(pl.col("vif") > HIGH_VIF)["term"]]
    evidence = f"The largest variance inflation factor is {amount(vifs['vif'][0])}."
    if not high:
        return Finding("The predictors do not overlap severely.", evidence)
    return Finding(
        f"{series(high)} {'overlaps' if len(high) == 1 else 'overlap'} heavily with other predictors.",
        f"{evidence} Such coefficients are hard to tell apart, though predictions do not suffer.",
        doubt=True,
    )


def rows_to_see(model: Model, diagnostics: Findings) -> Iterator[Finding]:
    if not model.solution.sse:
        return
    stats = {row["variable"]: row for row in diagnostics.residual_stats.iter_rows(named=True)}
    cases, df = stats["resid"]["n"], model.solution.df_residual - 1
    candidates = diagnostics.outliers.unique("row", keep="first", maintain_order=True)
    odd = []
    for row in candidates.iter_rows(named=True):
        # A row has Cook's distance but no deleted residual if the other residuals are nothing beside its own.
        size = math.inf if row["sdresid"] is None else abs(row["sdresid"])
        outlying = df > 0 and cases * t_two_sided(size, df) < 5 * SELDOM
        if outlying or (row["cook"] or 0) > INFLUENTIAL:
            odd.append((row, size, outlying))
    odd.sort(key=lambda item: (-max(item[0]["cook"] or 0, INFLUENTIAL), -item[1]))
    for row, size, outlying in odd[:MOST_ROWS]:
        yield _odd_row(row, size, outlying)
    if len(odd) > MOST_ROWS:
        yield Finding("More rows stand out.", "The tables of diagnostics list the most extreme.")
    if (alone := cases - stats["dresid"]["n"]) >= 1:
        yield Finding(
            f"{count_of(round(alone), 'row')} {'has' if round(alone) == 1 else 'have'} leverage 1.",
            "The fit passes through such a row whatever its value, as it does for a level that occurs once.",
            doubt=True,
        )
    if not odd and candidates.height:
        row = candidates.row(0, named=True)
        yield Finding(
            "No row stands out.",
            "No residual is larger than chance would give. The most influential is "
            f"row {row['row']:,}, with a Cook's distance of {amount(row['cook'], 2)}.",
        )


def _odd_row(row: dict[str, float], size: float, outlying: bool) -> Finding:
    influential = (row["cook"] or 0) > INFLUENTIAL
    faults = ["lies far from the fit"] * bool(outlying) + ["has a strong pull on the estimates"] * influential
    digits = min(max(4, 3 + int(math.log10(abs(row["y"] / row["resid"]) + 1))), 12)
    detail = f"It has {amount(row['y'], digits)} where the model predicts {amount(row['pred'], digits)}"
    if math.isfinite(size):
        detail += f", {amount(size, 2)} standard errors away"
    if row["cook"] is not None:
        detail += f". Cook's distance is {amount(row['cook'], 2)}"
    return Finding(f"Row {row['row']:,} {' and '.join(faults)}.", f"{detail}.", doubt=True)
