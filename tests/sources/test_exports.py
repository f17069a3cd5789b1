"""What other programs put in their files beside the data: labels, units, escapes and odd types."""

import datetime as dt
import io
import struct

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

import bigreg as br
from bigreg.sources import columnar
from bigreg.sources.csv import decoding
from bigreg.sources.opening import open_source
from tests.sources.reading import read
from tests.sources.sas_writer import sas_bytes
from tests.support import assert_same, by_term, sample

DATA = sample(60).select("y", "a")
ROWS = DATA.rows()


def lines(pattern):
    return [pattern.format(i=i, y=y, a=a) for i, (y, a) in enumerate(ROWS, 1)]


def saved(folder, content):
    (folder / "t.csv").write_text("\n".join(content) + "\n")
    return folder / "t.csv"


def assert_clean(source, formula="y ~ ."):
    assert_same(br.fit(source, formula).coefficients, br.fit(DATA, "y ~ a").coefficients)


LAYOUTS = {
    "write.table": ['"y" "a"', *lines('"{i}" {y} {a}')],
    "write.table with commas": ['"y","a"', *lines('"car {i}",{y},{a}')],
    "write.table without quotes": ["y\ta", *lines("{i}\t{y}\t{a}")],
    "write.csv": ['"","y","a"', *lines('"{i}",{y},{a}')],
    "to_csv": [",y,a", *lines("{i},{y},{a}")],
    "savetxt": ["# made by a script of ours", "# y a", *lines("{y:.18e} {a:.18e}")],
    "savetxt with commas": ["# y,a", *lines("{y},{a}")],
    "Qualtrics": [
        "y,a",
        '"How\nmuch?",How far?',
        '"{""ImportId"":""Q1""}","{""ImportId"":""Q2""}"',
        *lines("{y},{a}"),
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_other_programs(tmp_path, name):
    assert_clean(saved(tmp_path, LAYOUTS[name]))


@pytest.mark.parametrize(
    ("written", "meant"),
    [(r'"a \"big, old\" shop"', 'a "big, old" shop'), (r'"5\""', '5"'), (r'"C:\dir\"', "C:\\dir\\")],
)
@pytest.mark.parametrize("times", [1, 2, 3])
def test_quotes_may_be_escaped_with_a_backslash(tmp_path, written, meant, times):
    source = br.csv(saved(tmp_path, ["text,y", *[f"{written},1.5"] * times]))
    assert read(source).rows() == [(meant, 1.5)] * times


def test_a_repeated_name_is_refused_only_in_the_model(tmp_path):
    path = saved(tmp_path, ["y,note,a,note", *lines("{y},p,{a},q")])
    assert br.fit(path, "y ~ a").augment().select("note", "note_2").collect().row(0) == ("p", "q")
    with pytest.raises(br.DataError, match='more than one column named "note"'):
        br.fit(path, "y ~ .")


@pytest.mark.parametrize("spelt", ["{} EUR", "{}kg", "USD {}", "{} km/h", "{} m²", "{} sq ft", '{}"'])
def test_numbers_with_a_unit_bring_a_warning_whose_advice_works(tmp_path, spelt):
    fees = np.arange(60) % 4 + 0.5
    data = DATA.with_columns(fee=pl.Series([spelt.format(fee) for fee in fees]))
    data.write_csv(path := tmp_path / "t.csv")
    data.write_ndjson(tmp_path / "t.jsonl")
    data.write_excel(tmp_path / "t.xlsx")
    for source in tmp_path.iterdir():
        with pytest.warns(br.BigregWarning, match='"fee" holds numbers with a unit'):
            assert br.fit(source, "y ~ fee").stats.df_model == 3
        br.fit(source, "y ~ C(fee)")
        br.fit(source, "y ~ a")
    assert br.fit(br.csv(path, types={"fee": str}), "y ~ fee").stats.df_model == 3
    assert read(br.csv(path, types={"fee": float}))["fee"].to_list() == fees.tolist()


@pytest.mark.parametrize("levels", [["1st", "2nd", "3rd"], ["1a", "1b", "2a", "3a"], ["shop 1", "shop 2"]])
def test_names_with_digits_are_plain_levels(tmp_path, levels):
    DATA.with_columns(g=pl.Series((levels * 30)[:60])).write_csv(tmp_path / "t.csv")
    assert br.fit(tmp_path / "t.csv", "y ~ g").stats.df_model == len(levels) - 1


@pytest.mark.parametrize("units", ["kg,m", "(%),[1/s]", ",1000 t", "%,"])
def test_a_row_of_units_is_named(tmp_path, units):
    with pytest.raises(br.DataError, match=r"line 2 .* row of units"):
        br.fit(saved(tmp_path, ["y,a", units, *lines("{y},{a}")]), "y ~ a")


@pytest.mark.parametrize("texts", [["1,5", "2,25", "3"], ["1,500", "2,250", "3,125"]])
def test_decimal_commas_in_text_cells_are_named(tmp_path, texts):
    pl.DataFrame({"y": [1.5, 2.0, 4.0], "a": texts}).write_excel(tmp_path / "t.xlsx")
    with pytest.raises(br.DataError, match=r"row 2 .* stored as text, perhaps with a decimal comma"):
        br.fit(tmp_path / "t.xlsx", "y ~ a")


@pytest.mark.parametrize(("usual", "late"), [("1.1", "1.10"), ("7", "07"), ("100000", "1E5")])
def test_two_spellings_of_one_code_bring_a_warning_however_late(tmp_path, usual, late):
    path = saved(tmp_path, ["y,code", *[f"1.5,{usual}", "2.5,2", "2.25,2"] * 70_000, f"3.5,{late}"])
    with pytest.warns(br.BigregWarning, match=f'"{usual}" and "{late}"'):
        br.fit(path, "y ~ C(code)")
    assert br.fit(br.csv(path, types={"code": str}), "y ~ C(code)").stats.df_model == 2


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_a_line_just_over_the_limit_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(decoding, "LONGEST_ROW", 3 << 20)
    pl.DataFrame({"y": [1.5, 2.5, 4], "text": ["a", "b" * (3 << 20), "c"]}).pipe(
        pl.DataFrame.write_csv if name == "t.csv" else pl.DataFrame.write_ndjson, tmp_path / name
    )
    with pytest.raises(br.DataError, match="a line of over 3 MB"):
        br.fit(tmp_path / name, "y ~ 1")


def as_sources(table, folder):
    pq.write_table(table, folder / "t.parquet")
    with pa.ipc.new_file(folder / "t.arrow", table.schema) as writer:
        writer.write(table)
    return [table, table.to_reader(), ds.dataset(table), folder / "t.arrow", folder / "t.parquet"]


@pytest.mark.parametrize("name", [None, "id"])
def test_a_pandas_index_is_a_predictor_only_if_named(tmp_path, name):
    frame = DATA.to_pandas().set_axis(np.arange(60) ** 2).rename_axis(name)
    for source in as_sources(pa.Table.from_pandas(frame), tmp_path):
        assert_clean(source)
    column = name or "__index_level_0__"
    assert br.fit(tmp_path / "t.parquet", "y ~ .").augment().collect()[column][-1] == 59**2
    assert br.fit(tmp_path / "t.parquet", f"y ~ . + {column}").stats.df_model == 2


def test_a_dictionary_of_numbers_is_categorical(tmp_path):
    frame = DATA.to_pandas().assign(site=np.arange(60) % 3 * 10).astype({"site": "category"})
    for source in as_sources(pa.Table.from_pandas(frame), tmp_path):
        assert list(by_term(br.fit(source, "y ~ site"))) == ["Intercept", "site[10]", "site[20]"]


@pytest.mark.parametrize("far", [dt.datetime(9999, 12, 31, 23, 59, 59, 999999), dt.datetime(1, 1, 1)])
@pytest.mark.parametrize("wrap", [lambda time: time, lambda time: [time], lambda time: {"at": time}])
def test_far_timestamps_keep_their_value(tmp_path, far, wrap):
    near = dt.datetime(2024, 1, 31)
    for name, last in {"1.parquet": near, "2.parquet": far}.items():
        table = DATA.to_arrow().append_column("t", pa.array([wrap(near)] * 59 + [wrap(last)]))
        pq.write_table(table, tmp_path / name, use_deprecated_int96_timestamps=True, store_schema=False)
    times = br.fit(tmp_path, "y ~ a").augment().collect()["t"].to_list()
    assert times == [wrap(near)] * 119 + [wrap(far)]
    usual = br.fit(tmp_path / "1.parquet", "y ~ a").augment().collect_schema()["t"]
    assert usual == pl.read_parquet_schema(tmp_path / "1.parquet")["t"]


def test_a_file_may_hold_more_rows_than_polars_counts(tmp_path):
    # The footer lists one small row group over and over.
    pq.write_table(pa.table({"y": np.ones(1 << 20, np.int8)}), body := io.BytesIO())
    metadata, group = pq.read_metadata(body), pq.read_metadata(body)
    for _ in range(1 << 12):
        metadata.append_row_groups(group)
    metadata.write_metadata_file(footer := io.BytesIO())
    (tmp_path / "t.parquet").write_bytes(body.getvalue() + footer.getvalue()[4:])
    source = open_source(tmp_path / "t.parquet")
    assert source.row_count() == 2**32 + 2**20
    assert next(source.batches(["y"]))["y"].mean() == 1


def test_pyarrow_takes_over_at_the_row_where_polars_gave_up(tmp_path, monkeypatch):
    def gives_up(frame, columns, name):
        yield frame.head(25).collect()
        raise br.DataError("too many rows")

    DATA.write_ipc(tmp_path / "t.arrow")
    monkeypatch.setattr(columnar, "lazy_batches", gives_up)
    monkeypatch.setattr(columnar, "POLARS_ROWS", 60)
    assert read(open_source(tmp_path / "t.arrow")).equals(DATA)


def test_a_sas_file_with_deleted_rows_is_refused(tmp_path):
    content = bytearray(sas_bytes(["y", "a"], DATA.to_numpy()))
    struct.pack_into("<I", content, content.index(b"\xf7" * 4) + 28, 2)
    (tmp_path / "t.sas7bdat").write_bytes(content)
    with pytest.raises(br.DataError, match="2 rows deleted in SAS"):
        br.fit(tmp_path / "t.sas7bdat", "y ~ a")


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate([frame.columns, *frame.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("t.xpt", pyreadstat.write_xport), ("t.por", pyreadstat.write_por), ("t.xls", write_xls)],
)
def test_older_formats_are_read(tmp_path, name, write):
    frame = pl.DataFrame({"Y": [1.5, -2.25, 3.0], "G": ["p", "", "q"]})
    write(frame.to_pandas(), str(tmp_path / name))
    assert read(open_source(tmp_path / name)).rows() == [(1.5, "p"), (-2.25, None), (3, "q")]


def test_a_portable_file_with_missing_codes_is_told_how_to_convert(tmp_path):
    pyreadstat.write_por(pl.DataFrame({"Y": [1.0, 9.0]}).to_pandas(), str(path := tmp_path / "t.por"))
    text = path.read_text().replace("\n", "").replace("/F1/", "/89/F1/")
    path.write_text("\n".join(text[i : i + 80] for i in range(0, len(text), 80)))
    assert pyreadstat.read_por(str(path))[0]["Y"].isna().tolist() == [False, True]
    with pytest.raises(br.DataError, match=r"save it as \.sav"):
        br.fit(path, "Y ~ 1")
