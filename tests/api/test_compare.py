"""br.compare, against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm

import bigreg as br
from tests.support import Batched, assert_same, sample

DATA = sample(120).with_columns(dose=pl.int_range(pl.len()) % 5)
FORMULAS = ["y ~ a", "y ~ a + g", "y ~ a * g + c"]


def compared(*formulas, **options):
    return br.compare(*(br.fit(DATA, formula, **options) for formula in formulas))


def test_figures_and_f_tests_agree_with_statsmodels_on_repeated_rows():
    rows = DATA[np.repeat(np.arange(DATA.height), DATA["cw"])].to_pandas()
    peers, ours = (
        [smf.ols(formula, rows).fit() for formula in FORMULAS],
        compared(*FORMULAS, case_weight="cw"),
    )
    np.testing.assert_allclose(ours.stats["log_likelihood"], [peer.llf for peer in peers])
    # statsmodels does not count σ.
    np.testing.assert_allclose(ours.stats["aic"], [peer.aic + 2 for peer in peers])
    np.testing.assert_allclose(ours.stats["sbc"], [peer.bic + np.log(len(rows)) for peer in peers])
    np.testing.assert_allclose(ours.tests["statistic"], anova_lm(*peers)["F"][1:])
    assert ours.tests.select("model", "against", "df1", "df2").rows() == [
        (2, 1, 2, len(rows) - 7),
        (3, 2, 3, len(rows) - 7),
    ]
    np.testing.assert_allclose(
        ours.coefficients.filter(term="a")["std_error"], [peer.bse["a"] for peer in peers]
    )


def test_weighted_fits_are_tested_in_either_order():
    peers = [
        smf.wls(formula, DATA.to_pandas(), weights=DATA["rw"].to_numpy()).fit() for formula in FORMULAS[1:]
    ]
    ours = compared(*FORMULAS[:0:-1], reg_weight="rw")
    assert ours.tests.select("model", "against").row(0) == (1, 2)
    np.testing.assert_allclose(
        ours.tests.select("statistic", "p_value", "df1").row(0), peers[1].compare_f_test(peers[0])
    )
    np.testing.assert_allclose(ours.stats["log_likelihood"], [peer.llf for peer in peers[::-1]])


def test_a_restricted_fit_is_nested_in_the_free_one():
    free = br.fit(DATA, "y ~ a + b + c")
    assert_same(
        br.compare(free, free.restrict("a = -2 * b")).tests["p_value", "df1"],
        free.test("a = -2 * b")["p_value", "df1"],
    )
    assert br.compare(free.restrict("a = 1"), free.drop("b", "c")).tests.is_empty()


@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_the_weighted_log_likelihood_holds_for_groups_and_after_saving(formula, tmp_path):
    groups = br.fit_by(Batched(DATA, 50), formula, by="h", case_weight="cw", reg_weight="rw")
    rows = DATA[np.repeat(np.arange(DATA.height), DATA["cw"])]
    parts = [rows.filter(h=key).to_pandas() for key in groups]
    peers = [smf.wls(formula, part, weights=part["rw"]).fit().llf for part in parts]
    np.testing.assert_allclose(groups.stats["log_likelihood"], peers)
    groups["u"].save(tmp_path / "fit.json")
    assert br.load(tmp_path / "fit.json").stats.log_likelihood == pytest.approx(peers[0])


@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        ("a + I(a^2)", "poly(a, 3, raw=True)", True),
        ("a", "ns(a, 3)", True),
        ("poly(a, 2)", "bs(a, 5)", True),
        ("poly(a, 2)", "poly(a, 3)", True),
        ("ns(a, 3)", "ns(a, 4)", False),
        ("a:g", "ns(a, 3):g", False),
        ("a + offset(b)", "a + c", False),
        ("log(dose + 1)", "C(dose)", True),
        ("1", "g - 1", True),
        ("a", "a:g", True),
        ("a - 1", "a", True),
        ("a", "b + c", False),
        ("a", "a + b + c - 1", False),
        ("g", "a:g", False),
        ("a", "a:b + b", False),
    ],
)
def test_nesting_is_read_from_the_terms(smaller, larger, nested):
    result = compared(f"y ~ {smaller}", f"y ~ {larger}")
    assert (result.tests.height, len(result.notes)) == (nested, not nested)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: br.fit(DATA[1:], "y ~ a + b"), "different rows"),
        (lambda: br.fit(sample(120, seed=1), "y ~ a + b"), "different rows"),
        (lambda: br.fit(DATA, "c ~ a + b"), "different responses"),
        (lambda: br.fit(DATA, "y ~ a + b", case_weight="cw"), "different weights"),
        (lambda: br.fit(DATA, "y ~ a + b").robust_errors(), "robust errors"),
        (lambda: br.fit(DATA, "y ~ a + b", survey=br.Survey()), "survey errors"),
        (lambda: br.fit(DATA.reverse(), "y ~ a"), "as many parameters"),
    ],
)
def test_invalid_tests_are_left_out_with_a_note(other, cause):
    result = br.compare(br.fit(DATA, "y ~ a"), other())
    assert result.tests.shape == (0, 7)
    assert cause in result.notes[0]
    assert result.notes[0].split()[-1] in str(result)


COUNTS = DATA.with_columns(y=pl.col("y").abs().round() + 1)


def test_generalised_models_are_tested_by_likelihood_ratio_or_by_f():
    rows = COUNTS.to_pandas()
    small, large = (smf.glm(f, rows, family=sm.families.Poisson()).fit() for f in FORMULAS[:2])
    ours = br.compare(*(br.glm(COUNTS, formula, family="poisson") for formula in FORMULAS[:2]))
    gain = small.deviance - large.deviance
    assert ours.tests.row(0)[2:] == pytest.approx(("likelihood_ratio", gain, 2, None, stats.chi2.sf(gain, 2)))
    np.testing.assert_allclose(ours.stats["aic"], [small.aic, large.aic])
    quasi = br.compare(*(br.glm(COUNTS, f, family="poisson", dispersion="pearson") for f in FORMULAS[:2]))
    assert quasi.tests.row(0)[2:6] == pytest.approx(("F", gain / 2 / (large.pearson_chi2 / 116), 2, 116))


def test_a_negative_binomial_at_its_poisson_limit_keeps_its_degrees_of_freedom():
    rows = DATA.with_columns(y=pl.col("dose") ** 2)
    small, large = (br.glm(rows, f, family="negative_binomial") for f in ("y ~ a", "y ~ a + b + dose"))
    assert (small.stats.theta is None, large.stats.theta is None) == (False, True)
    assert br.compare(small, large).tests["df1"].to_list() == [2]


def test_other_trials_or_another_order_of_levels_are_not_tested():
    orders = {"g ~ a": sorted(set(DATA["g"])), "g ~ a + b": np.roll(sorted(set(DATA["g"])), 1).tolist()}
    result = br.compare(*(br.glm(DATA, f, family="ordinal", levels={"g": o}) for f, o in orders.items()))
    assert (result.tests.height, "order of their levels" in result.notes[0]) == (0, True)
    formulas = "cbind(dose, cw) ~ a", "cbind(dose, cw + 1) ~ a + b"
    result = br.compare(*(br.glm(DATA, formula, family="binomial") for formula in formulas))
    assert "different responses" in result.notes[0]


def test_reml_fits_are_tested_only_on_their_random_terms():
    rng = np.random.default_rng(3)
    data = DATA.with_columns(y=pl.col("y") + pl.col("dose") + pl.col("c") * rng.normal(size=5)[DATA["dose"]])
    formulas = ["y ~ a + (1 | dose)", "y ~ a + (c || dose)", "y ~ a + b + (c || dose)"]
    plain, sloped, wider = (br.mixed(data, formula) for formula in formulas)
    result, gain = br.compare(plain, sloped), 2 * (sloped.stats.log_likelihood - plain.stats.log_likelihood)
    assert result.tests.row(0)[2:5] == pytest.approx(("likelihood_ratio", gain, 1))
    assert "too large" in result.notes[0]
    assert (result := br.compare(sloped, wider)).tests.is_empty()
    assert "different fixed terms" in result.notes[0]


def test_kinds_of_model_stand_side_by_side_on_one_scale():
    mixed = br.compare(
        br.fit(COUNTS, "y ~ a"), br.glm(COUNTS, "y ~ a"), br.glm(COUNTS, "g ~ a", family="multinomial")
    )
    assert mixed.stats["aic"][0] == pytest.approx(mixed.stats["aic"][1])
    assert "q:a" in mixed.to_latex()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"family": "poisson"}, {"family": "negative_binomial"}),
        ({"family": "poisson"}, {"family": "poisson", "link": "sqrt"}),
        ({"family": "tweedie", "power": 1.2}, {"family": "tweedie", "power": 1.5}),
    ],
)
def test_other_families_are_not_tested(first, second):
    result = br.compare(br.glm(COUNTS, "y ~ a", **first), br.glm(COUNTS, "y ~ a + b", **second))
    assert (result.tests.height, "different families" in result.notes[0]) == (0, True)


def test_names_are_escaped_in_every_form():
    name = "[<b>|*_&%$#{}~^\\"
    data = DATA.rename({"b": name})
    result = br.compare(br.fit(data, "y ~ a"), br.fit(data, y="y", x=["a", name]))
    assert name in str(result)
    assert "[&lt;b&gt;|*_&amp;" in result._repr_html_()
    assert r"| \[\<b\>\|\*\_\&%\$#{}\~\^\\ |  | -" in result.to_markdown()
    escaped = r"{[}\textless{}b\textgreater{}\textbar{}{*}\_\&\%\$\#\{\}\textasciitilde{}\textasciicircum{}"
    assert escaped + r"\textbackslash{} &  & $-" in result.to_latex()


def test_it_takes_two_results_or_more():
    fit = br.fit(DATA, "y ~ a")
    with pytest.raises(br.ModelError, match="Unpack"):
        br.compare([fit, fit])
    with pytest.raises(br.ModelError, match="at least two"):
        br.compare(fit)
