"""Absorbed fits equal R's, and fits with a dummy for every level."""

import pickle

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.models.common.observations import plan_for
from bigreg.models.panel.absorbing import SumByLevel
from bigreg.models.panel.levels import TallyLevels, WithoutSingletons
from bigreg.models.panel.syntax import PanelParser
from tests.panel.dummies import DummyFit, assert_equals, panel, repeated, without_singletons
from tests.support import assert_as_in_r, assert_same, few_clusters, r_case, r_cases

pytestmark = [few_clusters, pytest.mark.filterwarnings("ignore:The two-way covariance")]
DATA = panel()


@pytest.mark.parametrize("name", [*r_cases("panel"), *r_cases("iv")])
def test_r_agrees(name):
    fit, case = r_case(name)
    assert_as_in_r(fit, case)
    for test, value in case.get("tests", {}).items():
        assert fit.tests.filter(test=test)["statistic"].item() == pytest.approx(value, rel=case["rtol"])


@pytest.mark.parametrize(
    "factors",
    [["worker"], ["firm", "worker"], ["worker", "town:year"], ["worker", "firm", "year"]],
    ids=" ".join,
)
def test_a_fit_equals_the_dummy_fit_of_the_rows_left(factors, read):
    data = panel(seed=len(factors[0]) + len(factors))
    fit, left = br.panel(read(data), f"y ~ a + b | {' + '.join(factors)}"), without_singletons(data, factors)
    dummy = DummyFit(left, ["a", "b"], factors)
    assert_equals(fit, dummy)
    assert fit.stats.rows_used == left.height < data.height
    assert fit.stats.r_squared == pytest.approx(1 - dummy.sse / left["y"].var() / (left.height - 1))
    alone = DummyFit(left, [], factors).sse
    assert fit.stats.within_r_squared == pytest.approx(1 - dummy.sse / alone)
    np.testing.assert_allclose(fit.augment().collect()["pred"].drop_nulls(), dummy.pred, atol=1e-8)
    np.testing.assert_allclose(fit.robust_errors().vcov(), dummy.hc1(), 1e-8)
    for by in (["town"], ["firm"], ["g"], ["worker", "year"]):
        np.testing.assert_allclose(fit.robust_errors(cluster=by).vcov(), dummy.clustered(*by), 1e-7)


def test_case_weights_repeat_rows_and_regression_weights_scale_them(read):
    factors = ["worker", "firm"]
    fit = br.panel(read(DATA), "y ~ a + b | worker + firm", case_weight="cw", reg_weight="rw")
    dummy = DummyFit(without_singletons(repeated(DATA), factors), ["a", "b"], factors, weight="rw")
    assert_equals(fit, dummy)
    np.testing.assert_allclose(fit.robust_errors().vcov(), dummy.hc1(), 1e-8)
    np.testing.assert_allclose(fit.robust_errors(cluster="town").vcov(), dummy.clustered("town"), 1e-8)


def test_missing_and_held_out_rows_are_told_from_singletons(read):
    row = pl.int_range(pl.len())
    data = DATA.with_columns(a=pl.when(row % 17 > 0).then("a"), firm=pl.when(row % 19 != 1).then("firm"))
    fit = br.panel(read(data), "y ~ a + b | worker + firm", fit_on="year > 2020")
    chosen = data.filter(pl.col("year") > 2020)
    left = without_singletons(chosen.drop_nulls(), ["worker", "firm"])
    dummy = DummyFit(left, ["a", "b"], ["worker", "firm"])
    assert_equals(fit, dummy)
    np.testing.assert_allclose(fit.robust_errors(cluster="worker").vcov(), dummy.clustered("worker"), 1e-8)
    notes, complete = "\n".join(fit.notes), chosen.drop_nulls().height
    assert f"{chosen.height - complete} rows dropped for missing" in notes
    assert f"{complete - left.height} rows dropped for being alone" in notes


def test_the_solver_need_not_form_its_matrix(monkeypatch):
    monkeypatch.setattr("bigreg.models.panel.equations.PRODUCTS_AT_ONCE", 1)
    monkeypatch.setattr("bigreg.models.panel.equations.MOST_PRODUCTS_PER_PAIR", 0)
    factors = ["worker", "firm", "year"]
    dummy = DummyFit(without_singletons(DATA, factors), ["a", "b"], factors)
    assert_equals(br.panel(DATA, "y ~ a + b | worker + firm + year"), dummy)


def test_categoricals_tests_of_terms_and_margins_equal_those_of_a_plain_fit(read):
    left = without_singletons(DATA, ["firm", "year"])
    fit = br.panel(read(DATA), "y ~ a * g + many + b | firm + year")
    plain = br.fit(left, "y ~ C(firm) + C(year) + a * g + many + b")
    columns = ["term", "estimate", "std_error", "p_value"]
    assert_same(fit.coefficients[columns], plain.coefficients[columns].tail(fit.coefficients.height), 1e-7)
    for kind in (1, 2, 3):
        assert_same(fit.effects(kind), plain.effects(kind)[2:, fit.effects(kind).columns], 1e-7)
    own = [plain.coefficients["term"].index_of(term) for term in fit.coefficients["term"]]
    np.testing.assert_allclose(
        fit.robust_errors().vcov(), plain.robust_errors().vcov()[np.ix_(own, own)], 1e-6
    )
    assert_same(fit.margins(["a", "g"]), plain.margins(["a", "g"]), 1e-7)
    assert_same(fit.contrasts("g"), plain.contrasts("g"), 1e-6)


def test_the_table_of_effects_gives_the_predictions():
    fit = br.panel(DATA, "y ~ a | worker + town:year")
    effects = {(factor, level): value for factor, level, value in fit.absorbed.rows()}
    rows, slope = fit.augment().collect().drop_nulls(), fit.coefficients["estimate"].item()
    first = np.array([effects["worker", worker] for worker in rows["worker"]])
    second = np.array([effects["town:year", f"{town}:{year}"] for town, year in rows["town", "year"].rows()])
    np.testing.assert_allclose(rows["pred"], slope * rows["a"].to_numpy() + first + second, atol=1e-10)
    assert second.mean() == pytest.approx(0, abs=1e-10)


def test_the_order_of_rows_and_the_type_of_a_factor_change_nothing(read):
    expected = br.panel(DATA, "y ~ a + b | worker + firm")
    firm = pl.col("firm")
    for recoded in (firm / 4, firm.cast(pl.Date), firm.cast(pl.String).cast(pl.Categorical), firm + 2**62):
        data = DATA.with_columns(recoded).reverse()
        assert_same(
            br.panel(read(data), "y ~ b + a | firm + worker").coefficients.reverse(), expected.coefficients
        )


def test_a_fraction_is_one_level_however_it_is_stored():
    data = DATA.with_columns(pl.col("firm").cast(pl.String) + ".1").cast({"firm": pl.Float64})
    fit = br.panel(data.cast({"firm": pl.Float32}), "y ~ a | firm")
    for new in (data, data.cast({"firm": pl.String}).cast({"firm": pl.Decimal(38, 25)})):
        np.testing.assert_allclose(fit.predict(new).collect()["pred"], DummyFit(data, ["a"], ["firm"]).pred)


def test_a_dot_leaves_out_what_follows_the_bar():
    fit = br.iv(DATA["y", "a", "b", "firm", "d", "z1"], "y ~ . | firm | d ~ z1")
    assert fit.coefficients["term"].to_list() == ["a", "b", "d"]


def test_a_saved_fit_scores_new_rows_and_gives_robust_errors(tmp_path):
    data = DATA.with_columns(pl.col("firm").cast(pl.String).str.zfill(3))
    fit = br.iv(data, "y ~ a + g | worker + firm | d ~ z1 + z2")
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    new = data["a", "g", "d", "worker", "firm"].with_columns(pl.col("worker").replace("w0", "a stranger"))
    new.write_csv(tmp_path / "new.csv")
    expected = fit.augment().collect().select(pl.when(pl.col("worker") != "w0").then("pred"))
    assert_same(loaded.predict(tmp_path / "new.csv").select("pred").collect(), expected)
    again = loaded.robust_errors(cluster="town", source=data, held_out=False)
    assert_same(again.coefficients, fit.robust_errors(cluster="town").coefficients)
    assert_same(loaded.first_stage["d"].coefficients, fit.first_stage["d"].coefficients)
    with pytest.raises(br.DataError, match="not the data that were fitted"):
        loaded.robust_errors(source=data.with_columns(pl.col("y").reverse()), held_out=False)
    with pytest.raises(br.DataError, match="its fitted levels are text"):
        loaded.predict(new.with_columns(firm=1)).collect()


@pytest.mark.parametrize("most", [500, 0], ids=["written out", "joined"])
def test_sql_gives_the_predictions(database, most, monkeypatch):
    monkeypatch.setattr("bigreg.models.common.lookup.CASE_LEVELS", most)
    level = pl.col("worker").replace("w1", "it's {0}")
    data = DATA.select("y", "a", "year", level=level, firm=pl.col("firm") * 1.0, odd=pl.col("b") > 0)
    fit = br.panel(data, "y ~ a | level + firm + odd:year")
    rows = data.with_row_index("id").with_columns(pl.col("id").cast(pl.Int64), pl.col("firm").replace(3, 3.5))
    effects = database.load(fit.absorbed)
    query = fit.to_sql(database.load(rows), dialect=database.dialect, effects=effects)
    expected = fit.predict(rows).select("id", "pred").collect()
    assert 0 < expected["pred"].null_count() < 100
    assert_same(database.run(query).sort("id")["id", "pred"], expected)


def test_sql_says_how_to_score_many_levels(monkeypatch):
    monkeypatch.setattr("bigreg.models.common.lookup.CASE_LEVELS", 10)
    with pytest.raises(br.ModelError, match=r'"firm" has 25 levels.*effects='):
        br.panel(DATA, "y ~ a | firm").to_sql()


def test_what_goes_to_spark_can_be_pickled():
    formula = "y ~ a | worker + firm"
    model, reader = br.panel(DATA, formula)._model, plan_for("", DATA, formula, {}, PanelParser).reader
    factors, rows = model.within.factors, reader.read(DATA, 0)

    def sent(value):
        return pickle.loads(pickle.dumps(value))

    left = sent(WithoutSingletons(reader, factors)).complete(rows)
    assert left.size == sent(model.predictor).admits(rows).sum() == model.stats.rows_used
    tally = sent(TallyLevels(reader, [factor.keys for factor in factors]))
    assert sent(tally.add(tally.empty(), rows))[0].sums[0].sum() == DATA.height
    sums = sent(SumByLevel(factors, 2))
    assert (
        sent(sums.add(sums.empty(), model.within.coding(model.moments).block(left))).pairs[0, 1].table().sum()
        == left.size
    )


def test_more_rows_on_the_same_pairs_take_no_more_room(monkeypatch):
    monkeypatch.setattr("bigreg.models.panel.absorbing.SMALL_TABLE", 0)
    monkeypatch.setattr("bigreg.models.panel.absorbing.WAITING_ROWS", 100)
    formula = "y ~ a | firm + year"
    model, reader = br.panel(DATA, formula)._model, plan_for("", DATA, formula, {}, PanelParser).reader
    block, reducer = (
        model.within.coding(model.moments).block(reader.read(DATA, 0)),
        SumByLevel(model.within.factors, 2),
    )
    sums = reducer.empty()
    sizes = {len(pickle.dumps(reducer.add(sums, block))) for _ in range(10)}
    assert len(sizes) == 1


def test_the_report_and_the_plot_show_the_effects(tmp_path):
    fit = br.iv(DATA, "y ~ a | worker + year | d ~ z1 + z2")
    workers, years = fit.plot().axes
    assert sum(bar.get_height() for bar in workers.patches) == fit.absorbed.filter(factor="worker").height
    np.testing.assert_allclose(years.lines[0].get_xdata(), fit.absorbed.filter(factor="year")["estimate"])
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The instruments predict “d” well enough." in page
    assert "Each level of “worker” and “year” has an effect of its own." in page
