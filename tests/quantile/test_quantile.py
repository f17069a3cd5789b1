"""Quantile regression against R, a full linear programme and Powell's formula."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import bigreg as br
from bigreg.models.common.observations import Observations
from bigreg.models.quantile.band import Band
from tests.support import Batched, assert_as_in_r, assert_same, by_term, r_case, r_cases, sample

FORMULA = "y ~ a + b + g"
tied = pytest.mark.filterwarnings("ignore:So many rows have the same residual")


@pytest.fixture
def small_band(small_sample, monkeypatch):
    monkeypatch.setattr("bigreg.models.quantile.fitting.BAND_ROWS", 120)
    monkeypatch.setattr("bigreg.models.quantile.band.ROWS_PER_COLUMN", 8)


@pytest.fixture(params=["in memory", "streamed"])
def path(request):
    if request.param == "streamed":
        request.getfixturevalue("small_band")


def matrix(data):
    dummies = data.select("g").to_dummies().to_numpy()
    return np.column_stack([data["a"], data["b"], dummies]).astype(float)


def least_loss(data, tau, weights=1.0):
    """HiGHS on the dual of the whole problem."""
    x, bounds = matrix(data), np.outer(weights * np.ones(data.height), [tau - 1, tau])
    return -optimize.linprog(-data["y"].to_numpy(), A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


def hard(kind, rows=1200, seed=0):
    data, rng, row = sample(rows, seed), np.random.default_rng(seed + 100), pl.int_range(pl.len())
    y, a, b, g = map(pl.col, "yabg")
    changes = {
        "heavy tails": {"y": y + rng.standard_cauchy(rows)},
        "unequal spread": {"y": y + pl.when(g == "p").then(1e4).otherwise(0) * rng.standard_normal(rows)},
        "whole numbers": {"y": y.round(), "a": a.round(), "b": b.round()},
        "mostly zero": {"y": y * (rng.random(rows) < 0.3)},
        "two values": {"y": (y > 6).cast(pl.Float64)},
        "rare levels": {"g": pl.when(row < 3).then(pl.lit("z")).otherwise(g), "y": y + 500 * (row < 3)},
        "many levels": {"g": (row % 12).cast(pl.String)},
        "far predictors": {"a": a * pl.when(row % 100 == 0).then(1e3).otherwise(1)},
    }
    return data.with_columns(**changes[kind]).sort("y")


KINDS = ["heavy tails", "unequal spread", "whole numbers", "mostly zero", "two values", "rare levels"]
KINDS += ["many levels", "far predictors"]


@pytest.mark.parametrize("name", r_cases("quantile"))
def test_it_agrees_with_r(name, path):
    assert_as_in_r(*r_case(name))


@tied
@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_is_that_of_the_whole_programme(kind, path):
    data = hard(kind)
    for tau, fit in br.quantile(Batched(data, 500), FORMULA, tau=[0.001, 0.5, 0.8]).items():
        r = fit.augment().collect()["resid"].to_numpy()
        assert fit.stats.loss == pytest.approx(least_loss(data, tau), rel=1e-9)
        assert fit.stats.loss == pytest.approx(r @ (tau - (r < 0)), rel=1e-9)


def test_weights_multiply_the_loss_and_the_errors_are_powells(path):
    data, tau = sample(500), 0.3
    fit = br.quantile(data, FORMULA, tau=tau, case_weight="cw", reg_weight="rw")
    assert fit.stats.loss == pytest.approx(least_loss(data, tau, (data["cw"] * data["rw"]).to_numpy()))
    rows = data[np.repeat(np.arange(500), data["cw"])]
    x, g = np.column_stack([np.ones(rows.height), np.delete(matrix(rows), 2, axis=1)]), rows["rw"].to_numpy()
    r, x = g * (rows["y"].to_numpy() - x @ fit.coefficients["estimate"].to_numpy()), x * g[:, None]
    normal, z = stats.norm, stats.norm.ppf(tau)
    b = (normal.ppf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / len(r)) ** (1 / 3)
    h = (normal.ppf(tau + b) - normal.ppf(tau - b)) * min(r.std(ddof=1), stats.iqr(r) / 1.34)
    bread = np.linalg.inv(x.T * normal.pdf(r, scale=h) @ x)
    np.testing.assert_allclose(fit.vcov(), tau * (1 - tau) * bread @ x.T @ x @ bread, 1e-7)
    scores = x * (tau - (r < -1e-9))[:, None]
    np.testing.assert_allclose(fit.robust_errors("HC0").vcov(), bread @ scores.T @ scores @ bread, 1e-7)
    assert_same(br.quantile(rows.reverse(), FORMULA, tau=tau, reg_weight="rw").coefficients, fit.coefficients)


def test_offsets_units_aliases_and_references_leave_the_fit(path):
    data = sample(401).with_columns(pl.col("a", "y").mul(1024).round() / 1024)
    fit = br.quantile(data, FORMULA, tau=0.37)
    moved = data.with_columns(
        a=pl.col("a") + 1.7e9, b=pl.col("b") * 1e-8, y=pl.col("y") + 1e9, twice=pl.col("b")
    )
    with pytest.warns(br.BigregWarning, match="twice"):
        other = br.quantile(moved, "y ~ g + a + b + twice", tau=0.37, levels={"g": ["r", "q", "p"]})
    assert other.stats.loss == pytest.approx(fit.stats.loss, rel=1e-9)
    for term in "ab":
        assert by_term(other, "statistic")[term] == pytest.approx(by_term(fit, "statistic")[term], rel=1e-6)


def test_nearly_collinear_predictors_and_no_intercept(path):
    data = sample(400).with_columns(near=pl.col("a") + 1e-6 * pl.col("b"))
    assert br.quantile(data, "y ~ 0 + a + near + g").stats.loss == pytest.approx(
        least_loss(data, 0.5), rel=1e-8
    )


def test_a_wild_response_counts_only_by_its_side(path):
    fits = [
        br.quantile(sample(401).with_columns(y=pl.col("y").shift(1, fill_value=v)), "y ~ a")
        for v in (99, 1e18)
    ]
    assert_same(fits[0].coefficients["estimate"].to_frame(), fits[1].coefficients["estimate"].to_frame())


def test_a_fit_that_is_not_unique_has_a_note(path):
    for values, expected in ((range(400), True), (range(401), False), ([1, 2, 2, 3, 0, 4] * 50, False)):
        fit = br.quantile(pl.DataFrame({"y": list(values)}), "y ~ 1")
        assert any("not unique" in note for note in fit.notes) == expected
        assert fit.stats.loss == pytest.approx(np.abs(values - np.median(values)).sum() / 2)


@pytest.mark.parametrize("slope", [0, 2])
def test_an_exact_fit_has_no_errors(slope, path):
    with pytest.warns(br.BigregWarning, match="no standard errors"):
        fit = br.quantile(sample(300).with_columns(y=3 + slope * pl.col("a")), "y ~ a + b")
    np.testing.assert_allclose(fit.coefficients["estimate"], [3, slope, 0], atol=1e-12)
    assert (fit.stats.loss, fit.coefficients["std_error"].null_count()) == (0, 3)


def test_as_many_rows_as_coefficients():
    with pytest.warns(br.BigregWarning, match="No residual degrees"):
        fit = br.quantile(pl.DataFrame({"y": [1, 5], "x": [0, 2]}), "y ~ x")
    assert by_term(fit) == pytest.approx({"Intercept": 1, "x": 2})


@pytest.mark.parametrize("tau", [0, 1, 50, "0.5", [], [0.5, None], float("nan"), True])
def test_a_bad_tau_is_refused(tau):
    with pytest.raises(br.ModelError, match="tau="):
        br.quantile(sample(), FORMULA, tau=tau)


def test_an_unproved_fit_is_refused(small_band):
    with pytest.raises(br.ModelError, match="did not converge"):
        br.quantile(sample(5000), FORMULA, max_iterations=1)


def test_quantiles_share_passes_in_bounded_bands_that_pickle(small_band, monkeypatch):
    reduce, held = Observations.reduce, []

    def through_pickle(self, *reducers, **how):
        states = pickle.loads(pickle.dumps(reduce(self, *pickle.loads(pickle.dumps(reducers)), **how)))
        bands = (state for reducer, state in zip(reducers, states, strict=True) if isinstance(reducer, Band))
        held.extend(sum(len(part.block.y) for part in state.parts) for state in bands)
        return states

    monkeypatch.setattr(Observations, "reduce", through_pickle)
    source = Batched(sample(3000), 700)
    fits = br.quantile(source, "y ~ a", tau=[0.7, 0.3])
    alone = [br.quantile(sample(3000), "y ~ a", tau=tau) for tau in fits]
    assert source.passes == fits[0.3].stats.passes == max(fit.stats.passes for fit in alone)
    assert max(held) < 300
    assert_same(fits.coefficients.drop("tau"), pl.concat(fit.coefficients for fit in alone))
    np.testing.assert_allclose(
        fits.plot().axes[1].lines[0].get_ydata(), [by_term(f)["a"] for f in alone[::-1]]
    )


def test_it_is_saved_and_reported(tmp_path):
    data = sample()
    fit = br.quantile(data, FORMULA, tau=0.9)
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.stats) == (str(fit), fit.stats)
    assert_same(loaded.predict(data).collect(), fit.predict(data).collect())
    assert pickle.loads(pickle.dumps(fit._model.predictor)).constants["tau"] == 0.9
    fit.report(tmp_path / "fit.html")
    assert "goes with a 0.9 quantile of “y” that is" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_it_scores_in_sql(database):
    data = sample(50)
    fit = br.quantile(data, FORMULA)
    names = ["pred", "resid", "lmcin"]
    scored = database.run(fit.to_sql(database.load(data), variables=names, dialect=database.dialect))
    assert_same(scored[names], fit.augment(variables=names).collect()[names])


def test_an_offset_is_taken_from_the_response_and_is_part_of_the_prediction(database):
    data = sample(51)
    fit, net = br.quantile(data, "y ~ a + offset(b)"), br.quantile(data, "I(y - b) ~ a")
    assert_same(fit.robust_errors().coefficients, net.robust_errors().coefficients)
    rows = fit.augment().collect()
    assert_same(rows, net.augment().collect().with_columns(pl.col("pred") + pl.col("b")))
    query = fit.to_sql(database.load(data), variables=["pred", "resid"], dialect=database.dialect)
    assert_same(database.run(query)["pred", "resid"], rows["pred", "resid"])
