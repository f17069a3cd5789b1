import pickle

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bigreg as br
from tests.support import Batched, assert_as_in_r, assert_same, r_case, r_cases, sample

ERRORS = {
    "weibull": stats.gumbel_l,
    "exponential": stats.gumbel_l,
    "lognormal": stats.norm,
    "loglogistic": stats.logistic,
    "gaussian": stats.norm,
    "logistic": stats.logistic,
}
row, t = pl.int_range(pl.len()), pl.col("t")
DATA = (
    sample(300)
    .with_columns(id=row, t=(pl.col("y") / 4).exp(), seen=row % 3 > 0)
    .with_columns(
        low=pl.when(row % 4 != 1).then(t),
        high=pl.when(row % 4 == 2).then(t * 1.5).when(row % 4 != 3).then(t),
    )
)
RIGHT, INTERVAL = "Surv(t, seen) ~ a + g", 'Surv(low, high, type="interval2") ~ a + g + offset(c / 9)'


def log_likelihoods(parameters, name, low, high, offset):
    """Of each row of DATA, from SciPy's distributions."""
    x = np.column_stack([np.ones(DATA.height), DATA["a"], DATA["g"] == "q", DATA["g"] == "r"])
    law = ERRORS[name](x @ parameters[:4] + offset, np.exp(parameters[4:].sum()))
    jacobian = 0
    if name not in ("gaussian", "logistic"):
        low, high = np.log(low), np.log(high)
        jacobian = low
    mass = np.where(np.isnan(high), 1, law.cdf(high)) - np.where(np.isnan(low), 0, law.cdf(low))
    mass = np.where(law.sf(low) < 0.5, law.sf(low) - np.where(np.isnan(high), 0, law.sf(high)), mass)
    return np.where(low == high, law.logpdf(low) - jacobian, np.log(np.where(low == high, 1, mass)))


def derivative(function, at, step=1e-4):
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))])


@pytest.mark.parametrize("name", r_cases("censored"))
def test_it_agrees_with_r(name):
    assert_as_in_r(*r_case(name))


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "interval2") for name in ERRORS), ("weibull", "right"), ("weibull", "left")],
)
def test_it_maximises_the_likelihood_with_its_curvature_and_scores(name, kind):
    times, censored = DATA["t"].to_numpy(), np.where(DATA["seen"], DATA["t"], np.nan)
    formula, ends = {
        "interval2": (INTERVAL, (DATA["low"].to_numpy(), DATA["high"].to_numpy(), DATA["c"].to_numpy() / 9)),
        "right": (RIGHT, (times, censored, 0)),
        "left": ('Surv(t, seen, type="left") ~ a + g', (censored, times, 0)),
    }[kind]
    fit, weight = br.censored(DATA, formula, distribution=name, reg_weight="rw"), DATA["rw"].to_numpy()
    theta = fit.coefficients["estimate"].to_numpy()

    def scores(at):
        return derivative(lambda p: weight * log_likelihoods(p, name, *ends), at)

    assert fit.stats.rows_used == DATA.height
    assert fit.stats.log_likelihood == pytest.approx(weight @ log_likelihoods(theta, name, *ends), rel=1e-9)
    covariance, own = np.linalg.inv(-derivative(lambda p: scores(p).sum(axis=1), theta)), scores(theta)
    np.testing.assert_allclose(covariance @ own.sum(axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(fit.vcov(), covariance, rtol=1e-4, atol=1e-8)
    sandwich = covariance @ own @ own.T @ covariance
    np.testing.assert_allclose(fit.robust_errors("HC0").vcov(), sandwich, rtol=1e-4, atol=1e-8)


def test_the_prediction_is_the_median_with_an_error_that_allows_for_the_scale():
    fit = br.censored(DATA, RIGHT)
    theta, found = fit.coefficients["estimate"].to_numpy(), fit.predict(pl.DataFrame({"a": [2], "g": ["q"]}))

    def median(p):
        return stats.weibull_min(np.exp(-p[4]), scale=np.exp(p[0] + 2 * p[1] + p[2])).median()

    slope = derivative(median, theta)
    expected = median(theta), np.sqrt(slope @ fit.vcov() @ slope)
    assert found.collect().select("pred", "sepred").row(0) == pytest.approx(expected, rel=1e-6)
    assert fit.ratios["term"].to_list() == ["a", "g[q]", "g[r]"]


@pytest.mark.parametrize("formula", [RIGHT, INTERVAL])
def test_streamed_shuffled_weighted_rows_equal_repeated_ones(formula, request):
    expected = br.censored(DATA[np.repeat(DATA["id"], DATA["cw"])], formula).robust_errors()
    request.getfixturevalue("small_sample")
    rows = Batched(DATA.sample(fraction=1, shuffle=True, seed=1), 70)
    fit = br.censored(rows, formula, case_weight="cw").robust_errors()
    assert fit.stats.passes > 1
    assert_same(fit.coefficients, expected.coefficients, rel=1e-6)
    assert (fit.stats.events, fit.stats.sbc) == pytest.approx((expected.stats.events, expected.stats.sbc))


@pytest.mark.parametrize("response", ["y * 1e-8", "y * 1e8 + 1e9", "y + 1e9"])
def test_units_and_shifts_change_no_test(response):
    plain = br.censored(DATA, "Surv(y, seen) ~ a + b", distribution="gaussian")
    fit = br.censored(DATA, f"Surv({response}, seen) ~ I(a * 1e8) + I(b + 1e6)", distribution="gaussian")
    np.testing.assert_allclose(fit.coefficients["statistic"][1:3], plain.coefficients["statistic"][1:3], 1e-6)


@pytest.mark.parametrize("name", ["weibull", "gaussian", "loglogistic"])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_level_with_no_events_is_null_and_the_rest_are_their_limits(name, streamed, request):
    rows, inside = DATA.with_columns(seen=pl.col("seen") & (pl.col("g") != "r")), pl.col("g") != "r"
    expected = br.censored(rows.filter(inside), RIGHT, distribution=name)
    if streamed:
        request.getfixturevalue("small_sample")
    with pytest.warns(br.BigregWarning, match=r"no finite estimate of \"g\[r\]\""):
        fit = br.censored(rows, RIGHT, distribution=name)
    assert_same(fit.coefficients.drop_nulls("estimate"), expected.coefficients, rel=1e-6)
    scored = fit.augment().collect()
    assert_same(scored.filter(inside), expected.augment().collect(), rel=1e-6)
    assert scored.filter(~inside)["pred"].is_null().all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("t ~ a", {}, "is Surv"),
        ("Surv(a, t, seen) ~ a", {}, "is Surv"),
        ('Surv(t, seen, type="middle") ~ a', {}, "is Surv"),
        (None, {"y": "t"}, "needs a formula"),
        (RIGHT, {"distribution": "weibul"}, "weibull"),
        ("Surv(t, seen + 1) ~ a", {}, "is 2 at row 1"),
        ("Surv(t * id, seen) ~ a", {}, "is 0 at row 0"),
        ('Surv(high, low, type="interval2") ~ a', {}, "down to .* at row 2"),
        ("Surv(t, id < 0) ~ a", {}, "same side"),
        ("Surv(2 * a + 1, id >= 0) ~ a", {"distribution": "gaussian"}, "exactly"),
        (RIGHT, {"max_iterations": 1, "convergence": 1e-14}, "did not converge"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(br.BigregError, match=words):
        br.censored(DATA, formula, **options)


def test_only_a_row_with_neither_end_is_dropped_and_an_infinite_end_is_open():
    rows = DATA.with_columns(pl.when(row > 0).then(pl.col("low", "high")))
    infinite = DATA[1:].with_columns(pl.col("high").fill_null(np.inf))
    assert_same(br.censored(rows, INTERVAL).coefficients, br.censored(infinite, INTERVAL).coefficients)


def test_sql_and_a_saved_file_score_as_numpy_does(database, tmp_path):
    rows, names = DATA.drop("seen"), ["pred", "linear", "sepred", "lmcin", "umcin"]
    fit = br.censored(rows, INTERVAL)
    pickle.dumps(fit._model.predictor)
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.stats) == (str(fit), fit.stats)
    found = database.run(loaded.to_sql(database.load(rows), variables=names, dialect=database.dialect))
    assert_same(found.sort("id").select(names), fit.augment(variables=names).collect().select(names))
