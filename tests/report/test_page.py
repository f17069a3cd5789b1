"""The report as a whole: its passes, and odd models."""

import re
import warnings

import polars as pl
import pytest

import bigreg as br
from bigreg.cli import main
from bigreg.models.least_squares.report import page
from bigreg.report.document import Lines
from bigreg.report.page import Page
from bigreg.report.phrases import Finding
from bigreg.report.plots import canvas
from bigreg.report.plots.images import Image
from tests.report.looking import findings, in_order
from tests.support import Batched, sample

ROW = pl.int_range(pl.len())
GAPS = {"a": pl.when(ROW % 7 > 0).then("a"), "y": pl.when(ROW % 9 > 0).then("y")}
ODD_MODELS = {
    "no predictor": lambda frame: br.fit(frame, "y ~ 1"),
    "no intercept": lambda frame: br.fit(frame, "y ~ g - 1"),
    "perfect": lambda frame: br.fit(frame.with_columns(y=2 * pl.col("a")), "y ~ a"),
    "constant": lambda frame: br.fit(frame.with_columns(y=3.0), "y ~ a + b"),
    "saturated": lambda frame: br.fit(frame.head(2), "y ~ a"),
    "one df": lambda frame: br.fit(frame.head(3), "y ~ a"),
    "timestamps": lambda frame: br.fit(frame.with_columns(a=ROW + 1.7e9), "y ~ a"),
    "both weights": lambda frame: br.fit(frame, "y ~ log(rw)", case_weight="cw", reg_weight="rw"),
    "pairwise": lambda frame: br.fit(frame.with_columns(**GAPS), "y ~ a + b", missing="pairwise"),
    "mean": lambda frame: br.fit(frame.with_columns(**GAPS), "y ~ a", missing="mean"),
    "restricted": lambda frame: br.fit(frame, "y ~ a + b").restrict("a = 2"),
    "robust": lambda frame: br.fit(frame, "y ~ a").robust_errors(cluster="g"),
}


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(("rows", "passes"), [(40, 1), (20_000, 2)])
def test_the_report_reads_the_data_at_most_twice(report_of, rows, passes):
    source = Batched(sample(rows), 3_000)
    fit = br.fit(source, "y ~ a + b + c + g + h")
    source.passes = 0
    text = report_of(fit)
    assert source.passes == passes
    assert text.count("<img") == 5 + 1 + 9 + 5 + 6
    assert in_order(text, 'id="findings"', 'id="model"', 'id="plots"', 'id="diagnostics"')


@pytest.mark.parametrize("rows", [30, 8_000])
@pytest.mark.parametrize("name", ODD_MODELS)
def test_an_odd_model_has_a_report_with_no_undefined_figure(report_of, monkeypatch, name, rows):
    def unrendered(draw, height=None):
        draw(canvas.Picture().add_subplot())
        return Image("", "", "")

    monkeypatch.setattr(page, "image_of", unrendered)
    with warnings.catch_warnings(action="ignore", category=br.BigregWarning):
        fit = ODD_MODELS[name](sample(rows))
    text = report_of(fit)
    assert findings(text)
    assert not re.search(r"\b(nan|inf|None)\b", text)


@pytest.mark.usefixtures("undrawn")
def test_a_report_on_part_of_the_rows_says_so(report_of):
    frame = sample(100)
    text = report_of(br.fit(frame, "y ~ a + b"), source=frame.head(60), held_out=False)
    assert "describe 60 of the 100 fitted rows" in text


@pytest.mark.usefixtures("undrawn")
def test_new_rows_without_a_response_have_a_report(report_of):
    text = report_of(br.fit(sample(100), "y ~ a + b"), source=sample(50, seed=1).drop("y"), held_out=True)
    assert "describe 50 new rows" in text
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_a_refused_report_leaves_the_old_one(tmp_path):
    data, target = tmp_path / "data.parquet", tmp_path / "report.html"
    sample(50).write_parquet(data)
    fit = br.fit(data, "y ~ a")
    sample(60).write_parquet(data)
    target.write_text("old")
    with pytest.raises(br.DataError):
        fit.report(target)
    assert target.read_text() == "old"


@pytest.mark.parametrize("name", ["r.pdf", "r.DOCX", "r.md", "r.png", "r.csv", "r.html.gz"])
def test_the_suffix_of_another_format_is_refused_before_any_row_is_read(tmp_path, name):
    source = Batched(sample(50), 20)
    fit = br.fit(source, "y ~ a")
    source.passes = 0
    with pytest.raises(br.DataError, match=r'Name it "r\.html"'):
        fit.report(tmp_path / name)
    assert (source.passes, list(tmp_path.iterdir())) == (0, [])


def test_the_command_refuses_the_suffix_before_it_opens_the_data(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "absent.csv"), "y ~ a", "--report", str(tmp_path / "r.pdf")]) == 1
    assert "HTML page" in capsys.readouterr().err


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", ["r.HTM", "r", "r.v2"])
def test_other_names_get_the_page(tmp_path, name):
    br.fit(sample(50), "y ~ a").report(tmp_path / name)
    assert "<!doctype html>" in (tmp_path / name).read_text(encoding="utf-8")


def test_a_page_needs_no_model():
    text = Page(
        title="Survival of <b>",
        source="trial",
        findings={"Hazards": [Finding("Age matters.")], "Empty": []},
        model_tables=[Lines("Events", ["12 of 40"]), None],
    ).html()
    assert in_order(text, "<h1>Survival of &lt;b&gt;", "Age matters.", "12 of 40")
    assert not re.search("Empty|Plots|Diagnostics", text)
