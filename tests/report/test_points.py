"""Plots of few rows, against statsmodels and plain least squares."""

import itertools

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import bigreg as br
from tests.report.looking import artist, labels, spots, titled
from tests.support import DATA, sample

FRAME = sample(60)
FORMULA = "y ~ a + b + c + g"


def oracle(formula, frame=FRAME):
    return smf.ols(formula, frame.to_pandas()).fit()


@pytest.mark.parametrize("kind", ["residuals", "studentised", "leverage", "cook", "observed", "order", "qq"])
def test_every_row_is_a_dot(kind):
    expected = oracle(FORMULA)
    influence, rows = expected.get_influence(), np.arange(FRAME.height)
    studentised = influence.resid_studentized_internal
    wanted = {
        "residuals": (expected.fittedvalues, expected.resid),
        "studentised": (expected.fittedvalues, studentised),
        "leverage": (influence.hat_matrix_diag, studentised),
        "cook": (rows, influence.cooks_distance[0]),
        "observed": (expected.fittedvalues, FRAME["y"]),
        "order": (rows, expected.resid),
        "qq": (stats.norm.ppf((rows + 0.5) / len(rows)), np.sort(studentised)),
    }
    (axes,) = br.fit(FRAME, FORMULA).plot(kind).axes
    assert_allclose(spots(axes), np.array(wanted[kind]), rtol=1e-9, atol=1e-11)
    dots = spots(axes).T
    assert len(labels(axes)) >= 3
    assert all(np.isclose(dots, place, rtol=1e-9).all(axis=1).any() for place in labels(axes).values())


def test_labels_are_row_numbers_of_the_source_when_rows_are_dropped():
    row = pl.int_range(pl.len())
    frame = FRAME.with_columns(y=pl.when(row == 41).then(50.0).when(row % 5 != 0).then("y"))
    (axes,) = br.fit(frame, FORMULA).plot("observed").axes
    assert spots(axes).shape == (2, 48)
    assert labels(axes)[41][1] == 50


@pytest.mark.parametrize("options", [{}, {"reg_weight": "rw"}, {"case_weight": "cw"}, {"intercept": False}])
def test_the_slope_of_a_partial_plot_is_the_coefficient(options):
    fit = br.fit(FRAME, FORMULA, **options)
    weights = (
        FRAME[column].to_numpy() if (column := options.get("reg_weight", options.get("case_weight"))) else 1
    )
    figure = fit.plot("partial")
    for term, estimate in fit.coefficients.filter(pl.col("term") != "Intercept")["term", "estimate"].rows():
        axes = titled(figure, f"{term}:")
        x, y = spots(axes)
        assert np.sum(weights * x * y) / np.sum(weights * x * x) == pytest.approx(estimate, rel=1e-10)
        across, up = artist(axes, "rule").get_data()
        assert_allclose(up[np.isfinite(up)], estimate * across[np.isfinite(up)], rtol=1e-10)


def test_a_partial_plot_shows_two_regressions_on_the_others_and_names_who_moves_the_slope():
    axes = titled(br.fit(FRAME, FORMULA).plot("partial"), "a:")
    assert_allclose(spots(axes), [oracle(f"{name} ~ b + c + g").resid for name in "ay"], atol=1e-11)
    slopes = [
        br.fit(FRAME.filter(pl.int_range(60) != row), FORMULA).coefficients[1, "estimate"]
        for row in range(60)
    ]
    assert set(labels(axes)) == {np.argmin(slopes), np.argmax(slopes)}


def test_each_predictor_is_plotted_once_and_a_categorical_by_its_levels():
    figure = br.fit(FRAME, "y ~ a * g + b").plot("predictors")
    assert sorted(axes.get_title("left") for axes in figure.axes) == ["a", "b", "g"]
    assert_allclose(spots(titled(figure, "b")), [FRAME["b"], oracle("y ~ a * g + b").resid], atol=1e-11)
    names = np.array([label.get_text() for label in titled(figure, "g").get_xticklabels()])
    assert names[spots(titled(figure, "g"))[0].round().astype(int)].tolist() == FRAME["g"].to_list()


def test_the_histogram_counts_cases():
    (axes,) = br.fit(FRAME, FORMULA, case_weight="cw").plot("histogram").axes
    assert artist(axes, "bars").get_data().values.sum() == FRAME["cw"].sum()


@pytest.mark.parametrize("terms", ["girth", "girth + I(girth**2)"])
def test_the_fit_has_both_bands(terms):
    trees = pl.read_csv(DATA / "trees.csv")
    (axes,) = br.fit(trees, f"volume ~ {terms}", confidence=0.9).plot("fit").axes
    x = artist(axes, "pred").get_xdata()
    expected = (
        oracle(f"volume ~ {terms}", trees)
        .get_prediction(pl.DataFrame({"girth": x}).to_pandas())
        .summary_frame(alpha=0.1)
    )
    for gid, column in {"pred": "mean", "licin": "obs_ci_lower", "uicin": "obs_ci_upper"}.items():
        assert_allclose(artist(axes, gid).get_ydata(), expected[column], rtol=1e-9, atol=1e-9)
    band = artist(axes, "mcin").get_paths()[0].vertices
    heights = [band[band[:, 0] == place, 1] for place in x]
    assert_allclose(
        [(h.min(), h.max()) for h in heights], expected[["mean_ci_lower", "mean_ci_upper"]], rtol=1e-9
    )


def test_cp_is_that_of_the_subsets_fitted_one_by_one():
    variance = oracle(FORMULA).scale
    subsets = (subset for size in range(1, 5) for subset in itertools.combinations("abcg", size))
    fits = [oracle(f"y ~ {' + '.join(subset)}") for subset in subsets]
    expected = np.array([(len(f.params), f.ssr / variance + 2 * len(f.params) - 60) for f in fits])
    (axes,) = br.fit(FRAME, FORMULA).plot("cp").axes
    assert_allclose(sorted(spots(axes).T.tolist()), sorted(expected.tolist()), rtol=1e-9)
    assert_allclose(spots(axes, "best")[:, 0], expected[expected[:, 1].argmin()], rtol=1e-9)
    assert_allclose(spots(axes, "own")[:, 0], [6, 6], rtol=1e-9)


def test_criteria_are_those_of_the_steps():
    fit = br.fit(FRAME, FORMULA, method="forward")
    figure = fit.plot("criteria")
    for title, column in {"SBC": "sbc", "Cp": "cp", "Adjusted": "adj_r_squared", "Root MSE": "sigma"}.items():
        assert_allclose(artist(titled(figure, title), "criterion").get_ydata(), fit.steps[column], rtol=1e-12)


def test_coefficients_are_standardised_and_the_largest_come_first():
    fit = br.fit(FRAME, FORMULA)
    expected = fit.coefficients[1:].sort(pl.col("beta").abs(), descending=True)
    (axes,) = fit.plot("coefficients").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == expected["term"].to_list()
    assert_allclose(spots(axes)[0], expected["beta"], rtol=1e-12)


def test_new_rows_are_plotted_as_held_out():
    new = sample(30, seed=1)
    figure = br.fit(FRAME, FORMULA).plot("observed", source=new, held_out=True)
    assert_allclose(spots(figure.axes[0]), [oracle(FORMULA).predict(new.to_pandas()), new["y"]], rtol=1e-9)
    assert "Held-out" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        (FORMULA, "residual", 'Did you mean "residuals"'),
        (FORMULA, None, "The kinds are"),
        (FORMULA, "fit", "one numeric predictor"),
        (FORMULA, "criteria", "compares the steps"),
        ("y ~ 1", "partial", "no predictor"),
        ("y ~ 1", "cp", "has none"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(formula, kind, message):
    with pytest.raises(br.ModelError, match=message):
        br.fit(FRAME, formula).plot(kind)
