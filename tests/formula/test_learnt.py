"""Terms that learn from the rows, against R's figures, SciPy's B-splines and their definitions."""

import datetime
import json

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from scipy.interpolate import BSpline, CubicSpline

import bigreg as br
from bigreg.numerics.splines import b_splines
from bigreg.passes import sample as sampling
from tests.support import DATA, REFERENCE, ROOT, Batched, assert_same, by_term, sample, unavailable

EVERY = "y ~ ns(a, 4) + bs(b, df=5) + poly(c, 3) * h + I(scale(rw)^2) + center(log(rw)) + cut(id, 3)"
beyond = pytest.mark.filterwarnings("ignore:.*beyond the")


def rows(size=300):
    return sample(size).with_columns(id=pl.int_range(size))


def predicted(fit, frame):
    return fit.predict(frame).collect()["pred"].to_numpy()


def least_squares(x, y, new):
    return new @ np.linalg.lstsq(x, y, rcond=None)[0]


@pytest.mark.parametrize("name", ["ns", "bs", "poly"])
def test_the_cases_of_r(name):
    if not (REFERENCE / "r").is_dir():
        unavailable(f"R's results are not in {REFERENCE}")
    case = json.loads((REFERENCE / "r" / "cases.json").read_text(encoding="utf-8"))[name]
    fit = br.fit(REFERENCE / "r" / case["table"], case["formula"])
    assert {key: getattr(fit.stats, key) for key in case["stats"]} == pytest.approx(case["stats"], rel=1e-10)
    scored = fit.augment(variables=list(case["variables"])).collect()
    for variable, expected in case["variables"].items():
        np.testing.assert_allclose(scored[variable][[0, 1, 6]], expected, rtol=1e-9)


def test_bs_has_the_coefficients_of_b_splines_and_goes_on_as_a_cubic():
    data = rows().with_columns(a=(3 * pl.col("a")).exp())
    a, y = data["a"].to_numpy(), data["y"].to_numpy()
    knots = np.pad(np.quantile(a, np.linspace(0, 1, 5)), 3, mode="edge")
    x = BSpline(knots, np.eye(7), 3)
    fit = br.fit(data, "y ~ bs(a, 6)")
    expected = np.linalg.lstsq(np.column_stack([np.ones(300), x(a)[:, 1:]]), y, rcond=None)[0]
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, rtol=1e-8)
    new = np.array([-100.0, 1.1 * a.max()])
    with pytest.warns(br.BigregWarning, match=r'beyond the outer knots of "bs\(a, 6\)"'):
        np.testing.assert_allclose(predicted(fit, pl.DataFrame({"a": new})), least_squares(x(a), y, x(new)))


def test_ns_spans_the_natural_splines_and_goes_on_as_a_line():
    data = rows()
    a, y = data["a"].to_numpy(), data["y"].to_numpy()
    knots = np.quantile(a, np.linspace(0, 1, 5))
    x = CubicSpline(knots, np.eye(5), bc_type="natural")
    new = np.array([-4.0, 3.0, 12.0])
    ends = new.clip(a.min(), a.max())
    expected = least_squares(x(a), y, x(ends) + x(ends, 1) * (new - ends)[:, None])
    fit = br.fit(data, "y ~ ns(a, 4)")
    with pytest.warns(br.BigregWarning, match="beyond the outer knots"):
        np.testing.assert_allclose(predicted(fit, pl.DataFrame({"a": new})), expected)
    assert predicted(fit, pl.DataFrame({"a": [3.0]})) == pytest.approx(expected[1])


@pytest.mark.parametrize("knots", [np.linspace(-3, 13, 17), [0, 0, 0, 0, 2, 2, 2, 5, 5, 10, 10, 10, 10]])
def test_b_splines_on_any_knots(knots):
    x, peer = np.linspace(-2, 12, 20_001), BSpline(knots, np.eye(len(knots) - 4), 3)
    np.testing.assert_allclose(b_splines(knots).at(x).T, peer(x), atol=1e-12)
    ends = x.clip(0, 10)
    lines = peer(ends) + peer(ends, 1) * (x - ends)[:, None]
    np.testing.assert_allclose(b_splines(knots).straightened().at(x).T, lines, atol=1e-12)


def test_poly_scale_and_center_are_as_defined():
    data = rows()
    a, y = data["a"].to_numpy(), data["y"].to_numpy()
    q, r = np.linalg.qr(np.vander(a - a.mean(), 6, increasing=True))
    fit = br.fit(Batched(data, 7), "y ~ poly(a, 5)")
    np.testing.assert_allclose(fit.coefficients["estimate"][1:], (y @ q * np.sign(r.diagonal()))[1:])
    z = (pl.col("y", "b") - pl.col("y", "b").mean()) / pl.col("y", "b").std()
    expected = br.fit(data.with_columns(z, a=a - a.mean()), "y ~ a * b").coefficients.drop("term")
    assert_same(br.fit(data, "scale(y) ~ center(a) * scale(b)").coefficients.drop("term"), expected)


def test_cut_makes_intervals_that_are_closed_above():
    data = rows(301)
    fit = br.fit(data, "y ~ 0 + cut(id, 3)")
    assert list(by_term(fit)) == [
        f"cut(id, 3)[{label}]" for label in ("(-0.3,100]", "(100,200]", "(200,300]")
    ]
    y = data["y"].to_numpy()
    assert list(by_term(fit).values()) == pytest.approx([part.mean() for part in np.split(y, [101, 201])])
    stated = br.fit(data, "y ~ 0 + cut(id, c(10, 150.5, Inf))")
    assert list(by_term(stated).values()) == pytest.approx([y[11:151].mean(), y[151:].mean()])
    assert list(by_term(stated))[1].endswith("[(150.5,Inf]]")


@pytest.mark.parametrize("sampled", [False, True])
def test_terms_learn_from_the_fitted_rows_with_their_case_weights(sampled, monkeypatch):
    data = rows(2000).with_columns(
        y=pl.when(pl.col("a") < 4).then("y"),
        h=pl.when(pl.col("b") > -1).then("h"),
        w=(pl.col("c") < 1).cast(pl.Float64),
    )
    fitted = data.drop_nulls().filter(pl.col("w") > 0, pl.col("id") > 99)
    repeated = fitted[np.repeat(np.arange(fitted.height), fitted["cw"])].sample(
        fraction=1, shuffle=True, seed=1
    )
    expected = br.fit(repeated, EVERY).coefficients
    if sampled:
        monkeypatch.setattr(sampling, "MOST_ROWS", 300)
    source = Batched(data, 170)
    fit = br.fit(source, EVERY, case_weight="cw", reg_weight="w", fit_on="id > 99")
    assert_same(fit.coefficients, expected, 1e-8)
    assert_same(br.fit(fitted, EVERY, case_weight="cw").coefficients, expected, 1e-8)
    assert source.passes == 2 + sampled
    assert any(("2 more passes" if sampled else "one more pass") in note for note in fit.notes)


def test_a_shifted_or_scaled_predictor_predicts_the_same():
    data = rows().with_columns(pl.col("a", "b", "c").mul(1024).round())
    moved = data.with_columns(pl.col("a", "c") + 1.7e9, pl.col("b") * 1e-8)
    np.testing.assert_allclose(
        predicted(br.fit(Batched(moved, 50), EVERY), moved), predicted(br.fit(data, EVERY), data), atol=1e-9
    )


@pytest.mark.parametrize("missing", ["mean", "pairwise"])
def test_a_term_learns_from_the_values_that_it_has(missing):
    data = rows().with_columns(
        a=pl.when(pl.col("id") > 20).then("a"), b=pl.when(pl.col("id") < 280).then("b")
    )
    scaled = data.with_columns((pl.col("a") - pl.col("a").mean()) / pl.col("a").std())
    ours, theirs = (
        br.fit(data, "y ~ scale(a) + b", missing=missing),
        br.fit(scaled, "y ~ a + b", missing=missing),
    )
    assert_same(ours.coefficients.drop("term"), theirs.coefficients.drop("term"))


@beyond
def test_predict_sql_and_a_loaded_fit_agree(database, tmp_path):
    data = rows()
    fit = br.fit(data, EVERY + " + cut(cw, [-Inf, 1, Inf])")
    new = data.with_columns(
        pl.col("b", "c") * 1.5, pl.col("id") * 1.1, a=pl.when(pl.col("id") > 3).then(2 * pl.col("a") - 3)
    )
    expected = fit.predict(new).collect()
    assert 4 < expected["pred"].null_count() < 50
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert_same(loaded.predict(new).collect(), expected)
    scored = database.run(
        loaded.to_sql(database.load(new), dialect=database.dialect, variables=["pred", "sepred"])
    )
    assert_same(scored.sort("id")["pred", "sepred"], expected["pred", "sepred"])


def test_splines_are_pushed_down(database):
    formula = "y ~ ns(a, 3) + poly(b, 2) + scale(c)"
    there = br.fit(database.table(rows()), formula, pushdown=True)
    assert_same(there.coefficients, br.fit(rows(), formula).coefficients, 1e-8)


def test_a_zoned_time_is_read_in_the_zone_of_the_fit(database):
    start = pl.lit(datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC))
    data = rows().with_columns(
        t=(start + pl.duration(hours=5 * pl.col("id"))).dt.convert_time_zone("Asia/Tokyo")
    )
    fit = br.fit(data, "y ~ hour(t) + C(weekday(t), ref=7)")
    expected, moved = predicted(fit, data), data.with_columns(pl.col("t").dt.convert_time_zone("UTC"))
    np.testing.assert_allclose(predicted(fit, moved), expected)
    name = database.load(data.cast({"t": pl.String}) if database.dialect == "sqlite" else moved)
    query = f"SELECT pred FROM ({fit.to_sql(name, dialect=database.dialect)}) AS scored ORDER BY id"
    np.testing.assert_allclose(database.run(query)["pred"], expected)


def test_only_new_terms_raise_the_version_of_a_file(tmp_path):
    for right, version in (
        ("log(rw) + poly(b, 2, raw=True)", 1),
        ("ns(a, 2)", 2),
        ("I(a > 3)", 2),
        ("sin(a)", 2),
    ):
        moments = br.accumulate(rows(), f"y ~ {right}")
        for saved in (moments, br.fit(moments)):
            saved.save(tmp_path / "saved.json")
            assert json.loads((tmp_path / "saved.json").read_text(encoding="utf-8"))["version"] == version


def test_a_saved_file_of_version_2_opens():
    loaded, data = br.load(ROOT / "tests" / "saved" / "terms_v2.json"), pl.read_csv(DATA / "computers.csv")
    formula = (
        'price ~ ns(cpu, 3) + poly(ram, 2) + cut(harddisk, 2) + I(retailer == "Pctek") + offset(monitor)'
    )
    assert_same(loaded.predict(data).collect(), br.fit(data, formula).predict(data).collect())


def test_stated_knots_spare_the_pass_and_let_parts_merge():
    data = rows()
    low, *inner, high = np.quantile(data["a"], np.linspace(0, 1, 4)).tolist()
    expected = br.fit(data, "y ~ ns(a, 3)").coefficients.drop("term")
    for knots in (f"knots={[low, *inner, high]}", f"knots=c{tuple(inner)}, Boundary.knots=c({low}, {high})"):
        parts = [Batched(part, 50) for part in (data[:100], data[100:])]
        first, second = (br.accumulate(part, f"y ~ ns(a, {knots})") for part in parts)
        assert_same(br.fit(first + second).coefficients.drop("term"), expected)
        assert parts[0].passes == 1
    with pytest.raises(br.ModelError, match=r'own knots.*"ns\(a, 3\)".*knots='):
        br.accumulate(data[:100], "y ~ ns(a, 3)") + br.accumulate(data[100:], "y ~ ns(a, 3)")


def test_learnt_terms_are_found_by_any_spelling():
    data = rows()
    moments, expected = br.accumulate(data, EVERY), br.fit(data, "y ~ ns(a, 4) + cut(id, 3)")
    assert_same(br.fit(moments, "y ~ ns(a, df=4) + cut(id,3)").anova, expected.anova)
    assert_same(
        br.fit(data, "y ~ ns(a, 4) + cut(id, 3) + poly(b, 2)").drop("poly(b,2)").anova, expected.anova
    )
    assert "y ~ ns(a, 4) + cut(id, 3)" in str(expected)
    with pytest.raises(br.FormulaError, match="do not hold"):
        br.fit(moments, "y ~ ns(a, 3)")


def test_groups_share_their_knots():
    data = rows()
    knots = np.quantile(data["a"], [0, 0.5, 1]).tolist()
    fits, alone = (
        br.fit_by(data, "y ~ ns(a, 2)", by="h"),
        br.fit(data.filter(h="u"), f"y ~ ns(a, knots={knots})"),
    )
    assert_same(fits["u"].coefficients.drop("term"), alone.coefficients.drop("term"))
    assert any("all the groups" in note for note in fits.notes)


def test_a_column_that_is_zero_on_every_row_is_aliased():
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.fit(rows(), "y ~ 0 + bs(id, knots=[-7.3, -5.1, -3.7, -1.9, 300])")
    assert fit.coefficients["estimate"].is_null().to_list() == [True, True, False, False, False, False]


def test_a_knot_on_the_boundary_moves_inside():
    data = rows().with_columns(a=(pl.col("id") - 100).clip(0))
    assert any(
        "0 and 199, and inner ones at 6.1875, 49.5, 124.25" in note
        for note in br.fit(data, "y ~ ns(a, 4)").notes
    )


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("ns(cw, 3)", r'"ns\(cw, 3\)" needs at least 4 distinct values.* have 3'),
        ("bs(cw, 3)", "at least 4 distinct"),
        ("poly(cw, 3)", "at least 4 distinct"),
        ("scale(0 * a)", "at least 2 distinct"),
        ("ns((id > 280) * id, 3)", "knots coincide"),
        ("ns(log(id), 3)", r'"ns\(log\(id\), 3\)" is infinite or undefined at row 0'),
        ("ns(log(id), knots=[1, 2, 3])", "infinite or undefined at row 0"),
        ("ns(g, 3)", "holds text"),
        ("ns(a)", "df of ns"),
        ("bs(a, 2)", "from 3 to 100"),
        ("ns(a, k)", "none of your variables"),
        ("bs(a, 4, degree=2)", "the options here"),
        ("ns(a, 3, knots=[1, 2])", "either df"),
        ("ns(a, knots=3)", "outer knots too"),
        ("ns(a, knots=9, Boundary.knots=[1, 5])", "strictly between"),
        ("cut(a, [1, 1, 2])", "must differ"),
        ("ns(scale(a), 3)", "inside another"),
        ("log(ns(a, 3))", "whole term"),
        ("ns(a, 3) + nothing", 'no row to learn from: 300 read, 300 missing "nothing"'),
    ],
)
def test_mistakes_are_named(right, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.fit(rows().with_columns(nothing=pl.lit(None, pl.Float64)), f"y ~ {right}")


def test_a_stream_cannot_be_read_twice():
    table = rows().to_arrow()
    with pytest.raises(br.DataError, match=r"only once.*knots="):
        br.fit(pa.RecordBatchReader.from_batches(table.schema, table.to_batches()), "y ~ ns(a, 3)")


def test_an_iterated_model_learns_too():
    data = rows()
    a = data["a"].to_numpy()
    basis = CubicSpline(np.quantile(a, np.linspace(0, 1, 4)), np.eye(4), bc_type="natural")(a)
    laid_out = data.with_columns(s1=basis[:, 1], s2=basis[:, 2], s3=basis[:, 3], high=pl.col("b") > 0)
    ours = br.glm(data, "I(b > 0) ~ ns(a, 3) + offset(c)", family="binomial")
    theirs = br.glm(laid_out, "high ~ s1 + s2 + s3 + offset(c)", family="binomial")
    np.testing.assert_allclose(predicted(ours, data), predicted(theirs, laid_out), atol=1e-7)
