"""Which files a folder or a glob gives, and the folders that are tables."""

import datetime as dt
import sys

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

import bigreg as br
from tests.sources.folders import CASES, TABLES, check_case, check_table, lay_out
from tests.support import assert_same, sample

DATA = sample(90)


@pytest.mark.parametrize("case", CASES)
def test_the_rule_on_a_disk(tmp_path, case):
    check_case(case, lay_out(tmp_path, CASES[case].files))


@pytest.mark.parametrize("kind", TABLES)
def test_files_within_a_table_are_refused(tmp_path, kind):
    check_table(kind, lay_out(tmp_path, TABLES[kind]))


def test_links_neither_loop_nor_double_in_silence(tmp_path):
    root = lay_out(tmp_path, ["2024/a.parquet"])
    (tmp_path / "2024/up").symlink_to(tmp_path)
    assert br.fit(root, "y ~ a").stats.rows_read == 10
    (tmp_path / "latest").symlink_to(tmp_path / "2024")
    with pytest.warns(br.BigregWarning, match="a.parquet 2 times"):
        br.fit(root, "y ~ a")


def test_relative_paths_and_brackets_in_a_folders_name(tmp_path, monkeypatch):
    lay_out(tmp_path, ["a.csv", "run [1]/k=1/b.csv"])
    monkeypatch.chdir(tmp_path)
    for path, rows in {".": 20, "*.csv": 10, "**/*.csv": 20, "run [1]/": 10, "run [1]/*/*.csv": 10}.items():
        assert br.fit(path, "y ~ a").stats.rows_read == rows


def test_a_delta_table_gives_the_snapshot_that_was_opened(tmp_path):
    for mode, rows in [("error", sample(30)), ("overwrite", DATA[:50]), ("append", DATA[50:])]:
        rows.write_delta(tmp_path, mode=mode, delta_write_options={"partition_by": "g"})
    DeltaTable(tmp_path).delete("b > 1")
    fit, expected = (br.fit(rows, "y ~ a + g") for rows in (tmp_path, DATA.filter(pl.col("b") <= 1)))
    assert_same(fit.coefficients, expected.coefficients)
    DATA.write_delta(tmp_path, mode="append")
    assert_same(*(f.augment().select("b", "cook").sort("b").collect() for f in (fit, expected)))
    with pytest.raises(br.DataError, match="source of the data"):
        fit.write(next(tmp_path.rglob("*.parquet")))


def test_a_delta_table_keeps_the_far_timestamps_of_spark(tmp_path):
    data = DATA.with_columns(t=dt.datetime(9999, 12, 31, tzinfo=dt.UTC), k=pl.lit("a b:%"))
    data.write_delta(tmp_path, delta_write_options={"partition_by": "k"})
    (file,) = tmp_path.rglob("*.parquet")
    size = file.stat().st_size
    pq.write_table(
        pq.ParquetFile(file).read(),
        sink := pa.BufferOutputStream(),
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    file.write_bytes(sink.getvalue())
    (log,) = tmp_path.glob("_delta_log/*.json")
    log.write_text(log.read_text().replace(f'"size":{size}', f'"size":{file.stat().st_size}'))
    assert br.fit(tmp_path, "y ~ a").augment().collect()["t"].equals(data["t"])


def test_a_delta_table_needs_its_extra_and_a_log(tmp_path, monkeypatch):
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(br.DataError, match="cannot read the Delta table"):
        br.fit(tmp_path, "y ~ a")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(br.DataError, match=r"\[delta\]"):
        br.fit(tmp_path, "y ~ a")


def test_small_files_read_together_keep_their_order_partitions_and_blame(tmp_path):
    parts = []
    for number in range(12):
        (folder := tmp_path / f"k={number // 5}").mkdir(exist_ok=True)
        x = pl.int_range(number * 10, number * 10 + 10, eager=True)
        part = pl.DataFrame({"x": x.cast(pl.Float32 if number == 7 else pl.Int64), "y": x * x % 17})
        part.write_parquet(folder / f"{number:02}.parquet")
        parts.append(part.with_columns(pl.col("x").cast(pl.Float64), k=number // 5))
    for formula in ("y ~ x", "y ~ x + k"):
        ours, whole = (br.fit(source, formula) for source in (tmp_path, pl.concat(parts)))
        assert ours.coefficients["estimate"].to_list() == pytest.approx(
            whole.coefficients["estimate"].to_list()
        )
        assert ours.augment().collect()["x", "k"].rows() == pl.concat(parts)["x", "k"].rows()
    damaged = tmp_path / "k=0" / "03.parquet"
    damaged.write_bytes(b"PAR1" + bytes(60) + damaged.read_bytes()[64:])
    with pytest.raises(br.DataError, match=r"03\.parquet"):
        br.fit(tmp_path, "y ~ x")


@pytest.mark.parametrize("name", ["b", "b.dat"])
def test_text_of_no_known_suffix_is_passed_over_unless_text_is_asked_for(tmp_path, name):
    for file in ("a.csv", name):
        DATA.write_csv(tmp_path / file)
    for path in (tmp_path, tmp_path / "*"):
        with pytest.warns(br.BigregWarning, match=f"may be data: {name}"):
            assert br.fit(path, "y ~ a").stats.rows_read == 90
    assert br.fit(br.csv(tmp_path / "*"), "y ~ a").stats.rows_read == 180
