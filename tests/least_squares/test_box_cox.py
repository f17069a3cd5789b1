"""The Box-Cox profile against SciPy, and against a refit for every power."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import bigreg as br
from tests.support import Batched, assert_same, sample

DATA = sample().with_columns(y=(pl.col("y") / 3 + 3) ** 3)


def refit(data, power, intercept=True):
    y, cases, weights = (data[name].to_numpy() for name in ("y", "cw", "rw"))
    root = np.sqrt(cases * weights)
    x = np.column_stack([*[np.ones(len(y))] * intercept, data["a", "b"], data["h"] == "v"]) * root[:, None]
    sse = np.linalg.lstsq(x, special.boxcox(y, power) * root)[1][0]
    return -cases.sum() / 2 * np.log(sse / cases.sum()) + (power - 1) * cases @ np.log(y)


def check_peak(found, likelihood, confidence=0.95):
    best = optimize.minimize_scalar(
        lambda power: -likelihood(power), bounds=(-2, 2), options={"xatol": 1e-10}
    )
    level = -best.fun - stats.chi2.ppf(confidence, 1) / 2
    limits = [optimize.brentq(lambda power: likelihood(power) - level, best.x, end) for end in (-2, 2)]
    assert [found.best, *found.interval] == pytest.approx([best.x, *limits], abs=1e-6)


def test_the_mean_alone_agrees_with_scipy():
    y, found = DATA["y"].to_numpy(), br.box_cox(DATA, "y ~ 1")
    expected = [stats.boxcox_llf(power, y) for power in found.profile["power"]]
    assert found.profile["log_likelihood"].to_list() == pytest.approx(expected, rel=1e-10)
    _, best, interval = stats.boxcox(y, alpha=0.05)
    assert [found.best, *found.interval] == pytest.approx([best, *interval], abs=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_weighted_regression_equals_refits_and_takes_one_pass(intercept):
    source = Batched(DATA.with_columns(v=pl.col("h") == "v"), 70)
    options = {"case_weight": "cw", "reg_weight": "rw", "intercept": intercept, "confidence": 0.9}
    found = br.box_cox(source, "y ~ a + b + v", **options)
    expected = [refit(DATA, power, intercept) for power in found.profile["power"]]
    assert found.profile["log_likelihood"].to_list() == pytest.approx(expected, rel=1e-10)
    check_peak(found, lambda power: refit(DATA, power, intercept), 0.9)
    assert source.passes == 1


def test_an_interval_far_narrower_than_the_grid():
    data = DATA.with_columns(y=(4 + pl.col("a") + pl.col("c") / 1000) ** (1 / 0.237))
    found = br.box_cox(data, "y ~ a + b + h", case_weight="cw", reg_weight="rw")
    check_peak(found, lambda power: refit(data, power))
    assert 0.236 < found.interval[0] < found.interval[1] < 0.238


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_response_does_not_matter(unit):
    found, plain = (
        br.box_cox(DATA.with_columns(pl.col("y") * unit), "y ~ a + g"),
        br.box_cox(DATA, "y ~ a + g"),
    )
    assert found.interval == pytest.approx(plain.interval, abs=1e-8)


def test_rows_that_are_not_fitted_may_hold_anything():
    index = pl.int_range(200)
    data = DATA.with_columns(
        y=pl.when(index == 0).then(None).when(index < 4).then(-1).otherwise("y"),
        rw=pl.when(index == 1).then(0).when(index == 2).then(None).otherwise("rw"),
    )
    found = br.box_cox(data.with_row_index(), "y ~ a", reg_weight="rw", fit_on="index <> 3")
    assert_same(found.profile, br.box_cox(DATA[4:], "y ~ a", reg_weight="rw").profile)
    assert " ".join(found.notes).count("Box-Cox") == 1


def test_a_grid_made_by_adding_steps_holds_the_logarithm():
    found = br.box_cox(DATA, "y ~ a", powers=np.arange(-2, 2.05, 0.1))
    assert_same(found.profile, br.box_cox(DATA, "y ~ a").profile)
    assert found.profile.filter(power=0)["r_squared"][0] == pytest.approx(
        br.fit(DATA, "log(y) ~ a").stats.r_squared
    )
    assert "Best λ" in str(found)
    assert found.plot().axes[0].lines[0].get_ydata() == pytest.approx(
        found.profile["log_likelihood"].to_numpy()
    )


def test_doubtful_answers_come_with_a_warning():
    with pytest.warns(br.BigregWarning, match="end of the grid"):
        found = br.box_cox(DATA, "y ~ a + b", powers=[1, 1.25, 1.5, 2])
    assert (found.best, found.interval[0]) == (1, None)
    with pytest.warns(br.BigregWarning, match="do not choose"):
        br.box_cox(DATA, "I(y + 1e9) ~ a")
    with pytest.warns(br.BigregWarning, match="too coarse"):
        br.box_cox(DATA, "y ~ a + b", powers=[-2, -1, 1, 2])
    with pytest.warns(br.BigregWarning, match="perfect at λ = 0.5"):
        assert br.box_cox(DATA, "I((a + 5)^2) ~ a").best == 0.5


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (DATA.with_columns(DATA["y"].clone().scatter(7, 0)), {}, r"row 7.*above 0"),
        (DATA.with_columns(DATA["y"].clone().scatter(7, -1)), {}, r"row 7.*above 0"),
        (DATA.with_columns(y=3.0), {}, "constant"),
        (DATA.head(2), {}, "no residual degrees"),
        (br.accumulate(DATA, "y ~ a"), {}, "moments have no rows"),
        (DATA, {"missing": "mean"}, "listwise"),
        (DATA, {"powers": 0.5}, "powers= lists"),
        (DATA, {"powers": [0, 1, 2, 99]}, "from -10 to 10"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.box_cox(source, "y ~ a", **options)
