"""Hypotheses, restrictions, effects and lack of fit, against statsmodels and refits."""

import re

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

import bigreg as br
from tests.support import assert_same, by_term, sample

DATA = sample(120)


def wls(formula, data=DATA, **settings):
    return smf.wls(formula, data.to_pandas(), weights=data["rw"].to_numpy()).fit(**settings)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("b = 0, c = 0", "b = 0, c = 0"),
        ("a = -2 * b = 2", "a = 2, b = -1"),
        ("Intercept + 3 * (a - 1) = 4, g[q] - g[r] / 2", "Intercept + 3 * a = 7, g[T.q] = 0.5 * g[T.r]"),
        ("b = c, c = 0, b = 0", "b = 0, c = 0"),
    ],
)
def test_hypotheses_agree_with_statsmodels(ours, theirs):
    fit, other = br.fit(DATA, "y ~ a + b + c + g", reg_weight="rw"), wls("y ~ a + b + c + g")
    test = other.f_test(theirs)
    expected = (test.fvalue * test.df_num * other.scale, test.df_num, test.df_denom, test.fvalue, test.pvalue)
    assert fit.test(ours).row(0) == pytest.approx(expected, rel=1e-8)
    robust = wls("y ~ a + b + c + g", cov_type="HC1").f_test(theirs)
    assert fit.robust_errors().test(ours)["f"][0] == pytest.approx(robust.fvalue)


def test_an_estimate_agrees_with_statsmodels():
    test = wls("y ~ a + g").t_test("Intercept + 2.5 * a - g[T.r]")
    expected = np.hstack(
        [np.ravel(v) for v in (test.effect, test.sd, test.tvalue, test.pvalue, test.conf_int(0.1))]
    )
    fit = br.fit(DATA, "y ~ a + g", reg_weight="rw", confidence=0.9)
    assert fit.estimate("Intercept + 2.5*a - g[r]").row(0) == pytest.approx(expected, rel=1e-8)


def test_an_estimate_keeps_its_digits_far_from_the_origin():
    data = DATA.with_columns(t=pl.int_range(120))
    far = br.fit(data.with_columns(pl.col("t") + 1_700_000_000), "y ~ t")
    assert_same(far.estimate("Intercept + 1700000050*t"), br.fit(data, "y ~ t").estimate("Intercept + 50*t"))


def test_a_restriction_equals_a_fit_with_it_substituted():
    free = br.fit(DATA, "y ~ a + b + c", reg_weight="rw")
    fit, other = free.restrict("a + b = 1"), wls("I(y - b) ~ I(a - b) + c")
    (level, a, c), errors = other.params, other.bse.to_numpy()
    assert list(by_term(fit).values()) == pytest.approx([level, a, 1 - a, c])
    assert fit.coefficients["std_error"].to_list() == pytest.approx(errors[[0, 1, 1, 2]])
    assert (fit.stats.sse, fit.stats.df_residual) == pytest.approx((other.ssr, other.df_resid))
    assert fit.stats.sse - free.stats.sse == pytest.approx(free.test("a + b = 1")["sum_sq"][0])
    assert fit.test("c = 0")["f"][0] == pytest.approx(other.tvalues["c"] ** 2)
    rows = fit.augment(variables=["resid", "sepred"]).collect()
    assert rows["resid"].to_numpy() == pytest.approx(other.resid.to_numpy())
    assert rows["sepred"].to_numpy() == pytest.approx(other.get_prediction().se_mean)
    assert_same(fit.restrict("c = 0").coefficients, free.restrict("c = 0, b = 1 - a").coefficients)


def test_restricting_the_intercept_to_zero_equals_leaving_it_out():
    fit, other = br.fit(DATA, "y ~ a + b").restrict("Intercept = 0"), br.fit(DATA, "y ~ a + b - 1")
    assert by_term(fit)["Intercept"] == 0
    assert_same(fit.coefficients[1:, :7], other.coefficients[:, :7])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = ", "coefficient or a number"),
        ("a * b = 0", "not linear"),
        ("a / 0 = 1", "divides by 0"),
        ("aa = 0", 'Did you mean "a"'),
        ("g[p] = 0", "reference level"),
        ("a = 0, a = 1", "inconsistent"),
        ("a = a", "whatever"),
        ("1 = 1", "holds no coefficient"),
        ("twin = 0", "aliased"),
        (["a = 0"], "one text"),
    ],
)
def test_bad_equations_are_refused(text, cause):
    with pytest.warns(br.BigregWarning):
        fit = br.fit(DATA.with_columns(twin="a"), "y ~ a + b + twin + g")
    for member in (fit.test, fit.restrict):
        with pytest.raises(br.BigregError, match=cause):
            member(text)


def test_names_that_look_like_arithmetic():
    data = DATA.rename({"a": "a - b", "c": "x.1"})
    fit, plain = br.fit(data, y="y", x=["a - b", "x.1", pl.col("b")]), br.fit(DATA, "y ~ a + c + b")
    assert_same(fit.test("`a - b` - b = x.1"), plain.test("a - b = c"))
    logged = br.fit(DATA, "y ~ log(rw) + a:g")
    assert logged.test("log(rw) = 0")["f"][0] == pytest.approx(by_term(logged, "t")["log(rw)"] ** 2)


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize("terms", ["g * h", "g + h + a + g:a", "g * h * a"])
def test_effects_agree_with_statsmodels_on_unbalanced_data(terms, kind):
    coded = terms.replace("g", "C(g, Sum)").replace("h", "C(h, Sum)")
    ours = br.fit(DATA, f"y ~ {terms}", reg_weight="rw", levels={"g": ["r", "p", "q"]}).effects(kind)
    if kind == 1:  # statsmodels reorders the terms, so each is added by a fit of its own.
        names = ours["term"].to_list()
        fits = [wls("y ~ " + " + ".join(["1", *names[:stop]])) for stop in range(len(names) + 1)]
        errors = np.array([fit.ssr for fit in fits])
        assert ours["sum_sq"].to_numpy() == pytest.approx(-np.diff(errors))
        assert ours["partial_r_squared"].to_numpy() == pytest.approx(1 - errors[1:] / errors[:-1])
        df = -np.diff([fit.df_resid for fit in fits])
        assert ours["f"].to_numpy() == pytest.approx(-np.diff(errors) / df / fits[-1].scale)
        return
    theirs = anova_lm(wls(f"y ~ {coded}"), typ=kind).rename(
        lambda name: name.replace("C(", "").replace(", Sum)", "")
    )
    for term, *figures, _ in ours.iter_rows():
        assert figures == pytest.approx(list(theirs.loc[term, ["df", "sum_sq", "F", "PR(>F)"]]), rel=1e-7)


def test_effects_after_a_search_are_those_of_the_chosen_terms():
    fit = br.fit(DATA, "y ~ a + b + c + g * h", method="stepwise")
    chosen = br.fit(DATA, "y ~ " + " + ".join(fit.effects()["term"]))
    for kind in (1, 2, 3):
        assert_same(fit.effects(kind), chosen.effects(kind))


def test_effects_that_would_mislead():
    with pytest.raises(br.ModelError, match="1, 2 or 3"):
        br.fit(DATA, "y ~ a").effects(4)
    with pytest.raises(br.ModelError, match="restrictions"):
        br.fit(DATA, "y ~ a + b").restrict("a = b").effects()
    with pytest.warns(br.BigregWarning):
        fit = br.fit(DATA.filter((pl.col("g") != "p") | (pl.col("h") != "v")), "y ~ g * h")
    with pytest.warns(br.BigregWarning, match="no fitted row has"):
        fit.effects(3)


def test_lack_of_fit_is_the_test_against_a_mean_for_each_setting():
    data = DATA.with_columns(pl.col("a").round())
    ours = br.fit(data, "y ~ a + h", reg_weight="rw").lack_of_fit()
    means = wls("y ~ cell", data.with_columns(cell=pl.format("{} {}", "a", "h")))
    f, p, df = means.compare_f_test(wls("y ~ a + h", data))
    assert ours["df"].to_list() == [df, means.df_resid]
    assert (ours["sum_sq"][1], ours["f"][0], ours["p_value"][0]) == pytest.approx((means.ssr, f, p))
    with pytest.raises(br.ModelError, match="no pure error"):
        br.fit(DATA, "y ~ a").lack_of_fit()


@pytest.mark.parametrize("terms", ["g * flag", "a * flag", "flag * other * g"])
def test_type_3_takes_a_boolean_for_a_categorical(terms):
    data = DATA.with_columns(flag=pl.col("b") > 0, other=pl.col("c") > 0)
    coded = re.sub(r"\b(g|flag|other)\b", r"C(\1, Sum)", terms)
    theirs = anova_lm(wls(f"y ~ {coded}", data), typ=3).rename(lambda name: re.sub(r"C\(|, Sum\)", "", name))
    for term, *figures, _ in br.fit(data, f"y ~ {terms}", reg_weight="rw").effects(3).iter_rows():
        assert figures == pytest.approx(list(theirs.loc[term, ["df", "sum_sq", "F", "PR(>F)"]]), rel=1e-7)


@pytest.mark.parametrize(
    ("terms", "kind"),
    [(["g", "h", "a"], 2), (["g", "h", "a"], 3), (["poly(a, 2, raw=True)", "a:g", "b:g"], 2)],
)
def test_terms_that_overlap_are_tested_on_what_each_adds(terms, kind):
    whole = br.fit(DATA, " + ".join(["y ~ 0", *terms]))
    for term, row in zip(terms, whole.effects(kind).iter_rows(named=True), strict=True):
        rest = br.fit(DATA, " + ".join(["y ~ 0", *(other for other in terms if other != term)])).stats
        expected = rest.df_residual - whole.stats.df_residual, rest.sse - whole.stats.sse
        assert (row["df"], row["sum_sq"]) == pytest.approx(expected)
