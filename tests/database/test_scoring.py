"""`to_sql` run in each database, and tables written to them."""

from contextlib import closing

import polars as pl
import pytest

import bigreg as br
from tests.database.cases import MODELS, awkward
from tests.support import assert_same, sample

DATA = awkward()


def scored(database, fit, frame, **options):
    name = database.load(frame)
    result = database.run(fit.to_sql(name, dialect=database.dialect, **options)).sort("id")
    assert result.columns[: frame.width] == frame.columns
    return result[:, frame.width :].cast(pl.Float64)


def assert_as_augment(database, fit, frame, held_out):
    ours = scored(database, fit, frame, variables=None, held_out=held_out)
    assert_same(ours, fit.augment(frame, held_out=held_out).collect()[:, frame.width :], 1e-8, 1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_each_variable_equals_that_of_augment(database, name):
    # Only PostgreSQL tells column names apart by case, and a dfbeta is named for its level.
    data = DATA if database.dialect == "postgresql" else DATA.filter(pl.col("word") != "o'neil")
    fit = br.fit(data, **MODELS[name])
    assert_as_augment(database, fit, data, held_out=False)
    assert_as_augment(database, fit, data.filter(pl.col("g").is_null() | (pl.col("id") > 100)), held_out=True)


def test_robust_restricted_and_aliased_fits(database):
    data = DATA.with_columns(total=pl.col("a") + pl.col("b"), lone=pl.col("id") == 5)
    fit = br.fit(data, "y ~ a + b + lone")
    with pytest.warns(br.BigregWarning, match="aliased"):
        aliased = br.fit(data, "y ~ a + b + total")
    for model in (fit.robust_errors(), fit.restrict("a + b = 1"), aliased):
        assert_as_augment(database, model, data, held_out=False)


def test_a_wide_model_is_within_the_limits_of_sql(database):
    data = sample(400).with_columns(id=pl.int_range(400), k=(pl.int_range(400) % 70).cast(pl.String))
    fit = br.fit(data, "y ~ a + k")
    variables = ["pred", "cook", "hat"]
    assert_same(
        scored(database, fit, data, variables=variables),
        fit.augment(variables=variables).collect()[variables],
    )


def test_an_unseen_level_scores_as_null(database):
    fit = br.fit(DATA, "y ~ a + word")
    new = pl.DataFrame({"id": [0, 1, 2, 3], "a": 1.0, "word": ["new", None, "A", "%s ?"]})
    assert scored(database, fit, new)["pred"].is_null().to_list() == [True, True, True, False]


def test_what_sql_cannot_express_is_refused():
    with pytest.raises(br.ModelError, match="Polars expression"):
        br.fit(DATA, y="y", x=[pl.col("a").sin()]).to_sql()
    chosen = br.fit(DATA, "y ~ a", fit_on=pl.col("id") < 99)
    assert "pred" in chosen.to_sql()
    with pytest.raises(br.ModelError, match="fit_on"):
        chosen.to_sql(variables=["cook"])
    with pytest.raises(br.DataError, match="apart"):
        br.fit(DATA, "y ~ word").to_sql(variables=["dfbeta"])
    with pytest.raises(br.ModelError, match="dialect"):
        chosen.to_sql(dialect="oracle")


def test_write_creates_a_table_and_replaces_one_only_when_asked(database):
    source = database.table(DATA)
    fit, name = br.fit(source, "y ~ a + g"), "out\"put'; --"
    fit.write(br.table(database.address, name))
    written = database.run('SELECT * FROM "out""put\'; --" ORDER BY id')
    expected = fit.augment().sort("id").collect()
    assert written.columns == expected.columns
    assert_same(*(frame["id", "big", "word", "cook", "dfbeta_g[q]"] for frame in (written, expected)))
    assert [float(value) for value in written["money"]] == [float(value) for value in DATA["money"]]
    with pytest.raises(br.DataError, match="replace=True"):
        fit.write(br.table(database.address, name))
    replacing = br.table(database.address, name, replace=True)
    with pytest.raises(br.DataError, match="new"):
        fit.write(replacing, source=DATA.with_columns(g=pl.lit("new")), held_out=True)
    assert br.fit(br.table(database.address, name), "y ~ cook").stats.rows_read == DATA.height
    fit.write(replacing, variables=["pred"])
    assert len(br.table(database.address, name).schema) == DATA.width + 1


def test_write_onto_its_own_table_is_refused(database):
    name = database.load(DATA)
    for source in (br.table(database.address, name), br.query(database.address, f"SELECT * FROM {name}")):
        with pytest.raises(br.DataError, match="source of the data"):
            br.fit(source, "y ~ a").write(br.table(database.address, name, replace=True))


@pytest.mark.parametrize("suffix", ["duckdb", "sqlite"])
def test_write_makes_a_new_file(tmp_path, suffix):
    br.fit(DATA, "y ~ a").write(br.table(tmp_path / f"new.{suffix}", "scores"), variables=["pred"])
    assert suffix in br.fit(br.table(tmp_path / f"new.{suffix}", "scores"), "y ~ pred").notes[0].lower()


def test_write_under_the_view_that_it_reads_is_refused(database):
    name = database.load(DATA)
    database.run(
        f"CREATE VIEW {name}_some AS SELECT y, a FROM {name} WHERE id < 50",
        f"CREATE VIEW {name}_same AS SELECT * FROM {name}_some",
    )
    fit = br.fit(br.table(database.address, f"{name}_same"), "y ~ a")
    with pytest.raises(br.DataError, match=r"source of the data|depend on it"):
        fit.write(br.table(database.address, name, replace=True))


def test_its_own_table_is_known_by_another_address(database):
    name = database.load(DATA)
    fit = br.fit(br.query(database.address, f"SELECT y, a FROM {name}"), "y ~ a")
    with closing(database.connect()) as connection:
        other = {
            "duckdb": connection,
            "sqlite": database.address.replace("/my", "/./my"),
            "postgresql": database.address.removesuffix("/postgres") + "/?dbname=postgres",
        }[database.dialect]
        with pytest.raises(br.DataError, match="source of the data"):
            fit.write(br.table(other, name, replace=True))


def test_a_new_table_may_share_a_name_with_a_column(database):
    name = database.load(DATA.with_columns(long=pl.lit(7, pl.Int64)))
    fit = br.fit(br.query(database.address, f"SELECT y, a, long FROM {name}; -- that's all"), "y ~ a")
    fit.write(br.table(database.address, "long"), source=DATA.cast({"id": pl.Int128}), held_out=True)
    assert int(database.run("SELECT max(id) FROM long").item()) == DATA.height - 1


def test_a_mean_stands_in_only_for_what_is_missing(database):
    fit = br.fit(DATA, "y ~ log(rw)", missing="mean")
    new = pl.DataFrame({"id": range(5), "rw": [1.0, None, float("nan"), float("inf"), -1.0]})
    assert_same(scored(database, fit, new), fit.predict(new).select("pred").collect())
