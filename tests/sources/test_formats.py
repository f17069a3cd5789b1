"""The files of SPSS, SAS, Stata and Excel."""

import datetime as dt
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

from bigreg.errors import DataError
from bigreg.sources.excel import ExcelSource
from bigreg.sources.readstat import ReadstatSource
from bigreg.sources.storage import File
from tests.sources.reading import read, read_whole
from tests.sources.sas_writer import sas_bytes

WRITERS = {
    "plain.sav": pyreadstat.write_sav,
    "packed.sav": lambda *args, **options: pyreadstat.write_sav(*args, row_compress=True, **options),
    "t.zsav": lambda *args, **options: pyreadstat.write_sav(*args, compress=True, **options),
    "t.dta": pyreadstat.write_dta,
}


def written(folder, name, columns, **options):
    WRITERS.get(name, pyreadstat.write_sav)(pd.DataFrame(columns), str(folder / name), **options)
    return File.at(folder / name)


@pytest.mark.parametrize("name", WRITERS)
def test_rows_come_in_order_and_a_truncated_file_is_refused(tmp_path, name):
    y = np.random.default_rng(0).normal(size=135_000)
    file = written(tmp_path, name, {"y": y, "row": np.arange(len(y), dtype=float)})
    source = ReadstatSource([file])
    frame = read(source, ["row", "y"])
    assert source.row_count() == len(y)
    assert np.array_equal(frame.to_numpy(), np.column_stack([np.arange(len(y)), y]))
    content = (tmp_path / name).read_bytes()
    for kept in [0, 100, len(content) * 3 // 4]:
        (tmp_path / name).write_bytes(content[:kept])
        with pytest.raises(DataError, match=name):
            read(ReadstatSource([file]))


@pytest.mark.parametrize("name", ["plain.sav", "packed.sav", "t.zsav"])
def test_user_missing_values_are_null(tmp_path, name):
    columns = {"y": [1.5, 99, -3, np.nan, 4], "code": ["a", "X", "", "b", "a"]}
    missing = {"y": [99, {"lo": -5, "hi": -1}], "code": ["X"]}
    frame = read(ReadstatSource([written(tmp_path, name, columns, missing_ranges=missing)]))
    assert frame.rows() == [(1.5, "a"), (None, None), (None, None), (None, "b"), (4, "a")]


def test_a_sas_file_is_read_as_pandas_reads_it_unless_it_is_truncated(tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 2))
    values[5, 1] = np.nan
    path = tmp_path / "t.sas7bdat"
    path.write_bytes(sas_bytes(["y", "x"], values))
    frame = read(ReadstatSource([File.at(path)]))
    assert frame.null_count().to_dicts() == [{"y": 0, "x": 1}]
    np.testing.assert_array_equal(frame.to_numpy(), values)
    np.testing.assert_array_equal(pd.read_sas(path).to_numpy(), values)
    path.write_bytes(path.read_bytes()[:-4096])
    with pytest.raises(DataError, match=r"t\.sas7bdat"):
        read(ReadstatSource([File.at(path)]))


def test_statas_lettered_missing_values_are_null(tmp_path):
    options = {"missing_user_values": {"y": ["a"]}, "variable_value_labels": {"y": {"a": "refused"}}}
    source = ReadstatSource([written(tmp_path, "t.dta", {"y": [1, "a", 3]}, **options)])
    assert read(source)["y"].to_list() == [1, None, 3]
    assert not source.labels


def test_labels_make_categories_unless_they_mark_only_some_values(tmp_path):
    columns = {
        "sex": [1, 2, 9, 1, 2, 1],
        "scale": [1, 2, 1, 2, 1, 2],
        "ends": [1, 2, 3, 4, 5, 3],
        "income": [10, 20, 30, 99, 98, 50],
    }
    labels = {
        "sex": {1: "male", 2: "female", 9: "refused"},
        "scale": {1: "one", 2: "two"},
        "ends": {1: "never", 5: "always"},
        "income": {98: "unknown", 99: "refused"},
    }
    options = {"missing_ranges": {"sex": [9], "income": [98, 99]}, "variable_measure": {"scale": "scale"}}
    source = ReadstatSource([written(tmp_path, "t.sav", columns, variable_value_labels=labels, **options)])
    assert set(source.nominal) == {"sex"}
    assert source.labels == {
        "sex": {1: "male", 2: "female"},
        "scale": labels["scale"],
        "ends": labels["ends"],
    }
    assert read(source, ["sex", "ends"])["sex"].to_list() == [1, 2, None, 1, 2, 1]
    assert len(source.notes) == 1
    assert "1 = never" in source.notes[0]


def test_stata_labels_make_categories(tmp_path):
    labels = {"origin": {0: "domestic", 1: "foreign"}}
    source = ReadstatSource([written(tmp_path, "t.dta", {"origin": [0, 1, 1]}, variable_value_labels=labels)])
    assert (source.labels, set(source.nominal)) == (labels, {"origin"})


def test_files_whose_codes_mean_different_things_are_refused(tmp_path):
    files = [
        written(tmp_path, name, {"y": [1.5, 2.5], "sex": [1, 2]}, variable_value_labels={"sex": labels})
        for name, labels in [("a.sav", {1: "m", 2: "f"}), ("b.sav", {1: "f", 2: "m"})]
    ]
    assert read(ReadstatSource(files), ["y"]).height == 4
    with pytest.raises(DataError, match=r'code 1 of column "sex" means "f" in .*b\.sav'):
        read(ReadstatSource(files))


def workbook(folder, rows, corner=(0, 0), more_sheets=False):
    with xlsxwriter.Workbook(folder / "t.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        if more_sheets:
            book.add_worksheet("Empty")
            book.add_worksheet("Cover").write_row(0, 0, ["Exported in", 2024])
        sheet = book.add_worksheet("Data")
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if isinstance(value, str) and value.startswith("#"):
                    sheet.write_formula(corner[0] + i, corner[1] + j, "=1/0", None, value)
                else:
                    sheet.write(corner[0] + i, corner[1] + j, value)
    return ExcelSource([File.at(folder / "t.xlsx")])


def test_a_sheet_keeps_every_digit_and_type(tmp_path):
    rows = [(1 / 3, "a,b", True, dt.date(2024, 1, 31), 1), (1e-20, 'c"', False, dt.date(2024, 2, 1), 1.5e300)]
    frame = read(workbook(tmp_path, [("y", "g", "flag", "day", 2024), *rows]))
    assert frame.columns == ["y", "g", "flag", "day", "2024"]
    assert frame.rows() == rows


def test_a_sheet_as_people_lay_it_out(tmp_path):
    rows = [
        ["Prices"],
        [],
        ["y", "x", "zip"],
        [1.5, "NA", "007"],
        [],
        [" 2.5", "#DIV/0!", "010"],
        [3, 1 / 3, "9"],
    ]
    source = workbook(tmp_path, rows, corner=(2, 1), more_sheets=True)
    assert read_whole(source).rows() == [(1.5, None, "007"), (2.5, None, "010"), (3, 1 / 3, "9")]
    assert all(phrase in " ".join(source.notes) for phrase in ['sheet "Data"', "#DIV/0!", "on row 5"])


@pytest.mark.parametrize("odd", ["12x", True, dt.date(2024, 1, 31)])
def test_a_misfit_in_a_sheet_is_refused_with_its_row(tmp_path, odd):
    source = workbook(tmp_path, [["y", "x"], *[[1, 2.5]] * 1500, [1, odd]], corner=(1, 0))
    assert read(source, ["y"]).height == 1501
    with pytest.raises(DataError, match=r'"x" holds .* at row 1503 of .*t\.xlsx'):
        read(source)


def test_a_changed_workbook_is_noticed(tmp_path):
    source = workbook(tmp_path, [["y"], [1]])
    before = source.fingerprint()
    workbook(tmp_path, [["y"], [1], [2]])
    assert source.fingerprint() != before


def test_an_empty_workbook_is_refused(tmp_path):
    with pytest.raises(DataError, match="is empty"):
        workbook(tmp_path, [])


@pytest.mark.parametrize(
    ("kind", "name", "library"),
    [(ExcelSource, "t.xlsx", "fastexcel"), (ReadstatSource, "t.sas7bdat", "polars_readstat")],
)
def test_a_foreign_file_and_a_missing_extra_are_refused(tmp_path, monkeypatch, kind, name, library):
    (tmp_path / name).write_text("y,x\n1,2\n" * 200)
    with pytest.raises(DataError, match=f"cannot read .*{name}"):
        kind([File.at(tmp_path / name)])
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(DataError, match=r"\[formats\]"):
        kind([File.at(tmp_path / name)])
