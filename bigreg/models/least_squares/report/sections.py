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
    Format,
    Lines,
    Section,
    Table,
    count,
    digits_to_tell,
    fraction,
    number,
    p_value,
    percent,
    precise,
    short,
    statistic,
)

HIGH_VIF = 10
HIGH_CONDITION = 30
P = Field("p", p_value)


def figures_line(*items: tuple[str, float | None, Format]) -> str:
    """Named figures; one that is undefined is left out."""
    return "   ".join(f"{name}\xa0{show(value)}" for name, value, show in items if value is not None)


def notes_section(notes: Sequence[str]) -> Section | None:
    return Lines("Notes", notes, "- ") if notes else None


def fit_sections(model: LeastSquaresFit) -> list[Section | None]:
    return [
        overview(model),
        steps_section(model),
        coefficients_section(model),
        anova_section(model),
        excluded_section(model),
        notes_section(model.notes),
    ]


def overview(model: LeastSquaresFit) -> Section:
    stats, rules = tables.stats(model.solution), model.problem.moments.rules
    formula = model.problem.design.formula(model.solution.terms)
    rows = f"{stats.rows_used:,} of {stats.rows_read:,} rows used"
    if rules.case_weight:
        rows += f", {count(stats.n)} cases by {rules.case_weight.name}"
    if rules.reg_weight:
        rows += f", regression weight {rules.reg_weight.name}"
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
    return Table.of("Steps", frame, fields, most=MAX_ROWS)


def _few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{len(names):,} terms"


def coefficients_section(model: LeastSquaresFit) -> Section | None:
    frame = tables.coefficients(model.solution, model.confidence)
    if frame.is_empty():
        return None
    level = f"{100 * model.confidence:g}%"
    fields = {
        "term": Field("Term"),
        "estimate": Field("Estimate", str),
        "std_error": Field("Std. err.", short),
        "t": Field("t", statistic),
        "p_value": P,
        "conf_low": Field(f"{level} low", str),
        "conf_high": Field(f"{level} high", str),
        "beta": Field("Beta", lambda beta: f"{beta:z.3f}"),
        "vif": Field("VIF", lambda vif: statistic(vif) + ("*" if vif > HIGH_VIF else "")),
    }
    warnings = [f"* VIF above {HIGH_VIF}."] if (frame["vif"] > HIGH_VIF).any() else []
    if 1 < len(model.solution.kept) <= 500:
        index = tables.collinearity(model.solution, centered=False)["condition_index"][-1]
        if index > HIGH_CONDITION:
            warnings.append(f"The largest condition index is {number(index, 3)}, above {HIGH_CONDITION}.")
    limited = frame.select("estimate", "conf_low", "conf_high")
    shown = pl.DataFrame(
        [_with_limits(*row) for row in limited.rows()],
        dict.fromkeys(limited.columns, pl.String),
        orient="row",
    )
    return Table.of("Coefficients", frame.with_columns(shown), fields, " ".join(warnings))


def _with_limits(estimate: float | None, low: float | None, high: float | None) -> list[str | None]:
    """Millions of rows give limits so close that the usual digits would show them as equal."""
    if estimate is None or low is None or high is None:
        return [None if estimate is None else number(estimate), None, None]
    if (digits := digits_to_tell(low, high) - 1) > 4:
        return [precise(value, digits) for value in (estimate, low, high)]
    return [number(estimate), short(low), short(high)]


def variance_table(title: str, frame: pl.DataFrame) -> Table:
    fields = {
        frame.columns[0]: Field("Source"),
        "df": Field("df", count),
        "sum_sq": Field("Sum of squares", lambda value: number(value, 7)),
        "mean_sq": Field("Mean square", lambda value: number(value, 7)),
        "f": Field("F", statistic),
        "p_value": P,
    }
    return Table.of(title, frame, {name: field for name, field in fields.items() if name in frame.columns})


def anova_section(model: LeastSquaresFit) -> Section:
    return variance_table("Analysis of variance", tables.anova(model.solution))


def excluded_section(model: LeastSquaresFit) -> Section | None:
    frame = tables.excluded(model.solution)
    fields = {
        "term": Field("Term"),
        "beta_in": Field("Beta in", fraction),
        "t": Field("t", statistic),
        "p_value": P,
        "partial": Field("Partial r", fraction),
        "tolerance": Field("Tolerance", fraction),
    }
    return Table.of("Excluded terms", frame, fields, most=MAX_ROWS) if frame.height else None


def diagnostic_sections(findings: Diagnosis) -> list[Section | None]:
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
        Lines("Residual diagnostics", [headline]),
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
