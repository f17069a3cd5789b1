"""Every kind of source gives the same fit and the same second pass."""

import os

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import bigreg as br
from bigreg.sources import parquet
from bigreg.sources.opening import open_source
from tests.support import assert_same, by_term, sample

FORMULA = "y ~ a * g + cw"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("sources"), sample()
    data.write_parquet(folder / "all [1].parquet", row_group_size=30)
    data.write_parquet(folder / "no_suffix")
    data.write_ipc(folder / "all.arrow")
    data.write_ipc_stream(folder / "all.arrows")
    data.write_csv(folder / "all.csv")
    data.write_parquet(folder / "hive", partition_by=["g", "cw"])
    (folder / "parts").mkdir()
    data[:80].write_parquet(folder / "parts" / "1.parquet")
    data[80:, ::-1].cast({"cw": pl.Float64, "g": pl.Categorical}).write_parquet(
        folder / "parts" / "2.parquet"
    )
    (folder / "parts" / "_SUCCESS").touch()
    for (g, cw), part in data.partition_by("g", "cw", as_dict=True, include_key=False).items():
        (path := folder / "bare" / f"g={g}" / f"cw={cw}").mkdir(parents=True)
        part.write_parquet(path / "0.parquet")
    return folder


SOURCES = {
    "file": lambda folder: folder / "all [1].parquet",
    "signature": lambda folder: folder / "no_suffix",
    "glob": lambda folder: f"{folder}/parts/*",
    "folder": lambda folder: folder / "parts",
    "list": lambda folder: [folder / "parts" / "1.parquet", str(folder / "parts" / "2.parquet")],
    "hive": lambda folder: folder / "hive",
    "hive without its columns": lambda folder: folder / "bare",
    "hive glob": lambda folder: f"{folder}/bare/**/*.parquet",
    "ipc": lambda folder: folder / "all.arrow",
    "ipc stream": lambda folder: folder / "all.arrows",
    "csv": lambda folder: folder / "all.csv",
    "lazy": lambda folder: pl.scan_csv(folder / "all.csv").with_columns(pl.col("g").cast(pl.Categorical)),
    "pandas": lambda _: sample().to_pandas(),
    "pandas objects": lambda _: sample().to_pandas().astype({"g": object, "cw": "Int64", "h": "category"}),
    "pandas categories": lambda _: sample().to_pandas().astype({"g": "category"}),
    "table": lambda _: sample().to_arrow(),
    "dataset": lambda folder: ds.dataset(folder / "bare", partitioning="hive"),
    "dataset in memory": lambda _: ds.dataset(sample().to_arrow()),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_same_results(kind, folder):
    fit, expected = br.fit(SOURCES[kind](folder), FORMULA), br.fit(sample(), FORMULA)
    assert_same(fit.coefficients, expected.coefficients)
    assert_same(*(f.augment().select("b", "cw", "cook").sort("b").collect() for f in (fit, expected)))


def test_a_filtered_dataset_keeps_its_filter(folder):
    dataset = ds.dataset(folder / "bare", partitioning="hive").filter(
        (ds.field("b") > 0) & (ds.field("cw") > 1)
    )
    assert (
        br.fit(dataset, "y ~ a").stats.rows_read == sample().filter(pl.col("b") > 0, pl.col("cw") > 1).height
    )


def test_pandas_categories_are_categorical_in_their_order():
    frame = sample().to_pandas()
    frame["g"], frame["cw"] = pd.Categorical(frame["g"], ["r", "q", "p"]), pd.Categorical(frame["cw"])
    assert list(by_term(br.fit(frame, "y ~ g + cw")))[1:] == ["g[q]", "g[p]", "cw[2]", "cw[3]"]


def test_a_stream_that_fails_is_no_fit_of_its_first_rows():
    table = sample().to_arrow()

    def batches():
        yield from table.to_batches(50)[:2]
        raise RuntimeError("line cut")

    with pytest.raises(br.DataError, match="line cut"):
        br.fit(pa.RecordBatchReader.from_batches(table.schema, batches()), FORMULA)


def test_files_that_cannot_be_read_are_named(tmp_path):
    os.mkdir(tmp_path / "empty")
    for name, data in {"1": sample(), "2": sample().drop("a"), "3": sample().cast({"a": pl.String})}.items():
        data.write_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "1.parquet").read_bytes()[:-200])
    (tmp_path / "odd.xyz").write_text("y,a")
    causes = {
        "cut.parquet": "cannot read .*cut.parquet",
        "none.parquet": "none.parquet does not exist",
        "z*.parquet": "no file matches",
        "empty": "holds no data file",
        "odd.xyz": "cannot tell the format",
        "[12].parquet": '2.parquet lacks the column "a"',
        "[13].parquet": '"a" is String in .*3.parquet',
    }
    for name, cause in causes.items():
        with pytest.raises(br.DataError, match=cause):
            br.fit(tmp_path / name, FORMULA)
    with pytest.raises(br.DataError, match="not a source"):
        br.fit({"y": [1]}, FORMULA)


def test_the_progress_bar_goes_to_standard_error_when_asked(folder, capsys):
    br.fit(folder / "parts", FORMULA)
    assert capsys.readouterr() == ("", "")
    br.fit(folder / "parts", FORMULA, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "200 rows" in printed.err
    assert "rows/s" in printed.err


def test_a_single_column_is_no_source():
    with pytest.raises(br.DataError, match="the Series as a table"):
        br.fit(sample()["y"], "y ~ 1")


def test_a_file_that_is_listed_twice_brings_a_warning(tmp_path):
    sample().write_parquet(tmp_path / "d.parquet")
    with pytest.warns(br.BigregWarning, match="d.parquet 2 times"):
        assert br.fit([tmp_path / "d.parquet", tmp_path / "*.parquet"], "y ~ a").stats.n == 400


def test_large_row_groups_are_read_one_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "WIDE", 2)
    monkeypatch.setattr(parquet, "LARGE_GROUP_VALUES", 10)
    data = sample().rename({"a": "^x$"})
    data.write_parquet(tmp_path / "d.parquet", row_group_size=70)
    batches = list(open_source(tmp_path / "d.parquet").batches(["g", "^x$", "y"]))
    assert len(batches) > 1
    assert pl.concat(batches).equals(data[["g", "^x$", "y"]])


def test_a_query_that_fails_on_late_rows_gives_no_fit(tmp_path):
    texts = pl.Series(["1"] * 199 + ["one"])
    sample(200).with_columns(text=texts).write_parquet(tmp_path / "d.parquet", row_group_size=20)
    query = pl.scan_parquet(tmp_path / "d.parquet").with_columns(pl.col("text").cast(pl.Int64))
    with pytest.raises(br.DataError, match="cannot read the LazyFrame"):
        br.fit(query, "y ~ a", case_weight="text")
