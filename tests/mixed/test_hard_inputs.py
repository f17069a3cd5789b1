"""The laws that every model obeys, boundaries, and what a mixed model refuses."""

import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bigreg as br
from tests.mixed.cases import Dense, pupils
from tests.support import Batched, assert_same

DATA = pupils()
FORMULA = "y ~ x + kind + (x | school) + (1 | rater)"
row = pl.int_range(pl.len())


@pytest.fixture(params=["in memory", "streamed"])
def mixed(request):
    if request.param == "in memory":
        return br.mixed
    request.getfixturevalue("small_sample")
    return lambda data, *formula, **options: br.mixed(Batched(data, 37), *formula, **options)


@pytest.fixture(scope="module")
def clean():
    return br.mixed(DATA, FORMULA)


def assert_same_fit(fit, other):
    for name in ("coefficients", "variances", "correlations", "random_effects"):
        assert_same(getattr(fit, name), getattr(other, name), 1e-6, 1e-8)
    assert fit.stats.log_likelihood == pytest.approx(other.stats.log_likelihood, rel=1e-10)


def predictions(fit):
    return fit.augment().collect()["pred"].to_numpy()


def test_order_and_rows_that_are_not_fitted_change_nothing(mixed, clean):
    idle = DATA.head(60).with_columns(
        school=pl.when(row >= 10).then(pl.lit("other")),
        x=pl.when(row.is_between(10, 19)).then(np.nan).otherwise("x"),
        cw=pl.when(row.is_between(20, 59)).then(0).otherwise(1),
    )
    data = pl.concat([idle, DATA.with_columns(cw=1).reverse()], how="vertical_relaxed")
    assert_same_fit(mixed(data, FORMULA, case_weight="cw"), clean)


def test_case_weights_are_repeated_rows(mixed):
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["cw"])]
    weighted = mixed(DATA, FORMULA, case_weight="cw", reg_weight="rw")
    assert_same_fit(weighted, br.mixed(repeated, FORMULA, reg_weight="rw"))


def test_the_unit_of_regression_weights_changes_only_sigma(clean):
    fit = br.mixed(DATA, FORMULA, reg_weight=pl.col("rw") * 0 + 1e6)
    assert_same(fit.coefficients, clean.coefficients, 1e-6)
    assert_allclose(fit.variances["std"], clean.variances["std"].to_numpy() * [1, 1, 1, 1000], 1e-7)


@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1), (0, 1e-8), (0, 1e8)])
def test_a_shifted_or_scaled_slope_keeps_its_digits(mixed, shift, scale):
    data = DATA.with_columns((pl.col("x", "y") * 64).round() / 64)
    moved = data.with_columns(x=pl.col("x") * scale + shift, y=pl.col("y") + shift)
    fit, plain = mixed(moved, FORMULA), br.mixed(data, FORMULA)
    assert_same(
        fit.coefficients[1:].select("statistic", "df"), plain.coefficients[1:].select("statistic", "df"), 1e-6
    )
    assert_allclose(fit.variances["std"].to_numpy()[1:] * [scale, 1, 1], plain.variances["std"][1:], 1e-6)
    assert_allclose(predictions(fit) - shift, predictions(plain), atol=1e-5)


def test_the_coding_and_the_order_of_terms_change_no_test(clean):
    fit = br.mixed(DATA, "y ~ (1 | rater) + C(kind, ref='r') + (1 + x | school) + x")
    assert_same(fit.effects(3).reverse(), clean.effects(3), 1e-6)
    assert_same(fit.test("kind[p] = kind[q], kind[p] = 0"), clean.test("kind[q] = 0, kind[r] = 0"), 1e-6)
    assert_allclose(predictions(fit), predictions(clean), atol=1e-8)


def test_a_dot_leaves_out_the_groups_and_keeps_the_slopes(clean):
    data = DATA.select("y", "x", "kind", "school", "rater")
    assert_same_fit(br.mixed(data, "y ~ . + (x | school) + (1 | rater)"), clean)


def test_an_aliased_term_is_set_aside(mixed, clean):
    with pytest.warns(br.BigregWarning, match="twice"):
        fit = mixed(DATA.with_columns(twice=2 * pl.col("x")), FORMULA + " + twice")
    assert_same(fit.coefficients.drop_nulls(), clean.coefficients, 1e-6)


@pytest.mark.parametrize("spread", [0.3, 1e3])
def test_a_balanced_layout_has_the_variances_of_its_mean_squares(mixed, spread):
    rng = np.random.default_rng(3)
    y = spread * rng.standard_normal((20, 1)) + rng.standard_normal((20, 10))
    fit = mixed(pl.DataFrame({"y": y.ravel(), "g": np.arange(200) // 10}), "y ~ (1 | g)")
    within = y.var(axis=1, ddof=1).mean()
    assert_allclose(fit.variances["std"] ** 2, [y.mean(axis=1).var(ddof=1) - within / 10, within], 1e-5)
    assert fit.coefficients["df"].item() == pytest.approx(19, rel=1e-4)


@pytest.mark.parametrize("terms", ["1", "x"])
def test_a_variance_of_0_gives_least_squares(mixed, terms):
    data = DATA.with_columns(y=br.fit(DATA, "y ~ school * x").augment().collect()["resid"] + DATA["x"])
    fit, plain = mixed(data, f"y ~ x + ({terms} | school)"), br.fit(data, "y ~ x")
    assert fit.variances["std"][:-1].sum() == 0
    assert "variance of 0" in fit.notes[-1]
    columns = ["estimate", "std_error", "p_value"]
    assert_same(fit.coefficients.select(columns), plain.coefficients.select(columns))
    assert_allclose(fit.coefficients["df"], 148)


def test_a_correlation_of_1_is_reached_and_noted(mixed):
    noise = br.fit(DATA, "y ~ school * x").augment().collect()["resid"]
    data = DATA.with_columns(y=noise + (pl.col("room") // 3 % 5) * (2 - pl.col("x")))
    fit = mixed(data, "y ~ x + (x | school)")
    assert fit.correlations["r"].item() == pytest.approx(-1, abs=1e-14)
    assert "±1" in fit.notes[-1]
    dense = Dense(data, fit)
    assert_allclose(dense.gradient(dense.at)[:-1], 0, atol=1e-5)


def test_an_exact_fit_has_no_variances():
    with pytest.warns(br.BigregWarning, match="every variance is 0"):
        fit = br.mixed(DATA.with_columns(y=3 + 2 * pl.col("x")), "y ~ x + (x | school)")
    assert_allclose(fit.coefficients["estimate"], [3, 2])
    assert fit.variances["std"].to_list() == [0, 0, 0]
    assert fit.stats.log_likelihood is None


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x", "needs a formula with a random term"),
        ("x * (1 | room)", "stands alone"),
        ("x - (1 | room)", "stands alone"),
        ("((1 | room) | school)", "stands alone"),
        ("(0 | room)", "an intercept, slopes or both"),
        ("(1 | room + rater)", "a term each"),
        ("(1 | rooom)", 'Did you mean "room"'),
        ("(y | room)", "both the response"),
        ("(x:w | room)", "must be a fixed term too"),
        ("0 + (1 | room)", "no coefficient"),
        ("(1 | room) + (x | room)", 'two random effects for "Intercept"'),
        ("(one | room)", 'no random slope for "one"'),
        ("(C(room) | rater)", "the limit is 20"),
        ("(1 | one)", "one level"),
        ("(1 | id)", "as many levels as there are cases"),
        ("school + (1 | school)", "either fixed or random"),
        ("(1 | room) + (1 | school:number)", "do not determine"),
        ("(I(district > 2) | school)", "do not determine"),
    ],
)
def test_what_has_no_answer_is_refused(right, message):
    with pytest.raises(br.BigregError, match=re.escape(message)):
        br.mixed(DATA.with_columns(one=1, id=row), f"y ~ {right}")


def test_an_unfinished_or_boundless_search_is_refused():
    with pytest.raises(br.ModelError, match="did not converge"):
        br.mixed(DATA, FORMULA, max_iterations=2)
    with pytest.raises(br.ModelError, match="reproduce the response exactly"):
        br.mixed(DATA, "district ~ x + (1 | school)")


def test_many_crossed_levels_are_refused_after_one_pass_and_nested_ones_are_not(monkeypatch, small_sample):
    monkeypatch.setattr("bigreg.models.mixed.equations.MOST_LAID_OUT", 0)
    monkeypatch.setattr("bigreg.models.mixed.equations.MOST_CROSSED", 6)
    with pytest.raises(br.ModelError, match='there are 7 for "rater"'):
        br.mixed(source := Batched(DATA, 50), "y ~ (1 | room) + (1 | rater)", cache=False)
    assert source.passes == 1
    assert (
        br.mixed(DATA, "y ~ (1 | room) + (1 | school)").random_effects.height == 12 + DATA["room"].n_unique()
    )


def test_odd_names_reach_the_plots_and_the_report(tmp_path):
    data = DATA.rename({"school": "<b>", "x": "$a b$"})
    fit = br.mixed(data, "y ~ `$a b$` + (`$a b$` | `<b>`)")
    axes = fit.plot().axes[1]
    ranked = fit.random_effects.filter(term="$a b$").sort("estimate")
    assert [label.get_text() for label in axes.get_yticklabels()] == ranked["level"].to_list()
    assert_allclose(axes.lines[0].get_xdata(), ranked["estimate"])
    fit.report(tmp_path / "report.html")
    assert "varies between the 12 levels of “&lt;b&gt;”" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
