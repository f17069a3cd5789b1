import datetime

import duckdb
import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.moments import groups
from tests.support import Batched, assert_same, sample

row = pl.int_range(pl.len())
DATA = sample(600).with_columns(
    id=row, shop=pl.when(row % 5 > 0).then(row * 7 % 4), b=pl.when(row % 11 > 0).then("b"), fold=row // 7 % 3
)


def rows_of(data, key):
    return data.filter(pl.col("shop").eq_missing(key))


@pytest.mark.parametrize("size", [13, 1000])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ a * g + b", "case_weight": "cw", "reg_weight": "rw"},
        {"formula": "y ~ a + b + c + h", "method": "stepwise", "fit_on": "id < 500"},
        {"formula": "y ~ a * c + b", "case_weight": "cw", "reg_weight": "rw", "fit_on": "id < 500"},
        {"formula": "y ~ a + I(c + 1000) - 1"},
        {"formula": "y ~ a + c", "fit_on": "id < 400", "method": br.Forward(criterion="holdout")},
        {"formula": "y ~ a + b", "missing": "pairwise"},
        {"formula": "y ~ a + b - 1", "missing": "mean"},
        {"formula": "y ~ a + b + c", "folds": "fold", "method": br.Forward(criterion="cv")},
    ],
)
def test_each_group_equals_its_own_fit(options, size, monkeypatch):
    monkeypatch.setattr(groups, "WAITING_VALUES", 1000)
    source = Batched(DATA, size)
    fits = br.fit_by(source, by="shop", **options)
    assert (list(fits), source.passes) == ([0, 1, 2, 3, None], 1)
    augmented = fits.augment().collect()
    assert augmented["id"].to_list() == list(range(600))
    for key, fit in fits.items():
        own = br.fit(rows_of(DATA, key), **options)
        assert_same(rows_of(fits.coefficients, key).drop("shop"), own.coefficients)
        assert_same(rows_of(fits.stats, key).drop("shop"), own.stats.to_frame())
        expected = own.augment().collect()
        assert_same(rows_of(augmented, key)[expected.columns], expected)
        assert_same(fit.augment().collect(), expected)


@pytest.mark.parametrize("work", [0, 300, 10**9])
def test_groups_of_any_size_keep_their_digits_stacked_or_not(work, monkeypatch):
    monkeypatch.setattr(groups, "WAITING_VALUES", 1600)
    monkeypatch.setattr(groups, "STACKED_WORK", work)
    rng = np.random.default_rng(1)
    shop = np.repeat(np.arange(30), rng.integers(5, 150, 30))
    rng.shuffle(shop[:1200])
    x, noise = rng.integers(1000, size=(2, len(shop))).astype(float)
    data = pl.DataFrame({"shop": shop, "x": x + 1e11, "y": shop * x + noise, "w": 1 + noise % 7})
    fits = br.fit_by(Batched(data, 100), "y ~ x", by="shop", reg_weight="w")
    slopes = fits.coefficients.filter(term="x")["estimate"]
    for key, slope in enumerate(slopes):
        own = rows_of(data, key)
        expected = np.polyfit(own["x"] - 1e11, own["y"], 1, w=np.sqrt(own["w"].to_numpy()))[0]
        assert slope == pytest.approx(expected, rel=1e-11)
        assert fits[key].coefficients["estimate"][1] == pytest.approx(expected, rel=1e-11)
    assert fits.stats["rows_used"].to_list() == np.bincount(shop).tolist()


@pytest.mark.parametrize("apart", [1, 1e-6])
def test_long_stacked_groups_keep_their_digits_collinear_or_not(apart):
    rng = np.random.default_rng(2)
    shop, x = rng.integers(4, size=2000), rng.normal(size=(2000, 11))
    x[:, 1] = x[:, 0] + np.where(shop == 3, apart, 1) * x[:, 1]
    y, w = x.sum(axis=1) + 1e-3 * rng.normal(size=2000), rng.uniform(1, 2, 2000)
    data = pl.from_numpy(x).with_columns(shop=shop, y=y, w=w)
    fits = br.fit_by(data, "y ~ .", by="shop", reg_weight="w")
    for key in range(4):
        own = np.flatnonzero(shop == key)
        rows = np.column_stack([np.ones(2000), x, y])[own] * np.sqrt(w[own, None])
        expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        np.testing.assert_allclose(rows_of(fits.coefficients, key)["estimate"], expected, rtol=1e-7)


def test_a_degenerate_group_spoils_no_other():
    odd = pl.DataFrame(
        {"shop": [7, 8, 8, 9, 9, 9], "y": [1.0, None, None, 2.0, 3, 5], "a": [1.0, 2, 3, 4, 4, 4]}
    )
    data = pl.concat([odd, DATA["shop", "y", "a"]], how="vertical_relaxed")
    with pytest.warns(br.BigregWarning, match='Group "7".*2 more'):
        fits = br.fit_by(data, "y ~ .", by="shop")
    assert (fits[7], fits[8]) == (None, None)
    assert ["one row" in fits.notes[0], '"y"' in fits.notes[1], "aliased" in fits.notes[2]] == [True] * 3
    assert rows_of(fits.coefficients, 7)["term", "estimate"].rows() == [("Intercept", None), ("a", None)]
    assert rows_of(fits.stats, 8)["rows_read", "rows_used", "r_squared"].row(0) == (2, 0, None)
    assert_same(fits[1].coefficients, br.fit(rows_of(DATA, 1), "y ~ a").coefficients)
    assert fits.augment().collect()["pred"].is_null().to_list()[:7] == [True] * 3 + [False] * 4
    assert "one row" in str(fits)


def test_keys_keep_their_values(tmp_path):
    days = [datetime.date(2025, 1, 1 + i % 2) for i in range(600)]
    data = DATA.with_columns(day=pl.Series(days), term=pl.col("h"))
    fits = br.fit_by(data, "y ~ a", by=["day", "term"])
    assert list(fits) == [(day, level) for day in days[:2] for level in "uv"]
    assert fits.coefficients.columns[:3] == ["day", "by_term", "term"]
    assert list(br.fit_by(data, "y ~ a", by=pl.col("a") > 3)) == [False, True]
    data.write_csv(tmp_path / "d.csv")
    from_csv = br.fit_by(tmp_path / "d.csv", "y ~ a", by="shop")
    assert from_csv.stats["shop"].to_list() == [0, 1, 2, 3, None]
    assert from_csv.augment(variables=["resid"]).collect()["resid"].sum() == pytest.approx(0, abs=1e-9)


def test_new_rows_are_scored_by_their_group():
    fits = br.fit_by(DATA, "y ~ a", by="g")
    new = pl.DataFrame({"g": ["r", "p"], "a": 1.0})
    expected = [fits[key].coefficients["estimate"].sum() for key in "rp"]
    np.testing.assert_allclose(fits.augment(new, held_out=True).collect()["pred"], expected, rtol=1e-12)
    with pytest.raises(br.DataError, match='group "z"'):
        fits.augment(new.with_columns(g=pl.lit("z")), held_out=True).collect()
    with pytest.raises(br.DataError, match="not the data that were fitted"):
        fits.augment(DATA.with_columns(pl.col("y") * 2), held_out=False).collect()


def test_bad_requests_are_refused():
    with pytest.raises(br.ModelError, match="100,000 groups"):
        br.fit_by(pl.select(id=pl.int_range(150_000), y=1.0), "y ~ 1", by="id")
    with pytest.raises(br.ModelError, match="nothing"):
        br.fit_by(DATA, "y ~ a", by="g", method=br.Enter(["nothing"]))
    with pytest.raises(br.FormulaError, match='"shop"'):
        br.fit_by(DATA, "y ~ a", by="shpo")
    with pytest.raises(br.DataError, match="0 rows"):
        br.fit_by(DATA.head(0), "y ~ a", by="g")


@pytest.mark.parametrize(
    "dtype", [pl.Float32, pl.UInt8, pl.Decimal(9, 2), pl.Datetime("ns"), pl.Categorical, pl.Enum(["2", "1"])]
)
def test_the_stacked_tables_join_back_onto_the_source(dtype):
    key = pl.col("id") % 2 + 1
    key = key * 1000 if dtype.is_temporal() else key if dtype.is_numeric() else key.cast(pl.String)
    data = DATA.with_columns(key=key.cast(dtype))
    stats = br.fit_by(data, "y ~ a", by="key").stats
    assert (stats["key"].dtype, data.join(stats, on="key").height) == (data["key"].dtype, 600)


def test_keys_that_would_run_together_are_refused():
    with pytest.raises(br.ModelError, match="nanoseconds"):
        br.fit_by(DATA.cast({"cw": pl.Datetime("ns")}), "y ~ a", by="cw")
    with pytest.raises(br.ModelError, match="twice"):
        br.fit_by(DATA, "y ~ a", by=["g", "g"])


def test_a_group_without_the_common_reference_level_says_so():
    data = DATA.filter((pl.col("h") != "v") | (pl.col("g") != "p"))
    with pytest.warns(br.BigregWarning, match='Group "v": It lacks the reference level "p" of "g".*with "q"'):
        br.fit_by(data, "y ~ g", by="h")
    assert br.fit_by(data, 'y ~ C(g, ref="q")', by="h").notes == ()


def test_the_head_of_augment_notices_a_changed_database(tmp_path):
    path, rows = tmp_path / "t.duckdb", DATA  # noqa: F841
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE t AS FROM rows")
    fits = br.fit_by(br.table(path, "t"), "y ~ a", by="g")
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE t SET y = y * 2")
    with pytest.raises(br.DataError, match="not the data that were fitted"):
        fits.augment().head().collect()
