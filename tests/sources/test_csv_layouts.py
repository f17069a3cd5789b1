"""One table, saved in every way, is read as the same table."""

import codecs
import gzip

import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

from bigreg.errors import DataError
from bigreg.sources.csv import csv
from tests.sources.reading import collect, read, read_whole

CLEAN = pl.DataFrame(
    {
        "price": [1234.5, -0.25, 2500000.75, 18.0, None, 7.125],
        "größe": [3.0, 14.0, 15.0, 92.0, 65.0, 35.0],
        "city": ["Zürich", "Paris", "Zürich", "Málaga", "Paris", "Málaga"],
    }
)


def spelt(separator=",", number="{}".format, missing="", end="\n", cell="{}".format, between=""):
    def text(value):
        value = missing if value is None else value if isinstance(value, str) else number(value)
        return cell(f'"{value}"' if separator in value else value)

    return "".join(separator.join(map(text, row)) + end + between for row in [CLEAN.columns, *CLEAN.rows()])


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


PLAIN = spelt()
SAVED = {
    "plain": PLAIN,
    "no final line end": PLAIN.rstrip(),
    "BOM": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-le"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows-1252": PLAIN.encode("cp1252"),
    "Excel's Unicode text": spelt("\t", grouped("", ","), end="\r\n").encode("utf-16"),
    "CRLF": spelt(end="\r\n"),
    "CR": spelt(end="\r"),
    "CR CR LF": spelt(end="\r\r\n", cell='"{}"'.format),
    "Ctrl-Z": PLAIN + "\x1a",
    "tabs": spelt("\t"),
    "bars": spelt("|"),
    "semicolons": spelt(";"),
    "aligned with spaces": spelt(" ", missing="NA", cell="{:>12}".format),
    "decimal commas": spelt(";", grouped("", ",")),
    "quoted decimal commas": spelt(",", grouped("", ",")),
    "English thousands": spelt(",", grouped(",", ".")),
    "German thousands": spelt(";", grouped(".", ",")),
    "French thousands": spelt(";", grouped("\u202f", ",")),
    "Swiss thousands": spelt(";", grouped("'", ".")),
    "scientific": spelt(number="{:.12E}".format),
    "signed": spelt(number="{:+}".format),
    "typographic minus": PLAIN.replace("-", "−"),
    "currency": spelt(";", lambda value: grouped(".", ",")(value) + " €"),
    "sep line": "sep=;\r\n" + spelt(";"),
    "rare separator": "sep=~\n" + spelt("~"),
    "all quoted": spelt(cell='"{}"'.format),
    "padded": spelt(cell="  {} ".format),
    "padded with no-break spaces": spelt(cell="{}\xa0".format),
    "padded around quotes": spelt(cell=' "{}" '.format),
    "trailing separator": spelt(end=",\n"),
    "trailing separator on rows": spelt(end=",\n").replace(",\n", "\n", 1),
    "trailing separator on header": PLAIN.replace("\n", ",\n", 1),
    "empty first column": "".join("," + line for line in PLAIN.splitlines(keepends=True)),
    "blank rows": "\n" + spelt(between="\n"),
    "rows of separators": spelt(between=",,\n"),
    "rows of spaces": spelt(between=" , ,\r\n   \n"),
    "title": "Prices by city\n" + PLAIN,
    "title with a comma": "Prices, by city\nYear,2024\n\n" + PLAIN,
    "title as Excel pads it": "Prices by city;;\nYear;2024;\n;;\n" + spelt(";", grouped("", ",")),
    "total row": PLAIN + "2501260.125,224,Total\n",
    "total and average rows": PLAIN + "\nGrand total,224,\nAverage,37.3,\n",
    "comments": "# prices, sizes, cities\n" + PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip in two members": gzip.compress(PLAIN[:30].encode()) + gzip.compress(PLAIN[30:].encode()),
    "zstd": pa.compress(PLAIN.encode("utf-16"), "zstd", asbytes=True),
    **{f"missing as {word}": spelt(missing=word) for word in ["NA", "N/A", "NULL", "NaN", ".", "#N/A", " "]},
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv", **options):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return csv(tmp_path / name, **options)

    return save


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_table(saved, way):
    assert_frame_equal(read(saved(SAVED[way])), CLEAN, check_exact=True)
    assert_frame_equal(read_whole(saved(SAVED[way])), CLEAN, check_exact=True, check_dtypes=False)


@pytest.mark.parametrize(
    ("way", "phrase"),
    [
        ("UTF-16", "UTF-16"),
        ("Windows-1252", "cp1252"),
        ("tabs", "tabs"),
        ("decimal commas", "decimal comma"),
        ("English thousands", "between thousands"),
        ("currency", "€"),
        ("title", "line 2"),
        ("blank rows", "Blank rows"),
        ("total row", '"Total" was skipped'),
    ],
)
def test_what_was_detected_is_noted(saved, way, phrase):
    source = saved(SAVED[way])
    read(source)
    assert phrase in " ".join(source.notes)


def test_an_ordinary_file_has_no_notes(saved):
    source = saved(PLAIN)
    read(source)
    assert source.notes == ()


def test_total_may_be_a_level(saved):
    assert read(saved("firm,y\nTotal,1\nShell,2\nTotal,3\n")).height == 3
    assert read(saved("firm,land,y\nShell,UK,2\nTotal,France,3\n")).height == 2
    assert read(saved("firm,y\nShell,2\nTotal,3\n", types={"firm": str})).height == 2


def test_a_cyrillic_code_page_is_told_from_a_western_one(saved):
    cities = ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]
    text = "цена;город\n" + "".join(f"{i};{city}\n" for i, city in enumerate(cities))
    assert read(saved(text.encode("cp1251")))["город"].to_list() == cities


def test_a_code_page_is_noticed_however_late(saved):
    source = saved(b"y,city\n" + b"1.5,Paris\n" * 150_000 + "2.5,Zürich\n".encode("cp1252"))
    assert read(source)["city"][-1] == "Zürich"
    assert "cp1252" in source.notes[0]


def test_two_encodings_in_one_file_are_refused(saved):
    with pytest.raises(DataError, match="encoding="):
        read(saved("y,city\n1,Zürich\n2,Málaga\n".encode() + "3,Zürich\n".encode("cp1252")))


def test_options_override_what_would_be_detected(saved):
    content = "a~b\nłódź~n\n1.234~-999,0\n2~refused\n3~4,5\n".encode("cp1250")
    options = {"separator": "~", "encoding": "cp1250", "skip_rows": 1, "thousands": "."}
    source = saved(content, null_values=["-999", "refused"], **options)
    assert read(source).to_dict(as_series=False) == {"łódź": [1234, 2, 3], "n": [None, None, 4.5]}


@pytest.mark.parametrize(
    "options",
    [
        {"separator": ";;"},
        {"decimal": ";"},
        {"thousands": "x"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"skip_rows": -1},
        {"has_header": "no"},
        {"null_values": {"price": "x"}},
        {"types": ["price"]},
        {"types": {"price": list}},
        {"types": {"prize": str}},
    ],
)
def test_a_bad_option_is_refused_by_name(saved, options):
    with pytest.raises(DataError, match=f"{next(iter(options))}="):
        saved(PLAIN, **options)


@pytest.mark.parametrize("content", ["1.5,2\n3.5,4\n", "Dell,1.5\nAcer,2.5\n"])
def test_a_first_row_of_data_is_not_taken_for_names(saved, content):
    with pytest.raises(DataError, match="has_header=False"):
        saved(content)
    assert read(saved(content, has_header=False)).shape == (2, 2)


@pytest.mark.parametrize("title", ["", "Output by year\n"])
def test_years_may_be_names(saved, title):
    assert saved(title + "land,2019,2020\nA,1,2\nB,3,4\n").schema.names() == ["land", "2019", "2020"]


def test_row_labels_without_a_name_get_one(saved):
    source = saved('"","y"\n"a",1.5\n"b",2.5\n')
    assert read(source).rows() == [("a", 1.5), ("b", 2.5)]
    assert "column_1" in source.notes[0]


def test_any_name_is_a_name(saved):
    names = ["term", "Intercept", "a b", "a\"b'c", "x.1", "^x$", "*", "select", "<b>", "two\nlines", "a,b"]
    frame = pl.DataFrame({name: [1.5, 2.0] if i % 2 else ["u", "v"] for i, name in enumerate(names)})
    assert read(saved(frame.write_csv())).rows(named=True) == frame.rows(named=True)
    for name in ["^x$", "*"]:
        for values in [["NA", "1 000,5"], ["NA", "u"], ["NA", "true"], ["NA", "2024-01-31"], ["NA", "1"]]:
            source = saved(f"{name};y\n" + "".join(f"{value};1\n" for value in values))
            assert read(source)[name].to_list()[0] is None
            assert read_whole(source).columns == [name, "y"]


def test_one_column_is_a_table(saved):
    assert read(saved("full name\nAda Lovelace\nAlan Turing\n")).shape == (2, 1)
    assert read(saved("y\n1.5\n2.5\n"))["y"].to_list() == [1.5, 2.5]


def test_quoted_text_keeps_its_separators_quotes_and_line_ends(saved):
    texts = ["a,b", 'say "hi"', "two\n\nlines", "x^2", '","'] * 30_000
    frame = pl.DataFrame({"text": texts, "y": [float(i) for i in range(len(texts))]})
    assert_frame_equal(read(saved(frame.write_csv())), frame)


def test_stray_quotes_do_not_swallow_rows(saved):
    source = saved('size,y\n5" disk,1\n"Big" box,2\n3" disk,3\n')
    assert read(source).rows() == [('5" disk', 1), ('"Big" box', 2), ('3" disk', 3)]


def test_a_row_that_starts_like_an_archive_is_text(saved):
    assert read(saved("term,y\nx^2,1\n")).rows() == [("x^2", 1)]


@pytest.mark.parametrize("before", [3, 150_000])
@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("1,2\n", "has 2 fields, not 3"),
        ("1,2,5,c\n1,2\n", "has 4 fields, not 3"),
        ("1,2,5,\n", "has 4 fields, not 3"),
        ("Source: a survey\n", "has 1 field, not 3"),
        ('1,2,"c\n', "is not closed"),
        ('1,2,"c\n1,2,"d"\n', "is not closed"),
    ],
)
def test_a_broken_row_is_refused_whichever_columns_are_read(saved, before, fault, complaint):
    with pytest.raises(DataError, match=f"line {before + 2} of .*t.csv {complaint}"):
        read(saved("a,b,c\n" + "1.5,2,text\n" * before + fault + "1,2,c\n" * 3), ["a"])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("y,x\nr1,1.5,2\nr2,3.5,4\nr3,4.5,1\n", "3 fields, not 2"),
        ("y,x\n1,5,2,5\n3,5,4,5\n2,5,1,5\n", "4 fields, not 2"),
        ("y,x,z\n1,2\n3,4\n5,6\n", "2 fields, not 3"),
        ("y\n1,5\n2,5\n3,5\n", "2 fields, not 1"),
        ("y,x,\n" + "1,2,\n" * 300 + "1,2,5\n", "line 302 .* has no name"),
        ("y,x,y\n1,2,3\n", 'more than one column named "y"'),
        ("", "is empty"),
        ("\n \n", "is empty"),
        (b"PK\x03\x04 and so on", "zip archive"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_not_a_table_is_refused(saved, content, complaint):
    with pytest.raises(DataError, match=complaint):
        read(saved(content))


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_truncated_archive_is_refused(saved, codec):
    packed = pa.compress(("y\n" + "".join(f"{i}\n" for i in range(300_000))).encode(), codec, asbytes=True)
    for kept in [20, len(packed) * 3 // 4, len(packed) - 2]:
        with pytest.raises(DataError, match=r"t\.csv, which may be damaged or cut short"):
            read(saved(packed[:kept]))


def test_a_header_alone_has_no_rows(saved):
    assert read(saved("y,x\n")).shape == (0, 2)


def test_files_may_differ_in_order_dialect_and_type(saved, tmp_path):
    saved("y,x,g\n1,2,a\n", "a.csv")
    saved("y,x,g\n", "b.csv")
    saved("g;x;y\nb;2,5;0,5\n", "c.csv")
    saved(gzip.compress(b"x,g,y\n3.5,c,4\n"), "d.csv.gz")
    assert read(csv(tmp_path)).rows() == [(1, 2, "a"), (0.5, 2.5, "b"), (4, 3.5, "c")]


def test_a_file_that_lacks_a_column_is_refused_if_it_is_needed(saved, tmp_path):
    saved("y,x\n1,2\n", "a.csv")
    saved("y,z\n3,4\n", "b.csv")
    source = csv(tmp_path / "*.csv")
    assert read(source, ["y"])["y"].to_list() == [1, 3]
    assert '"z"' in source.notes[0]
    with pytest.raises(DataError, match=r'b\.csv has no column "x"'):
        read(source)


def test_folders_may_name_partitions(saved, tmp_path):
    saved("y\n1.5\n2.5\n", "year=2024/part.csv")
    saved("y\n3.5\n", "year=2025/part.csv")
    assert read(csv(tmp_path)).rows() == [(1.5, 2024), (2.5, 2024), (3.5, 2025)]
    assert read(csv(tmp_path), ["year"], text=["year"])["year"].to_list() == ["2024", "2024", "2025"]


@pytest.mark.parametrize("name", ["absent.csv", "absent*.csv"])
def test_a_missing_file_is_named(tmp_path, name):
    with pytest.raises(DataError, match="absent"):
        csv(tmp_path / name)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_verbatim_columns_keep_their_spelling(saved, tmp_path, end):
    codes = ["1.10", "1E5", "+441632960001", "NA", "007", " 5 ", "TRUE", "1,5", "-999", None]
    rows = "".join(f"{i}.50;{code or ''}{end}" for i, code in enumerate(codes))
    saved(f"y;code{end}{rows}", "month=01/t.csv")
    source = csv(tmp_path, null_values=["-999"]).resolve_types(["y"]).verbatim(["code", "month"])
    for shown in (source, source.with_lossless_types()):
        found = collect(shown, ["y", "code", "month"])
        assert found.rows() == [(i + 0.5, code, "01") for i, code in enumerate(codes)]
