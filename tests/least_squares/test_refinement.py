"""Refined estimates against exact rational arithmetic."""

import json
import sqlite3
import warnings
from contextlib import closing
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.models.least_squares import refinement
from bigreg.numerics.double_double import DoubleDouble
from tests.support import DATA, ROOT, Batched, assert_same, by_term, sample

WEIGHTS = {"case_weight": "cw", "reg_weight": "rw"}
rational = np.vectorize(Fraction, otypes=[object])


def hard(rows=150, seed=0):
    """A large offset, nearly collinear columns, a factor of many levels, and weights far apart."""
    data, rng = sample(rows, seed), np.random.default_rng(seed + 1)
    return data.with_columns(
        a=pl.col("a") + 1e7,
        c=pl.col("b") + 1e-7 * pl.col("c"),
        k=np.array(list("abcdefghijkl"))[rng.permutation(rows) % 12],
        cw=rng.uniform(1, 3, rows),
        rw=10 ** rng.uniform(-3, 3, rows),
    )


def column(data, name):
    values = np.ones(data.height)
    for part in name.split(":") if name != "Intercept" else ():
        variable, _, level = part.rstrip("]").partition("[")
        values = values * (data[variable] == level if level else data[variable]).to_numpy()
    return values


def exact(data, names, weights=(), restrictions=()):
    """The normal equations solved in fractions, with a multiplier for each restriction (row, constant)."""
    x, y = rational(np.array([column(data, name) for name in names])), rational(data["y"].to_numpy())
    weighted = x
    for name in weights:
        weighted = weighted * rational(data[name].to_numpy().astype(float))
    size = len(names)
    system = np.full((size + len(restrictions), size + len(restrictions) + 1), Fraction(0))
    system[:size, :size], system[:size, -1] = weighted @ x.T, weighted @ y
    for i, (row, constant) in enumerate(restrictions, size):
        system[i, :size] = system[:size, i] = [Fraction(value) for value in row]
        system[i, -1] = Fraction(constant)
    for i in range(len(system)):
        system[i] = system[i] / system[i, i]
        for other in set(range(len(system))) - {i}:
            system[other] = system[other] - system[other, i] * system[i]
    return dict(zip(names, system[:size, -1], strict=True))


def assert_exact(fit, data, weights=(), restrictions=()):
    """Each estimate is the double nearest to the exact one."""
    ours = {name: value for name, value in by_term(fit).items() if value is not None}
    assert ours == {name: float(b) for name, b in exact(data, list(ours), weights, restrictions).items()}


@pytest.mark.parametrize(
    "formula", ["y ~ a + b + c", "y ~ a + b * g + c + k", "y ~ 0 + a + b + c + k", "y ~ 0 + k", "y ~ 1"]
)
@pytest.mark.parametrize("seed", range(2))
def test_a_weighted_table_in_batches(formula, seed):
    data = hard(seed=seed)
    assert_exact(br.fit(Batched(data, 37), formula, **WEIGHTS).refine(), data, WEIGHTS.values())


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_extreme_units(scale):
    data = hard().with_columns(pl.col("y", "b") * scale, pl.col("c") / scale)
    assert_exact(br.fit(data, "y ~ a + b + c").refine(), data)


def test_columns_that_barely_escape_aliasing():
    data = sample().with_columns(a=pl.col("a") + 1e12, c=pl.col("b") + 1e-12 * pl.col("c"))
    for formula in ("y ~ a + b", "y ~ b + c"):
        fit = br.fit(data, formula)
        assert_exact(fit.refine(), data)


def test_only_the_fitted_rows_count():
    row = pl.int_range(pl.len())
    data = hard().with_columns(
        pl.when(row % 7 > 0).then("b"),
        pl.when(row % 11 > 0).then("y"),
        pl.when(row % 13 > 0).then("k"),
        pl.when(row % 5 > 0).then("rw").otherwise(0),
        id=row,
    )
    fit = br.fit(Batched(data, 20), "y ~ a + b + c + k", reg_weight="rw", fit_on="id >= 25")
    assert_exact(fit.refine(), data[25:].drop_nulls(), ["rw"])


def test_substituted_means():
    data = sample().with_columns(pl.when(pl.int_range(pl.len()) % 7 > 0).then("b"))
    refined = by_term(br.fit(data, "y ~ a + b", missing="mean").refine())
    assert refined == pytest.approx(exact(data.fill_null(strategy="mean"), list(refined)), rel=1e-14, abs=0)


def test_selected_aliased_and_grouped_fits():
    data = hard().with_columns(twice=2 * pl.col("b"))
    chosen = br.fit(data, "y ~ a + b + g + h + k", method="stepwise")
    assert chosen.excluded.height
    assert_exact(chosen.refine(), data)
    with pytest.warns(br.BigregWarning, match="aliased"):
        aliased = br.fit(data, "y ~ a + b + twice + c + k").refine()
    assert by_term(aliased)["twice"] is None
    assert_exact(aliased, data)
    assert_exact(br.fit_by(data, "y ~ a + b + c", by="h")["u"].refine(), data.filter(h="u"))


def test_a_model_without_coefficients():
    fit = br.fit(sample(), "y ~ 0 + c", method=br.Forward(p_in=1e-30))
    assert fit.refine().coefficients.is_empty()


def test_restrictions():
    data = hard()
    fit = br.fit(data, "y ~ a + b + c + h").restrict("3 * a + b = 1").restrict("Intercept + 7 * c = 2")
    assert_exact(fit.refine(), data, restrictions=[([0, 3, 1, 0, 0], 1), ([1, 0, 0, 7, 0], 2)])
    assert fit.refine().estimate("3 * a + b - 1")["estimate"][0] == 0


def test_estimates_of_zero_settle():
    data = pl.DataFrame({"a": np.arange(1990.0, 2020), "b": np.arange(30.0) ** 2 / 7})
    with pytest.warns(br.BigregWarning, match="perfect"):
        fit = br.fit(data.with_columns(y=3 * pl.col("a")), "y ~ a + b")
    assert by_term(fit.refine()) == {"Intercept": 0, "a": 3, "b": 0}
    assert not advises(fit)


def test_files_and_databases(tmp_path):
    data = hard().select("y", "a", "b", "c", "g")
    data.write_csv(tmp_path / "rows.csv")
    data.write_parquet(tmp_path / "rows.parquet")
    for source in (tmp_path / "rows.csv", tmp_path / "rows.parquet", data.lazy()):
        assert_exact(br.fit(source, "y ~ .").refine(), data)
    with closing(sqlite3.connect(tmp_path / "rows.sqlite")) as connection, connection:
        connection.execute("CREATE TABLE t (y REAL, a REAL, b REAL, c REAL, g TEXT)")
        connection.executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?)", data.rows())
    table = br.table(tmp_path / "rows.sqlite", "t")
    assert_exact(br.fit(table, "y ~ a + b + g", pushdown=True).refine(), data)


def test_other_members_use_the_refined_estimates():
    data = hard()
    fit = br.fit(data, "y ~ a + b + c")
    refined, b = fit.refine(), exact(data, ["Intercept", "a", "b", "c"])
    assert by_term(fit) != by_term(refined)
    assert refined.estimate("Intercept")["estimate"][0] == float(b["Intercept"])
    assert refined.estimate("b + c + 1")["estimate"][0] == float(b["b"] + b["c"] + 1)
    for same in (refined.robust_errors(), fit.robust_errors().refine(), refined.refine()):
        assert by_term(same) == by_term(refined)
    assert_same(refined.robust_errors().coefficients, fit.robust_errors().refine().coefficients, rel=1e-6)
    assert refined.effects().equals(fit.effects())
    far = pl.DataFrame({"a": [1e7], "b": [1.0], "c": [0.0]})
    wanted = pytest.approx(float(b["Intercept"] + 10**7 * b["a"] + b["b"]), rel=1e-15, abs=0)
    assert refined.predict(far).collect()["pred"][0] == wanted
    assert fit.predict(far).collect()["pred"][0] != wanted


def test_an_ordinary_fit_takes_two_passes():
    source = Batched(sample(), 50)
    fit = br.fit(source, "y ~ a + b + g")
    before = source.passes
    fit.refine()
    assert source.passes - before == 2


def test_it_is_saved_as_version_2_and_nothing_else_is(tmp_path):
    data, path = hard(), tmp_path / "fit.json"
    fit = br.fit(data, "y ~ a + b + c + k", **WEIGHTS)
    refined = fit.refine()
    for result, version in ((refined.moments, 1), (fit, 1), (refined, 2)):
        result.save(path)
        assert json.loads(path.read_text())["version"] == version
    loaded = br.load(path)
    assert_exact(loaded, data, WEIGHTS.values())
    assert loaded.estimate("b + c").equals(refined.estimate("b + c"))
    fit.save(path)
    assert_exact(br.load(path).refine(source=data, held_out=False), data, WEIGHTS.values())


def test_a_file_of_version_2_opens():
    loaded = br.load(ROOT / "tests" / "saved" / "fit_v2.json")
    assert list(by_term(loaded)) == ["Intercept", "cpu", "ram", "monitor"]
    assert_exact(loaded, pl.read_csv(DATA / "computers.csv").rename({"price": "y"}), ["harddisk"])
    assert any("were refined" in note for note in loaded.notes)


def test_what_cannot_be_refined(tmp_path, monkeypatch):
    data = sample()
    fit = br.fit(data, "y ~ a + b")
    with pytest.raises(br.ModelError, match="refine needs whole rows"):
        br.fit(data, "y ~ a + b", missing="pairwise").refine()
    with pytest.raises(br.ModelError, match="no rows of its own"):
        br.fit(br.Moments.from_correlations([[1], [0.6, 1]], names=["y", "a"], n=50), "y ~ a").refine()
    with pytest.raises(br.ModelError, match="held_out must be False"):
        fit.refine(source=data, held_out=True)
    for other in (data[1:], data.with_columns(pl.col("y").reverse())):
        with pytest.raises(br.DataError, match="not the data that were fitted"):
            fit.refine(source=other, held_out=False)
    data.write_csv(path := tmp_path / "rows.csv")
    from_file = br.fit(path, "y ~ a")
    data[1:].write_csv(path)
    with pytest.raises(br.DataError, match="has changed"):
        from_file.refine()
    monkeypatch.setattr(refinement, "MOST_PASSES", 1)
    with pytest.raises(br.ModelError, match="did not settle"):
        br.fit(hard(), "y ~ b + c").refine()


@pytest.mark.parametrize(
    ("member", "argument"), [("add", "c"), ("drop", "b"), ("restrict", "a = 1"), ("at_step", 1)]
)
def test_the_refinement_is_not_lost_in_silence(member, argument):
    refined = br.fit(sample(), "y ~ a + b + c").drop("c").refine()
    with pytest.raises(br.ModelError, match=f"{member} would lose the refinement"):
        getattr(refined, member)(argument)


def advises(fit):
    return any("refine()" in note for note in fit.notes)


def test_the_note_comes_when_digits_are_lost():
    data = sample().with_columns(c=pl.col("b") + 1e-12 * pl.col("c"))
    fit = br.fit(data, "y ~ a + b + c")
    assert by_term(fit) != pytest.approx(by_term(fit.refine()), rel=1e-6)
    assert advises(fit)
    assert not advises(fit.refine())


def test_ordinary_fits_get_no_note():
    balanced = pl.DataFrame(
        {"year": [2020, 2020, 2021, 2021] * 2, "b": [0, 1] * 4, "y": [1, 2, 4, 5, 2, 1, 5, 4]}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BigregWarning)
        fits = [
            br.fit(sample(), "y ~ a * g + poly(b, 4, raw=True)", **WEIGHTS),
            br.fit(sample().with_columns(pl.col("a") + 1e9), "y ~ a + b"),
            br.fit(hard().with_columns(y=1.1), "y ~ a + b"),
            br.fit(DATA / "computers.csv", "price ~ cpu * ram + monitor"),
            br.fit(balanced, "y ~ year + b"),
        ]
    assert not any(map(advises, fits))


def test_long_sums_keep_32_digits():
    rng = np.random.default_rng(0)
    index = rng.integers(0, 2, 5000)
    a, b = rng.standard_normal((2, 5000)) * 10 ** rng.uniform(-5, 5, (2, 5000)) * 1e-20**index
    products, wanted = DoubleDouble(a, np.zeros(5000)) * b, rational(a) * rational(b)
    totals = DoubleDouble.joined([products.sum(index, 2), products.sum()]).fractions()
    for total, terms in zip(totals, (wanted[index == 0], wanted[index == 1], wanted), strict=True):
        assert abs(total - terms.sum()) <= 1e-31 * np.abs(terms).sum()
