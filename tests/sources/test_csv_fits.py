"""A fit of a file, in any format and however it was saved, is the fit of its table."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import bigreg as br

FORMULA = "price ~ cpu + ram + cpu_type"
COMPUTERS = pl.read_csv("data/computers.csv")


def as_pandas(frame):
    return pd.DataFrame(frame.to_dict(as_series=False))


def european():
    return "Computers\r\n\r\n" + COMPUTERS.write_csv(
        separator=";", decimal_comma=True, line_terminator="\r\n"
    )


WRITERS = {
    "t.csv": COMPUTERS.write_csv,
    "t.tsv": lambda path: path.write_bytes(COMPUTERS.write_csv(separator="\t").encode("utf-16")),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(european().encode("cp1252"))),
    "t.ndjson": COMPUTERS.write_ndjson,
    "t.xlsx": COMPUTERS.write_excel,
    "t.sav": lambda path: pyreadstat.write_sav(as_pandas(COMPUTERS), str(path)),
    "t.dta": lambda path: pyreadstat.write_dta(as_pandas(COMPUTERS), str(path)),
}


def assert_same_fit(fit, clean):
    assert_frame_equal(fit.coefficients, clean.coefficients, rel_tol=1e-10, abs_tol=0)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_fit(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_same_fit(br.fit(tmp_path / name, FORMULA), br.fit(COMPUTERS, FORMULA))


def test_what_was_detected_and_dropped_is_in_the_notes(tmp_path):
    (tmp_path / "t.csv").write_bytes(european().replace("828;", "#N/A;").replace("828,0;", "#N/A;").encode())
    fit = br.fit(tmp_path / "t.csv", FORMULA)
    assert (fit.stats.rows_read, fit.stats.rows_used) == (COMPUTERS.height, COMPUTERS.height - 1)
    assert all(phrase in " ".join(fit.notes) for phrase in ["semicolons", "decimal comma", "title"])


def test_a_late_typo_stops_only_a_fit_that_uses_its_column(tmp_path):
    rows = "".join(f"{i % 7},{i % 5},{i % 3}\n" for i in range(200_000))
    (tmp_path / "t.csv").write_text(f"y,a,b\n{rows}1,2.5,12x\n")
    assert br.fit(tmp_path / "t.csv", "y ~ a").stats.rows_used == 200_001
    with pytest.raises(br.DataError, match='"b" holds "12x" at line 200002 of'):
        br.fit(tmp_path / "t.csv", "y ~ .")
    assert br.fit(br.csv(tmp_path / "t.csv", null_values=["12x"]), "y ~ .").stats.rows_used == 200_000


@pytest.mark.parametrize("day", ["2024-01-0{}", "0{}/01/2024", "0{}.01.24"])
def test_a_date_is_no_predictor(tmp_path, day):
    (tmp_path / "t.csv").write_text(
        "y,day\n" + "".join(f"{i * i},{day.format(i % 3 + 1)}\n" for i in range(9))
    )
    with pytest.raises(br.BigregError, match='"day"'):
        br.fit(tmp_path / "t.csv", "y ~ day")


def test_value_labels_name_the_levels(tmp_path):
    y = np.random.default_rng(0).normal(size=30)
    options = {
        "variable_value_labels": {"g": {1: "east", 2: "west", 9: "refused"}},
        "missing_ranges": {"g": [9]},
    }
    pyreadstat.write_sav(pd.DataFrame({"y": y, "g": [1, 2, 9] * 10}), str(tmp_path / "t.sav"), **options)
    clean = pl.DataFrame({"y": y, "g": ["east", "west", None] * 10})
    assert_same_fit(br.fit(tmp_path / "t.sav", "y ~ g"), br.fit(clean, "y ~ g"))
