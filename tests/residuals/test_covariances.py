"""Two-way clusters, Newey-West and survey designs, against R and against their definitions in NumPy."""

import datetime
import json

import mpmath
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bigreg as br
from bigreg.scoring import clusters
from tests.support import REFERENCE, Batched, assert_same, few_clusters, sample, unavailable

pytestmark = few_clusters
row = pl.int_range(pl.len())
DATA = sample(300).with_columns(
    firm=row * 7 % 41, year=row // 9, stratum=pl.format("s{}", row % 4), size=row % 4 * 100 + 90
)
GAPPY = DATA.with_columns(a=pl.when(row % 11 != 3, pl.col("firm") != 5).then("a"))


def parts(data, weight=None, columns=("a", "b")):
    """The inverse information, and each row's scores: 0 where it has a gap."""
    x, y = np.column_stack([np.ones(data.height), data.select(columns).to_numpy()]), data["y"].to_numpy()
    w = np.isfinite(x).all(axis=1) * (data[weight].to_numpy() if weight else 1.0)
    x = np.nan_to_num(x)
    bread = np.linalg.inv((x.T * w) @ x)
    return bread, x * (w * (y - x @ bread @ (x.T * w) @ y))[:, None]


def summed(scores, *keys):
    index = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    return np.column_stack([np.bincount(index, column) for column in scores.T])


def two_way(data, first, second, weight=None):
    bread, scores = parts(data, weight)
    a, b, cells = (summed(scores, *data.select(by)) for by in ([first], [second], [first, second]))
    count, n = min(len(a), len(b)), data.height
    return bread @ (a.T @ a + b.T @ b - cells.T @ cells) @ bread * count / (count - 1) * (n - 1) / (n - 3)


def repeated(data):
    return data[np.repeat(np.arange(data.height), data["cw"])]


@pytest.mark.parametrize("name", ["two_way", "newey_west", "stratified"])
def test_the_errors_agree_with_r(name):
    if not REFERENCE.is_dir():
        unavailable(f"the reference results are not in {REFERENCE}")
    case = json.loads((REFERENCE / "r" / "cases.json").read_text(encoding="utf-8"))[name]
    survey = br.Survey(**case["survey"]) if "survey" in case else None
    fit = br.fit(REFERENCE / "r" / case["table"], case["formula"], survey=survey)
    fit = fit if survey else fit.robust_errors(**case["robust_errors"])
    expected = pl.DataFrame(case["coefficients"]).sort("term")
    assert_same(fit.coefficients.select(expected.columns).sort("term"), expected, case["rtol"])


@pytest.mark.parametrize("room", [clusters.CELL_VALUES, 60])
def test_two_way_clusters_follow_their_definition_in_any_number_of_passes(room, monkeypatch):
    monkeypatch.setattr(clusters, "CELL_VALUES", room)
    source = Batched(GAPPY, 100)
    fit = br.fit(source, "y ~ a + b", case_weight="cw", reg_weight="rw").robust_errors(
        cluster=["firm", "year"]
    )
    np.testing.assert_allclose(
        fit.vcov(), two_way(repeated(GAPPY.drop_nulls()), "firm", "year", "rw"), rtol=1e-9
    )
    assert fit.test("a = 0")["df2"][0] == 33
    assert (source.passes > 2) == (room == 60)


def test_a_nested_second_cluster_changes_nothing():
    fit = br.fit(DATA, "y ~ a + b")
    nested = fit.robust_errors(cluster=["year", pl.col("year") // 17])
    np.testing.assert_allclose(
        nested.vcov(), fit.robust_errors(cluster=pl.col("year") // 17).vcov(), rtol=1e-8
    )


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e8, 0), (1, 1e6)])
def test_negative_eigenvalues_are_set_to_zero(scale, shift, tmp_path):
    data = DATA.with_columns(year=row % 3, firm=row % 2)
    moved = data.with_columns(a=pl.col("a") * scale + shift, b=pl.col("b") / scale)
    with pytest.warns(br.BigregWarning, match="negative eigenvalues"):
        fit = br.fit(moved, "y ~ a + b").robust_errors(cluster=["firm", "year"])
    with mpmath.workdps(80):
        change = mpmath.matrix([[1, -shift, 0], [0, 1 / scale, 0], [0, 0, scale]])
        plain = two_way(data, "firm", "year")
        values, vectors = mpmath.eigsy(change * mpmath.matrix((plain + plain.T) / 2) * change.T)
        expected = vectors * mpmath.diag([max(value, 0) for value in values]) * vectors.T
    np.testing.assert_allclose(fit.vcov(), np.array(expected.tolist(), float), rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    assert br.load(tmp_path / "fit.json").notes == fit.notes


@pytest.mark.parametrize(
    "key",
    [
        pl.col("firm") * 2**55 + 1,
        pl.col("firm") + 2**60,
        pl.col("firm") / -4,
        pl.col("firm").cast(pl.UInt8),
        pl.col("firm").cast(pl.Decimal(20, 2)),
        pl.col("firm").cast(pl.String),
        pl.col("firm").cast(pl.String).cast(pl.Categorical),
        datetime.date(2020, 1, 1) + pl.duration(days="firm"),
    ],
)
def test_any_type_names_clusters(key):
    fit = br.fit(Batched(DATA.with_columns(key=key), 70), "y ~ a + b")
    bread, scores = parts(DATA)
    sums = summed(scores, DATA["firm"])
    expected = bread @ sums.T @ sums @ bread * 41 / 40 * 299 / 297
    np.testing.assert_allclose(fit.robust_errors(cluster="key").vcov(), expected, rtol=1e-9)


@pytest.mark.parametrize(("lags", "size"), [(0, 50), (1, 300), (4, 3), (25, 7), (200, 100)])
@pytest.mark.parametrize("weight", [None, "cw"])
def test_newey_west_agrees_with_statsmodels(lags, size, weight):
    data = GAPPY.with_columns(pl.col("cw") ** 2, many=pl.format("m{}", row % 30))
    fit = br.fit(Batched(data, size), "y ~ many + a + b", case_weight=weight, reg_weight="rw")
    rows = (repeated(data) if weight else data).drop_nulls().to_pandas()
    expected = smf.wls("y ~ many + a + b", rows, weights=rows["rw"]).fit(
        cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": True}
    )
    np.testing.assert_allclose(fit.robust_errors("HAC", lags=lags).vcov(), expected.cov_params(), atol=1e-12)


def linearised(data, strata, cluster, population):
    bread, scores = parts(data, "rw")
    meat, df = np.zeros((3, 3)), 0
    for _, part in data.with_row_index().group_by(strata or pl.lit(0)):
        z = summed(scores[part["index"]], part[cluster or "index"])
        m = len(z)
        factor = 1 - m / part[population][0] if population else 1
        meat += factor * (m * np.cov(z.T) if m > 1 else z.T @ z)
        df += m - 1
    return bread @ meat @ bread, df


@pytest.mark.parametrize("strata", [None, "stratum"])
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_a_survey_follows_its_definition_and_counts_rows_that_are_not_fitted(strata, cluster):
    population = strata and "size"
    survey = br.Survey(weight="rw", strata=strata, cluster=cluster, population=population)
    weightless = DATA.head(5).with_columns(rw=0.0, stratum=pl.lit("none"), firm=pl.col("firm") + 99)
    fit = br.fit(Batched(pl.concat([weightless, GAPPY]), 64), "y ~ a + b", survey=survey, fit_on="year > 8")
    domain = GAPPY.with_columns(a=pl.when(pl.col("year") > 8).then("a"))
    expected, df = linearised(domain, strata, cluster, population)
    np.testing.assert_allclose(fit.vcov(), expected, rtol=1e-9)
    t = fit.coefficients["estimate"] / np.sqrt(expected.diagonal())
    np.testing.assert_allclose(fit.coefficients["p_value"], 2 * stats.t.sf(np.abs(t), df), rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_a_lonely_cluster_is_refused_or_centred(cluster):
    data = DATA.with_columns(stratum=pl.when(row == 8).then(pl.lit("alone")).otherwise("stratum"))
    design = {"weight": "rw", "strata": "stratum", "cluster": cluster, "population": "size"}
    with pytest.raises(br.ModelError, match=r"alone.*lonely="):
        br.fit(data, "y ~ a + b", survey=br.Survey(**design))
    fit = br.fit(data, "y ~ a + b", survey=br.Survey(**design, lonely="center"))
    np.testing.assert_allclose(fit.vcov(), linearised(data, "stratum", cluster, "size")[0], rtol=1e-9)


def test_a_level_outside_the_subpopulation_gives_no_warning():
    fit = br.fit(DATA, "y ~ g", survey=br.Survey(), fit_on="g <> 'r'")
    assert fit.test("g[q] = 0")["df2"][0] == 299


def test_the_scale_of_survey_weights_changes_neither_sigma_nor_predictions():
    fit, plain = (br.fit(DATA, "y ~ a", survey=br.Survey(weight=w)) for w in (pl.col("a") * 0 + 900, None))
    assert fit.stats.sigma == pytest.approx(br.fit(DATA, "y ~ a").stats.sigma)
    assert_same(predictions := fit.predict(DATA).collect(), plain.predict(DATA).collect())
    assert predictions["licin"].null_count() == DATA.height


def test_a_survey_with_as_many_coefficients_as_rows_has_null_errors():
    with pytest.warns(br.BigregWarning):
        fit = br.fit(DATA.head(2), "y ~ a", survey=br.Survey())
    assert fit.coefficients["std_error"].null_count() == 2


def test_a_survey_fit_leaves_its_design_out_of_a_dot_and_is_saved_as_version_1(tmp_path):
    survey = br.Survey(weight="rw", strata="stratum", cluster="firm", population="size")
    fit = br.fit(DATA.select("y", "a", "rw", "stratum", "firm", "size"), "y ~ .", survey=survey)
    assert fit.coefficients["term"].to_list() == ["Intercept", "a"]
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 1
    assert str(loaded) == str(fit)
    with pytest.raises(br.ModelError, match="survey design"):
        loaded.robust_errors(source=DATA, held_out=False)


@pytest.mark.parametrize("errors", [{"cluster": "firm"}, {"kind": "HAC", "lags": 3}])
def test_effects_are_wald_tests_of_each_type(errors):
    rows = DATA.to_pandas()
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": rows["firm"]}}
    if "lags" in errors:
        kind = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}}
    peer = smf.ols("y ~ C(g, Sum) * C(h, Sum)", rows).fit(**kind)
    x, spans = peer.model.exog, [[1, 2], [3], [4, 5]]
    fit = br.fit(DATA, "y ~ g * h").robust_errors(**errors)

    def adjusted(columns, others):
        left = x[:, columns] - x[:, others] @ np.linalg.lstsq(x[:, others], x[:, columns])[0]
        return left.T @ x

    after = {1: [[0], [0, 1, 2], [0, 1, 2, 3]], 2: [[0, 3], [0, 1, 2], [0, 1, 2, 3]]}
    after[3] = [[j for j in range(6) if j not in span] for span in spans]
    for kind, others in after.items():
        expected = [peer.f_test(adjusted(*pair)).fvalue for pair in zip(spans, others, strict=True)]
        table = fit.effects(kind)
        np.testing.assert_allclose(table["f"], expected, rtol=1e-8)
        df = 297 - 3 if "lags" in errors else 40
        np.testing.assert_allclose(table["p_value"], stats.f.sf(expected, [2, 1, 2], df), rtol=1e-7)


def test_an_aliased_term_has_no_wald_test():
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.fit(DATA.with_columns(twice=2 * pl.col("a")), "y ~ a + twice + b - 1").robust_errors()
    assert fit.effects()["f"].to_list() == [None, None, pytest.approx(fit.coefficients["t"][2] ** 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "HAC"}, "need lags="),
        ({"lags": 2}, 'for the kind "HAC"'),
        ({"kind": "HAC", "lags": -1}, "whole number"),
        ({"kind": "HAC", "lags": 300}, "less than the number of cases"),
        ({"kind": "HAC", "lags": 1, "cluster": "firm"}, "HC1 only"),
        ({"cluster": ["firm", "year", "g"]}, "one column or two"),
        ({"cluster": ["firm", pl.col("year") * 0]}, "at least two clusters"),
        ({"cluster": ["firm", pl.when(pl.col("year") > 0).then("year")]}, "missing on a fitted row"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(br.BigregError, match=message):
        br.fit(DATA, "y ~ a").robust_errors(**options)


def test_newey_west_needs_an_order_and_whole_cases():
    source = Batched(DATA, 100)
    source.ordered = False
    with pytest.raises(br.ModelError, match="order of the rows"):
        br.fit(source, "y ~ a").robust_errors("HAC", lags=1)
    with pytest.raises(br.DataError, match="not a whole number"):
        br.fit(DATA, "y ~ a", case_weight="rw").robust_errors("HAC", lags=1)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"strata": "stratun"}, {}, "stratum"),
        ({"population": "size"}, {}, "varies in the sample"),
        ({"population": 0.1}, {}, "not the share"),
        ({"population": pl.when(pl.col("year") > 0).then(999)}, {}, "population= is missing"),
        ({"strata": pl.when(pl.col("year") > 0).then("g")}, {}, "missing on a fitted row"),
        ({"strata": "firm", "cluster": "firm", "lonely": "center"}, {}, "no degrees of freedom"),
        ({"weights": "rw"}, {}, 'Did you mean "weight"'),
        ({"lonely": "drop"}, {}, "lonely="),
        ({"weight": -pl.col("rw")}, {}, "negative"),
        ({}, {"case_weight": "cw"}, "does not go with survey="),
        ({}, {"method": "forward"}, "ordinary tests"),
    ],
)
def test_bad_designs_are_refused(design, options, message):
    with pytest.raises(br.BigregError, match=message):
        br.fit(DATA, "y ~ a", survey=br.Survey(**design), **options)


ERRORS = {
    "two_way": lambda data, formula: br.fit(data, formula).robust_errors(cluster=["firm", "year"]),
    "newey_west": lambda data, formula: br.fit(data, formula).robust_errors("HAC", lags=5),
    "rows": lambda data, formula: br.fit(data, formula, survey=br.Survey(weight="rw", strata="stratum")),
    "clusters": lambda data, formula: br.fit(data, formula, survey=br.Survey(strata="h", cluster="firm")),
}


@pytest.mark.parametrize("name", ERRORS)
def test_shifts_scales_batches_and_shuffles_change_no_test(name):
    moved = DATA.with_columns(pl.col("y") + 1e6, pl.col("a") * 1e8, pl.col("b") + 1e7)
    moved = moved if name == "newey_west" else moved.sample(fraction=1, shuffle=True, seed=1)
    found, expected = (ERRORS[name](data, "y ~ a + b + c") for data in (Batched(moved, 17), DATA))
    assert_same(found.effects(), expected.effects(), 1e-6)
    # The same span, in columns so alike that the scores are summed in rotated coordinates.
    alike = ERRORS[name](DATA, "y ~ a + I(a + b / 1e5) + c")
    assert alike.coefficients["t"][2:].to_list() == pytest.approx(expected.coefficients["t"][2:], rel=1e-7)


@pytest.mark.parametrize("name", ["rows", "clusters"])
def test_a_categorical_of_many_levels_equals_its_dummies(name):
    data = DATA.with_columns(many=pl.format("m{}", row % 29 + 10))
    dummies = data.to_dummies("many", drop_first=True)
    formula = "y ~ a + " + " + ".join(column for column in dummies.columns if column.startswith("many"))
    np.testing.assert_allclose(
        ERRORS[name](data, "y ~ a + many").vcov(), ERRORS[name](dummies, formula).vcov(), atol=1e-12
    )
