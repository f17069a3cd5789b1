"""Files that are written: never the source, and with the unused columns as they were."""

import csv
import datetime
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import bigreg as br
from tests.support import sample

DATA = sample(60).select("y", "a")
# In DuckDB 1.4 a relation does not keep its connection open.
CONNECTIONS = []


def in_duckdb(*statements):
    CONNECTIONS.append(connection := duckdb.connect())
    for statement in statements:
        connection.execute(statement)
    return connection


VIEW = "CREATE VIEW v AS FROM 'd/*.parquet'"
MACRO = "CREATE MACRO m(p) AS TABLE FROM read_parquet('d/' || p || '.parquet')"
ROUTES = {
    "arrow": lambda _: pl.scan_ipc("d/2.arrow"),
    "arrow glob": lambda _: pl.scan_ipc("d/*.arrow").filter(pl.col("a") < 99),
    "arrow list": lambda _: pl.scan_ipc([f"d/{i}.arrow" for i in range(3)]),
    "parquet uri": lambda folder: pl.scan_parquet((folder / "d/2.parquet").as_uri()),
    "parquet union": lambda _: pl.concat([DATA.lazy(), pl.scan_parquet("d/*.parquet")]),
    "parquet handle": lambda _: pl.scan_parquet(open("d/2.parquet", "rb")),  # noqa: SIM115
    "parquet dataset": lambda _: pl.scan_pyarrow_dataset(pa.dataset.dataset("d/2.parquet")),
    "parquet datasets": lambda _: pa.dataset.dataset([pa.dataset.dataset("d/2.parquet")]),
    "parquet views": lambda _: br.table(in_duckdb(VIEW, "CREATE VIEW w AS FROM v"), "w"),
    "parquet relation": lambda _: in_duckdb(VIEW).view("v").filter("a < 99"),
    "parquet macro": lambda _: br.query(in_duckdb(MACRO), "FROM m(2)"),
    "parquet macro relation": lambda _: in_duckdb(MACRO).sql("FROM m(2)"),
    "parquet joined relation": lambda _: in_duckdb().sql("FROM read_parquet('d/2' || '.parquet')"),
    "parquet variable relation": lambda _: in_duckdb("SET VARIABLE p = 'd/2.parquet'").sql(
        "FROM read_parquet(getvariable('p')) WHERE a < 99"
    ),
    "parquet lazy relation": lambda _: in_duckdb().read_parquet("d/2.parquet").filter("a < 99").pl(lazy=True),
    "parquet lazy macro": lambda _: in_duckdb(MACRO).sql("FROM m(2)").pl(lazy=True).head(50),
    "parquet predictions": lambda _: br.fit(DATA, "y ~ a").predict("d/2.parquet").select("y", "a"),
    "parquet variable": lambda _: br.query(
        in_duckdb("SET VARIABLE p = 'd/2.parquet'"), "FROM read_parquet(getvariable('p'))"
    ),
    "parquet search": lambda _: br.query(in_duckdb("SET file_search_path = 'd'"), "FROM '2.parquet'"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_what_is_read_is_never_replaced_and_the_rest_may_be(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d").mkdir()
    for i in range(3):
        DATA.write_ipc(f"d/{i}.arrow")
        DATA.write_parquet(f"d/{i}.parquet")
    suffix = route.split()[0]
    fit, target = br.fit(ROUTES[route](tmp_path), "y ~ a"), tmp_path / f"d/2.{suffix}"
    before = target.read_bytes()
    for action in (fit.write, fit.save):
        with pytest.raises(br.DataError, match="source of the data"):
            action(target)
    assert target.read_bytes() == before
    for _ in range(2):
        fit.write(f"2.out.{suffix}")


def test_a_delta_scan_is_read_and_its_files_are_kept(tmp_path):
    for _ in range(2):
        DATA.write_delta(tmp_path / "t", mode="append")
    fit = br.fit(pl.scan_delta(str(tmp_path / "t")), "y ~ a")
    assert fit.stats.rows_used == 120
    for part in (tmp_path / "t").rglob("*.parquet"):
        with pytest.raises(br.DataError, match="source of the data"):
            fit.write(part)


FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "- item", "=1\n2", "+44 20 7946"]
PLAIN = ["-1.5", "+441632960001", "-1e-5", "-1.234,5", "-.5", "-", "+", "a=b", "'=1", "-5%"]


@pytest.mark.parametrize(
    ("suffix", "dtype"), [("csv", pl.String), ("tsv", pl.Categorical), ("csv", pl.Enum(FORMULAS + PLAIN))]
)
def test_formulas_are_escaped_with_one_warning(suffix, dtype, tmp_path):
    texts, path = [*FORMULAS, *PLAIN, None], tmp_path / f"out.{suffix}"
    added = [pl.Series(name, texts, dtype) for name in ("^x$", "=name")]
    fit = br.fit(pl.DataFrame([*DATA.head(len(texts)), *added]), "y ~ a")

    def column(name):
        with path.open(newline="") as lines:
            return [row[name] for row in csv.DictReader(lines, delimiter="," if suffix == "csv" else "\t")]

    with pytest.warns(br.BigregWarning, match="escape_formulas=False") as caught:
        fit.write(path)
    assert len(caught) == 1
    assert column("^x$") == column("'=name") == [*(f"'{text}" for text in FORMULAS), *PLAIN, ""]
    fit.write(path, escape_formulas=False)
    assert column("=name") == [*FORMULAS, *PLAIN, ""]
    fit.write(tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet")["=name"].to_list() == texts


def test_unused_text_keeps_its_spelling_only_in_text(tmp_path):
    DATA.with_columns(code=pl.lit("1.10"), k=pl.lit(1)).write_csv(tmp_path / "t.csv")
    for fit in (br.fit(tmp_path / "t.csv", "y ~ a"), br.fit_by(tmp_path / "t.csv", "y ~ a", by="k")[1]):
        fit.write(tmp_path / "out.csv")
        assert pl.read_csv(tmp_path / "out.csv", infer_schema=False)["code"].to_list() == ["1.10"] * 60
    assert fit.augment().collect()["code"][0] == 1.1


FAR = datetime.datetime(9999, 12, 30, tzinfo=datetime.UTC)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([(1, 2, -1500)] * 60, pa.month_day_nano_interval()), "1 months 2 days -0.0000015 seconds"),
        (pa.array([Decimal(10**50 + 1)] * 60, pa.decimal256(60)), str(10**50 + 1)),
        (pa.array([Decimal("1.25")] * 60, pa.decimal256(9, 2)), Decimal("1.25")),
        (pa.array([FAR] * 60, pa.timestamp("s", "+05:30")), FAR),
        (pa.RunEndEncodedArray.from_arrays([60], ["p"]), "p"),
        (pa.array([[1, 2]] * 60, pa.list_view(pa.int8())), "[1, 2]"),
        (pa.UnionArray.from_sparse(pa.array([0] * 60, pa.int8()), [pa.array([7] * 60)]), "7"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_an_arrow_type_that_polars_lacks_loses_nothing(column, expected):
    fit = br.fit(DATA.to_arrow().append_column("v", column), "y ~ a")
    assert fit.augment().collect()["v"].to_list() == [expected] * 60


@pytest.mark.parametrize("values", [[1, "a", None], [10**30, 1, None], [1j, 2j, 3j]])
def test_pandas_objects_come_back_as_text(values):
    frame = DATA.to_pandas().assign(v=pd.Series(values * 20))
    found = br.fit(frame, "y ~ a").augment().collect()["v"]
    assert found.to_list() == [None if value is None else str(value) for value in values] * 20


@pytest.mark.parametrize("name", ["out.csv", "out.sqlite"])
@pytest.mark.parametrize(("kind", "far"), [(pa.timestamp("s"), 10**13), (pa.date32(), -(10**8))])
def test_a_date_too_far_to_spell_is_refused_by_name(kind, far, name, tmp_path):
    target = br.table(tmp_path / name, "t") if name.endswith("sqlite") else tmp_path / name
    rows = DATA.to_arrow().append_column("when", pa.array([0] * 59 + [far], kind))
    with pytest.raises(br.DataError, match='column "when" has a date'):
        br.fit(rows, "y ~ a").write(target)
    assert not list(tmp_path.iterdir())
    br.fit(rows.slice(0, 59), "y ~ a").write(target)
