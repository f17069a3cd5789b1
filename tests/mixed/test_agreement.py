"""Mixed models against R, statsmodels, the analysis of variance and the likelihood written out."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bigreg as br
from bigreg.models.mixed.sums import SumCrossProducts
from tests.mixed.cases import Dense, pupils
from tests.support import Batched, assert_as_in_r, assert_same, r_case, r_cases

DATA = pupils()
MODELS = {
    "intercepts": ("(1 | room)", {}),
    "slopes": ("(x | school)", {"reml": False}),
    "uncorrelated": ("(x || school)", {"reg_weight": "rw"}),
    "slope alone": ("(0 + x | room)", {}),
    "three deep": ("(1 | district) + (1 | school/number)", {"reml": False}),
    "nested slopes": ("(x | room) + (x | school) + (1 | district)", {}),
    "crossed": ("(1 | rater) + (1 | room)", {"reg_weight": "rw"}),
    "nested and crossed": ("(1 | room) + (x | school) + (x | rater) + (1 | day)", {}),
    "crossed slopes": ("(x | room) + (x | rater) + (1 | day)", {"reml": False}),
}


@pytest.mark.parametrize("name", r_cases("mixed"))
def test_the_cases_of_r(name):
    fit, case = r_case(name)
    assert_as_in_r(fit, case)
    assert_allclose(fit.variances["std"].sort(), case["sorted_std"], case["rtol"])


def assert_is_the_maximum(fit, dense):
    value, beta, covariance, _ = dense.solve(dense.at)
    assert fit.stats.log_likelihood == pytest.approx(value, rel=1e-11)
    gradient, at_edge = dense.gradient(dense.at), np.isclose(np.abs(dense.at), 1, 0, 1e-12)
    assert_allclose(gradient[~at_edge], 0, atol=1e-5)
    assert (gradient * dense.at > 0)[at_edge].all()
    for j in np.flatnonzero(dense.at[: len(dense.z)] == 0):
        assert dense.solve(dense.at + 0.01 * np.eye(len(dense.at))[j])[0] < value
    assert_allclose(fit.coefficients["estimate"], beta, 1e-9)
    assert_allclose(fit.vcov(), covariance, 1e-8)
    means, errors, predictions = dense.effects()
    assert_allclose(fit.random_effects["estimate"], means, atol=1e-9)
    assert_allclose(fit.random_effects["std_error"], errors, 1e-8)
    assert_allclose(
        fit.augment().collect().select("pred", "resid").to_numpy().T,
        [predictions, dense.y - predictions],
        atol=1e-9,
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_maximises_the_dense_likelihood(name):
    random, options = MODELS[name]
    fit = br.mixed(DATA, f"y ~ x + w + {random}", **options)
    dense = Dense(DATA, fit, options.get("reml", True), options.get("reg_weight"))
    assert_is_the_maximum(fit, dense)
    assert fit.stats.aic == pytest.approx(2 * (3 + len(dense.at) - fit.stats.log_likelihood))


@pytest.mark.parametrize("name", ["crossed", "nested and crossed", "crossed slopes"])
def test_so_it_does_streamed_and_with_sparse_crossed_effects(name, monkeypatch, small_sample):
    monkeypatch.setattr("bigreg.models.mixed.equations.MOST_LAID_OUT", 0)
    (random, options), source = MODELS[name], Batched(DATA, 40)
    fit = br.mixed(source, f"y ~ x + w + {random}", cache=False, **options)
    assert source.passes == fit.stats.passes == 2
    assert_is_the_maximum(fit, Dense(DATA, fit, options.get("reml", True), options.get("reg_weight")))


def test_a_categorical_has_random_slopes():
    fit = br.mixed(data := pupils(250), "y ~ x + (kind | school) + (x || room) + (x || rater) + (x || day)")
    assert fit.variances["term"][:3].to_list() == ["Intercept", "kind[q]", "kind[r]"]
    assert_is_the_maximum(fit, Dense(data, fit))


@pytest.mark.parametrize("name", ["slopes", "crossed"])
def test_the_degrees_of_freedom_are_satterthwaite_s(name):
    random, options = MODELS[name]
    fit = br.mixed(DATA, f"y ~ x + w + {random}", **options)
    dense = Dense(DATA, fit, options.get("reml", True), options.get("reg_weight"))
    combination, test = fit.estimate("Intercept + 2 * x"), fit.test("Intercept + 2 * x = 0")
    found = [*fit.coefficients["df"], combination["df"].item()]
    assert_allclose(found, dense.satterthwaite(np.vstack([np.eye(3), [1, 2, 0]])), 1e-4)
    assert test.select("df2", "p_value").row(0) == pytest.approx(combination.select("df", "p_value").row(0))


def test_a_balanced_split_plot_has_the_f_tests_of_its_strata():
    rng, (plot, dose) = np.random.default_rng(1), np.divmod(np.arange(48), 4)
    y = 2 * rng.standard_normal(12)[plot] + rng.standard_normal(48)
    data = pl.DataFrame({"y": y, "plot": plot, "dose": dose, "soil": plot % 3})
    effects = br.mixed(data, "y ~ C(soil) + C(dose) + (1 | plot)").effects()
    between = br.fit(data.group_by("plot", "soil").mean(), "y ~ C(soil)").effects()
    within = br.fit(data, "y ~ C(plot) + C(dose)").effects()
    assert_same(
        effects.select("f", "p_value"), pl.concat([between[0], within[1]]).select("f", "p_value"), 1e-6
    )


@pytest.mark.parametrize("reml", [True, False])
def test_statsmodels_agrees(reml):
    from statsmodels.regression.mixed_linear_model import MixedLM

    x = np.column_stack([np.ones(DATA.height), DATA["x"], DATA["w"]])
    theirs = MixedLM(DATA["y"].to_numpy(), x, DATA["rater"].to_numpy()).fit(reml=reml, gtol=1e-8)
    fit = br.mixed(DATA, "y ~ x + w + (1 | rater)", reml=reml)
    assert fit.stats.log_likelihood == pytest.approx(theirs.llf, rel=1e-9)
    assert_allclose(fit.coefficients["estimate"], theirs.fe_params, 1e-5)
    assert_allclose(fit.variances["std"] ** 2, [*np.diag(theirs.cov_re), theirs.scale], 1e-5)


@pytest.fixture(scope="module")
def rich():
    data = DATA.with_columns(room=pl.when(pl.int_range(pl.len()) != 3).then("room"))
    formula = "y ~ x + offset(w) + (kind || school) + (x | school:number) + (1 | room:day)"
    return data, br.mixed(data, formula, fit_on="school <> 's2'")


def test_the_sums_survive_a_trip_to_other_processes(monkeypatch, small_sample):
    """As on Spark, each block is summed by a copy of the reducer, and its sums are sent back."""
    formula, add = "y ~ x + (x | school) + (1 | rater)", SumCrossProducts.add
    expected = br.mixed(DATA, formula)

    def elsewhere(reducer, sums, block):
        copy = pickle.loads(pickle.dumps(reducer))
        return reducer.merge(sums, pickle.loads(pickle.dumps(add(copy, copy.empty(), block))))

    monkeypatch.setattr(SumCrossProducts, "add", elsewhere)
    assert_same(br.mixed(Batched(DATA, 40), formula).random_effects, expected.random_effects, 1e-6, 1e-8)


def test_saving_and_pickling_keep_everything(rich, tmp_path):
    data, fit = rich
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    for name in ("coefficients", "variances", "correlations", "random_effects"):
        assert_same(getattr(loaded, name), getattr(fit, name))
    predictions = fit.predict(data).collect()
    loaded._model.__dict__["predictor"] = pickle.loads(pickle.dumps(loaded._model.predictor))
    assert_same(loaded.predict(data).collect(), predictions)


@pytest.mark.parametrize("joined", [False, True])
def test_sql_scores_as_numpy_does(rich, database, joined, monkeypatch):
    data, fit = rich
    table = database.load(data.with_columns(id=pl.int_range(pl.len())))
    if joined:
        monkeypatch.setattr("bigreg.models.common.lookup.CASE_LEVELS", 0)
    effects = database.load(fit.random_effects) if joined else None
    text = fit.to_sql(table, variables=["pred", "resid"], dialect=database.dialect, effects=effects)
    assert_same(
        database.run(text).sort("id").select("pred", "resid"), fit.augment().collect().select("pred", "resid")
    )


def test_a_new_level_gets_the_fixed_part_and_the_offset_counts():
    fit = br.mixed(DATA, "y ~ x + offset(w) + (x | school)")
    plain = br.mixed(DATA.with_columns(pl.col("y") - pl.col("w")), "y ~ x + (x | school)")
    assert_same(fit.coefficients, plain.coefficients, 1e-7)
    assert_allclose(fit.augment().collect()["resid"], plain.augment().collect()["resid"], atol=1e-8)
    new = pl.DataFrame({"x": [2.0, 2.0, None], "w": 3.0, "school": ["new", None, "s1"]})
    expected = fit.estimate("Intercept + 2 * x")["estimate"].item() + 3
    assert fit.predict(new).collect()["pred"].to_list() == [pytest.approx(expected)] * 2 + [None]


@pytest.mark.parametrize("slopes", ["x + kind", "poly(x, 2)", "x:w", "x:kind"])
def test_margins_are_the_average_changes_in_the_predictions(slopes):
    fit = br.mixed(DATA, f"y ~ x * kind + x:w + ({slopes} || school)")

    def mean(**values):
        return fit.predict(DATA.with_columns(**values)).collect()["pred"].mean()

    slope = (mean(x=pl.col("x") + 0.01) - mean(x=pl.col("x") - 0.01)) / 0.02
    steps = [mean(kind=pl.lit(level)) - mean(kind=pl.lit("p")) for level in "qr"]
    assert_allclose(fit.margins(["x", "kind"])["estimate"], [slope, *steps], 1e-8)


def test_means_and_contrasts_have_their_own_degrees_of_freedom():
    fit, columns = br.mixed(DATA, "y ~ kind + (1 | school)"), ["estimate", "std_error", "df", "conf_low"]
    assert_same(fit.means("kind")[1].select(columns), fit.estimate("Intercept + kind[q]").select(columns))
    differences = fit.contrasts("kind", against="reference", adjust=None)
    assert_same(differences.select(columns), fit.coefficients[1:].select(columns))


def test_compare_tests_a_random_slope_by_the_likelihood_ratio():
    fits = [br.mixed(DATA, f"y ~ x + ({terms} | school)") for terms in ("1", "x")]
    gain = np.diff([(dense := Dense(DATA, fit)).solve(dense.at)[0] for fit in fits]).item()
    assert br.compare(*fits).tests.select("statistic", "df1").row(0) == pytest.approx((2 * gain, 2))
