"""Generalised linear models against R, statsmodels and differences, in memory and from a sample."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bigreg as br
from bigreg.models.glm.families import LINKS_OF, family_of
from bigreg.models.glm.links import LINKS
from tests.support import Batched, assert_as_in_r, assert_same, r_case, r_cases

SINGLE = [(f, link) for f, links in LINKS_OF.items() if f not in ("multinomial", "ordinal") for link in links]
THEIR_LINKS = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "log": "Log",
    "identity": "Identity",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
}


def outcomes(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(-1, 1, rows), rng.uniform(0, 1, rows), rng.choice(list("abcdefghijk"), rows)
    mean = np.exp(1 + 0.3 * x + 0.2 * (g == "b") + 0.1 * z)
    amount = rng.gamma(5, mean / 5)
    return pl.DataFrame(
        {
            **{"x": x, "z": z / 10, "g": g, "cw": rng.integers(1, 4, rows), "rw": rng.uniform(0.5, 2, rows)},
            **dict.fromkeys(["gaussian", "gamma", "inverse_gaussian", "tweedie"], amount),
            "binomial": 1 * (rng.random(rows) < mean / 10),
            "poisson": rng.poisson(mean),
            "negative_binomial": rng.poisson(amount),
            "level": np.digitize(x + rng.logistic(size=rows), [-1, 0.3, 1.5]),
        }
    )


DATA = outcomes()


@pytest.mark.parametrize("name", r_cases("glm"))
def test_r(name):
    assert_as_in_r(*r_case(name))


@pytest.mark.parametrize(("name", "link"), SINGLE)
def test_derivatives_equal_differences(name, link):
    family, link, h = family_of(name, 1.4, grouped=True), LINKS[link], 1e-5
    y, means = np.array([0.13, 0.5, 0.9, 0.3]), np.array([0.2, 0.45, 0.6, 0.85])
    eta = np.array([link.of(mean) for mean in means])
    at, above, below = (family.terms(link, y, eta + step) for step in (0, h, -h))
    np.testing.assert_allclose(at.score, (below.deviance - above.deviance) / (4 * h), rtol=1e-7)
    np.testing.assert_allclose(at.observed, (below.score - above.score) / (2 * h), rtol=1e-6)
    exact = family.terms(link, means, eta)
    np.testing.assert_allclose(exact.observed, at.expected, rtol=1e-12)
    np.testing.assert_allclose([exact.deviance, exact.score], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(("family", "link"), SINGLE)
def test_a_fit_started_from_a_sample_equals_statsmodels(small_sample, family, link):
    options = {"power": 1.6} if family == "tweedie" else {}
    formula, weights = f"{family} ~ x + g", {"case_weight": "cw", "reg_weight": "rw"}
    fit = br.glm(Batched(DATA, 400), f"{formula} + offset(z)", family=family, link=link, **weights, **options)
    assert fit.stats.passes > 3
    if family == "negative_binomial":
        options = {"alpha": 1 / fit.stats.theta}
    theirs = getattr(sm.families, family.title().replace("_", ""))(
        getattr(sm.families.links, THEIR_LINKS[link])(), *options.values()
    )
    rows = DATA[np.repeat(np.arange(len(DATA)), DATA["cw"])].to_pandas()
    model = smf.glm(formula, rows, family=theirs, offset=rows["z"], var_weights=rows["rw"])
    order = [0, *range(2, 12), 1]
    expected = model.fit(
        fit.coefficients["estimate"].to_numpy()[order] * 0.99, atol=1e-12, tol_criterion="params"
    )
    np.testing.assert_allclose(fit.coefficients["estimate"][order], expected.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fit.coefficients["std_error"][order], expected.bse, rtol=1e-6)
    assert fit.stats.deviance == pytest.approx(expected.deviance, rel=1e-9)
    null = smf.glm(f"{family} ~ 1", rows, family=theirs, offset=rows["z"], var_weights=rows["rw"]).fit(
        atol=1e-11
    )
    assert fit.stats.null_deviance == pytest.approx(null.deviance, rel=1e-8)
    first = np.cumsum(DATA["cw"].to_numpy()) - 1
    found = fit.augment().collect()
    np.testing.assert_allclose(found["pred"], expected.mu[first], rtol=1e-7)
    np.testing.assert_allclose(found["pearson"], np.asarray(expected.resid_pearson)[first], atol=1e-7)
    np.testing.assert_allclose(found["deviance"], np.asarray(expected.resid_deviance)[first], atol=1e-7)
    assert found["hat"].dot(found["cw"]) == pytest.approx(12)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "poisson", "negative_binomial"])
def test_the_log_likelihood_has_its_constants(family):
    fit = br.glm(DATA, f"{family} ~ x", family=family, reg_weight="rw")
    y, mu, w = fit.augment().collect().select(family, "pred", "rw").to_numpy().T
    spread, theta = fit.stats.deviance / len(y) / w, fit.stats.theta or 1
    expected = {
        "gaussian": lambda: stats.norm.logpdf(y, mu, spread**0.5),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / spread, scale=mu * spread),
        "inverse_gaussian": lambda: stats.invgauss.logpdf(y, mu * spread, scale=1 / spread),
        "poisson": lambda: w * stats.poisson.logpmf(y, mu),
        "negative_binomial": lambda: w * stats.nbinom.logpmf(y, theta, theta / (theta + mu)),
    }[family]().sum()
    assert fit.stats.log_likelihood == pytest.approx(expected, rel=1e-10)
    assert fit.stats.aic == pytest.approx(-2 * expected + 2 * (2 + (family != "poisson")))


def test_theta_is_that_of_greatest_likelihood_for_counts_that_are_not_whole_too():
    for rows in (DATA, DATA.with_columns(pl.col("negative_binomial") * 1.1)):
        fit = br.glm(rows, "negative_binomial ~ x", family="negative_binomial")
        expected = smf.negativebinomial("negative_binomial ~ x", rows.to_pandas()).fit(
            [1, 0.3, 0.2], method="newton", disp=0
        )
        assert fit.stats.theta == pytest.approx(1 / expected.params["alpha"], rel=1e-7)


def test_multinomial_equals_statsmodels(small_sample):
    fit = br.glm(DATA, "level ~ x + g", family="multinomial")
    model = smf.mnlogit("level ~ x + g", DATA.to_pandas())
    expected, order = model.fit(disp=0), [0, 11, *range(1, 11)]
    for column, values in (("estimate", expected.params), ("std_error", expected.bse)):
        np.testing.assert_allclose(fit.coefficients[column], values.to_numpy()[order].T.ravel(), rtol=1e-6)
    robust = model.fit(disp=0, cov_type="HC0").bse.to_numpy()[order].T.ravel()
    np.testing.assert_allclose(fit.robust_errors("HC0").coefficients["std_error"], robust, rtol=1e-6)
    found = fit.predict(DATA.drop("level")).collect()
    np.testing.assert_allclose(found.select("^prob_.*$"), expected.predict(), rtol=1e-6)
    assert found["pred"].to_list() == [str(level) for level in expected.predict().argmax(axis=1)]
    assert fit.stats.null_deviance == pytest.approx(-2 * expected.llnull)
    assert fit.effects()["df"].to_list() == [3, 30]


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_equals_statsmodels(small_sample, link):
    fit = br.glm(DATA, "level ~ x + rw", family="ordinal", link=link)
    distribution = stats.gumbel_l if link == "cloglog" else link
    model = OrderedModel(DATA["level"].to_numpy(), DATA.select("x", "rw").to_numpy(), distr=distribution)
    found = fit.coefficients["estimate"].to_numpy()
    at = np.append(found[:3], np.log(np.diff(found[2:])))
    assert np.abs(model.score(at)).max() < 1e-4
    assert fit.stats.log_likelihood == pytest.approx(model.loglike(at), rel=1e-10)
    bread, scores = np.linalg.inv(-model.hessian(at)), model.score_obs(at)
    np.testing.assert_allclose(fit.vcov()[:3, :3], bread[:3, :3], rtol=1e-4, atol=1e-8)
    sandwich = (bread @ scores.T @ scores @ bread)[:3, :3]
    np.testing.assert_allclose(fit.robust_errors("HC0").vcov()[:3, :3], sandwich, rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(fit.augment().collect().select("^prob_.*$"), model.predict(at), rtol=1e-8)


@pytest.mark.parametrize(("seed", "link", "most"), [(0, "logit", 15), (1, "logit", 0), (2, "probit", 15)])
def test_firth_maximises_the_penalised_likelihood_of_separated_rows(monkeypatch, seed, link, most):
    monkeypatch.setattr("bigreg.models.glm.likelihood._MOST_EXACT", most)
    x = np.random.default_rng(seed).normal(size=(30, 2))
    design, y = np.column_stack([np.ones(30), x]), x.sum(axis=1) > 0
    curve = stats.logistic if link == "logit" else stats.norm

    def loss(b):
        eta = design @ b
        weights = curve.pdf(eta) ** 2 / (curve.cdf(eta) * curve.sf(eta))
        return -curve.logcdf(eta * (2 * y - 1)).sum() - np.linalg.slogdet(design.T * weights @ design)[1] / 2

    rows = pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y})
    found = br.glm(rows, "y ~ a + b", family="binomial", link=link, firth=True).coefficients["estimate"]
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(3)).x, atol=2e-3)


def test_quasi_likelihood_robust_errors_and_tests_equal_statsmodels():
    model = smf.glm("poisson ~ x + g", DATA.to_pandas(), family=sm.families.Poisson())
    fit, order = br.glm(DATA, "poisson ~ x + g", family="poisson"), [0, *range(2, 12), 1]
    quasi = br.glm(DATA, "poisson ~ x + g", family="poisson", dispersion="pearson")
    expected = model.fit(scale="X2", use_t=True, atol=1e-12)
    np.testing.assert_allclose(quasi.coefficients["p_value"][order], expected.pvalues, rtol=1e-5)
    assert quasi.stats.log_likelihood is None
    groups = np.arange(len(DATA)) % 40
    clustered = br.glm(DATA.with_columns(id=groups), "poisson ~ x + g", family="poisson").robust_errors(
        cluster="id"
    )
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, atol=1e-12)
    np.testing.assert_allclose(clustered.coefficients["std_error"][order], expected.bse, rtol=1e-6)
    tests = model.fit(atol=1e-12).wald_test_terms(scalar=True).table.loc[["x", "g"]]
    np.testing.assert_allclose(
        fit.effects().select(pl.col("f") * pl.col("df"), "p_value"), tests.iloc[:, :2], rtol=1e-5
    )
    np.testing.assert_allclose(fit.ratios["ratio"], np.exp(fit.coefficients["estimate"][1:]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(
            ("binomial ~ x + g + offset(z)", {"family": "binomial", "link": link})
            for link in LINKS_OF["binomial"]
        ),
        ("cbind(poisson, cw - 1) ~ x", {"family": "binomial"}),
        ("I(cw > 1) ~ x", {"family": "binomial", "event": 0}),
        ("negative_binomial ~ x", {"family": "negative_binomial"}),
        ("tweedie ~ x", {"family": "tweedie", "power": 1.5, "link": "inverse"}),
        ("level ~ x + g", {"family": "multinomial"}),
        ("level ~ x + offset(z)", {"family": "ordinal", "link": "probit"}),
    ],
)
def test_sql_and_a_saved_file_score_as_numpy_does(database, tmp_path, formula, options):
    rows = (
        DATA.head(300)
        .with_row_index()
        .with_columns(pl.col("index").cast(pl.Int64), x=pl.when(pl.col("index") != 5).then("x"))
    )
    fit = br.glm(rows, formula, reg_weight="rw", **options)
    names = list(fit._model.predictor.offered)
    expected = fit.augment(variables=names).collect().select(names)
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.stats) == (str(fit), fit.stats)
    found = database.run(loaded.to_sql(database.load(rows), variables=names, dialect=database.dialect))
    assert_same(found.sort("index").select(names), expected, rel=1e-8)
