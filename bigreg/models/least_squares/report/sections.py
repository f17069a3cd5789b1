"""The printed sections of a fit and of its diagnostics."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.diagnose import Diagnosis
from bigreg.report.document import (
    MAX_ROWS,
    Field,
    Lines,
    Section,
    Table,
    count,
    fraction,
    number,
    percent,
    short,
    statistic,
)
from bigreg.report.sections import P, estimates_table, figures_line, notes_section, variance_table

HIGH_VIF = 10
HIGH_CONDITION = 30


def fit_sections(model: LeastSquaresFit) -> list[Section | None]:
    """What printing a fit shows, in order. A section that does not apply is None."""
    return [
        overview(model),
        steps_section(model),
        coefficients_section(model),
        anova_section(model),
        excluded_section(model),
        notes_section(model.notes),
    ]


def overview(model: LeastSquaresFit) -> Section:
    """The formula, the rows used and the main figures of the fit."""
    stats, rules = tables.stats(model.solution), model.problem.moments.rules
    formula = model.problem.design.formula(model.solution.terms)
    rows = f"{stats.rows_used:,} of {stats.rows_read:,} rows used"
    if rules.case_weight:
        rows += f", {count(stats.n)} cases by {rules.case_weight.name}"
    if rules.reg_weight:
        rows += f", {'survey' if model.solution.is_survey else 'regression'} weight {rules.reg_weight.name}"
    r_squared = "R²" if model.solution.intercept else "Uncentred R²"
    lines = [
        f"{rows}. Method: {model.method}." if model.method else f"{rows}.",
        figures_line(
            (r_squared, stats.r_squared, fraction),
            ("Adjusted R²", stats.adj_r_squared, fraction),
            ("Root MSE", stats.sigma, number),
            ("Mean response", stats.y_mean, number),
        ),
        figures_line(
            ("AIC", stats.aic, statistic), ("SBC", stats.sbc, statistic), ("Cp", stats.cp, statistic)
        ),
    ]
    title = formula if len(formula) <= 220 else f"{formula[:200]} ... ({len(model.solution.terms):,} terms)"
    return Lines(f"Linear regression: {title}", [line for line in lines if line])


def steps_section(model: LeastSquaresFit) -> Section | None:
    """What entered or left at each step, or None if all terms entered at once."""
    if not model.steps or (len(model.steps) == 1 and not model.searched):
        return None
    moves = [
        " ".join(
            f"{sign} {_few(names)}" for sign, names in (("+", step.entered), ("-", step.removed)) if names
        )
        for step in model.steps
    ]
    fields = {
        "step": Field("Step", count),
        "move": Field("Change"),
        "r_squared": Field("R²", fraction),
        "r_squared_change": Field("ΔR²", fraction),
        "f_change": Field("F", statistic),
        "p_change": P,
        "cp": Field("Cp", statistic),
        "aic": Field("AIC", statistic),
    }
    frame = tables.steps(model.solution, model.steps).with_columns(move=pl.Series(moves))
    return Table.of("Steps", frame, fields, _ordinary(model.solution.robust), MAX_ROWS)


def _few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{len(names):,} terms"


def coefficients_section(model: LeastSquaresFit) -> Section | None:
    """The estimates, with a footnote on collinearity and on robust errors."""
    frame = tables.coefficients(model.solution, model.confidence)
    if frame.is_empty():
        return None
    fields = {
        "beta": Field("Beta", lambda beta: f"{beta:z.3f}"),
        "vif": Field("VIF", lambda vif: statistic(vif) + ("*" if vif > HIGH_VIF else "")),
    }
    warnings = [f"* VIF above {HIGH_VIF}."] if (frame["vif"] > HIGH_VIF).any() else []
    if 1 < len(model.solution.kept) <= 500:
        index = tables.collinearity(model.solution, centered=False)["condition_index"][-1]
        if index > HIGH_CONDITION:
            warnings.append(f"The largest condition index is {number(index, 3)}, above {HIGH_CONDITION}.")
    if robust := model.solution.robust:
        warnings.append(f"Standard errors, tests and limits are {robust.kind}.")
        if (frame["estimate"].is_not_null() & frame["std_error"].is_null()).any():
            warnings.append("An estimate with a blank error cannot be tested.")
    return estimates_table("Coefficients", frame, model.confidence, fields, " ".join(warnings))


def anova_section(model: LeastSquaresFit) -> Section:
    """The analysis of variance, with the test that all slopes are 0."""
    frame, footnote = tables.anova(model.solution), ""
    if robust := model.solution.robust:
        footnote = (
            f"The model as a whole cannot be tested with errors {robust.kind}."
            if frame["f"][0] is None
            else f"F is Wald's test with errors {robust.kind}, not the ratio of the mean squares."
        )
    return variance_table("Analysis of variance", frame, footnote)


def _ordinary(robust: object) -> str:
    """The footnote of a table whose tests ignore the fit's robust errors."""
    return "These tests use ordinary standard errors." if robust else ""


def excluded_section(model: LeastSquaresFit) -> Section | None:
    """What each candidate outside the model would add, or None if there is none."""
    frame = tables.excluded(model.solution)
    fields = {
        "term": Field("Term"),
        "beta_in": Field("Beta in", fraction),
        "t": Field("t", statistic),
        "p_value": P,
        "partial": Field("Partial r", fraction),
        "tolerance": Field("Tolerance", fraction),
    }
    return (
        Table.of("Excluded terms", frame, fields, _ordinary(model.solution.robust), MAX_ROWS)
        if frame.height
        else None
    )


def diagnostic_sections(findings: Diagnosis, robust: bool = False) -> list[Section | None]:
    """The tables of `diagnose`. With `robust`, they say which figures use the fit's robust errors."""
    errors = ["Here only sepred uses the robust errors; all else uses ordinary ones."] * robust
    headline = figures_line(
        ("Durbin-Watson", findings.durbin_watson, fraction),
        ("Autocorrelation", findings.autocorrelation, fraction),
        ("PRESS", findings.press, lambda value: number(value, 7)),
    )
    spread = {name: Field(name.capitalize(), number) for name in ("min", "max", "mean", "std")}
    # A mean of 1e-17 is a zero that rounding missed.
    stats = findings.residual_stats.filter(pl.col("n") > 0).with_columns(
        mean=pl.when(pl.col("mean").abs() < 1e-9 * pl.col("std")).then(0.0).otherwise("mean")
    )
    tests = {
        "test": Field("Test"),
        "value": Field("Value", fraction),
        "statistic": Field("Statistic", statistic),
        "df": Field("df", count),
        "p_value": P,
    }
    flags = {
        "variable": Field("Variable"),
        "cutoff": Field("Cut-off", short),
        "count": Field("Cases", count),
        "share": Field("Share", percent),
        "expected_share": Field("By chance", percent),
    }
    holdout = {"n": Field("n", count), "mean_error": Field("Mean error", number)}
    holdout |= {"rmse": Field("RMSE", number), "r": Field("r", fraction)}
    return [
        Lines("Residual diagnostics", [headline, *errors]),
        Table.of(
            "Residual statistics", stats, {"variable": Field("Variable"), **spread, "n": Field("n", count)}
        ),
        Table.of(
            "Normality and equal variance",
            pl.concat([findings.normality, findings.heteroskedasticity]),
            tests,
        ),
        Table.of(
            "Cases past the customary cut-offs", findings.flags, flags, "For covratio, the distance from 1."
        ),
        _outliers_section(findings, "cook", "Most influential rows, by Cook's distance"),
        _outliers_section(findings, "sdresid", "Worst fitted rows, by studentised deleted residual"),
        Table.of("Held-out rows", findings.holdout, holdout) if findings.holdout["n"][0] else None,
        notes_section(findings.notes),
    ]


def _outliers_section(findings: Diagnosis, ranked_by: str, title: str) -> Section | None:
    frame = findings.outliers.filter(pl.col("ranked_by") == ranked_by)
    fields = {"row": Field("Row", count)} | {name: Field(name, number) for name in ("y", "pred", "resid")}
    fields |= {name: Field(name, short) for name in ("sdresid", "hat", "cook")}
    return Table.of(title, frame, fields, "Rows are counted from 0.") if frame.height else None
