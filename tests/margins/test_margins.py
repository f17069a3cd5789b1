"""Margins against R, statsmodels, and differences of `predict`."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import bigreg as br
from bigreg.passes.scan import Scan
from tests.support import Batched, assert_same, r_case, sample

DATA = sample(240).with_columns(
    z=(pl.col("y") + 3 * np.random.default_rng(1).standard_normal(240) > 1).cast(pl.Int64),
    grade=(2 + pl.col("y") / 4 + np.random.default_rng(2).standard_normal(240))
    .round()
    .clip(1, 3)
    .cast(pl.Int64),
    size=(pl.col("y") / 5).exp(),
    flag=pl.col("rw") > 1.2,
    many=(pl.int_range(pl.len()) % 11).cast(pl.String),
    k=pl.int_range(pl.len()) % 3,
)


def mean_prediction(model, data):
    rows = br.Result(model).predict(data).collect()
    chances = [name for name in rows.columns if name.startswith("prob_")]
    return np.average(rows[chances or ["pred"]].to_numpy(), axis=0, weights=data["cw"])


def by_differences(fit, data, change):
    """The effect and its error, from predictions under nudged data and nudged coefficients."""
    model, (high, low, distance) = fit._model, change(data)

    def effect(theta):
        if isinstance(fit, br.Fit):
            other = replace(model, solution=replace(model.solution, theta=theta))
        else:
            other = replace(model, theta=theta)
        return (mean_prediction(other, high) - mean_prediction(other, low)) / distance

    theta, root = model.solution.theta, model.estimates.root
    if not isinstance(fit, br.Fit):
        theta, root = model.theta, model.covariance_root
    rates = [(effect(theta + step) - effect(theta - step)) / 2e-3 for step in 1e-3 * root.T]
    return effect(theta), np.linalg.norm(rates, axis=0)


def slope(name):
    return lambda data: (*(data.with_columns(pl.col(name) + by) for by in (1e-4, -1e-4)), 2e-4)


def step(name, level, reference):
    return lambda data: (*(data.with_columns(pl.lit(v).alias(name)) for v in (level, reference)), 1)


def assert_effect(table, term, expected):
    found = table.filter(term=term)
    np.testing.assert_allclose(found["estimate"], expected[0], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found["std_error"], expected[1], rtol=1e-5)


def test_it_agrees_with_r():
    fit, case = r_case("margins")
    found = fit.margins(case["margins"]["term"]).row(0, named=True)
    for name in ("estimate", "std_error"):
        assert found[name] == pytest.approx(case["margins"][name], rel=case["rtol"])


def test_it_agrees_with_statsmodels_in_one_pass():
    source = Batched(DATA, 50)
    fit = br.glm(source, "z ~ h + a + b", family="binomial")
    before, found = source.passes, fit.margins()
    expected = smf.logit("z ~ h + a + b", DATA.to_pandas()).fit(disp=0).get_margeff(dummy=True)
    assert source.passes == before + 1
    assert found.columns == fit.coefficients.columns
    assert found["term"].to_list() == ["h[v]", "a", "b"]
    np.testing.assert_allclose(found["estimate"], expected.margeff, rtol=1e-7)
    np.testing.assert_allclose(found["std_error"], expected.margeff_se, rtol=1e-7)


A, G, FLAG = {"a": slope("a")}, {"g[r]": step("g", "r", "p")}, {"flag": step("flag", True, False)}


@pytest.mark.filterwarnings("ignore:Some rows .* beyond the outer knots")
@pytest.mark.parametrize(
    ("formula", "options", "changes"),
    [
        ("y ~ bs(a, 4) + poly(a, 2):b + flag + scale(a):flag:c", None, A | FLAG),
        ("y ~ a + I((a - 3) * (a > 3)) + offset(a^2) - 1", None, A),
        ('y ~ g + C(k) + b:k + a:I(g == "r")', None, G | {"k[2]": step("k", 2, 0)}),
        ("z ~ ns(a, 2) + g + a:h:b", {"family": "binomial", "link": "probit"}, A | G),
        ("z ~ many + a", {"family": "binomial"}, A | {"many[3]": step("many", "3", "0")}),
        ("k ~ log(rw) * flag + offset(log(rw) + flag)", {"family": "poisson"}, {"rw": slope("rw")} | FLAG),
        ("size ~ b + flag", {"family": "gamma", "link": "inverse"}, {"b": slope("b")}),
        ("g ~ b + I(a^2) + flag", {"family": "multinomial"}, A | FLAG | {"b": slope("b")}),
        ("grade ~ a * flag + offset(c / 4)", {"family": "ordinal", "link": "cloglog"}, A | FLAG),
    ],
)
def test_it_is_the_average_change_in_the_prediction(formula, options, changes):
    verb = br.glm if options else br.fit
    rows = {"case_weight": "cw", "reg_weight": "rw", "fit_on": pl.col("c") < 1.2}
    fit = verb(Batched(DATA, 130), formula, **rows, **options or {}).robust_errors()
    table = fit.margins()
    for term, change in changes.items():
        assert_effect(table, term, by_differences(fit, DATA.filter(rows["fit_on"]), change))


def test_at_holds_predictors_and_offsets_on_every_row():
    fit = br.glm(DATA, "k ~ a * h + offset(log(rw))", family="poisson", case_weight="cw")
    table = fit.margins(at={"h": ["u", "v"], "rw": 1, "a": np.array([2, 4])})
    assert table.columns[:3] == ["h", "a", "term"]
    held, own = DATA.with_columns(h=pl.lit("v"), rw=1.0, a=4.0), table.filter(h="v", a=4)
    assert_effect(own, "a", by_differences(fit, held, slope("a")))
    assert_effect(own, "h[v]", by_differences(fit, held, step("h", "v", "u")))


def test_a_median_s_error_allows_for_the_scale():
    fit = br.censored(DATA, "Surv(size, z) ~ a * h", case_weight="cw")
    assert_effect(fit.margins(), "a", by_differences(fit, DATA, slope("a")))


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_a_cox_model_has_none_for_what_its_strata_reproduce():
    data = DATA.with_columns(same=(pl.col("h") == "u") * 3.0)
    fit = br.cox(data, "Surv(size, z) ~ a + same + g + strata(h)", case_weight="cw")
    # The relative risk, and so every margin, would depend on the coefficient that is missing.
    with pytest.raises(br.ModelError, match='needs an estimate of "same"'):
        fit.margins()
    fit = br.cox(data, "Surv(size, z) ~ a + g + strata(h)", case_weight="cw")
    assert_effect(fit.margins(), "g[r]", by_differences(fit, data, step("g", "r", "p")))
    assert_same(fit.contrasts("g", adjust=None)[:2, 1:], fit.coefficients[1:, 1:])


def test_a_survey_averages_with_its_weights_and_keeps_its_df():
    fit = br.glm(DATA, "z ~ a", family="binomial", survey=br.Survey(weight="rw", cluster="many"))
    assert_effect(fit.margins(), "a", by_differences(fit, DATA.with_columns(cw="rw"), slope("a")))
    assert fit.margins()["df"].to_list() == [10]


def test_plain_terms_of_a_linear_model_need_no_rows():
    fit = br.fit(br.accumulate(DATA, "y ~ a + many + flag"), "y ~ a + many + flag")
    fit, columns = pickle.loads(pickle.dumps(fit)), ["term", "estimate", "std_error", "p_value"]
    assert_same(fit.margins()[columns], fit.coefficients[1:, columns])


def test_a_loaded_fit_takes_its_rows_as_source(tmp_path):
    fit = br.fit(DATA, "y ~ ns(a, 3) * h")
    fit.save(tmp_path / "fit.json")
    with pytest.raises(br.ModelError, match="source="):
        br.load(tmp_path / "fit.json").margins()
    assert_same(br.load(tmp_path / "fit.json").margins(source=DATA, held_out=False), fit.margins())


def test_a_step_is_a_change_of_level_and_no_slope():
    fit = br.fit(DATA.with_columns(pl.col("a").round()), "y ~ a + I(a > 3) + cut(b, c(-9, 0, 9))")
    assert_same(fit.margins()["term", "estimate"], fit.coefficients[1:, ["term", "estimate"]])


def test_a_large_offset_in_a_predictor_costs_no_digits():
    whole = DATA.with_columns(a=(pl.col("a") * 20).round())
    near, far = (
        br.glm(data, "z ~ ns(a, 3) + poly(a, 2):b", family="binomial").margins()
        for data in (whole, whole.with_columns(pl.col("a") + 1.7e9))
    )
    assert_same(far, near, rel=1e-5)


def nulls(table):
    assert table["estimate"].is_null().equals(table["std_error"].is_null())
    return table.filter(pl.col("estimate").is_null())["term"].to_list()


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
@pytest.mark.parametrize("verb", [br.fit, lambda *given: br.glm(*given, family="binomial")])
def test_what_is_not_estimable_is_null(verb):
    data = DATA.with_columns(total=pl.col("a") + pl.col("b"), tiny=pl.col("c") * 1e-9, five=5)
    assert nulls(verb(data, "z ~ a + b + total + tiny + five + h").margins()) == ["a", "b", "total", "five"]
    assert_same(verb(data, "z ~ a + I(2 * a) + h").margins(), verb(data, "z ~ a + h").margins())
    gap = data.filter((pl.col("g") != "r") | (pl.col("h") != "v"))
    assert nulls(verb(gap, "z ~ g * h + a").margins()) == ["g[r]", "h[v]"]
    assert nulls(verb(gap, "z ~ g * h").margins(at={"h": "u"}, terms="g")) == []
    assert nulls(verb(data, "z ~ sqrt(k) + a").margins()) == ["k"]


def test_an_estimate_that_ran_off_is_null_and_the_others_are_limits():
    data = DATA.with_columns(z=pl.col("z") * (pl.col("g") != "r"))
    with pytest.warns(br.BigregWarning, match="predicted perfectly"):
        table = br.glm(data, "z ~ a + g", family="binomial").margins()
    rest = data.filter(pl.col("g") != "r")
    limit = br.glm(rest, "z ~ a + g", family="binomial").margins("a")["estimate", "std_error"]
    assert nulls(table) == ["g[r]"]
    assert_same(table[0, ["estimate", "std_error"]], limit * (rest.height / data.height), rel=1e-6)


def test_its_reducers_can_be_pickled(monkeypatch):
    fit = br.glm(DATA, "g ~ ns(a, 2) + h", family="multinomial")
    expected, reduce = (fit.margins(), fit.means("h")), Scan.reduce
    monkeypatch.setattr(Scan, "reduce", lambda scan, *all: reduce(scan, *pickle.loads(pickle.dumps(all))))
    assert_same(fit.margins(), expected[0])
    assert_same(fit.means("h"), expected[1])


def test_polars_expressions_are_predictors_unless_they_share_a_column():
    fit = br.fit(DATA, y="y", x=["a", (pl.col("a") ** 2).alias("square"), (pl.col("b") * 2).alias("twice")])
    assert fit.margins("twice")["estimate"][0] == pytest.approx(fit.coefficients["estimate"][-1])
    with pytest.raises(br.ModelError, match="Write those terms in a formula"):
        fit.margins("a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"terms": "aa"}, 'Did you mean "a"'),
        ({"at": {"y": 1}}, "no predictor"),
        ({"at": {"g": "s"}}, 'no level "s"'),
        ({"at": {"a": "high"}}, "finite numbers"),
        ({"at": {"a": []}}, "finite numbers"),
        ({"at": 3}, "takes a dict"),
        ({"source": DATA, "held_out": True}, "fitted rows"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(br.ModelError, match=message):
        br.fit(DATA, "y ~ a * g").margins(**arguments)


def test_a_model_without_predictors_has_no_margins():
    assert br.glm(DATA, "z ~ 1", family="binomial").margins().shape == (0, 8)
