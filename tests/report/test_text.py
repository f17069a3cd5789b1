"""The printed summaries."""

import io
import re
import unicodedata
from contextlib import redirect_stdout

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.report.document import number, precise
from tests.support import DATA, assert_printed, sample

NAMES = {
    "plain": "a",
    "long": "a_very_long_name_" * 12,
    "spaced": "a long name with spaces " * 5,
    "wide": "温度計" * 20,
    "escapes": "\x1b[2J\x1b]0;title\x07\r\n\x9b31m\u202e\u2028\t",
}


def width(line):
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in line)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_a_summary_fits_80_columns_and_cannot_drive_a_terminal(name, scale):
    frame = sample().with_columns(pl.col("y") * scale, pl.col("g").replace("q", name))
    names = {column: name + column for column in ("y", "a", "c", "cw")}
    x = [names["a"], "b", names["c"], "g"]
    fit = br.fit(frame.rename(names), y=names["y"], x=x, case_weight=names["cw"], method="backward")
    for text in (str(fit), repr(fit), str(fit.diagnose())):
        for line in text.split("\n"):
            assert width(line) <= 80
            assert not any(unicodedata.category(character) in ("Cc", "Cf", "Zl") for character in line)


def printed_row(fit, term):
    return re.search(rf"^{term} +(.*)", str(fit), re.MULTILINE)[1].replace(",", "").split()


def test_the_printed_coefficients_are_those_of_the_table():
    fit = br.fit(DATA / "trees.csv", "volume ~ girth + height")
    for term, *values in fit.coefficients["term", "estimate", "std_error", "t", "p_value", "conf_low"].rows():
        for value, printed in zip(values, printed_row(fit, term), strict=False):
            assert_printed(value, printed)


def test_close_limits_are_printed_apart():
    x, noise = np.random.default_rng(0).standard_normal((2, 1_000))
    fit = br.fit(pl.DataFrame({"x": x, "y": 3 * x + 1e-5 * noise}), "y ~ x")
    shown = re.findall(r"\b[23]\.\d{6,}", str(fit))
    estimate, low, high = map(float, shown[:3])
    assert low < estimate < high
    for value, printed in zip(
        fit.coefficients["estimate", "conf_low", "conf_high"].row(1), shown, strict=False
    ):
        assert_printed(value, printed)


def test_a_notebook_gets_names_as_text():
    fit = br.fit(sample().rename({"a": "<script>"}), y="y", x=["<script>"])
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (-0.0, "0"),
        (0.9999999, "1.0000"),
        (-1234.567, "-1,234.6"),
        (12345678.9, "12,345,679"),
        (2e-7, "2.000e-07"),
    ],
)
def test_numbers_have_five_digits(value, text):
    assert number(value) == text


def test_more_digits_put_off_the_exponent():
    assert (precise(1_700_000_042.5, 3), precise(1_700_000_042.5, 11)) == ("1.70e+09", "1,700,000,042.5")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_every_result_prints_aligned_on_a_console_without_unicode(encoding):
    frame, formula = sample().rename({"a": "温度"}).with_columns(pl.col("y").abs() + 1), "y ~ 温度 + b"
    fit = br.fit(frame, formula, method="forward")
    others = [
        fit.summary(),
        fit.diagnose(),
        fit.moments,
        br.lasso(frame, formula),
        br.box_cox(frame, formula),
    ]
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as console:
        print(fit, *others, sep="\n\n", flush=True)
        assert "温度" in fit.summary()
    text = console.buffer.getvalue().decode(encoding)
    assert r"\u6e29\u5ea6" in text
    steps = text.split("\n\n")[1].splitlines()[1:]
    assert "Delta R" in steps[0]
    assert len(set(map(len, steps))) == 1


def test_printing_the_full_model_does_not_solve_it_again(monkeypatch):
    fit = br.fit(sample(), "y ~ a + b")
    monkeypatch.delattr("bigreg.models.least_squares.criteria.solve")
    assert "Cp\xa03.00" in str(fit)
