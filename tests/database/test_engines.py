"""What is peculiar to each database."""

import traceback
from contextlib import closing

import duckdb
import polars as pl
import pytest

import bigreg as br
from tests import postgres
from tests.published.test_nist import check_certified
from tests.support import assert_same, by_term, sample

DATA = sample(6000)


def connected(frame):
    connection = duckdb.connect()
    connection.from_arrow(frame.to_arrow()).create("t")
    return connection


@pytest.mark.parametrize("name", ["longley", "filip"])
def test_nist_digits_from_duckdb(name):
    check_certified(name, lambda data: br.table(connected(data), "t"))


@pytest.mark.parametrize("pushdown", [True, False])
def test_a_users_connection_is_left_as_it_was(pushdown):
    connection = connected(DATA)
    connection.execute("BEGIN; CREATE TEMP TABLE mine AS FROM t WHERE a > 2")
    state = "FROM duckdb_settings() SELECT name, value UNION ALL FROM (SHOW ALL TABLES) SELECT name, schema"
    before = connection.sql(state).fetchall()
    expected = br.fit(DATA.filter(pl.col("a") > 2), "y ~ a * g")
    for source in (br.table(connection, "mine"), connection.table("t").filter("a > 2")):
        fit = br.fit(source, "y ~ a * g", pushdown=pushdown)
        assert_same(fit.coefficients, expected.coefficients)
        assert fit.augment().head(3).collect().height == 3
    assert connection.sql(state).fetchall() == before
    fit.write(br.table(connection, "main.scores"))
    connection.execute("ROLLBACK")
    assert connection.sql("SHOW TABLES").fetchall() == [("t",)]


def test_a_statement_in_mid_stream_never_cuts_the_fit_short():
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT range AS x, range % 7 AS y FROM range(900000)")
    source = br.table(connection, "t")
    batches = source.batches

    def interrupted(columns):
        for batch in batches(columns):
            yield batch
            try:
                connection.execute("SELECT 1").fetchall()
            except duckdb.Error:
                continue

    source.batches = interrupted
    try:
        rows = br.fit(source, "y ~ x", pushdown=False).stats.rows_used
    except br.DataError:
        return
    assert rows == 900_000


def test_a_file_is_only_read_and_may_be_open(tmp_path):
    path = tmp_path / "w.duckdb"
    with duckdb.connect(path) as connection:
        connection.from_arrow(DATA.to_arrow()).create("t")
        assert br.fit(br.table(path, "t"), "y ~ a").stats.rows_used == 6000
    before = path.read_bytes()
    with pytest.raises(br.DataError):
        br.fit(br.query(path, "SELECT * FROM t) q; DROP TABLE t; SELECT * FROM (SELECT 1 AS y"), "y ~ 1")
    assert path.read_bytes() == before
    with pytest.raises(br.DataError, match="does not exist"):
        br.fit(br.table(tmp_path / "absent.duckdb", "t"), "y ~ a")
    assert sorted(tmp_path.iterdir()) == [path]


def test_a_changed_table_is_refused(database):
    name = database.load(DATA)
    fit = br.fit(br.table(database.address, name), "y ~ a")
    database.run(f"CREATE TABLE {name}_other AS SELECT 1 AS x")
    assert fit.augment().head(2).collect().height == 2
    database.run(f"UPDATE {name} SET y = y + 1 WHERE a > 5")
    with pytest.raises(br.DataError, match="not the data that were fitted"):
        fit.diagnose()
    if database.dialect != "postgresql":
        with pytest.raises(br.DataError, match="not the data that were fitted"):
            fit.augment().head(2).collect()


@pytest.mark.parametrize("pushdown", [True, False])
def test_enums_collations_and_rare_types(database, pushdown):
    name = database.load(DATA.with_columns(h=pl.col("h").replace({"v": "U"})))
    if database.dialect == "sqlite":
        columns, terms = "g, h COLLATE NOCASE AS h, x'00' AS raw", ["g[q]", "g[r]"]
    else:
        database.run(f"CREATE TYPE {name}_e AS ENUM ('unused', 'r', 'q', 'p')")
        nocase = "COLLATE NOCASE" if database.dialect == "duckdb" else ""
        columns, terms = (
            f"g::{name}_e AS g, h {nocase} AS h, INTERVAL '1 day' AS span, ARRAY[1] AS l",
            ["g[q]", "g[p]"],
        )
    fit = br.fit(
        br.query(database.address, f"SELECT y, {columns} FROM {name}"), "y ~ g + h", pushdown=pushdown
    )
    assert list(by_term(fit)) == ["Intercept", *terms, "h[u]"]
    assert fit.augment().collect().height == 6000


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
@pytest.mark.parametrize("pushdown", [True, False])
def test_sqlite_holds_late_values_to_the_columns_type(database, pushdown):
    name = database.load(DATA)
    database.run(f"UPDATE {name} SET b = '12x', cw = 2.5, a = '' WHERE rowid = 5900")
    table = br.table(database.address, name)
    fit = br.fit(table, "y ~ a + cw", pushdown=pushdown)
    assert fit.stats.rows_used == 5999
    assert fit.augment().collect()[5899, ["b", "cw"]].row(0) == ("12x", 2.5)
    with pytest.raises(br.DataError, match=r'"b".*"12x"'):
        br.fit(table, "y ~ b", pushdown=pushdown)


@pytest.mark.parametrize("pushdown", [True, False])
def test_a_lost_connection_is_an_error(postgresql, pushdown):
    dying = (
        "SELECT i::float8 AS x, CASE WHEN i < 200000 THEN sin(i) "
        "ELSE pg_terminate_backend(pg_backend_pid())::int END AS y FROM generate_series(1, 300000) AS i"
    )
    with pytest.raises(br.DataError, match="cannot read the query"):
        br.fit(br.query(postgresql.address, dying), "y ~ x", pushdown=pushdown)


def test_a_password_is_never_shown(postgresql, tmp_path):
    table = postgresql.table(DATA)
    fit = br.fit(table, "y ~ a")
    fit.save(tmp_path / "fit.json")
    shown = [repr(table), str(fit), str(fit.diagnose()), (tmp_path / "fit.json").read_text()]
    place = postgresql.address.rpartition("@")[2]
    for uri in (
        postgresql.address,
        f"postgresql://tester:wrong-s3cr3t@{place}",
        f"postgresql://tester:s3cr3t%zz@{place}",
        f"postgresql://tester@{place}?password=s3cr3t&bad=1",
        f"mysql://tester:s3cr3t@{place}",
    ):
        for attempt in (
            lambda uri=uri: br.fit(br.table(uri, "absent"), "y ~ a"),
            lambda uri=uri: br.fit(uri, "y ~ a"),
        ):
            with pytest.raises(br.DataError) as caught:
                attempt()
            shown += traceback.format_exception(caught.value)
    assert postgres.PASSWORD.startswith("s3cr3t")
    assert "s3cr3t" not in "".join(shown)


def test_an_aggregate_in_fit_on_is_refused(database):
    with pytest.raises(br.DataError, match=r"aggregate|GROUP BY"):
        br.fit(database.table(DATA.head(50)), "y ~ a", fit_on="a > avg(a)")


@pytest.mark.usefixtures("as_remote")
def test_an_identifier_is_not_grouped_in_the_database(monkeypatch):
    monkeypatch.setattr("bigreg.moments.pushdown.query.SumQuery.run", None)
    connection = connected(DATA)
    with pytest.raises(br.BigregError, match="too many levels"):
        br.fit(connection.sql("SELECT y, a::text AS id FROM t"), "y ~ id")


def test_types_that_polars_lacks_may_be_nested():
    connection = connected(DATA)
    rows = connection.sql("SELECT y, a, {'span': [INTERVAL 1 day]} AS s, [1, 2]::int[2] AS l FROM t")
    assert br.fit(rows, "y ~ a").augment().collect()["l"][0].to_list() == [1, 2]


def test_a_file_that_duckdb_reads_is_not_written_over(tmp_path):
    DATA.write_parquet(path := tmp_path / "it's.parquet")
    connection = duckdb.connect()
    for source in (
        connection.read_parquet(str(path)).filter("a > 3"),
        br.query(connection, f"FROM '{tmp_path}/*.parquet'"),
    ):
        with pytest.raises(br.DataError, match="source of the data"):
            br.fit(source, "y ~ a").write(path)


def test_settings_with_a_password_are_not_repeated():
    with pytest.raises(br.DataError, match=r"^a database is"):
        br.table("dbname=sales password = s3cr3t", "t")


def test_a_file_serves_several_scans_at_once(tmp_path):
    path = tmp_path / "w.duckdb"
    with duckdb.connect(path) as connection:
        connection.from_arrow(DATA.to_arrow()).create("t")
    with closing(br.table(path, "t").batches(["y"])) as unfinished:
        next(unfinished)
        for source in (br.table(path, "t"), br.query(path, "FROM t")):
            assert br.fit(source, "y ~ a").stats.rows_used == 6000


def test_forced_sums_find_an_alias_beside_a_close_fit():
    data = DATA.with_columns(
        y=pl.col("a") - pl.col("b") + 1e-3 * pl.col("c"), total=pl.col("a") + pl.col("b")
    )
    with pytest.warns(br.BigregWarning):
        fit = br.fit(br.table(connected(data), "t"), "y ~ a + b + total + g", pushdown=True)
    assert by_term(fit) == pytest.approx(by_term(br.fit(data, "y ~ a + b + g")) | {"total": None})


def test_a_refusal_leaves_the_connection_free():
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT range AS x, range % 7 AS y, 'b' AS g FROM range(900000)")
    table, fit = br.table(connection, "t"), br.fit(DATA, "y ~ g")
    for attempt in (
        lambda: br.fit(table, "y ~ log(x)", pushdown=False),
        lambda: fit.diagnose(source=table, held_out=True),
    ):
        with pytest.raises(br.DataError) as held:
            attempt()
        assert connection.execute("SELECT 1").fetchall() == [(1,)], held
