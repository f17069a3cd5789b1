"""One suite over every database, pushed down and streamed, against the same rows in a Parquet file."""

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.sources.database.postgres import PostgresSource
from bigreg.sources.database.source import Subject
from tests.database.cases import MODELS, awkward
from tests.support import assert_same, few_clusters, sample

DATA = awkward()
TABLES = ("coefficients", "anova", "steps", "excluded", "descriptives", "correlations")


def assert_agree(fit, expected):
    for name in TABLES:
        assert_same(getattr(fit, name), getattr(expected, name), 1e-8, 1e-10)
    assert_same(fit.stats.to_frame(), expected.stats.to_frame(), 1e-8)
    assert [note for note in fit.notes if not note.startswith(("Pushed", "Streamed"))] == list(expected.notes)


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    DATA.write_parquet(path := tmp_path_factory.mktemp("rows") / "data.parquet")
    return path


@pytest.mark.parametrize("name", MODELS)
def test_every_way_gives_the_same_fit(database, parquet, name):
    table, expected = database.table(DATA), br.fit(parquet, **MODELS[name])
    for pushdown, word in ((True, "Pushed down"), (False, "Streamed")):
        fit = br.fit(table, pushdown=pushdown, **MODELS[name])
        assert_agree(fit, expected)
        assert fit.notes[0].startswith(word)
    scores = fit.augment().sort("id").collect()[:, DATA.width :]
    assert_same(scores, expected.augment().collect()[:, DATA.width :], 1e-8, 1e-9)


def test_validation_is_pushed_down_too(database):
    table = database.table(DATA)
    for options in (
        {"folds": "fold", "method": br.Forward(criterion="cv")},
        {"fit_on": "id < 150", "method": br.Backward(criterion="holdout")},
    ):
        formula = "y ~ a + b + c + word"
        assert_agree(br.fit(table, formula, pushdown=True, **options), br.fit(DATA, formula, **options))


@few_clusters
def test_every_second_pass_member_works(database, tmp_path):
    query = br.query(database.address, f"SELECT * FROM {database.load(DATA)} ORDER BY id; ")
    fit, expected = (br.fit(source, "y ~ fold + g") for source in (query, DATA))
    assert fit.diagnose().durbin_watson == pytest.approx(expected.diagnose().durbin_watson, rel=1e-10)
    assert not fit.diagnose().notes
    assert_same(*(f.robust_errors(cluster="word").coefficients for f in (fit, expected)))
    assert_same(fit.lack_of_fit(), expected.lack_of_fit())
    assert_same(
        *(f.predict(source).select("uicin").collect() for f, source in ((fit, query), (expected, DATA)))
    )


@pytest.mark.parametrize(
    ("place", "remote"),
    [
        *((place, False) for place in ("localhost/a", "me:x@127.0.0.1:5432/a", "[::1]", "/a", "%2Frun/a")),
        *((place, True) for place in ("db.example/a", "localhost:x@db.example:5432", "localhost.example/a")),
    ],
)
def test_a_server_is_remote_by_its_address(place, remote):
    # Nothing connects until a source is read.
    assert PostgresSource(f"postgresql://{place}", Subject(("data",))).is_remote is remote


def test_a_database_on_this_machine_is_streamed(database):
    assert "same machine" in br.fit(database.table(sample(6000)), "y ~ a").notes[0]


@pytest.mark.usefixtures("as_remote")
def test_the_way_is_chosen_by_what_is_safe(database):
    data = sample(6000).with_columns(twin=pl.col("a") + 1e-7 * pl.col("c"), total=pl.col("a") + pl.col("b"))
    table = database.table(data)
    assert br.fit(table, "y ~ a + g").notes[0].startswith("Pushed down")
    for options, reason in (
        ({"formula": "y ~ a + twin"}, "collinear"),
        ({"y": "y", "x": [pl.col("a").sin()]}, "cannot express"),
        ({"formula": "y ~ a", "folds": 3}, "row numbers"),
    ):
        fit = br.fit(table, **options)
        assert reason in fit.notes[0]
        assert_same(fit.coefficients, br.fit(data, **options).coefficients, 1e-7)
    with pytest.raises(br.ModelError, match="cannot express"):
        br.fit(table, y="y", x=[pl.col("a").sin()], pushdown=True)
    with pytest.warns(br.BigregWarning) as caught:
        forced = br.fit(table, "y ~ a + b + total + c", pushdown=True)
    assert ["pushdown=False" in str(caught[0].message), '"total" is aliased' in str(caught[1].message)] == [
        True
    ] * 2
    assert_same(
        forced.coefficients.drop_nulls("estimate")[:, :4], br.fit(data, "y ~ a + b + c").coefficients[:, :4]
    )


@pytest.mark.parametrize("pushdown", [None, True])
@pytest.mark.usefixtures("as_remote")
def test_first_rows_unlike_the_rest_cost_no_digits(database, pushdown):
    row = np.arange(12_000)
    data = sample(12_000).with_columns(id=row, a=pl.col("a") + np.where(row < 6000, 0, 1e9))
    options = {"formula": "y ~ a + b", "fit_on": "id >= 6000"}
    assert_agree(br.fit(database.table(data), pushdown=pushdown, **options), br.fit(data, **options))


@pytest.mark.parametrize("pushdown", [True, False])
@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (float("inf"), {"formula": "y ~ rw"}, '"rw" is infinite'),
        (0.0, {"formula": "y ~ log(rw)"}, r'"log\(rw\)" is infinite or undefined at row 5,500'),
        (1e200, {"formula": "y ~ rw"}, "Rescale"),
        (-1.0, {"formula": "y ~ a", "reg_weight": "rw"}, "negative"),
        (1.0, {"formula": "y ~ a", "fit_on": "a > 99"}, "6,000 rows read"),
        (1.0, {"formula": "y ~ a", "fit_on": "nothing > 1"}, "nothing"),
    ],
)
def test_bad_values_are_refused_either_way(database, pushdown, value, options, message):
    data = sample(6000)
    data[5500, "rw"] = value
    with pytest.raises(br.DataError, match=message):
        br.fit(database.table(data), pushdown=pushdown, **options)


def test_an_empty_table_is_refused(database):
    for pushdown in (True, None):
        with pytest.raises(br.DataError, match="0 rows read"):
            br.fit(database.table(sample().head(0)), "y ~ a + g", pushdown=pushdown)
