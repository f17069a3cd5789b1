"""Plots of many rows: every row is counted, and no outlier is lost."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bigreg as br
from bigreg.models.least_squares.plots import scatters
from bigreg.models.least_squares.plots.kinds import SINGLES
from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.models.least_squares.report.curvature import Curvature
from bigreg.passes.scan import Scan
from bigreg.report.plots.data import PlotData
from bigreg.report.plots.reductions import MOST_POINTS
from bigreg.report.plots.scale import Scale
from bigreg.scoring.rescan import Rescan
from tests.report.looking import artist, cells, labels, spots, titled
from tests.support import Batched, sample

FRAME = sample(20_000)
FORMULA = "y ~ a + b + g"
WILD_RESPONSE, WILD_PREDICTOR = 765_432, 123_456


def survey_of(fit):
    rescan = Rescan.of(fit._model, None, None)
    quantities = Quantities(rescan)
    charts = [build(quantities) for build in SINGLES.values()]
    charts += scatters.predictors(quantities).charts + scatters.partials(quantities).charts
    return PlotData(rescan, charts, [Curvature(rescan).reducer])


@pytest.fixture(scope="module")
def million():
    """One row has a wild response. Another has a wild predictor, but lies on the plane."""
    a, b, noise = np.random.default_rng(0).standard_normal((3, 1_000_000))
    b[WILD_PREDICTOR], noise[WILD_PREDICTOR], noise[WILD_RESPONSE] = 80, 0, 40
    frame = pl.DataFrame({"y": 2 * a - b + noise, "a": a, "b": b})
    return frame, br.fit(frame, "y ~ a + b")


def test_an_outlier_among_a_million_rows_is_marked_on_every_plot_of_the_panel(million):
    frame, fit = million
    x = np.column_stack([np.ones(frame.height), frame["a"], frame["b"]])
    pred = x[WILD_RESPONSE] @ np.linalg.lstsq(x, frame["y"].to_numpy())[0]
    figure = fit.plot()
    for title in (
        "Residual by",
        "Studentised by",
        "Outliers",
        "Normal",
        "Observed",
        "Influence",
        "Distribution",
    ):
        axes = titled(figure, title)
        place = labels(axes)[WILD_RESPONSE]
        assert list(place) in spots(axes, "extremes").T.tolist()
        assert axes.viewLim.contains(*place)
    exact = pred, frame["y"][WILD_RESPONSE] - pred
    assert_allclose(labels(titled(figure, "Residual by"))[WILD_RESPONSE], exact, rtol=1e-9)
    assert labels(titled(figure, "Normal"))[WILD_RESPONSE][0] == pytest.approx(stats.norm.isf(0.5e-6))
    assert WILD_PREDICTOR in labels(titled(figure, "Outliers"))


def test_a_wild_predictor_is_marked_though_its_residual_is_small(million):
    axes = titled(million[1].plot("predictors"), "b")
    assert labels(axes)[WILD_PREDICTOR][0] == 80
    assert WILD_RESPONSE in labels(axes)


@pytest.mark.parametrize(
    "options", [{}, {"case_weight": "cw"}, {"reg_weight": "rw"}, {"fit_on": pl.col("c") > 0}]
)
def test_bin_counts_sum_to_the_rows(options):
    frame = FRAME.with_columns(a=pl.when(pl.int_range(pl.len()) % 50 > 0).then("a"))
    fitted = frame.drop_nulls().filter(options.get("fit_on", True))
    cases = fitted["cw"].sum() if "case_weight" in options else fitted.height
    survey = survey_of(br.fit(Batched(frame, 3_001), FORMULA, **options))
    assert len(survey.counts) == 16
    for counts in survey.counts.values():
        assert counts.sum() == counts[(slice(-1),) * counts.ndim].sum() == cases


def test_the_cells_drawn_are_a_histogram_of_the_rows():
    fit = br.fit(FRAME, FORMULA)
    across, up, shades = cells(fit.plot("residuals").axes[0])
    rows = fit.augment(variables=["pred", "resid"]).collect()
    for edges in (across, up):
        edges[[0, -1]] += [-1e-9, 1e-9]
    assert_array_equal(shades, np.histogram2d(rows["pred"], rows["resid"], [across, up])[0])
    assert artist(fit.plot("histogram").axes[0], "bars").get_data().values.sum() == FRAME.height


def test_the_trend_of_a_density_is_its_median_and_percentiles():
    x, noise = np.random.default_rng(0).uniform(-1, 1, (2, 300_000))
    axes = br.fit(pl.DataFrame({"x": x, "y": x * x + noise}), "y ~ x").plot("predictors").axes[0]
    trends = [line.get_data() for line in axes.lines if line.get_gid() == "trend"]
    for (at, heights), quantile in zip(trends, (-0.9, 0, 0.9), strict=True):
        # The median of the 4,000 rows of a column has a standard error of 0.016.
        assert_allclose(heights, at**2 - 1 / 3 + quantile, atol=0.06)


def test_the_batches_make_no_difference():
    whole, split = (survey_of(br.fit(source, FORMULA)) for source in (FRAME, Batched(FRAME, 777)))
    for key, counts in whole.counts.items():
        assert_array_equal(split.counts[key], counts)
    for name, rows in whole.extremes.items():
        assert_allclose(list(split.extremes[name].values()), list(rows.values()), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("rows", "passes"), [(MOST_POINTS, 1), (MOST_POINTS + 1, 2)])
def test_rows_are_dots_up_to_the_limit_and_binned_beyond(rows, passes):
    source = Batched(FRAME.head(rows), 999)
    axes = br.fit(source, FORMULA).plot("order").axes[0]
    assert source.passes == 1 + passes
    assert (len(spots(axes)[0]) if passes == 1 else cells(axes)[2].sum()) == rows


def test_rows_with_no_place_are_counted_under_the_plot():
    frame = FRAME.with_columns(once=pl.int_range(pl.len()) == 7)
    axes = br.fit(frame, "y ~ a + once").plot("studentised").axes[0]
    assert cells(axes)[2].sum() == FRAME.height - 1
    assert any("Undefined for 1 row." in text.get_text() for text in axes.texts)


def test_the_work_of_each_pass_can_go_to_another_process_without_the_data(monkeypatch):
    fit, sizes, read = br.fit(FRAME, FORMULA), [], Scan.reduce
    expected = survey_of(fit)

    def pickling(self, *reducers):
        sizes.append(len(sent := pickle.dumps(reducers)))
        return pickle.loads(pickle.dumps(read(self, *pickle.loads(sent))))

    monkeypatch.setattr(Scan, "reduce", pickling)
    for key, counts in survey_of(fit).counts.items():
        assert_array_equal(counts, expected.counts[key])
    assert len(sizes) == 2
    assert max(sizes) < FRAME["y"].estimated_size()


@pytest.mark.parametrize(("least", "most"), [(-4, 1e3), (-1e12, 4), (-1e80, 1e80)])
def test_a_compressed_scale_keeps_every_value_and_leaves_room_for_the_bulk(least, most):
    bulk = np.random.default_rng(0).standard_normal(1_000)
    scale, values = Scale.around(bulk, least, most), np.sort([least, *bulk, most])
    fractions = scale.fraction(values)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert (np.diff(fractions) > 0).all()
    assert scale.low <= bulk.min() < bulk.max() <= scale.high
    assert np.ptp(scale.fraction([scale.low, scale.high])) > 0.6
    assert_allclose(scale.at(fractions), values, rtol=1e-9, atol=1e-12)


def test_many_new_rows_are_binned_with_their_outlier_marked():
    new = sample(12_000, seed=1).with_columns(
        y=pl.when(pl.int_range(pl.len()) == 9_999).then(500).otherwise("y")
    )
    fit = br.fit(FRAME.head(100), FORMULA)
    figure = fit.plot("partial", source=Batched(new, 1_000), held_out=True)
    assert 9_999 in labels(titled(figure, "a:"))
    rescan = Rescan.of(fit._model, Batched(new, 1_000), True)
    (counts,) = PlotData(rescan, [scatters.observed(Quantities(rescan))]).counts.values()
    assert counts[:-1, :-1].sum() == new.height
