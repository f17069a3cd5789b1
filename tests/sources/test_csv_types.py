"""A column's type, and the values that do not fit it."""

import datetime as dt
import random
from dataclasses import dataclass, field
from decimal import Decimal

import polars as pl
import pytest

from bigreg.errors import DataError
from bigreg.sources.csv import CsvSource, csv, decoding, table
from bigreg.sources.storage import File
from tests.sources.reading import collect, read, read_whole

LATE = 2000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Brings row LATE past the sample, and past the block after it."""
    monkeypatch.setattr(decoding, "SAMPLE_BYTES", 4096)
    monkeypatch.setattr(table, "BLOCK_BYTES", 8192)


@pytest.fixture
def column(tmp_path):
    """A file whose column x holds these cells."""

    def save(cells, separator=",", **options):
        quote = '"{}"'.format
        rows = "".join(f"123456{separator}{quote(c) if separator in c else c}\n" for c in cells)
        (tmp_path / "t.csv").write_text(f"y{separator}x\n{rows}", encoding="utf-8")
        return csv(tmp_path / "t.csv", **options)

    return save


@dataclass(frozen=True)
class CountedFile(File):
    openings: list = field(default_factory=list)

    def open(self):
        self.openings.append(1)
        return super().open()


@pytest.mark.parametrize(("early", "expected"), [("7", 7), ("", None)])
def test_a_late_fraction_takes_one_pass(column, monkeypatch, early, expected):
    monkeypatch.undo()
    file = CountedFile(column([early] * 200_000 + ["2.5"]).files[0].path, "t.csv")
    source = CsvSource([file])
    file.openings.clear()
    assert collect(source, ["x"])["x"].to_list() == [expected] * 200_000 + [2.5]
    assert len(file.openings) == 1


@pytest.mark.parametrize(
    ("cell", "value"), [("2.5", 2.5), ("Dell", "Dell"), ("TRUE", True), ("2024-01-31", dt.date(2024, 1, 31))]
)
def test_a_column_that_starts_blank_gets_the_type_of_its_values(column, cell, value):
    source = column([""] * LATE + [cell])
    assert read(source)["x"][-1] == value
    assert read_whole(source)["x"][-1] == value


def test_late_spellings_of_missing_and_padding(column):
    late = ["NA", "N/A", "NULL", "NaN", ".", "#N/A", "", " ", " 2.5 "]
    values = read(column(["1.5", "NA"] * (LATE // 2) + late))["x"]
    assert values.to_list() == [1.5, None] * (LATE // 2) + [None] * 8 + [2.5]


@pytest.mark.parametrize("spelling", ["NA", "NaN", "-999"])
@pytest.mark.parametrize(("usual", "separator"), [("7", ","), ("1.5", ","), ("1,5", ";")])
@pytest.mark.parametrize("odd", ["12x", "1 2", "1,23,4", "0x1F", "1_0", "--1"])
def test_a_typo_does_not_hide_among_missing_values(column, spelling, usual, separator, odd):
    source = column([spelling, *[usual] * LATE, spelling, odd], separator, null_values=["-999"])
    with pytest.raises(DataError, match=f'holds "{odd}" at line {LATE + 4} of'):
        read(source, ["x"])


def test_a_late_decimal_comma(column):
    assert read(column(["7"] * LATE + ["2,5"], ";"))["x"][-1] == 2.5


@pytest.mark.parametrize("before", [0, 3, LATE])
@pytest.mark.parametrize("usual", ["1.5", "7"])
def test_a_typo_is_refused_with_its_place_only_if_the_column_is_read(column, before, usual):
    cells = [usual] * before + ["12x"] + [usual] * 3
    source = column(cells)
    with pytest.raises(
        DataError, match=rf'(?s)"x" holds "12x" at line {before + 2} of .*null_values=\["12x"\]'
    ):
        read(source)
    assert read(source, ["y"]).height == before + 4
    assert read_whole(source, ["y"])["x"].to_list() == cells
    assert read(column(cells, null_values="12x"))["x"].null_count() == 1
    with pytest.raises(DataError, match="12x"):
        read(source.with_lossless_types())


def test_lines_are_counted_through_titles_blank_rows_and_quoted_line_ends(tmp_path):
    (tmp_path / "t.csv").write_text('Title\n\ng,x\n"a\nb",1\n\nc,2\nd,12x\n')
    with pytest.raises(DataError, match="at line 8 of"):
        read(csv(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    "cells", [["?"] * 90 + [str(i) for i in range(10)], ["?"] * 1200 + ["1.5"] * 2300], ids=["mixed", "late"]
)
def test_numbers_among_many_placeholders_do_not_become_categories(column, cells):
    with pytest.raises(DataError, match=r'holds "\?" at line 2 of'):
        read(column(cells))


@pytest.mark.parametrize(
    ("cells", "separator", "mark", "as_decimal", "as_thousands"),
    [
        (["1,234", "5"], ",", ",", 1.234, 1234),
        (["1,234", "5"], ";", ",", 1.234, 1234),
        (["1,234", "5"], "\t", ",", 1.234, 1234),
        (["1.234", "5"], ";", ".", 1.234, 1234),
        (["1.250", "980"], "\t", ".", 1.25, 1250),
    ],
)
def test_a_mark_that_could_be_either_is_refused(column, cells, separator, mark, as_decimal, as_thousands):
    with pytest.raises(DataError, match=f'line 2 of .*decimal="{mark}".*thousands="{mark}"'):
        read(column(cells, separator))
    assert read(column(cells, separator, decimal=mark))["x"][0] == as_decimal
    assert read(column(cells, separator, thousands=mark))["x"][0] == as_thousands


@pytest.mark.parametrize("before", [3, LATE])
@pytest.mark.parametrize(
    ("usual", "odd"),
    [("2.5", "1,234"), ("2,5", "1.234"), ("2.5", "2,5"), ("2,5", "2.5"), ("2.5", "1 2"), ("$2.5", "€2.5")],
)
def test_a_number_in_another_style_is_refused(column, before, usual, odd):
    with pytest.raises(DataError, match=f'holds "{odd}" at line {before + 2} of'):
        read(column([usual] * before + [odd], ";"))


def test_other_columns_may_show_what_a_mark_means(tmp_path):
    (tmp_path / "t.csv").write_text("a;b;c\n1,234;1.234;1.000,5\n")
    assert read(csv(tmp_path / "t.csv")).rows() == [(1.234, 1234, 1000.5)]


def test_a_column_of_addresses_shows_nothing_about_marks(tmp_path):
    (tmp_path / "t.csv").write_text("address\tx\n192.168.100.200\t1.234\n")
    source = csv(tmp_path / "t.csv")
    assert read(source, ["x"]).item() == 1.234
    assert "thousands=" in source.notes[-1]


@pytest.mark.parametrize("cells", [["12%", "7.5%"], ["(12)", "(3.5)"], ["12-", "3-"], ["1.5D+02", "2.5D-01"]])
def test_numbers_that_are_not_read_do_not_become_categories(column, cells):
    with pytest.raises(DataError, match='"x" holds'):
        read(column(cells))
    assert read(column(cells, types={"x": str}))["x"].to_list() == cells


@pytest.mark.parametrize("style", ["{}", " {} ", "comma"])
def test_floats_are_correctly_rounded(column, style):
    rng = random.Random(0)
    cells = [f"{rng.getrandbits(60)}.{rng.getrandbits(40)}e{rng.randint(-320, 280)}" for _ in range(2000)]
    cells += ["2.2250738585072011e-308", "9007199254740993.0", "9007199254740993.000000000000000000001"]
    written = [cell.replace(".", ",") if style == "comma" else style.format(cell) for cell in cells]
    assert read(column(written, ";"))["x"].to_list() == [float(cell) for cell in cells]


@pytest.mark.parametrize("first", [2**53, 2**64])
def test_long_whole_numbers_stay_distinct(column, first):
    source = column([str(first), str(first + 1), "NA"])
    assert read(source)["x"].to_list() == [Decimal(first), Decimal(first + 1), None]
    assert read_whole(source)["x"][1] == first + 1


def test_a_late_long_whole_number_is_not_rounded_unasked(column):
    cells = ["1"] * LATE + [str(2**53 + 1)]
    with pytest.raises(DataError, match="too many digits"):
        read(column(cells))
    assert read(column(cells, types={"x": int}))["x"][-1] == 2**53 + 1
    assert read(column(cells, types={"x": pl.Float64}))["x"][-1] == 2**53
    assert read_whole(column(cells))["x"][-1] == 2**53 + 1


@pytest.mark.parametrize("before", [1, LATE])
def test_leading_zeros_are_noted_in_a_model_and_kept_in_output(column, before):
    source = column(["7"] * before + ["007"])
    assert read_whole(source)["x"][-1] == "007"
    assert not source.notes
    assert read(source)["x"][-1] == 7
    assert 'types={"x": str}' in source.notes[0]
    assert read(source, text=["x"])["x"][-1] == "007"
    assert read_whole(source, ["x"])["x"][-1] == 7


def test_na_in_text_is_missing_unless_said_otherwise(column):
    cells = ["EU", "NA", "None", "", " EU "]
    source = column(cells)
    assert read_whole(source)["x"].to_list() == ["EU", "NA", "None", None, "EU"]
    assert read(source)["x"].to_list() == ["EU", None, "None", None, "EU"]
    assert read_whole(source, ["x"])["x"].to_list() == ["EU", None, "None", None, "EU"]
    assert "null_values=[]" in source.notes[0]
    assert read(column(cells, null_values=[]))["x"].to_list() == ["EU", "NA", "None", None, "EU"]


def test_booleans(column):
    assert read(column(["true", "FALSE", "NA", " True"]))["x"].to_list() == [True, False, None, True]
    with pytest.raises(DataError, match=r'"maybe" at line 2002 .* true or false'):
        read(column(["true"] * LATE + ["maybe"]))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("2024-01-31", dt.date(2024, 1, 31)),
        ("31.01.2024", dt.date(2024, 1, 31)),
        ("1/31/2024", dt.date(2024, 1, 31)),
        ("31/01/2024", dt.date(2024, 1, 31)),
        ("31JAN2024", dt.date(2024, 1, 31)),
        ("Jan 31, 2024", dt.date(2024, 1, 31)),
        ("2024-01-31T12:30:01.5", dt.datetime(2024, 1, 31, 12, 30, 1, 500_000)),
        ("1/31/2024 1:30 PM", dt.datetime(2024, 1, 31, 13, 30)),
        ("2024-01-31 12:30:00+01:00", dt.datetime(2024, 1, 31, 11, 30, tzinfo=dt.UTC)),
        ("2024-01-31T12:30:00Z", dt.datetime(2024, 1, 31, 12, 30, tzinfo=dt.UTC)),
        ("12:30", dt.time(12, 30)),
    ],
)
def test_dates_and_times(column, cell, value):
    assert read(column([cell, "NA"]))["x"].to_list() == [value, None]


@pytest.mark.parametrize("cell", ["01/02/2024", "01/02/24", "01-02-24", "2024-02-30"])
def test_a_doubtful_date_is_neither_guessed_nor_a_category(column, cell):
    source = column([cell])
    assert source.schema["x"] == pl.Date
    with pytest.raises(DataError, match=cell):
        read(source)
    assert read_whole(source)["x"].to_list() == [cell]


@pytest.mark.parametrize(
    ("early", "late", "dtype"),
    [
        ("1", "2", pl.Int64),
        ("1", "2.5", pl.Float64),
        ("1.5", "n.d.", pl.String),
        ("true", "false", pl.Boolean),
        ("true", "2", pl.String),
        ("2024-01-31", "2024-02-01", pl.Date),
        ("2024-01-31", "2024-02-01 10:00", pl.String),
    ],
)
def test_output_types_hold_for_every_row(column, early, late, dtype):
    values = read_whole(column([early] * LATE + [late]))["x"]
    assert values.dtype == dtype
    assert str(values[-1]).lower() == late


def test_a_consumer_may_stop_early(column):
    source = column(["1.5"] * LATE)
    batches = source.batches(["x"])
    assert 0 < next(batches).height < LATE
    batches.close()
    assert read(source).height == LATE
