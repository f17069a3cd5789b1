"""Coefficient paths, the ridge trace and the Box-Cox profile."""

import io

import polars as pl
import pytest
from numpy.testing import assert_allclose

import bigreg as br
from bigreg.models.least_squares.plots.paths import box_cox_plot
from tests.report.looking import artist
from tests.support import DATA, sample

FRAME = sample()


def test_a_path_is_of_standardised_coefficients():
    path = br.lasso(FRAME, "y ~ a + b + c")
    (axes,) = path.plot().axes
    for term in "abc":
        estimates = path.coefficients.filter(term=term)["estimate"]
        expected = estimates * FRAME[term].std() / FRAME["y"].std()
        assert_allclose(artist(axes, f"path {term}").get_ydata(), expected, rtol=1e-10)
    assert artist(axes, "chosen").get_xdata()[0] == path.chosen


def test_a_ridge_trace_runs_in_order_of_k_and_has_the_vifs():
    k = [1, 0, 0.001, 0.1]
    path = br.ridge(FRAME.rename({"a": r"$\a{$"}), y="y", x=[r"$\a{$", "b"], k=k)
    figure = path.plot()
    figure.savefig(io.BytesIO())
    expected = path.coefficients.filter(term="b").with_columns(k=pl.Series(k, dtype=pl.Float64)).sort("k")
    assert_allclose(artist(figure.axes[1], "path b").get_xydata(), expected["k", "vif"], rtol=1e-12)
    assert artist(figure.axes[0], "chosen").get_xdata()[0] == k[path.chosen]


def test_the_box_cox_profile_peaks_at_the_best_power():
    result = br.box_cox(DATA / "trees.csv", "volume ~ girth + height")
    (axes,) = result.plot().axes
    powers, likelihood = artist(axes, "profile").get_data()
    assert artist(axes, "best").get_xdata()[0] == result.best
    assert powers[likelihood.argmax()] == pytest.approx(result.best, abs=(powers[1] - powers[0]) / 2)


def test_a_limit_off_the_grid_is_said_to_be():
    (axes,) = box_cox_plot([0, 1, 2], [-3, -2, -1], best=2, interval=(0.5, None)).axes
    assert "95% interval: 0.500 to off the grid" in [text.get_text() for text in axes.get_legend().texts]
