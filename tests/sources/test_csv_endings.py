"""Totals and footnotes under a table."""

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.sources.csv import csv
from tests.sources.reading import read

Y, X = np.random.default_rng(0).normal(size=(2, 50)).round(3)
LINES = ["shop,y,x", *(f"shop {i},{y},{x}" for i, (y, x) in enumerate(zip(Y, X, strict=True)))]
SUMS = f"{Y.sum():.3f},{X.sum():.3f}"


def saved(folder, *closing, lines=LINES, end="\n", **options):
    (folder / "t.csv").write_text("\n".join([*lines, *closing]) + end)
    return csv(folder / "t.csv", **options)


@pytest.mark.parametrize("end", ["\n", "", "\r\n\r\n"])
@pytest.mark.parametrize(
    "closing",
    [
        ["Total,1,2"],
        [f"Total (all shops),{SUMS}"],
        [f'"Total, 2024",{Y.sum():.1f},'],
        [f"Summe aller Läden,{SUMS}", "Average,0.1,0.2"],
        [f"Total of shops,{SUMS}", f"Grand total,{SUMS}"],
        [f"Total,{SUMS}", ",,", "Figures are provisional,,", "Source: ledger, 2024"],
        [f"Total,{SUMS}", "Printed on Monday"],
        ["* Provisional", "and not audited"],
    ],
    ids=" / ".join,
)
def test_totals_and_footnotes_are_skipped_with_a_note(tmp_path, closing, end):
    source = saved(tmp_path, *closing, end=end)
    assert read(source)["y"].to_list() == Y.tolist()
    assert read(source, ["shop"]).height == 50
    assert "was skipped" in source.notes[0]


@pytest.mark.parametrize(
    "closing",
    [
        [f",{SUMS}"],
        [f"All shops,{SUMS}", "Source: ledger,,"],
        [f"TotalEnergies,{Y.sum():.0f},{X.sum():.2e}"],
        [f"All,{SUMS}", "Mean,0.1,0.2"],
        [f"Total with a mean,{Y.sum():.3f},{X.mean():.3f}"],
    ],
    ids=" / ".join,
)
def test_another_row_of_sums_is_read_with_one_warning(tmp_path, closing):
    with pytest.warns(br.BigregWarning, match="looks like a total") as caught:
        fit = br.fit(saved(tmp_path, *closing), "y ~ x")
    assert len(caught) == 1
    assert fit.augment().collect().height > 50


@pytest.mark.parametrize(
    "last", ["Total Wine,1.5,2.5", f"shop 50,{Y.sum():.3f},9.5", "shop 50,,", "Mean,1,2"]
)
def test_a_last_row_of_data_is_kept_in_silence(tmp_path, last):
    assert read(saved(tmp_path, last), ["y"]).height == 51


def test_zeros_under_zero_sums_are_data(tmp_path):
    assert read(saved(tmp_path, lines=["y,x", "1,-2", "-1,2", "0,0"])).height == 3


def test_a_row_that_was_cut_short_is_no_footnote(tmp_path):
    with pytest.raises(br.DataError, match="has 1 field"):
        read(saved(tmp_path, "shop 5"))


def test_sums_run_over_every_block_and_any_decimal_mark(tmp_path):
    lines = ["shop;y", *["north;1.000,25", "south;2,50"] * 100_000]
    assert read(saved(tmp_path, "Total north and south;100.275.000,00", lines=lines)).height == 200_000
    with pytest.warns(br.BigregWarning, match="looks like a total"):
        assert read(saved(tmp_path, ";100.275.000", lines=lines)).height == 200_001


def test_a_workbook_ends_alike(tmp_path):
    frame = pl.DataFrame({"shop": ["a", "b", "c", "Total sales"], "y": [0.1, 0.2, 1 / 3, 0.3 + 1 / 3]})
    frame.write_excel(tmp_path / "t.xlsx")
    assert br.fit(tmp_path / "t.xlsx", "y ~ 1").stats.rows_read == 3
