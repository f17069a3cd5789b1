"""Every file in sql/."""

import duckdb
import polars as pl
import pytest

import bigreg as br
from tests.database.cases import ODD_NAMES, awkward
from tests.support import DATA, ROOT, assert_same

COMPUTERS = pl.read_csv(DATA / "computers.csv").with_columns(
    log_cpu=pl.col("cpu").log(), celeron=pl.col("cpu_type") == "Celeron", precision=1 / pl.col("harddisk")
)
EXAMPLES = {
    "trees.sql": lambda: br.fit(DATA / "trees.csv", "volume ~ girth + height"),
    "computers.sql": lambda: br.fit(COMPUTERS, "price ~ celeron + log_cpu + ram", reg_weight="precision"),
}


@pytest.fixture
def connection(monkeypatch):
    monkeypatch.chdir(ROOT)
    with duckdb.connect() as connection:
        connection.execute((ROOT / "sql" / "macros.sql").read_text())
        connection.from_arrow(awkward().to_arrow()).create("t")
        yield connection


@pytest.mark.parametrize(
    "name", sorted({path.name for path in (ROOT / "sql").glob("*.sql")} - {"macros.sql"})
)
def test_an_example_gives_the_fit_and_its_scores(connection, name):
    *steps, last, _ = (ROOT / "sql" / name).read_text().split(";")
    connection.execute(";".join(steps))
    scored, fit = connection.sql(last).pl(), EXAMPLES[name]()
    assert_same(scored["pred", "resid"], fit.augment().collect()["pred", "resid"])
    assert_same(connection.sql("FROM fit").pl(), fit.coefficients[:, :4])


@pytest.mark.parametrize("read", [br.Moments.from_sscp, br.Moments.from_correlations])
def test_the_macros_output_is_a_source(connection, read):
    terms = ["y", "time", "b", "c", "flag", *ODD_NAMES]
    listed = duckdb.ConstantExpression(terms)
    query = f"FROM bigreg_moments('t', {listed}, case_weight := 'cw', reg_weight := 'rw')"
    fit = br.fit(read(connection.sql(query)), "y ~ .")
    expected = br.fit(awkward(), y="y", x=terms[1:], case_weight="cw", reg_weight="rw")
    assert_same(fit.coefficients, expected.coefficients, 1e-8)
    assert (fit.stats.rows_used, fit.stats.n) == (expected.stats.rows_used, expected.stats.n)


def test_an_aliased_term_is_null(connection):
    connection.execute("CREATE VIEW v AS SELECT y, a, b, a + b AS total, 0.1 AS same FROM t")
    connection.execute("CREATE TABLE m AS FROM bigreg_moments('v', ['y', 'a', 'b', 'total', 'same'])")
    fit = connection.sql("FROM bigreg_fit('m', 'y')").pl()
    assert_same(fit.drop_nulls(), br.fit(awkward(), "y ~ a + b").coefficients[:, :4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("['y', 'a'], reg_weight := 'b'", "negative"),
        ("['y', 'nothing']", "nothing"),
        ("['y', 'g']", "convert"),
    ],
)
def test_bad_input_is_an_error(connection, arguments, message):
    with pytest.raises(duckdb.Error, match=message):
        connection.sql(f"FROM bigreg_moments('t', {arguments})").fetchall()
