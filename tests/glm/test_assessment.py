"""`assess` against scikit-learn and the definitions."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn import metrics

import bigreg as br
from bigreg.passes.scan import Scan
from tests.glm.test_agreement import DATA, outcomes
from tests.support import Batched, assert_same


def logistic(rows, formula, **options):
    return br.glm(rows, formula, family="binomial", **options)


def assert_as_in_sklearn(found, fit, rows, weight=None, auc=1e-12):
    y, p = rows["binomial"], fit.predict(rows).collect()["pred"].round(14)
    assert found.auc == pytest.approx(metrics.roc_auc_score(y, p, sample_weight=weight), abs=auc)
    assert found.brier == pytest.approx(metrics.brier_score_loss(y, p, sample_weight=weight))
    assert found.log_loss == pytest.approx(metrics.log_loss(y, p, sample_weight=weight))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize("terms", ["x + g + offset(z)", "g"])
def test_fitted_and_new_rows_with_weights(link, terms):
    fit = logistic(Batched(DATA, 400), f"binomial ~ {terms}", link=link, case_weight="cw", reg_weight="rw")
    assert_as_in_sklearn(fit.assess(), fit, DATA, DATA["cw"] * DATA["rw"], auc=1e-6)
    new = outcomes(300, seed=1).drop("cw", "rw")
    assert_as_in_sklearn(fit.assess(new, held_out=True), fit, new)


def test_the_tables():
    rows = DATA.head(400)
    fit = logistic(rows, "binomial ~ x + z")
    found, scored = fit.assess(), fit.augment().collect().sort("pred")
    observed, expected = (
        scored[name].to_numpy().reshape(10, -1).sum(axis=1) for name in ("binomial", "pred")
    )
    chi_squared = stats.chisquare([*observed, *(40 - observed)], [*expected, *(40 - expected)]).statistic
    assert found.hosmer_lemeshow.row(0) == pytest.approx((chi_squared, 8, stats.chi2.sf(chi_squared, 8)))
    assert fit.assess(rows, held_out=True).hosmer_lemeshow["df"][0] == 10
    limits = stats.binomtest(int(observed[3]), 40).proportion_ci(method="wilson")
    assert found.calibration.row(3) == pytest.approx((4, 40, expected[3] / 40, observed[3] / 40, *limits))
    alarms, hits, thresholds = metrics.roc_curve(scored["binomial"], scored["pred"], drop_intermediate=False)
    np.testing.assert_allclose(found.roc[1:], np.column_stack([thresholds, hits, 1 - alarms])[1:], atol=1e-12)
    assert found.roc.row(0) == (None, 0, 1)


def test_counts_equal_their_trials():
    counts = DATA.group_by("g", "cw").agg(yes=pl.sum("binomial"), no=(1 - pl.col("binomial")).sum())
    found, expected = (
        logistic(counts, "cbind(yes, no) ~ g + cw").assess(),
        logistic(DATA, "binomial ~ g + cw").assess(),
    )
    for name in ("n", "events", "auc", "brier", "log_loss"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))
    for name in ("hosmer_lemeshow", "calibration", "roc"):
        assert_same(getattr(found, name), getattr(expected, name), rel=1e-6, absolute=1e-12)


def test_predictions_in_a_tight_cluster_are_still_ranked():
    fit, new = logistic(DATA, "binomial ~ x"), outcomes(40_000, seed=2)
    new = new.with_columns(x=pl.when(g="a").then("x").otherwise(5 + 1e-6 * pl.col("x")))
    found = fit.assess(new, held_out=True)
    assert_as_in_sklearn(found, fit, new, auc=1e-4)
    assert found.roc.height <= 1001
    np.testing.assert_allclose(found.calibration["n"], 4000, atol=4)


def test_new_rows_that_cannot_be_checked():
    fit = logistic(DATA, "binomial ~ x")
    gaps = DATA.with_columns(binomial=pl.when(pl.col("g") != "a").then("binomial"))
    found = fit.assess(gaps, held_out=True)
    assert_as_in_sklearn(found, fit, gaps.drop_nulls())
    assert found.notes[0].endswith(f" {gaps['binomial'].null_count()}.")
    assert fit.assess(DATA.filter(binomial=1), held_out=True).auc is None
    for rows, message in [
        (DATA.drop("binomial"), 'lacks the column "binomial"'),
        (DATA.with_columns(pl.col("binomial") + 1), "neither 0 nor 1 at row"),
        (DATA.head(0), "no row of"),
    ]:
        with pytest.raises(br.DataError, match=message):
            fit.assess(rows, held_out=True)


def test_an_event_in_a_level_that_had_none():
    rows = DATA.with_columns(pl.col("binomial") * (pl.col("g") != "c"))
    with pytest.warns(br.BigregWarning):
        fit = logistic(rows, "binomial ~ x + g")
    assert_as_in_sklearn(fit.assess(), fit, rows)
    found = fit.assess(DATA, held_out=True)
    assert found.log_loss is None
    assert found.auc == pytest.approx(
        metrics.roc_auc_score(DATA["binomial"], fit.predict(DATA).collect()["pred"])
    )


def test_only_a_binomial_fit_has_it():
    assert not hasattr(br.glm(DATA, "poisson ~ x", family="poisson"), "assess")
    fit = logistic(DATA, "binomial ~ x", survey=br.Survey(weight="rw"))
    assert_as_in_sklearn(fit.assess(), fit, DATA, DATA["rw"], auc=1e-6)
    assert fit.assess().hosmer_lemeshow.row(0) == (None, None, None)


def test_the_passes_can_be_sent_to_spark(monkeypatch, small_sample):
    expected, reduce = logistic(DATA, "binomial ~ x + z", method="forward").assess().auc, Scan.reduce
    monkeypatch.setattr(Scan, "reduce", lambda scan, *work: reduce(scan, *pickle.loads(pickle.dumps(work))))
    assert logistic(DATA, "binomial ~ x + z", method="forward").assess().auc == pytest.approx(expected)
