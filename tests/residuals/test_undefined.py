"""Figures that the data cannot give are null, with a warning, and never a number."""

import duckdb
import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import assert_same, few_clusters, sample

DATA = sample().with_columns(
    twice=2 * pl.col("a"),
    one=1.0,
    none=0.0,
    letter=pl.col("g").str.to_uppercase(),
    start=1.7e9 + 1000 * pl.col("a"),
    end=1.7e9 + 1000 * pl.col("a") + pl.col("b"),
    treated=pl.col("g") == "p",
    firm=pl.int_range(pl.len()) % 40,
)


@pytest.mark.parametrize(
    ("formula", "broken"),
    [
        ("y ~ a + twice", {"twice": 50.0}),
        ("y ~ 0 + a + twice", {"twice": pl.col("twice") * 1.001}),
        ("y ~ a + one", {"one": 2.0}),
        ("y ~ a + none + twice", {"none": 1e-9}),
        ("y ~ g + letter", {"letter": pl.col("letter").replace({"P": "Q", "Q": "R", "R": "P"})}),
        ("y ~ start + end + b", {"b": pl.col("b") + 1}),
    ],
)
def test_a_row_that_breaks_an_alias_has_no_prediction(formula, broken):
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.fit(DATA.head(150), formula)
    new = pl.concat([DATA.tail(50), DATA.tail(50).with_columns(**broken)])
    with pytest.warns(br.BigregWarning, match="cannot be predicted"):
        scored = fit.predict(new).collect()
    assert (
        scored["pred"].is_null().to_list()
        == scored["uicin"].is_null().to_list()
        == [False] * 50 + [True] * 50
    )
    in_sql = duckdb.sql(fit.to_sql("new", variables=["pred", "sepred"], held_out=True)).pl()
    assert_same(in_sql["pred", "sepred"], scored["pred", "sepred"])


def test_a_shrunken_fit_predicts_any_row():
    path = br.ridge(DATA, "y ~ a + twice", k=0.1)
    assert path.predict(DATA.with_columns(twice=50.0)).collect()["pred"].null_count() == 0


@pytest.mark.parametrize("shift", [0, 1e9])
def test_clusters_that_the_model_fits_exactly_give_no_errors(shift, tmp_path):
    fit = br.fit(DATA.with_columns(pl.col("y") + shift), "y ~ treated")
    with pytest.warns(br.BigregWarning, match="no standard error|only 2 clusters") as said:
        robust = fit.robust_errors(cluster="treated")
    assert len(said) == 2
    robust.save(tmp_path / "fit.json")
    for one in (robust, br.load(tmp_path / "fit.json")):
        assert one.coefficients["std_error", "p_value", "conf_low"].count().row(0) == (0, 0, 0)
        assert (one.stats.f, one.test("treated = 0")["f"][0], one.estimate("treated")["t"][0]) == (None,) * 3
        assert np.isnan(one.vcov()).all()
        assert one.predict(DATA).collect()["sepred"].null_count() == DATA.height
        assert "no standard error" in " ".join(one.notes)


@few_clusters
def test_a_joint_test_of_more_terms_than_the_clusters_allow_is_null():
    robust = br.fit(DATA, "y ~ a + b + c").robust_errors(cluster="g")
    assert robust.coefficients["p_value"].null_count() == 0
    assert robust.test("a = 0, b = 0")["f"][0] > 0
    assert (robust.test("a = 0, b = 0, c = 0")["f"][0], robust.stats.p_value) == (None, None)


def test_a_level_seen_once_has_no_robust_error():
    data = DATA.with_columns(g=pl.when(pl.col("y") == pl.col("y").max()).then(pl.lit("z")).otherwise("g"))
    with pytest.warns(br.BigregWarning, match=r'"g\[z\]" can have no standard error'):
        robust = br.fit(data, "y ~ 0 + g").robust_errors()
    assert robust.coefficients["std_error"].is_null().to_list() == [False, False, False, True]


def test_thirty_clusters_are_enough():
    fit = br.fit(DATA, "y ~ a")
    assert "only" not in " ".join(fit.robust_errors(cluster=pl.col("firm") % 30).notes)
    with pytest.warns(br.BigregWarning, match="only 29 clusters"):
        fit.robust_errors(cluster=pl.col("firm") % 29)


def test_limits_for_one_case_warn_without_its_regression_weight():
    fit = br.fit(DATA, "y ~ a", reg_weight="rw")
    with pytest.warns(br.BigregWarning, match='lacks the regression weight "rw"'):
        assumed = fit.predict(DATA["a", "b"]).collect()
    assert_same(assumed["uicin",], fit.predict(DATA.with_columns(rw=1)).collect()["uicin",])
    assert fit.augment(DATA["a", "b"], held_out=True, variables="mcin").collect().height == DATA.height
