"""Robust regression against R, plain reweighting, and a search of every subset."""

import itertools
import pickle

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import bigreg as br
from bigreg.models.common.observations import Observations
from tests.support import Batched, assert_as_in_r, assert_same, by_term, r_case, r_cases, sample

FORMULA = "y ~ a + b + g"
SMOOTH = [("m", "huber"), ("m", "bisquare"), ("s", None), ("mm", None)]
ESTIMATORS = ["m", "s", "mm", "lts"]
ROW = pl.int_range(pl.len())


@pytest.fixture(params=["in memory", "streamed"])
def path(request, monkeypatch):
    monkeypatch.setattr("bigreg.models.robust.fitting.SUBSETS", 20)
    if request.param == "streamed":
        request.getfixturevalue("small_sample")
        monkeypatch.setattr("bigreg.models.robust.stages.POOL_ROWS", 80)
        monkeypatch.setattr("bigreg.models.robust.trimming.EDGE_ROWS", 60)


def spoilt(rows=600):
    return sample(rows).with_columns(y=pl.col("y") + (ROW % 8 == 0) * (6 + pl.col("a")))


def arrays(data):
    """X and y, with each row repeated by its case weight and scaled by the root of its other weight."""
    data = data[np.repeat(np.arange(data.height), data["cw"])]
    x = np.column_stack([np.ones(data.height), data["a"], data["b"], data["g"] == "q", data["g"] == "r"])
    roots = data["rw"].sqrt().to_numpy()
    return x * roots[:, None], data["y"].to_numpy() * roots


def bisquare(u, c):
    return u * np.maximum(1 - (u / c) ** 2, 0) ** 2


def s_scale(r, k):
    def excess(s):
        return (1 - np.maximum(1 - (r / s / 1.54764) ** 2, 0) ** 3).sum() - (len(r) - k) / 2

    return optimize.brentq(excess, 1e-3, 1e3, xtol=1e-14)


def reweighted(x, y, b, psi, scale):
    for _ in range(300):
        u = (y - x @ b) / (s := scale(y - x @ b))
        step = np.linalg.solve(x.T * (psi(u) / u) @ x, s * x.T @ psi(u))
        b = b + step
        if np.abs(step).max() < 1e-11:
            return b, s, psi
    raise AssertionError


def by_reweighting(x, y, estimator, psi):
    truth = np.array([-6.5, 2.5, -1, 1, 0])
    if estimator == "m":
        function = (lambda u: u.clip(-1.345, 1.345)) if psi == "huber" else lambda u: bisquare(u, 4.685)
        return reweighted(x, y, truth, function, lambda r: np.median(np.abs(r)) / 0.6745)
    b, s, function = reweighted(x, y, truth, lambda u: bisquare(u, 1.54764), lambda r: s_scale(r, 5))
    return (
        (b, s, function)
        if estimator == "s"
        else reweighted(x, y, b, lambda u: bisquare(u, 4.685061), lambda _: s)
    )


@pytest.mark.parametrize("name", r_cases("robust"))
def test_it_agrees_with_r(name):
    assert_as_in_r(*r_case(name))


@pytest.mark.parametrize(("estimator", "psi"), SMOOTH)
def test_it_is_the_fit_of_reweighting_on_all_the_rows(estimator, psi, path):
    data = spoilt()
    fit = br.robust(
        Batched(data, 250), FORMULA, estimator=estimator, psi=psi, case_weight="cw", reg_weight="rw"
    )
    x, y = arrays(data)
    b, s, function = by_reweighting(x, y, estimator, psi)
    np.testing.assert_allclose([*fit.coefficients["estimate"], fit.stats.scale], [*b, s], atol=1e-8)
    u = (y - x @ b) / s
    bread = np.linalg.inv(x.T * (function(u + 1e-6) - function(u - 1e-6)) / 2e-6 @ x)
    expected = s**2 * bread @ (x.T * function(u) ** 2 @ x) @ bread
    np.testing.assert_allclose(fit.vcov(), expected, atol=1e-8)
    np.testing.assert_allclose(fit.robust_errors("HC0").vcov(), expected, atol=1e-8)
    u, rows = u[data["cw"].cum_sum().to_numpy() - 1], fit.augment().collect()
    np.testing.assert_allclose(rows["robust_weight"], function(u) / u, atol=1e-7)
    np.testing.assert_array_equal(rows["outlier"], np.abs(u) > 3)
    assert fit.outliers["row"].to_list() == np.argsort(-np.abs(u))[: (np.abs(u) > 3).sum()].tolist()
    assert_same(fit.outliers.drop("row"), rows[fit.outliers["row"]].select("y", "pred", "resid"))


def test_lts_finds_the_best_of_every_subset():
    data = spoilt(12)
    x, y = np.column_stack([np.ones(12), data["a"]]), data["y"].to_numpy()
    fits = (np.linalg.lstsq(x[rows], y[rows]) for rows in map(list, itertools.combinations(range(12), 7)))
    fit = br.robust(data, "y ~ a", estimator="lts")
    np.testing.assert_allclose(fit.coefficients["estimate"], min(fits, key=lambda one: one[1][0])[0])
    assert fit.coefficients["std_error"].null_count() == 2
    assert fit.augment().collect()["robust_weight"].sum() == 7
    with pytest.raises(br.ModelError, match="no standard errors"):
        fit.robust_errors()


@pytest.mark.parametrize("whole", [False, True])
def test_lts_is_the_least_squares_fit_of_its_least_residuals(whole, path, monkeypatch):
    monkeypatch.setattr("bigreg.models.robust.fitting.EDGE_ROWS", 500)
    data = spoilt(1500).with_columns(pl.col("y", "a", "b", "rw").round() + 1 if whole else pl.col("y"))
    fit = br.robust(data, FORMULA, estimator="lts", case_weight="cw", reg_weight="rw")
    (x, y), b = arrays(data), fit.coefficients["estimate"].to_numpy()
    kept = np.argsort(np.abs(y - x @ b))[: (len(y) + 6) // 2]
    np.testing.assert_allclose(b, np.linalg.lstsq(x[kept], y[kept])[0], atol=1e-8)
    other = np.array([-6.5, 2.5, -1, 1, 0])
    for _ in range(50):
        rows = np.argsort(np.abs(y - x @ other))[: len(kept)]
        other, (squares,), *_ = np.linalg.lstsq(x[rows], y[rows])
    # There are many local minima close together.
    assert np.sum((y - x @ b)[kept] ** 2) < 1.02 * squares


@pytest.mark.parametrize("far", [30, 1e7])
def test_a_far_cluster_at_the_end_is_ignored(far, path):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 15))
    y = x.sum(axis=1) + rng.standard_normal(1000)
    x[700:, :3], y[700:] = x[700:, :3] + far, y[700:] - 5 * far
    fit = br.robust(pl.from_numpy(x).with_columns(y=y), "y ~ .")
    clean = np.linalg.lstsq(np.column_stack([np.ones(700), x[:700]]), y[:700])[0]
    np.testing.assert_allclose(fit.coefficients["estimate"], clean, atol=0.03)
    assert sorted(fit.outliers["row"]) == list(range(700, 1000))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_many_levels_and_rare_ones(estimator, path):
    level = pl.when(ROW < 3).then(50).when(ROW == 3).then(60).otherwise(ROW % 15)
    data = sample(900).with_columns(g=level.cast(pl.String), truth=20 * level + pl.col("a"))
    data = data.with_columns(y=pl.col("truth") + pl.col("c") / 10 + (ROW % 7 == 2) * 1000)
    rows = br.robust(data, "y ~ a + g", estimator=estimator).augment().collect()
    assert (rows["pred"] - rows["truth"]).abs().max() < 0.4


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("slope", "bad"), [(0, 0), (0.3, 2)])
def test_an_exact_fit_of_most_rows_has_scale_0(estimator, slope, bad, path):
    data = sample(300).with_columns(y=3 + slope * pl.col("a") + (bad > ROW % 5) * (1 + pl.col("rw")))
    with pytest.warns(br.BigregWarning, match="the scale is 0"):
        fit = br.robust(data, "y ~ a + b", estimator=estimator)
    np.testing.assert_allclose(fit.coefficients["estimate"], [3, slope, 0], atol=1e-11)
    assert (fit.stats.scale, fit.stats.outliers, fit.coefficients["std_error"].null_count()) == (
        0,
        60 * bad,
        3,
    )
    assert fit.augment().collect()["robust_weight"].sum() == 300 - 60 * bad


@pytest.mark.parametrize(("seed", "rows", "predictors"), [(367, 6, 4), (561, 4, 2), (738, 7, 3)])
def test_hubers_scale_that_shrinks_for_ever_ends_at_the_exact_fit(seed, rows, predictors):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, predictors)).round(1)
    y = (x.sum(axis=1) + rng.standard_t(2, rows)).round(1)
    with pytest.warns(br.BigregWarning, match="the scale is 0"):
        fit = br.robust(pl.from_numpy(x).with_columns(y=y), "y ~ .", estimator="m")
    x = np.column_stack([np.ones(rows), x])
    b = np.linalg.lstsq(x, y)[0]
    while (cutoff := 1.345 * np.median(sizes := np.abs(y - x @ b)) / 0.6745) > 1e-10:
        roots = np.sqrt(cutoff / np.maximum(sizes, cutoff))
        b = np.linalg.lstsq(x * roots[:, None], y * roots)[0]
    np.testing.assert_allclose(fit.coefficients["estimate"], b, atol=1e-7)


@pytest.mark.parametrize("estimator", ["m", "mm"])
def test_offsets_units_order_references_and_wild_values_leave_the_fit(estimator, path):
    data = spoilt().with_columns(pl.col("a", "y").mul(1024).round() / 1024)
    fit = br.robust(
        data.with_columns(y=pl.col("y").shift(0).replace(data["y"][0], 1e3)), FORMULA, estimator=estimator
    )
    moved = data.with_columns(
        a=pl.col("a") + 1.7e9,
        b=pl.col("b") * 1e-8,
        y=pl.col("y").replace(data["y"][0], 1e12) + 1e9,
        twice="b",
    )
    with pytest.warns(br.BigregWarning, match="twice"):
        other = br.robust(
            moved.reverse(),
            "y ~ g + a + b + twice",
            estimator=estimator,
            levels={"g": ["r", "q", "p"]},
            seed=5,
        )
    assert other.stats.scale == pytest.approx(fit.stats.scale, rel=1e-8)
    for term in "ab":
        assert by_term(other, "statistic")[term] == pytest.approx(by_term(fit, "statistic")[term], rel=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_as_many_rows_as_coefficients(estimator):
    with pytest.warns(br.BigregWarning, match="No residual degrees"):
        fit = br.robust(pl.DataFrame({"y": [1, 5], "x": [0, 2]}), "y ~ x", estimator=estimator)
    assert by_term(fit) == pytest.approx({"Intercept": 1, "x": 2})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "lad"}, "estimator= is one of"),
        ({"estimator": "m", "psi": "hampel"}, "psi= is one of"),
        ({"psi": "huber"}, "is for estimator"),
        ({"max_iterations": 1, "convergence": 1e-12}, "did not converge"),
        ({"case_weight": pl.col("rw") / 1000}, "case weights sum to"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(br.ModelError, match=words):
        br.robust(spoilt(100), FORMULA, **options)


@pytest.mark.parametrize("estimator", ["m", "mm", "lts"])
def test_it_repeats_through_pickle_and_lists_only_the_furthest(estimator, small_sample, monkeypatch):
    monkeypatch.setattr("bigreg.models.robust.fitting.SUBSETS", 20)
    whole, reduce = br.robust(spoilt(), "y ~ a", estimator=estimator), Observations.reduce

    def through_pickle(self, *reducers, **how):
        return pickle.loads(pickle.dumps(reduce(self, *pickle.loads(pickle.dumps(reducers)), **how)))

    monkeypatch.setattr(Observations, "reduce", through_pickle)
    monkeypatch.setattr("bigreg.models.robust.fitting.MOST_LISTED", 5)
    fit = br.robust(spoilt(), "y ~ a", estimator=estimator)
    assert fit.stats == whole.stats
    assert fit.stats.outliers == whole.outliers.height > 5
    assert fit.outliers.equals(whole.outliers.head(5))
    assert pickle.loads(pickle.dumps(fit._model.predictor)).formulas == fit._model.predictor.formulas


def test_it_is_saved_and_reported(tmp_path):
    fit = br.robust(data := spoilt(200), FORMULA)
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.stats) == (str(fit), fit.stats)
    assert_same(loaded.augment(data, held_out=False).collect(), fit.augment().collect())
    assert f"{by_term(br.fit(data, FORMULA))['a']:.4f}" in str(fit).partition("Beside least squares")[2]
    fit.report(tmp_path / "fit.html")
    assert f"{fit.stats.outliers} rows are outliers" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("shift", [0, 30])
def test_least_squares_names_it_if_outliers_move_the_fit(shift, tmp_path, monkeypatch):
    monkeypatch.setattr("bigreg.models.least_squares.report.page._chart_groups", lambda _: [])
    br.fit(sample().with_columns(y=pl.col("y") + shift * (ROW == 9)), "y ~ a").report(tmp_path / "fit.html")
    assert ("br.robust" in (tmp_path / "fit.html").read_text(encoding="utf-8")) == bool(shift)


@pytest.mark.parametrize("estimator", ["m", "mm", "lts"])
def test_it_scores_in_sql(database, estimator):
    data = spoilt(50).with_columns(y=pl.when(ROW != 3).then("y"))
    fit = br.robust(data, FORMULA, estimator=estimator, reg_weight="rw")
    names = ["pred", "resid", "robust_weight", "outlier"]
    scored = database.run(fit.to_sql(database.load(data), variables=names, dialect=database.dialect))
    assert_same(scored[names], fit.augment().collect()[names])
    assert scored[names].null_count().row(0) == (0, 1, 1, 1)


def test_an_offset_is_taken_from_the_response_and_is_part_of_the_prediction(database):
    data = spoilt(50)
    fit, net = br.robust(data, "y ~ a + offset(b)"), br.robust(data, "I(y - b) ~ a")
    assert_same(fit.robust_errors().coefficients, net.robust_errors().coefficients)
    rows = fit.augment().collect()
    assert_same(rows, net.augment().collect().with_columns(pl.col("pred") + pl.col("b")))
    query = fit.to_sql(database.load(data), variables=["pred", "resid"], dialect=database.dialect)
    assert_same(database.run(query)["pred", "resid"], rows["pred", "resid"])
    assert_same(fit.outliers.drop("row"), rows[fit.outliers["row"]].select("y", "pred", "resid"))


def test_the_report_of_an_exact_fit_gives_no_limit_for_outliers(tmp_path):
    with pytest.warns(br.BigregWarning, match="the scale is 0"):
        br.robust(sample(40).with_columns(y=1 * (ROW < 10)), "y ~ 1").report(tmp_path / "fit.html")
    assert "off the fit is an outlier: 25.0%" in (tmp_path / "fit.html").read_text(encoding="utf-8")
