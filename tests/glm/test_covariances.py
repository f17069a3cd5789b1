"""Two-way, Newey-West and survey errors of generalised linear models."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bigreg as br
from tests.support import Batched, few_clusters, sample

pytestmark = few_clusters
row = pl.int_range(pl.len())
DATA = sample(300).with_columns(
    event=(pl.col("y") > 5.5).cast(pl.Int64), firm=row * 7 % 41, year=row // 9, stratum=row % 4
)
X = np.column_stack([np.ones(300), DATA["a"], DATA["c"]])


def logistic(**options):
    return br.glm(Batched(DATA, 64), "event ~ a + c", family="binomial", **options)


def peer(**options):
    return smf.glm("event ~ a + c", DATA.to_pandas(), family=sm.families.Binomial(), **options).fit(tol=1e-13)


def meat(scores, *keys):
    index = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    sums = np.column_stack([np.bincount(index, column) for column in scores.T])
    return sums.T @ sums


def two_way(bread, scores, a, b):
    count = min(a.n_unique(), b.n_unique())
    scale = count / (count - 1) * 299 / (300 - len(bread))
    return bread @ (meat(scores, a) + meat(scores, b) - meat(scores, a, b)) @ bread * scale


def test_two_way_clusters():
    plain = peer()
    expected = two_way(
        plain.cov_params().to_numpy(), plain.model.score_obs(plain.params), DATA["firm"], DATA["year"]
    )
    fit = logistic().robust_errors(cluster=["firm", "year"])
    np.testing.assert_allclose(fit.vcov(), expected, rtol=1e-6)
    assert fit.coefficients["df"].to_list() == [33] * 3


def test_an_ordinal_covariance_is_repaired_as_it_is_reported():
    data = DATA.with_columns(firm=row % 2, year=row % 3)
    fit = br.glm(data, "cw ~ a + c", family="ordinal")
    a, b, cells = (
        fit.robust_errors(cluster=by).vcov() * (count - 1) / count
        for by, count in (("firm", 2), ("year", 3), (pl.col("firm") * 3 + pl.col("year"), 6))
    )
    values, vectors = np.linalg.eigh(2 * (a + b - cells))
    with pytest.warns(br.BigregWarning, match="negative eigenvalues"):
        found = fit.robust_errors(cluster=["firm", "year"]).vcov()
    np.testing.assert_allclose(found, (vectors * np.maximum(values, 0)) @ vectors.T, atol=1e-10)


def test_newey_west_keeps_z_statistics(tmp_path):
    expected = peer().model.fit(tol=1e-13, cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": True})
    logistic().robust_errors("HAC", lags=4).save(tmp_path / "fit.json")
    fit = br.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.vcov(), expected.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(fit.coefficients["p_value"], expected.pvalues, rtol=1e-4)


@pytest.mark.parametrize("cluster", [None, "year"])
def test_a_survey(cluster):
    weights = DATA["rw"].to_numpy() * 50
    weighted = peer(var_weights=weights)
    scores = X * (weights * (DATA["event"].to_numpy() - weighted.mu))[:, None]
    middle, df = np.zeros((3, 3)), 0
    for _, part in DATA.with_row_index().group_by("stratum"):
        z = np.array([scores[unit["index"]].sum(axis=0) for _, unit in part.group_by(cluster or "index")])
        middle, df = middle + (1 - len(z) / 400) * len(z) * np.cov(z.T), df + len(z) - 1
    fit = logistic(
        survey=br.Survey(weight=pl.col("rw") * 50, strata="stratum", cluster=cluster, population=400)
    )
    bread = weighted.cov_params().to_numpy()
    np.testing.assert_allclose(fit.coefficients["estimate"], weighted.params, rtol=1e-7)
    np.testing.assert_allclose(fit.vcov(), bread @ middle @ bread, rtol=1e-6)
    assert (fit.coefficients["df"][0], fit.stats.aic) == (df, None)
    np.testing.assert_allclose(fit.effects()["f"], fit.coefficients["statistic"][1:] ** 2)
    with pytest.raises(br.ModelError, match="survey design"):
        fit.robust_errors()


def test_a_multinomial_of_two_levels_has_the_errors_of_a_logistic():
    survey = br.Survey(weight="rw", strata="stratum")
    fit = br.glm(DATA, "event ~ a + c", family="multinomial", survey=survey)
    np.testing.assert_allclose(fit.vcov(), logistic(survey=survey).vcov(), rtol=1e-6)
