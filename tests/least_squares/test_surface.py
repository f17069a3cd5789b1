"""Response surfaces against least squares on factors coded by hand, and a search of the sphere."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import bigreg as br
from tests.support import Batched, assert_same, sample

DATA = sample(80).with_columns(
    y=pl.col("y") - (pl.col("a") - 2) ** 2 - 2 * pl.col("b") ** 2 + pl.col("a") * pl.col("b")
)
QUADRATIC = "a + b + I(a**2) + I(b**2) + a:b"


def coded_fit(terms):
    coded = DATA.with_columns((x * 2 - x.min() - x.max()) / (x.max() - x.min()) for x in map(pl.col, "ab"))
    return smf.wls(f"y ~ {terms}", coded.to_pandas(), weights=DATA["rw"].to_numpy()).fit()


def grid(values=(-1.0, 0, 1)):
    return pl.DataFrame({"a": np.repeat(values, 3), "b": np.tile(values, 3)})


def test_coefficients_and_tests_with_covariates():
    source = Batched(DATA, 30)
    surface = br.response_surface(source, "y ~ a + h + c + b", covariates="c", reg_weight="rw")
    full = coded_fit(f"h + c + {QUADRATIC}")
    assert surface.coefficients["coded"].to_numpy() == pytest.approx(full.params.to_numpy())
    nested = ["1", "h + c", "h + c + a + b", "h + c + a + b + I(a**2) + I(b**2)", f"h + c + {QUADRATIC}"]
    gains = -np.diff([coded_fit(terms).ssr for terms in nested])
    assert surface.tests["sum_sq"].to_list() == pytest.approx([*gains, gains.sum()])
    for (_, df, _, f, p), other in zip(surface.factor_tests.iter_rows(), "ba", strict=True):
        assert (f, p, df) == pytest.approx(full.compare_f_test(coded_fit(f"h + c + {other} + I({other}**2)")))
    assert source.passes == 1


def test_the_stationary_point_of_a_known_quadratic():
    a, b = pl.col("a") - 1003, pl.col("b") - 1001
    data = grid((1000.0, 1002, 1004)).with_columns(y=7 + 2 * a**2 + 2 * b**2 + 2 * a * b)
    with pytest.warns(br.BigregWarning, match="perfect"):
        surface = br.response_surface(data, "y ~ a + b")
    assert (surface.shape, surface.stationary_response) == ("minimum", pytest.approx(7))
    assert surface.stationary_point["coded", "value"].to_numpy() == pytest.approx(
        np.array([[0.5, 1003], [-0.5, 1001]])
    )
    assert surface.eigen["eigenvalue"].to_list() == pytest.approx([12, 12, 4, 4])
    assert surface.eigen["loading"][:2].to_list() == pytest.approx([0.5**0.5] * 2)
    assert "a minimum" in str(surface)


@pytest.mark.parametrize(("goal", "pick"), [("maximum", max), ("minimum", min)])
def test_the_ridge_is_the_best_point_of_each_circle(goal, pick):
    surface = br.response_surface(DATA, "y ~ a + b + c", covariates=["c"])
    _, middle, half = surface.coding.to_numpy().T
    angles = np.linspace(0, 2 * np.pi, 20_000)

    def predicted(points):
        rows = pl.DataFrame(np.array(points, float), ["a", "b"], orient="row")
        return surface.fit.predict(rows.with_columns(c=DATA["c"].mean())).collect()

    for (radius,), point in surface.ridge(goal, radii=[0, 0.3, 2]).group_by("radius"):
        circle = middle + half * radius * np.column_stack([np.cos(angles), np.sin(angles)])
        assert point["pred"][0] == pytest.approx(pick(predicted(circle)["pred"]), rel=1e-6)
        assert np.linalg.norm(point["coded"]) == pytest.approx(radius)
        assert_same(point["pred", "sepred"][:1], predicted([point["value"]])["pred", "sepred"])
    assert surface.shape == "maximum"
    assert surface.stationary_response == pytest.approx(
        predicted([surface.stationary_point["value"]])["pred"][0]
    )


@pytest.mark.filterwarnings("ignore:The fit is perfect")
def test_a_ridge_whose_gradient_misses_the_steepest_axis():
    surface = br.response_surface(grid(), "I(a^2 - b^2 + b) ~ a + b")
    assert surface.shape == "saddle"
    assert surface.ridge(radii=1)["coded"].abs().to_list() == pytest.approx([15**0.5 / 4, 0.25])


def test_moments_that_hold_the_quadratic():
    moments = br.accumulate(DATA, f"y ~ {QUADRATIC}")
    expected = br.response_surface(DATA, "y ~ a + b").coefficients
    assert_same(br.response_surface(moments).coefficients, expected)
    assert_same(br.response_surface(moments, "y ~ a + b").coefficients, expected)
    assert_same(
        br.fit(br.response_surface(DATA, "y ~ a + b").fit.moments).coefficients[:, :5], expected[:, :5]
    )
    with pytest.raises(br.FormulaError, match=r'do not hold "I\(b\^2\)"'):
        br.response_surface(br.accumulate(DATA, "y ~ a * b + I(a^2)"), "y ~ a + b")


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_a_surface_without_a_stationary_point():
    plane = br.response_surface(grid(), "I(1e6 + 0.1 * a + b) ~ a + b")
    two_values = br.response_surface(DATA.with_columns(pl.col("b") > 0), "y ~ a + b")
    for surface, shape, note in ((plane, "flat", "no curvature"), (two_values, None, "shape of the surface")):
        assert (surface.shape, surface.stationary_response) == (shape, None)
        assert surface.stationary_point["value"].null_count() == 2
        assert note in " ".join(surface.notes)
        assert "Coefficients" in str(surface)
    assert two_values.tests["df"].to_list() == [2, 1, 1, 4]
    with pytest.raises(br.ModelError, match="no ridge"):
        two_values.ridge()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ g", {}, "needs a numeric factor"),
        ("y ~ a - 1", {}, "intercept"),
        ("y ~ a * b * c", {}, '"a:b:c" is no factor'),
        ("y ~ a * g", {}, 'both use the column "a"'),
        ("y ~ a + I(a^3)", {}, 'both use the column "a"'),
        ("y ~ a + b", {"covariates": "z"}, "not a term"),
        ("y ~ a + b", {"missing": "mean"}, "listwise"),
        ("y ~ a + cw", {"fit_on": "cw = 1"}, '"cw" has one value'),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.response_surface(DATA, formula, **options)


@pytest.mark.parametrize("options", [{"goal": "top"}, {"radii": []}, {"radii": -1}])
def test_bad_ridge_options_are_refused(options):
    with pytest.raises(br.ModelError, match=next(iter(options))):
        br.response_surface(DATA, "y ~ a").ridge(**options)
