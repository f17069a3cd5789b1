"""The effects plot against `predict`, and the words that the reports take from it."""

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.margins.test_margins import DATA
from tests.support import Batched


def drawn(axes, line=0):
    """A curve's x and y, and the lower and upper edges of its band."""
    x, y = axes.lines[line].get_xydata().T
    band = axes.collections[line].get_paths()[0].vertices
    edges = np.array([(band[band[:, 0] == at, 1].min(), band[band[:, 0] == at, 1].max()) for at in x])
    return x, np.column_stack([y, edges])


@pytest.mark.parametrize("family", [None, "poisson"])
def test_the_lines_are_predictions_with_their_limits(family):
    formula, options = "k ~ ns(a, 2) * h + b + offset(c / 9)", {"family": family} if family else {}
    fit = (br.glm if family else br.fit)(DATA, formula, **options).robust_errors()
    first, second, _ = fit.plot("effects").axes
    x, found = drawn(first, line=1)
    rows = pl.DataFrame({"a": x}).with_columns(h=pl.lit("v"), b=DATA["b"].mean(), c=DATA["c"].mean())
    assert (x[0], x[-1]) == (DATA["a"].min(), DATA["a"].max())
    np.testing.assert_allclose(found, fit.predict(rows).collect()["pred", "lmcin", "umcin"].to_numpy())
    assert [label.get_text() for label in second.get_xticklabels()] == ["u", "v"]


def test_each_level_s_probability_has_a_line():
    fit = br.glm(DATA, "grade ~ a + b", family="ordinal")
    x, found = drawn(fit.plot("effects").axes[0], line=2)
    expected = fit.predict(pl.DataFrame({"a": x, "b": DATA["b"].mean()})).collect()["prob_3"]
    np.testing.assert_allclose(found[:, 0], expected)
    assert ((found[:, 1] > 0) & (found[:, 1] < found[:, 0]) & (found[:, 0] < found[:, 2])).all()


def test_it_reads_no_rows_where_the_moments_will_do():
    source = Batched(DATA, 100)
    br.fit(source, "y ~ a * g + I(a^2)").plot("effects")
    assert source.passes == 1


def test_what_is_not_estimable_is_not_drawn():
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.fit(DATA.with_columns(twice=2 * pl.col("a")), "y ~ a + twice + b")
    assert [len(axes.lines) for axes in fit.plot("effects").axes] == [0, 0, 1]


@pytest.mark.parametrize("verb", [br.fit, br.glm])
def test_a_report_tells_a_curve_by_its_shape(verb, tmp_path, monkeypatch):
    monkeypatch.setattr("bigreg.models.least_squares.report.page._DIAGNOSTICS", ())
    x = np.linspace(0, 10, 201)
    data = pl.DataFrame({"x": x, "y": 50 - (x - 4) ** 2 + 1e-3 * np.sin(99 * x)})
    verb(data, "y ~ poly(x, 2)").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "rises from 34.0, where “x” is 0, to 50.0 near 4, then falls to 14.0 at 10." in page
    assert "Effect of x" in page
