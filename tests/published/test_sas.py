"""Figures printed in the SAS/STAT User's Guide, to their last digit."""

import polars as pl
import pytest

import bigreg as br
from tests.support import assert_printed, reference

PARAMETERS = {"estimate": "estimate", "std_error": "std_error", "t_value": "t", "p_value": "p_value"}
PARAMETERS |= {"lower_95": "conf_low", "upper_95": "conf_high", "standardized_estimate": "beta"}
PARAMETERS |= {"tolerance": "tolerance", "vif": "vif"}
FIT = {"root_mse": "sigma", "dependent_mean": "y_mean"}
ANOVA = {"df": "df", "ss": "sum_sq", "ms": "mean_sq", "f_value": "f", "p_value": "p_value"}
SOURCES = {"model": "regression", "error": "residual", "corrected_total": "total"}
ROWS = {"predicted": "pred", "residual": "resid", "std_error_mean": "sepred", "cooks_d": "cook"}
ROWS |= {"lower_95_mean": "lmcin", "upper_95_mean": "umcin", "lower_95_predict": "licin"}
ROWS |= {"upper_95_predict": "uicin", "std_error_residual": "seresid", "student_residual": "sresid"}
ROWS |= {"rstudent": "sdresid", "hat_diagonal": "hat", "cov_ratio": "covratio", "dffits": "sdfit"}
ROWS |= {f"dfbetas_{name.lower()}": f"sdbeta_{name}" for name in ("Intercept", "Year", "YearSq")}


def formula_of(run):
    response, predictors = run["statement"].removeprefix("model ").partition("/")[0].split("=")
    return f"{response} ~ {' + '.join(predictors.split())}"


def keyed(frame, key):
    return {row[key]: row for row in frame.iter_rows(named=True)}


def check_fit(fit, figures):
    for name, printed in figures.get("fit", {}).items():
        assert_printed(getattr(fit.stats, FIT.get(name, name)), printed)
    anova = keyed(fit.anova, "source")
    if "pure_error" in figures.get("anova", {}):
        anova |= keyed(fit.lack_of_fit(), "source")
    for source, cells in figures.get("anova", {}).items():
        for name, printed in cells.items():
            assert_printed(anova[SOURCES.get(source, source)][ANOVA[name]], printed)
    coefficients = keyed(fit.coefficients, "term")
    for parameter in figures.get("parameters", []):
        ours = coefficients.pop(parameter["variable"])
        for name in PARAMETERS.keys() & parameter.keys():
            if ours[PARAMETERS[name]] is None:
                assert parameter[name] is None or float(parameter[name]) == 0
            else:
                assert_printed(ours[PARAMETERS[name]], parameter[name])
        if "f_value" in parameter:
            assert_printed(ours["t"] ** 2, parameter["f_value"])
    assert not coefficients or "parameters" not in figures


def check_rows(frame, printed_rows):
    for ours, printed in zip(frame.iter_rows(named=True), printed_rows, strict=True):
        for name in printed.keys() - {"obs", "year", "reg_weight"}:
            assert_printed(ours[ROWS[name]], printed[name])


def test_full_tables_of_fitness():
    data, results = reference("sas/fitness")
    full, collinear, aliased, three = results["runs"][:4]
    for run in (full, collinear, three):
        check_fit(br.fit(data, formula_of(run)), run["figures"])
    fit = br.fit(data, formula_of(full))
    for pair in fit.covariance.iter_rows(named=True):
        for column in ("covariance", "correlation"):
            assert_printed(
                pair[column], full["figures"][f"{column}_of_estimates"][pair["term"]][pair["other"]]
            )
    for cell in fit.collinearity().iter_rows(named=True):
        printed = collinear["figures"]["collinearity"][cell["dimension"] - 1]
        assert_printed(cell["eigenvalue"], printed["eigenvalue"])
        assert_printed(cell["condition_index"], printed["condition_index"])
        assert_printed(cell["proportion"], printed["proportions"][cell["term"]])
    with pytest.warns(br.BigregWarning, match='"Dif" is aliased'):
        fit = br.fit(data.with_columns(Dif=pl.col("RunPulse") - pl.col("RestPulse")), formula_of(aliased))
    check_fit(fit, aliased["figures"])


@pytest.mark.parametrize(("index", "method"), [(4, br.Forward(p_in=0.5)), (5, "backward"), (6, "maxr")])
def test_selection_on_fitness(index, method):
    data, results = reference("sas/fitness")
    run = results["runs"][index]
    fit = br.fit(data, formula_of(run), method=method)
    for step, printed in zip(fit.steps.iter_rows(named=True), run["figures"]["steps"], strict=True):
        if int(printed["step"]):
            assert step["entered"] == ([printed["entered"]] if printed["entered"] else [])
            assert step["removed"] == ([printed["removed"]] if printed["removed"] else [])
        assert_printed(step["r_squared"], printed["r_squared"])
        assert_printed(step["cp"], printed["cp"])
        check_fit(fit.at_step(step["step"]), printed)
    for printed in run["figures"].get("summary", []):
        step = fit.steps.row(int(printed["step"]) - (method != "backward"), named=True)
        assert_printed(abs(step["r_squared_change"]), printed["partial_r_squared"])
        assert_printed(step["f_change"], printed["f_value"])
        assert_printed(step["p_change"], printed["p_value"])


@pytest.mark.parametrize("case", ["uspopulation", "class", "reaction"])
def test_influence_limits_and_lack_of_fit(case):
    data, results = reference(f"sas/{case}")
    for run in results["runs"]:
        figures = run["figures"]
        weights = [float(row.get("reg_weight", 1)) for row in figures.get("observations", [])]
        if set(weights) - {1}:
            fit = br.fit(data.with_columns(w=pl.Series(weights)), formula_of(run), reg_weight="w")
        else:
            fit = br.fit(data, formula_of(run))
        check_fit(fit, figures)
        if "observations" in figures:
            wanted = [ROWS[name] for name in figures["observations"][0] if name in ROWS]
            check_rows(fit.augment(variables=wanted).collect(), figures["observations"])
        if "forecasts" in figures:
            years = pl.DataFrame({"Year": [int(row["year"]) for row in figures["forecasts"]]})
            check_rows(
                fit.predict(years.with_columns(YearSq=pl.col("Year") ** 2)).collect(), figures["forecasts"]
            )
        if sums := figures.get("residual_statistics"):
            assert_printed(fit.stats.sse, sums["sum_of_squared_residuals"])
            assert_printed(fit.diagnose().press, sums["press"])
        if serial := figures.get("durbin_watson"):
            assert_printed(fit.diagnose().durbin_watson, serial["d"])
            assert_printed(fit.diagnose().autocorrelation, serial["first_order_autocorrelation"])
