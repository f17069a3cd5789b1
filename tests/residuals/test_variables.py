"""The residual variables against refits without the case, and against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import durbin_watson

import bigreg as br
from tests.support import Batched, assert_same, by_term, few_clusters, sample

FORMULA = "y ~ a + b + h"
WEIGHTS = [{}, {"case_weight": "cw"}, {"reg_weight": "rw"}, {"case_weight": "cw", "reg_weight": "rw"}]


def arrays(data, weights, intercept):
    x = np.column_stack([np.ones(data.height), data["a"], data["b"]][1 - intercept :])
    c, g = (
        data[weights[k]].to_numpy() * 1.0 if k in weights else np.ones(data.height)
        for k in ("case_weight", "reg_weight")
    )
    return x, data["y"].to_numpy(), c, g


def least_squares(x, y, c, g):
    inverse = np.linalg.inv(x.T @ (x * (c * g)[:, None]))
    b = inverse @ x.T @ (c * g * y)
    return b, inverse, np.sqrt((c * g) @ (y - x @ b) ** 2 / (c.sum() - x.shape[1]))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_deletion_statistics_equal_refits(weights, intercept):
    data = sample(30)
    fit = br.fit(Batched(data, 7), "y ~ a + b", intercept=intercept, **weights)
    x, y, c, g = arrays(data, weights, intercept)
    b, inverse, s = least_squares(x, y, c, g)
    t = stats.t.ppf(0.975, c.sum() - len(b))
    for i, row in enumerate(fit.augment().collect().iter_rows(named=True)):
        b_i, inverse_i, s_i = least_squares(x, y, c - (np.arange(30) == i), g)
        q, deleted = x[i] @ inverse @ x[i], y[i] - x[i] @ b_i
        expected = {
            "adjpred": x[i] @ b_i,
            "dresid": deleted,
            "sresid": (y[i] - x[i] @ b) / (s * np.sqrt(1 / g[i] - q)),
            "sdresid": deleted / (s_i * np.sqrt(1 / g[i] + x[i] @ inverse_i @ x[i])),
            "cook": (b - b_i) @ np.linalg.solve(inverse, b - b_i) / (len(b) * s**2),
            "dffit": x[i] @ (b - b_i),
            "sdfit": x[i] @ (b - b_i) / (s_i * np.sqrt(q)),
            "covratio": np.linalg.det(s_i**2 * inverse_i) / np.linalg.det(s**2 * inverse),
            "uicin": x[i] @ b + t * s * np.sqrt(q + 1 / g[i]),
            "lmcin": x[i] @ b - t * s * np.sqrt(q),
            "lever": g[i] * (q - intercept / (c @ g)),
        }
        for j, name in enumerate(by_term(fit)):
            expected[f"dfbeta_{name}"] = (b - b_i)[j]
            expected[f"sdbeta_{name}"] = (b - b_i)[j] / (s_i * np.sqrt(inverse[j, j]))
        spread = np.sqrt(c @ (x @ b - np.average(y, weights=c)) ** 2 / (c.sum() - 1))
        if "reg_weight" in weights:
            assert row["zpred"] is row["zresid"] is None
        else:
            expected["zpred"] = (x[i] @ b - np.average(y, weights=c)) / spread
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_a_held_out_row_is_scored_as_if_it_joined_the_fit(weights, intercept):
    data = sample(30).with_row_index().with_columns(cw=pl.when(pl.col("index") > 0).then("cw").otherwise(1))
    held, joined = (
        br.fit(data, "y ~ a + b", intercept=intercept, fit_on=on, **weights) for on in ("index > 0", None)
    )
    ours, theirs = (fit.augment().collect().row(0, named=True) for fit in (held, joined))
    for name in ("lever", "mahal", "dresid", "sdresid", "adjpred"):
        assert ours[name] == pytest.approx(theirs[name])
    g, total = (data["rw"][0] if "reg_weight" in weights else 1), held._model.problem.stats.weight
    cook = g * ours["resid"] ** 2 * (theirs["lever"] + intercept * g / total)
    assert ours["cook"] == pytest.approx(cook / ((2 + intercept) * joined.stats.sigma**2))
    assert [ours[name] for name in ("dffit", "sdfit", "covratio", "dfbeta_a", "sdbeta_a")] == [None] * 5
    assert held.augment(data[:1], held_out=True).collect().row(0, named=True) == pytest.approx(ours)


def test_rows_that_lack_something_stay_with_nulls():
    data = sample()
    data = data.with_columns(
        data["a"].scatter(0, None), data["y"].scatter(1, None), data["rw"].scatter(2, 0.0)
    )
    fit = br.fit(data, FORMULA, reg_weight="rw")
    no_x, no_y, no_weight = fit.augment().head(3).collect().drop(data.columns).to_dicts()
    assert set(no_x.values()) == {None}
    defined = [{name for name, value in row.items() if value is not None} for row in (no_y, no_weight)]
    assert defined[0] == {"pred", "adjpred", "sepred", "lever", "mahal", "lmcin", "umcin", "licin", "uicin"}
    assert defined[1] == {"pred", "adjpred", "sepred", "resid", "dresid", "lmcin", "umcin"}


def test_leverage_one():
    fit = br.fit(sample().with_columns(only=pl.int_range(pl.len()) == 5), "y ~ a + only")
    row = fit.augment().collect().row(5, named=True)
    assert {
        row[name] for name in ("sresid", "dresid", "sdresid", "cook", "dffit", "covratio", "dfbeta_a")
    } == {None}
    assert fit.diagnose().press is None
    for kind in ("HC2", "HC3"):
        with pytest.raises(br.ModelError, match="row 5"):
            fit.robust_errors(kind)


def test_leverage_keeps_its_digits_under_an_offset():
    data = sample().with_columns((pl.col("a") * 1024).round())
    shifted = br.fit(data.with_columns(pl.col("a") + 1.7e9), FORMULA).augment(variables=["lever", "cook"])
    clean = br.fit(data, FORMULA).augment(variables=["lever", "cook"])
    assert_same(shifted.drop("a").collect(), clean.drop("a").collect(), rel=1e-7)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ a + b - 1"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
@few_clusters
def test_robust_errors_agree_with_statsmodels(kind, weighted, formula):
    data = sample().with_columns(store=pl.int_range(pl.len()) * 7 % 23)
    fit = br.fit(Batched(data, 33), formula, reg_weight="rw" if weighted else None)
    robust = fit.robust_errors(cluster="store") if kind == "cluster" else fit.robust_errors(kind)
    model = smf.wls(formula, data.to_pandas(), weights=data["rw"].to_numpy() if weighted else 1.0)
    peer = model.fit(
        cov_type=kind,
        use_t=True,
        cov_kwds={"groups": data["store"].to_numpy()} if kind == "cluster" else None,
    )
    for column, expected in (
        ("std_error", peer.bse),
        ("p_value", peer.pvalues),
        ("conf_low", peer.conf_int()[0]),
    ):
        assert by_term(robust, column) == pytest.approx(
            {k.replace("T.", ""): v for k, v in expected.items()}, rel=1e-8
        )
    assert (robust.stats.f, robust.stats.p_value) == pytest.approx((peer.fvalue, peer.f_pvalue), rel=1e-7)
    np.testing.assert_allclose(
        robust.predict(data).collect()["sepred"], peer.get_prediction().se_mean, rtol=1e-9
    )
    with pytest.raises(br.ModelError, match="robust"):
        robust.drop("a")


def test_diagnostics_agree_with_peers_across_batches():
    data = sample(500).with_columns(y=pl.col("y") + pl.col("rw").log().cum_sum() * 0.1 * pl.col("a"))
    found = br.fit(Batched(data, 37), FORMULA).diagnose(top=4, cutoffs={"sdresid": 2.5})
    peer = smf.ols(FORMULA, data.to_pandas()).fit()
    influence = peer.get_influence()
    assert found.durbin_watson == pytest.approx(durbin_watson(peer.resid))
    assert found.press == pytest.approx(influence.ess_press)
    assert found.heteroskedasticity.select("statistic", "p_value").row(0) == pytest.approx(
        het_breuschpagan(peer.resid, peer.model.exog)[:2]
    )
    tests = (stats.skewtest, stats.kurtosistest, stats.normaltest)
    expected = [test(influence.resid_studentized_internal)[:] for test in tests]
    np.testing.assert_allclose(found.normality["statistic", "p_value"], expected, rtol=1e-8)
    sdresid, cook = np.abs(influence.resid_studentized_external), influence.cooks_distance[0]
    assert found.outliers["row"].to_list() == [*np.argsort(-cook)[:4], *np.argsort(-sdresid)[:4]]
    past = [
        sdresid > 2.5,
        influence.hat_matrix_diag > 8 / 500,
        cook > 8 / 492,
        np.abs(influence.dffits[0]) > 2 * np.sqrt(4 / 500),
        (np.abs(influence.dfbetas) > 2 / np.sqrt(500)).any(axis=1),
        np.abs(influence.cov_ratio - 1) > 12 / 496,
    ]
    assert found.flags["count"].to_list() == [*np.sum(past, axis=1), 0, 0]
    assert found.flags["expected_share"][0] == pytest.approx(2 * stats.t.sf(2.5, 495))


def test_the_holdout_table():
    data = sample()
    fit = br.fit(Batched(data, 30), FORMULA, fit_on="c < 0")
    held = fit.predict(data.filter(pl.col("c") >= 0)).collect()
    errors = (held["y"] - held["pred"]).to_numpy()
    expected = (
        held.height,
        errors.mean(),
        np.sqrt(np.mean(errors**2)),
        np.corrcoef(held["y"], held["pred"])[0, 1],
    )
    assert fit.diagnose().holdout.row(0) == pytest.approx(expected)


def test_pure_error_is_the_error_of_a_mean_for_each_distinct_row():
    data = sample(500).with_columns(pl.col("a").round())
    table = br.fit(Batched(data, 70), "y ~ a + h", case_weight="cw", reg_weight="rw").lack_of_fit()
    cells = br.fit(data, "y ~ C(a):h - 1", case_weight="cw", reg_weight="rw").stats
    assert table.select("df", "sum_sq").row(1) == pytest.approx((cells.df_residual, cells.sse))
    with pytest.raises(br.ModelError, match="no pure error"):
        br.fit(sample(), "y ~ a").lack_of_fit()
