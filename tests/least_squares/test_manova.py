"""Multivariate tests against statsmodels, and their exact p values against quadrature and simulation."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from statsmodels.multivariate.manova import MANOVA

import bigreg as br
from bigreg.models.least_squares.multivariate.roots import Roots
from tests.support import assert_same, sample

DATA = sample(60)
FIGURES = ["value", "f", "df1", "df2", "p_value"]


def check(ours, theirs):
    expected = theirs["stat"][["Value", "F Value", "Num DF", "Den DF", "Pr > F"]].to_numpy(float)
    assert ours["test"].to_list() == ["wilks", "pillai", "hotelling_lawley", "roy"]
    assert ours[FIGURES].to_numpy() == pytest.approx(expected, rel=1e-7)


def test_each_term_is_tested_as_type_3():
    ours = br.manova(DATA, "y + b + c ~ g * h + a")
    theirs = MANOVA.from_formula("y + b + c ~ C(g, Sum) * C(h, Sum) + a", DATA.to_pandas()).mv_test().results
    for term in ("g", "h", "a", "g:h"):
        check(ours.filter(term=term), theirs[term.replace("g", "C(g, Sum)").replace("h", "C(h, Sum)")])


def test_a_hypothesis_and_a_transform():
    rows = np.array([[1.0, 0, 0, 3], [0, 1, -1, 0]])
    transform = np.array([[1.0, -1, 0], [0, 1, -2]]).T
    model = MANOVA.from_formula("y + b + c ~ g + a", DATA.to_pandas())
    theirs = model.mv_test(
        [("changes", rows, transform), ("shifted", rows, None, np.array([[2.0] * 3, [0] * 3]))]
    )
    formula = "y + b + c ~ g + a"
    ours = br.manova(DATA, formula, hypothesis=["Intercept + 3*a", "g[q] = g[r]"], transform="y - b, b - 2*c")
    check(ours, theirs.results["changes"])
    check(br.manova(DATA, formula, hypothesis="Intercept + 3*a = 2, g[q] = g[r]"), theirs.results["shifted"])
    assert_same(br.manova(DATA, formula, hypothesis="g"), br.manova(DATA, formula).filter(term="g"))


@pytest.mark.parametrize("rows", [8, 9, 10, 11, 60])
def test_one_response_gives_the_f_test(rows):
    data = DATA.with_columns(g=np.resize(["p", "q", "r"], 60)).head(rows)
    f, p = br.fit(data, "y ~ g + a + b + c", reg_weight="rw").effects(3).select("f", "p_value").row(0)
    ours = br.manova(data, "y ~ g + a + b + c", reg_weight="rw", exact=True).filter(term="g")
    assert ours["f", "p_value"].to_numpy() == pytest.approx(np.array([[f, p]] * 4))


def test_case_weights_and_moments():
    moments = br.accumulate(DATA, "y + b ~ g + a", case_weight="cw")
    assert_same(br.manova(moments), br.manova(DATA[np.repeat(np.arange(60), DATA["cw"])], "y + b ~ g + a"))


def test_a_redundant_response_counts_for_nothing():
    with pytest.warns(br.BigregWarning, match="one response fewer"):
        ours = br.manova(DATA, "y + b + I(y - b) ~ g")
    assert_same(ours, br.manova(DATA, "y + b ~ g"))


@pytest.mark.parametrize(("m", "n", "bound"), [(0, 3, 0.6), (-0.5, 0.5, 2.0), (1.5, 20, 0.4), (0, -0.5, 9.0)])
def test_exact_tails_of_two_roots_agree_with_quadrature(m, n, bound):
    def mass(top, limit):
        def density(low, high):  # Of angles whose squared sines are the roots θ.
            shape = (np.sin(low) * np.sin(high)) ** (2 * m + 1) * (np.cos(low) * np.cos(high)) ** (2 * n + 1)
            return shape * (np.sin(high) ** 2 - np.sin(low) ** 2)

        return integrate.dblquad(density, 0, top, 0, limit, epsabs=0, epsrel=1e-8)[0]

    def within_sum(high):
        return min(high, np.arctan(np.sqrt(max(bound - np.tan(high) ** 2, 0))))

    roots, edge, whole = Roots(2, m, n), np.arctan(np.sqrt(bound)), mass(np.pi / 2, lambda high: high)
    assert roots.largest_tail(bound) == pytest.approx(1 - mass(edge, lambda high: high) / whole, abs=1e-6)
    assert roots.sum_tail(bound) == pytest.approx(1 - mass(edge, within_sum) / whole, abs=1e-6)


@pytest.mark.parametrize(("p", "q", "v"), [(3, 3, 6), (4, 6, 30), (5, 3, 10**7)])
def test_exact_tails_of_more_roots_agree_with_simulation(p, q, v):
    rng, draws = np.random.default_rng(0), 20_000
    z, errors = rng.standard_normal((draws, p, q)), stats.wishart(v, np.eye(p)).rvs(draws, rng)
    values = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(errors), z), compute_uv=False) ** 2
    roots = Roots(min(p, q), (abs(p - q) - 1) / 2, (v - p - 1) / 2)
    for tail, statistic in (
        (roots.largest_tail, values[:, 0]),
        (roots.sum_tail, values.sum(axis=1)),
        (roots.log_sum_tail, np.log1p(values).sum(axis=1)),
    ):
        for share in (0.5, 0.02):
            error = np.sqrt(share * (1 - share) / draws)
            assert tail(np.quantile(statistic, 1 - share)) == pytest.approx(share, abs=4 * error)


@pytest.mark.parametrize(("s", "q"), [(3, 4), (10, 12), (30, 40)])
def test_exact_sums_tend_to_chi_squared(s, q):
    v, total = 1e10, stats.chi2.isf(0.05, s * q)
    assert Roots(s, (q - s - 1) / 2, (v - s - 1) / 2).log_sum_tail(total / v) == pytest.approx(0.05, abs=1e-6)


def test_a_huge_effect_has_a_tiny_exact_p_value():
    data = sample(400).with_columns(k=pl.int_range(400) % 5).with_columns(pl.col("y") + 1e4 * pl.col("k"))
    assert br.manova(data, "y + b + c ~ C(k)", exact=True)["p_value"].is_between(0, 1e-7).all()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y + b ~ 1", {}, "no term to test"),
        ("y + b ~ a", {"transform": "y - z"}, 'no response "z"'),
        ("y + b ~ a", {"transform": "y - 1"}, "no constant"),
        ("y + b ~ a", {"transform": "y = y"}, "is 0"),
        ("y + b ~ a", {"transform": "y - b", "hypothesis": "a = 1"}, "before transform= or after"),
        ("y + b ~ a", {"hypothesis": 3}, "is text"),
        ("y + b ~ a", {"exact": "yes"}, "True or False"),
        ("y + I(2 * a) ~ a", {}, "exactly"),
        ("y + b + c ~ a", {"fit_on": "index < 4"}, "fewer than the 3 responses"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.manova(DATA.with_row_index(), formula, **options)
