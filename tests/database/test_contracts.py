"""What databases do not promise, and values of theirs that Polars has no room for."""

import datetime
import os
import signal
import threading
from decimal import Decimal

import duckdb
import polars as pl
import pytest

import bigreg as br
from tests.databases import Database
from tests.support import assert_same, sample

DATA = sample(200).select("y", "a", "b")
ROWS = "SELECT sin(i) AS y, i AS x, {} AS v FROM generate_series(1, 40) AS r(i)"


@pytest.mark.parametrize(("read", "replaced"), [("low", "all"), ("all", "low"), ("view", "low")])
def test_a_partition_that_is_read_is_not_dropped(postgresql, read, replaced):
    p = f"p_{read}_"
    postgresql.run(
        f"CREATE TABLE {p}all (y float8, x int) PARTITION BY RANGE (x)",
        f"CREATE TABLE {p}mid PARTITION OF {p}all FOR VALUES FROM (0) TO (99) PARTITION BY RANGE (x)",
        f"CREATE TABLE {p}low PARTITION OF {p}mid FOR VALUES FROM (0) TO (99)",
        f"INSERT INTO {p}all SELECT sin(i), i FROM generate_series(1, 40) AS i",
        f"CREATE VIEW {p}view AS SELECT * FROM {p}all",
    )
    fit = br.fit(br.table(postgresql.address, p + read), "y ~ x")
    with pytest.raises(br.DataError, match="source of the data"):
        fit.write(br.table(postgresql.address, p + replaced, replace=True))
    for _ in range(2):
        fit.write(br.table(postgresql.address, p + "scores", replace=True))


@pytest.mark.parametrize("query", ["FROM m()", "FROM query_table('t')", "FROM v"])
def test_a_table_behind_a_macro_is_not_replaced(query):
    connection = duckdb.connect()
    connection.execute(f"CREATE TABLE t AS {ROWS.format(1)}; CREATE MACRO m() AS TABLE FROM t")
    connection.execute("CREATE VIEW v AS FROM m()")
    for source in (br.query(connection, query), connection.sql(query)):
        fit = br.fit(source, "y ~ x")
        with pytest.raises(br.DataError, match="source of the data"):
            fit.write(br.table(connection, "t", replace=True))
        fit.write(br.table(connection, "scores", replace=True))


@pytest.mark.parametrize("name", ["scores", "main.scores"])
def test_a_table_is_not_written_where_a_temp_table_hides_it(name):
    connection = duckdb.connect().execute("CREATE TEMP TABLE scores AS SELECT 1 AS kept")
    fit = br.fit(DATA, "y ~ a")
    with pytest.raises(br.DataError, match="TEMP"):
        fit.write(br.table(connection, name, replace=True))
    fit.write(br.table(connection, "memory.main.scores"))
    assert connection.execute("FROM scores").fetchall() == [(1,)]


def test_a_view_has_no_assured_order(database):
    name = database.load(DATA)
    database.run(
        f"CREATE VIEW {name}_mixed AS SELECT DISTINCT y, a FROM {name}",
        f"CREATE VIEW {name}_over AS SELECT y, a FROM {name}_mixed",
    )
    assert not br.table(database.address, f"{name}_over").ordered
    assert not br.query(database.address, f"SELECT * FROM {name}_over").ordered
    assert br.query(database.address, f"SELECT * FROM {name}_over ORDER BY a").ordered


def test_an_index_reorders_no_sqlite_table_and_a_view_says_that_it_may(tmp_path):
    database = Database("sqlite", tmp_path / "t.sqlite")
    database.load(DATA, "t")
    database.run("CREATE INDEX covering ON t (a, y)", "CREATE VIEW v AS SELECT y, a FROM t")
    table, view = (br.fit(br.table(database.address, name), "y ~ a") for name in "tv")
    expected = br.fit(DATA, "y ~ a").diagnose().durbin_watson
    assert table.diagnose().durbin_watson == pytest.approx(expected, rel=1e-10)
    assert ["ORDER BY" in " ".join(fit.notes) for fit in (table, view)] == [False, True]


@pytest.mark.parametrize("pushdown", [False, True])
def test_long_numeric_ids_stay_distinct(postgresql, pushdown):
    source = br.query(postgresql.address, ROWS.format("12345678901234567890 + i % 4"))
    fit = br.fit(source, "y ~ C(v)", pushdown=pushdown)
    assert fit.stats.df_model == 3
    assert fit.augment().collect()["v"][0] == 12345678901234567891


@pytest.mark.parametrize(
    ("engine", "value", "expected"),
    [
        *((engine, "'infinity'::timestamp", "infinity") for engine in ("duckdb", "postgresql")),
        *((engine, "'-infinity'::date", "-infinity") for engine in ("duckdb", "postgresql")),
        *((engine, "'24:00:00'::time", "24:00:00") for engine in ("duckdb", "postgresql")),
        *(
            (engine, "'290000-01-01'::timestamp", "290000-01-01 00:00:00")
            for engine in ("duckdb", "postgresql")
        ),
        ("duckdb", "'infinity'::timestamp_s", "infinity"),
        ("duckdb", f"{2**128 - 1}::uhugeint", str(2**128 - 1)),
        ("duckdb", f"[{2**128 - 1}::uhugeint]", f"[{2**128 - 1}]"),
        ("duckdb", "[['24:00:00'::time]]", "[['24:00:00']]"),
        ("duckdb", "{'a b': ['infinity'::date]::date[1]}", "{'a b': [infinity]}"),
        ("duckdb", "map {1: 'infinity'::timestamp}", "{1=infinity}"),
        (
            "duckdb",
            "{'n': 5::uhugeint, 't': ['01:00'::time]}",
            "{'n': 5, 't': ['01:00:00']}" if duckdb.__version__ < "2" else {"n": 5, "t": [datetime.time(1)]},
        ),
        ("postgresql", "1e50 + 0.1", f"{10**50}.1"),
        ("postgresql", "92233720368547758.07::money", Decimal("92233720368547758.07")),
    ],
)
def test_an_unused_value_comes_back_whole(engine, value, expected, request):
    address = duckdb.connect() if engine == "duckdb" else request.getfixturevalue(engine).address
    assert br.fit(br.query(address, ROWS.format(value)), "y ~ x").augment().collect()["v"][0] == expected


def test_a_long_decimal_is_written_whole(database):
    long = Decimal("12345678901234567890.12")
    br.fit(DATA.with_columns(v=long), "y ~ a").write(br.table(database.address, "long_decimals"))
    assert Decimal(database.run("SELECT v FROM long_decimals")["v"][0]) == long


def test_a_table_too_wide_for_sqlite_to_sum_is_streamed(tmp_path):
    wide = DATA.with_columns(pl.lit(0).alias(f"c{i}") for i in range(1996))
    fit = br.fit(Database("sqlite", tmp_path / "t.sqlite").table(wide), "y ~ a + b", pushdown=True)
    assert "Streamed" in fit.notes[0]
    assert_same(fit.coefficients, br.fit(DATA, "y ~ a + b").coefficients)


def test_an_underflow_in_postgresql_is_streamed(postgresql):
    tiny = DATA.with_columns(b=pl.Series([1e-200, -1.0, 0.0, 1.0] * 50))
    fit = br.fit(postgresql.table(tiny), "y ~ a + I(b * b)", pushdown=True)
    assert "Streamed" in fit.notes[0]
    assert_same(fit.coefficients, br.fit(tiny, "y ~ a + I(b * b)").coefficients)


@pytest.mark.parametrize("in_a_sink", [False, True])
def test_ctrl_c_stops_an_endless_query(database, in_a_sink, tmp_path):
    endless = "WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i FROM r)"
    rows = f"SELECT max(i) AS y, min(i) AS a FROM r, {database.load(DATA.head(1))}"
    source = br.query(database.address, f"{endless} {rows}")
    fit = br.fit(DATA, "y ~ a")
    (tmp_path / "out").mkdir()
    write = lambda: fit.write(tmp_path / "out/t.csv", source=source, held_out=True)  # noqa: E731
    timer = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            write() if in_a_sink else br.fit(source, "y ~ a")
    finally:
        timer.cancel()
    assert os.listdir(tmp_path / "out") == []


def test_a_table_behind_a_lazy_frame_is_not_replaced():
    connection = duckdb.connect().execute(f"CREATE TABLE t AS {ROWS.format(1)}")
    cursor = connection.cursor()
    fit = br.fit(cursor.table("t").filter("x > 20").pl(lazy=True), "y ~ x")
    with pytest.raises(br.DataError, match="source of the data"):
        fit.write(br.table(connection, "t", replace=True))
    for _ in range(2):
        fit.write(br.table(connection, "scores", replace=True))
    assert [connection.table(name).shape[0] for name in ("t", "scores")] == [40, 20]


@pytest.mark.parametrize("engine", ["sqlite", "duckdb"])
def test_a_hard_link_is_the_same_database(engine, tmp_path):
    path, link = tmp_path / f"one.{engine}", tmp_path / f"two.{engine}"
    br.fit(DATA, "y ~ a").write(br.table(path, "t"))
    os.link(path, link)
    with pytest.raises(br.DataError, match="source of the data"):
        br.fit(br.table(path, "t"), "y ~ a").write(br.table(link, "t", replace=True), prefix="new_")


@pytest.mark.parametrize("engine", ["sqlite", "duckdb"])
def test_a_random_order_is_not_assured(engine, tmp_path):
    database = Database(engine, tmp_path / f"t.{engine}")
    database.load(DATA, "t")
    database.run("CREATE VIEW drawn AS SELECT *, random() AS r FROM t")
    queries = {
        "SELECT * FROM t ORDER BY random()": False,
        "SELECT *, random() AS r FROM t ORDER BY r": False,
        "SELECT * FROM t WHERE 'random()' <> '' ORDER BY a": True,
    }
    for i, (query, ordered) in enumerate(queries.items()):
        database.run(f"CREATE VIEW v{i} AS {query}")
        assert br.query(database.address, query).ordered == ordered
        assert br.table(database.address, f"v{i}").ordered == ordered
    database.run("CREATE VIEW above AS SELECT * FROM drawn ORDER BY r")
    assert not br.table(database.address, "above").ordered


@pytest.mark.parametrize("time", [datetime.time(1, 2, 3, 456000), datetime.time(1, 2, 3)])
def test_a_time_keeps_its_fraction_in_sqlite(time, tmp_path):
    database = Database("sqlite", tmp_path / "t.sqlite")
    br.fit(DATA.with_columns(v=time), "y ~ a").write(br.table(database.address, "t"))
    assert datetime.time.fromisoformat(database.run("SELECT v FROM t")["v"][0]) == time
