"""Searches against one that refits every model with statsmodels."""

import itertools

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import bigreg as br
from tests.glm.test_agreement import DATA
from tests.support import Batched, assert_same


def rows(size=600):
    """`proxy` is the best single predictor, and is of no use once `a` and `b` are in."""
    rng = np.random.default_rng(3)
    a, b, noise, error = rng.standard_normal((4, size))
    g = rng.choice(list("uvw"), size)
    eta = 0.6 * a + 0.6 * b + 0.5 * (g == "v") + 0.7 * a * (g == "w")
    columns = {"a": a, "b": b, "noise": noise, "proxy": a + b + 0.6 * error, "g": g, "o": rng.random(size)}
    outcomes = {
        "binomial": 1 * (rng.logistic(size=size) < 1.5 * eta),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "gamma": rng.gamma(3, np.exp(eta / 2)),
    }
    return pl.DataFrame(columns | outcomes | {"w": rng.integers(1, 3, size)})


ROWS = rows()
DUMMIES = np.column_stack([ROWS["g"] == level for level in "vw"]) * 1.0
COLUMNS = {name: ROWS.select(name).to_numpy() for name in ("noise", "a", "b", "proxy")}
COLUMNS |= {"g": DUMMIES, "a:g": COLUMNS["a"] * DUMMIES}
FAMILIES = {
    ("binomial", "logit"): sm.families.Binomial(),
    ("binomial", "probit"): sm.families.Binomial(sm.families.links.Probit()),
    ("poisson", "log"): sm.families.Poisson(),
    ("gamma", "log"): sm.families.Gamma(sm.families.links.Log()),
}


def design(terms):
    return np.hstack([np.ones((len(ROWS), 1)), *(COLUMNS[term] for term in terms)])


def brute_force(family, link, method):
    """Each move as the term, its χ² and the deviance after it."""

    def fitted(terms):
        model = sm.GLM(
            ROWS[family].to_numpy(), design(terms), FAMILIES[family, link], ROWS["o"].to_numpy() / 4
        )
        return model.fit(tol=1e-13)

    def test(term):
        df = COLUMNS[term].shape[1]
        if term in inside:
            fit = fitted([*(other for other in inside if other != term), term])
            chi = fit.params[-df:] @ np.linalg.solve(fit.cov_params()[-df:, -df:], fit.params[-df:])
        else:
            fit = fitted(inside)
            chi = np.ravel(fit.score_test(exog_extra=COLUMNS[term], observed=False)[0])[0]
        return (
            stats.f.sf(chi / df, df, fit.df_resid) if family == "gamma" else stats.chi2.sf(chi, df),
            term,
            chi,
        )

    inside, moves = [*COLUMNS] if method == "backward" else [], []
    while True:
        leaving = [test(t) for t in inside if method != "forward" and not (t in "ag" and "a:g" in inside)]
        allowed = [t for t in COLUMNS if t not in inside and (t != "a:g" or {"a", "g"} <= {*inside})]
        entering = [test(t) for t in allowed if method != "backward"]
        if leaving and max(leaving)[0] > 0.1:
            inside.remove((move := max(leaving))[1])
        elif entering and min(entering)[0] < 0.05:
            inside.append((move := min(entering))[1])
        else:
            return moves
        moves.append((*move[1:], fitted(inside).deviance))


def moves_of(fit):
    return [(entered + removed)[0] for entered, removed in fit.steps.select("entered", "removed").rows()]


@pytest.mark.parametrize(
    ("family", "link", "method"),
    [(*pair, "stepwise") for pair in FAMILIES] + [("binomial", "logit", m) for m in ("forward", "backward")],
)
def test_a_search_equals_brute_force(family, link, method):
    formula = f"{family} ~ {' + '.join(COLUMNS)} + offset(o / 4)"
    fit = br.glm(ROWS, formula, family=family, link=link, method=method)
    terms, *figures = zip(*brute_force(family, link, method), strict=True)
    assert moves_of(fit)[method == "backward" :] == list(terms)
    found = fit.steps[method == "backward" :].select("chi_squared", "deviance")
    np.testing.assert_allclose(found.to_numpy().T, figures, rtol=1e-5)
    assert ("proxy" in fit.coefficients["term"]) == (method == "forward")


def test_a_streamed_search_with_case_weights_equals_that_of_the_rows_repeated(request, tmp_path):
    formula, repeated = (
        "binomial ~ noise + proxy + b + a * g",
        ROWS[np.repeat(np.arange(len(ROWS)), ROWS["w"])],
    )
    expected = br.glm(repeated, formula, family="binomial", method="stepwise")
    afresh = br.glm(repeated, "binomial ~ noise + b + a * g", family="binomial")
    assert_same(expected.coefficients, afresh.coefficients, rel=1e-7)
    request.getfixturevalue("small_sample")
    fit = br.glm(Batched(ROWS, 250), formula, family="binomial", method="stepwise", case_weight="w")
    assert moves_of(fit) == moves_of(expected)
    np.testing.assert_allclose(fit.steps["chi_squared"], expected.steps["chi_squared"], rtol=1e-5)
    assert fit.stats.passes <= 7 * (len(fit.steps) + 1)
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert loaded.steps.equals(fit.steps)
    assert str(loaded) == str(fit)
    assert loaded.assess(ROWS, held_out=False).auc == pytest.approx(afresh.assess().auc)


def test_the_score_test_of_a_factor_in_a_multinomial_model_is_pearsons():
    fit = br.glm(DATA, "level ~ g", family="multinomial", method=[br.Enter(), br.Remove("g")])
    counts = stats.contingency.crosstab(DATA["g"], DATA["level"]).count
    chi_squared, _, df, _ = stats.chi2_contingency(counts)
    (wald,) = br.glm(DATA, "level ~ g", family="multinomial").effects()["f"]
    assert fit.steps["df"].to_list() == [df, df]
    assert fit.steps["chi_squared"].to_list() == pytest.approx([chi_squared, wald * df])


def test_score_tests_of_ordinal_and_negative_binomial_models_equal_the_definition():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    blocks, x = [br.Enter("x"), br.Enter("z")], DATA.select("x", "z").to_numpy()
    small = OrderedModel(DATA["level"].to_numpy(), x[:, :1], distr="logit").fit(method="newton", disp=0)
    large, at = OrderedModel(DATA["level"].to_numpy(), x, distr="logit"), np.insert(small.params, 1, 0)
    fit = br.glm(DATA, "level ~ x + z", family="ordinal", method=blocks)
    expected = large.score(at) @ linalg.solve(-large.hessian(at), large.score(at))
    assert fit.steps["chi_squared"][1] == pytest.approx(expected, rel=1e-3)

    theta = br.glm(DATA, "negative_binomial ~ x", family="negative_binomial").stats.theta
    family = sm.families.NegativeBinomial(alpha=1 / theta)
    small = sm.GLM(DATA["negative_binomial"].to_numpy(), sm.add_constant(x[:, 0]), family).fit(tol=1e-13)
    fit = br.glm(DATA, "negative_binomial ~ x + z", family="negative_binomial", method=blocks)
    expected = small.score_test(exog_extra=x[:, 1:], observed=False)[0]
    assert fit.steps["chi_squared"][1] == pytest.approx(np.ravel(expected)[0], rel=1e-5)


def test_the_strongest_enters_first_when_p_values_underflow():
    heavy = ROWS.with_columns(w=1e6)
    for terms in itertools.permutations(["g", "b", "proxy"]):
        options = {"family": "binomial", "case_weight": "w", "method": br.Forward(max_steps=1)}
        fit = br.glm(heavy, y="binomial", x=terms, **options)
        assert (moves_of(fit), fit.steps["p_value"][0]) == (["proxy"], 0)


def test_groups_and_hierarchy():
    options = {"family": "binomial", "method": "forward"}
    grouped = br.glm(ROWS, "binomial ~ a + b + noise", groups={"pair": ["b", "noise"]}, **options)
    assert dict(zip(moves_of(grouped), grouped.steps["df"], strict=True)) == {"a": 1, "pair": 2}
    product = ROWS.with_columns(y=(pl.col("a") * pl.col("noise") > 0) ^ (pl.col("o") < 0.2))
    assert br.glm(product, "y ~ a * noise", **options).coefficients["term"].to_list() == ["Intercept"]
    assert moves_of(br.glm(product, "y ~ a * noise", hierarchy=False, **options)) == ["a:noise"]


def test_a_candidate_that_is_aliased_among_all_the_terms_can_enter():
    data = ROWS.with_columns(total=pl.col("a") + pl.col("b"))
    fit = br.glm(data, "binomial ~ a + b + total", family="binomial", method="forward")
    assert moves_of(fit)[0] == "total"
    assert fit.steps["chi_squared"][0] == pytest.approx(
        len(data) * data.select(pl.corr("total", "binomial")).item() ** 2
    )
    with pytest.warns(br.BigregWarning, match="tolerance test kept out"):
        assert (
            len(br.glm(data, "binomial ~ a + b + total", family="binomial", method="enter").coefficients) == 3
        )


def test_when_no_candidate_qualifies_everything_still_works(tmp_path):
    fit = br.glm(ROWS, "binomial ~ noise", family="binomial", method=br.Stepwise(p_in=1e-6))
    assert (fit.steps.height, fit.effects().height, fit.ratios.height, fit.assess().auc) == (0, 0, 0, 0.5)
    np.testing.assert_allclose(fit.augment().collect()["pred"], ROWS["binomial"].mean())
    assert 'leaves out "noise"' in str(fit)


def test_an_exact_fit_ends_the_search():
    with pytest.warns(br.BigregWarning, match="exact"):
        fit = br.glm(ROWS, "I(2 * a + 1) ~ noise + a + b", method=br.Stepwise(p_in=1, p_out=1))
    assert moves_of(fit) == ["a"]


def test_a_term_that_leaves_as_soon_as_it_enters_ends_the_search():
    """A score test finds the large effect of a small level, which the Wald test misses."""
    data = pl.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "w": [990, 10, 1, 1]})
    fit = br.glm(data, "y ~ x", family="binomial", case_weight="w", method=br.Stepwise(p_in=1e-4, p_out=1e-4))
    assert fit.steps.select("entered", "removed").rows() == [(["x"], []), ([], ["x"])]


def test_a_search_without_an_intercept_starts_from_nothing():
    fit = br.glm(ROWS, "binomial ~ 0 + noise + a", family="binomial", method="forward")
    a, y = ROWS["a"].to_numpy(), ROWS["binomial"].to_numpy()
    assert fit.steps["chi_squared"][0] == pytest.approx((a @ (y - 0.5)) ** 2 / (a @ a / 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "maxr"}, "MaxR compares"),
        ({"method": br.Forward(criterion="aic")}, "criterion= is for br.fit"),
        ({"method": br.Backward(f_out=2)}, "f_out= are for br.fit"),
        ({"method": "forward", "firth": True}, "under firth=True"),
        ({"method": "forward", "survey": br.Survey(weight="w")}, "under survey="),
        ({"firth": True, "survey": br.Survey(weight="w")}, "does not go with survey="),
    ],
)
def test_settings_without_a_meaning_are_refused(options, message):
    with pytest.raises(br.ModelError, match=message):
        br.glm(ROWS, "binomial ~ a", family="binomial", **options)


def test_a_search_goes_on_beside_a_level_without_events():
    data, options = ROWS.with_columns(pl.col("binomial") * (pl.col("g") != "u")), {"family": "binomial"}
    for method in ("backward", [br.Enter("g"), br.Forward()]):
        with pytest.warns(br.BigregWarning, match='"u" of "g" has no events'):
            fit = br.glm(data, "binomial ~ g + a + b + noise", method=method, **options)
        rest = br.glm(
            data.filter(pl.col("g") != "u"), "binomial ~ g + a + b + noise", method=method, **options
        )
        assert len(fit.steps) > 1
        assert moves_of(fit)[1:] == moves_of(rest)[1:]
        np.testing.assert_allclose(fit.steps["chi_squared"][1:], rest.steps["chi_squared"][1:], rtol=1e-6)


def test_a_term_that_a_product_makes_up_for_has_no_test():
    fit = br.glm(ROWS, "binomial ~ a * g", family="binomial", method=[br.Enter(), br.Remove("a")])
    assert fit.steps["deviance"][1] == pytest.approx(fit.steps["deviance"][0])
    assert fit.steps.select("chi_squared", "df", "p_value").row(1) == (None, None, None)
