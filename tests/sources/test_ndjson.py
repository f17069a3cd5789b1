import datetime as dt
import gzip
import json
import random

import polars as pl
import pytest

from bigreg.errors import DataError
from bigreg.sources.csv import decoding
from bigreg.sources.ndjson import NdjsonSource
from bigreg.sources.paths import find_files
from tests.sources.reading import read, read_whole

LATE = 1000


@pytest.fixture(autouse=True)
def small_first_chunk(monkeypatch):
    monkeypatch.setattr(decoding, "SAMPLE_BYTES", 4096)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.ndjson"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return NdjsonSource(find_files(tmp_path, [".ndjson"]))

    return save


def lines(values, before=0, early="1"):
    return f'{{"y": 1.5, "x": {early}}}\n' * before + "".join(f'{{"y": 1.5, "x": {v}}}\n' for v in values)


def test_a_table_is_read_as_written(saved):
    rng = random.Random(0)
    rows = [
        {"y": rng.gauss(0, 1e-5), "n": i, "größe": f"é{i % 3}", "*": i % 2 == 0, "^x$": "a"}
        for i in range(200)
    ]
    text = "\r\n\n".join(map(json.dumps, rows))
    for content in [text, text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())]:
        source = saved(content)
        assert read(source).rows(named=True) == rows
        assert source.row_count() == len(rows)


@pytest.mark.parametrize("before", [2, LATE])
@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("1", "2.5", [1, 2.5]),
        ("null", "2.5", [None, 2.5]),
        ("null", '"Dell"', [None, "Dell"]),
        ("0.30000000000000004", '"NA"', [0.1 + 0.2, None]),
        ("1.5", "NaN", [1.5, None]),
        ("1", '"2"', [1, 2]),
        ("1", str(2**53 + 1), [1, 2**53 + 1]),
        ("1", str(2**64 + 1), [1, 2**64 + 1]),
        ("true", '""', [True, None]),
    ],
)
def test_the_first_rows_do_not_settle_a_type(saved, before, early, late, expected):
    assert read(saved(lines([late], before, early)))["x"].gather([0, -1]).to_list() == expected


def test_a_late_key_is_a_column(saved):
    frame = read(saved(lines([], LATE) + '{"z": 3, "y": 2}\n'))
    assert frame.row(-1, named=True) == {"y": 2, "x": None, "z": 3}


@pytest.mark.parametrize("before", [0, LATE])
@pytest.mark.parametrize("odd", ['"12x"', "true", "[1, 2]", '{"a": 1}'])
def test_a_misfit_is_refused_in_a_model_and_kept_in_output(saved, before, odd):
    source = saved(lines([odd, "2", "3"], before))
    with pytest.raises(DataError, match=f'"x" holds .* at line {before + 1} of'):
        read(source)
    assert read(source, ["y"]).height == before + 3
    assert read_whole(source, ["y"])["x"].tail(3).to_list() == [odd.strip('"'), "2", "3"]


def test_quoted_whole_numbers_are_codes_and_quoted_fractions_are_numbers(saved):
    assert read(saved(lines(['"007"', '"7"'])))["x"].to_list() == ["007", "7"]
    assert read(saved(lines(['"1.50"', '"2"'])))["x"].to_list() == [1.5, 2]
    assert read(saved(lines(["1", "2"])), text=["x"])["x"].to_list() == ["1", "2"]


def test_quotes_tell_nothing_where_every_value_has_them(saved):
    assert read(saved('{"y": "1.5", "n": "12", "zip": "007"}\n')).rows() == [(1.5, 12, "007")]


def test_dates_are_not_categories(saved):
    assert read(saved(lines(['"2024-01-31"'])))["x"][0] == dt.date(2024, 1, 31)
    assert read(saved(lines(['"2024-01-31T10:00:00Z"'])))["x"][0] == dt.datetime(
        2024, 1, 31, 10, tzinfo=dt.UTC
    )
    with pytest.raises(DataError, match="among dates"):
        read(saved(lines(['"01/02/2024"'])))


@pytest.mark.parametrize("fault", ['{"y": 1', "[1]", "5", '{"y": 1} {"y": 2}', "y,x"])
def test_a_line_that_is_no_object_is_refused(saved, fault):
    with pytest.raises(DataError, match=r"line 3 of .*t\.ndjson is not a JSON object"):
        saved(lines([], 2) + fault)


def test_an_empty_file_is_refused(saved):
    with pytest.raises(DataError, match="is empty"):
        saved("\n")


def test_files_may_differ_in_order_and_type(saved):
    saved('{"y": 1, "x": 2}\n', "a.ndjson")
    frame = read(saved('{"x": 2.5, "y": 3}\n', "b.ndjson"))
    assert frame.equals(pl.DataFrame({"y": [1, 3], "x": [2.0, 2.5]}))
