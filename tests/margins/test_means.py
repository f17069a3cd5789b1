"""Least-squares means and their differences, against R, SciPy and averages of `predict`."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import bigreg as br
from bigreg.numerics.studentised_range import StudentisedRange
from tests.margins.test_margins import DATA
from tests.support import Batched, assert_same, r_case


def test_they_agree_with_r():
    fit, case = r_case("means")
    expected = case["means"]
    found = fit.means(expected["by"])
    assert found[expected["by"]].to_list() == expected["level"]
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(found[name], expected[name], case["rtol"])


def balanced_rows():
    cells = itertools.product("pqr", "uv", (False, True))
    numbers = {name: np.average(DATA[name], weights=DATA["cw"]) for name in ("a", "b", "rw")}
    return pl.DataFrame(cells, ["g", "h", "flag"], orient="row").with_columns(**numbers)


@pytest.mark.parametrize("by", [["g"], ["flag", "h"]])
@pytest.mark.parametrize(
    "formula", ["g * h + ns(a, 3) * flag + I(a > 2.5) + offset(log(rw))", "g * b + h + flag - 1"]
)
def test_they_average_the_linear_predictor_over_a_balanced_grid(formula, by):
    weights = {"case_weight": "cw", "reg_weight": "rw"}
    for fit, scale in (
        (br.fit(DATA, f"y ~ {formula}", **weights), pl.col("pred")),
        (br.glm(DATA, f"k ~ {formula}", family="poisson", **weights), pl.col("pred").log()),
    ):
        expected = fit.predict(balanced_rows()).group_by(by).agg(estimate=scale.mean()).sort(by).collect()
        assert_same(fit.means(by)[[*by, "estimate"]], expected)


def test_they_use_the_fit_s_covariance_and_need_no_pass_for_bare_columns():
    source = Batched(DATA, 100)
    fit = br.fit(source, "y ~ a + g + h").robust_errors("HC3")
    passes, found = source.passes, fit.means("g")
    expected = fit.estimate(f"Intercept + {DATA['a'].mean()} * a + g[q] + 0.5 * h[v]")
    assert source.passes == passes
    assert_same(
        found[1, ["estimate", "std_error", "conf_low"]], expected["estimate", "std_error", "conf_low"]
    )


def test_several_linear_predictors_each_have_their_means():
    row = pl.DataFrame({"h": ["u", "v"], "a": DATA["a"].mean()})
    fit = br.glm(DATA, "g ~ a + h", family="multinomial")
    p = fit.predict(row).collect()["prob_p", "prob_q", "prob_r"].to_numpy().T
    assert fit.means("h")["outcome"].to_list() == ["q", "q", "r", "r"]
    np.testing.assert_allclose(fit.means("h")["estimate"], np.log(p[1:] / p[0]).ravel())
    fit = br.glm(DATA, "grade ~ a + h", family="ordinal")
    upto = fit.predict(row).collect()["prob_1", "prob_2"].to_numpy().T.cumsum(axis=0)
    np.testing.assert_allclose(fit.means("h")["estimate"], np.log((1 - upto) / upto).ravel())
    np.testing.assert_allclose(fit.contrasts("h")["std_error"], fit.coefficients["std_error"][1])


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_a_mean_that_is_not_estimable_is_null_though_a_difference_may_not_be():
    gap = DATA.filter((pl.col("g") != "r") | (pl.col("h") != "v"))
    fit = br.fit(gap, "y ~ g * h + flag")
    assert fit.means("g")["estimate"].is_null().to_list() == [False, False, True]
    assert fit.contrasts("g")["p_value"].is_null().to_list() == [False, True, True]
    assert fit.means("flag")["estimate"].null_count() == 2
    assert fit.contrasts("flag")["estimate"][0] == pytest.approx(fit.estimate("flag")["estimate"][0])
    twin = br.fit(DATA.with_columns(twin=pl.col("g") == "r"), "y ~ g + twin")
    assert twin.contrasts("g")["estimate"].is_null().to_list() == [False, True, True]
    none = br.glm(DATA.with_columns(z=pl.col("z") * (pl.col("g") != "r")), "z ~ g", family="binomial")
    assert none.means("g")["estimate"].is_null().to_list() == [False, False, True]


@pytest.mark.filterwarnings("ignore:.* aliased")
def test_nested_levels_are_averaged_within_their_own_group():
    data = DATA.with_columns(ward=pl.col("g") + pl.when(pl.col("g") == "p").then("many").otherwise("h"))
    wards = data.group_by("g", "ward").agg(pl.col("y").mean())
    expected = wards.group_by("g").agg(estimate=pl.col("y").mean()).sort("g")
    assert_same(br.fit(data, "y ~ g / ward").means("g")["g", "estimate"], expected)


def test_tukey_s_differences_agree_with_scipy():
    found = br.fit(DATA, "y ~ g").contrasts("g")
    expected = stats.tukey_hsd(*(DATA.filter(g=level)["y"].to_numpy() for level in "pqr"))
    pairs, limits = ([1, 2, 2], [0, 0, 1]), expected.confidence_interval()
    assert found["contrast"].to_list() == ["q - p", "r - p", "r - q"]
    for name, values in {
        "p_value": expected.pvalue,
        "conf_low": limits.low,
        "conf_high": limits.high,
    }.items():
        np.testing.assert_allclose(found[name], values[pairs], rtol=1e-6)


@pytest.mark.parametrize("df", [1, 7.5, 3000, np.inf])
def test_the_studentised_range_is_right_far_into_its_tail(df):
    q = np.array([0.3, 4.0, 7.0, 30.0])
    np.testing.assert_allclose(StudentisedRange(2).tail(q, df), 2 * stats.t.sf(q / 2**0.5, df), rtol=1e-7)
    expected = stats.studentized_range.sf(q[:3], 200, df)
    np.testing.assert_allclose(StudentisedRange(200).tail(q[:3], df), expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_other_adjustments_agree_with_statsmodels(method):
    fit = br.fit(DATA, "y ~ a + b + g * h")
    plain, found = (fit.contrasts(["g", "h"], against="reference", adjust=one) for one in (None, method))
    assert found["contrast"][0] == "p, v - p, u"
    np.testing.assert_allclose(found["p_value"], multipletests(plain["p_value"], method=method)[1])
    reach = stats.t.isf(0.025 / 5, fit.stats.df_residual) * plain["std_error"]
    np.testing.assert_allclose(found["conf_high"], plain["estimate"] + reach)


def test_a_name_that_the_table_has_taken_gets_a_prefix():
    assert br.fit(DATA.rename({"g": "df"}), "y ~ df").means("df").columns[0] == "by_df"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "a"}, "is a number"),
        ({"by": []}, "names no predictor"),
        ({"by": "g", "against": "control"}, "pairwise"),
        ({"by": "g", "adjust": "sidak"}, "holm"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(br.ModelError, match=message):
        br.fit(DATA, "y ~ a + g").contrasts(**arguments)
