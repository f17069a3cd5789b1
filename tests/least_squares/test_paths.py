"""Paths against scikit-learn, their defining equations, and refits without each fold."""

import numpy as np
import polars as pl
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LinearRegression, Ridge, lars_path

import bigreg as br
from tests.support import Batched, assert_same, by_term, sample

K = [0, 0.01, 0.3]
VERBS = {"lar": br.lar, "lasso": br.lasso, "pcr": br.pcr, "pls": br.pls}
VERBS["ridge"] = lambda *arguments, **options: br.ridge(*arguments, k=K, **options)
every_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)


def problem(seed, rows=60, width=7):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, width)) @ (np.eye(width) + 0.6 * rng.standard_normal((width, width)))
    y = x @ rng.standard_normal(width) + 2 * rng.standard_normal(rows) + 5
    x = x * rng.uniform(0.1, 10, width) + rng.uniform(-5, 5, width)
    return pl.DataFrame(x, [f"x{j}" for j in range(width)]).with_columns(y=y), x, y


def estimates(path):
    return path.coefficients["estimate"].to_numpy().reshape(path.steps.height, -1)


def scaled(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def unscaled(slopes, x, y):
    slopes = np.atleast_2d(slopes) / x.std(axis=0)
    return np.column_stack([y.mean() - slopes @ x.mean(axis=0), slopes])


def test_lasso_agrees_with_scikit_learn():
    removals = 0
    for seed in range(15):
        data, x, y = problem(seed)
        penalties, _, slopes = lars_path(scaled(x), y - y.mean(), method="lasso")
        path = br.lasso(data, "y ~ .")
        assert estimates(path) == pytest.approx(unscaled(slopes.T, x, y), rel=1e-7, abs=1e-9)
        assert path.steps["penalty"].to_numpy() == pytest.approx(penalties, abs=1e-9)
        removals += path.steps["removed"].list.len().sum()
    assert removals


def test_lar_agrees_with_scikit_learn_until_a_coefficient_crosses_zero():
    """There scikit-learn turns a sign, and its active correlations are no longer equal."""
    whole = 0
    for seed in range(15):
        data, x, y = problem(seed)
        ours = estimates(br.lar(data, "y ~ ."))
        theirs = unscaled(lars_path(scaled(x), y - y.mean(), method="lar")[2].T, x, y)
        crossings = np.flatnonzero((ours[1:, 1:] * ours[:-1, 1:] < 0).any(axis=1))
        stop = crossings[0] + 1 if len(crossings) else None
        assert ours[:stop] == pytest.approx(theirs[:stop], rel=1e-7, abs=1e-9)
        whole += stop is None
    assert whole


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
@pytest.mark.parametrize("rows", [60, 8])
@pytest.mark.parametrize("verb", [br.lar, br.lasso])
def test_active_columns_share_the_greatest_correlation(verb, rows):
    for seed in range(8):
        data, x, y = problem(seed, rows, 12)
        path = verb(data, "y ~ .")
        for row, penalty in zip(estimates(path), path.steps["penalty"], strict=True):
            pull, active = scaled(x).T @ (y - row[0] - x @ row[1:]) / rows, row[1:] != 0
            assert np.abs(pull).max() == pytest.approx(penalty, abs=1e-9)
            signs = np.sign(row[1:] if verb is br.lasso else pull)
            assert pull[active] == pytest.approx(penalty * signs[active], abs=1e-9)
        assert penalty == 0


def component_fit(name, x, y, count):
    if not count:
        return unscaled(np.zeros(x.shape[1]), x, y)[0]
    if name == "pls":
        return unscaled(PLSRegression(count).fit(scaled(x), y).coef_, x, y)[0]
    pca = PCA(count, svd_solver="full").fit(scaled(x))
    return unscaled(LinearRegression().fit(pca.transform(scaled(x)), y).coef_ @ pca.components_, x, y)[0]


def ridge_fit(x, y, k):
    return unscaled(Ridge(k * len(y), solver="svd").fit(scaled(x), y).coef_, x, y)[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["pcr", "pls"])
def test_components_agree_with_scikit_learn(name, seed):
    data, x, y = problem(seed)
    expected = np.array([component_fit(name, x, y, count) for count in range(8)])
    assert estimates(VERBS[name](data, "y ~ .")) == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_ridge_agrees_with_scikit_learn():
    data, x, y = problem(0)
    assert estimates(br.ridge(data, "y ~ .", k=K)) == pytest.approx(np.array([ridge_fit(x, y, k) for k in K]))


@pytest.mark.parametrize("name", ["lasso", "ridge", "pcr", "pls"])
def test_cross_validation_equals_refits_and_takes_one_pass(name):
    data, x, y = problem(3, width=5)
    fold = np.arange(len(y)) % 4
    source = Batched(data.with_columns(fold=fold), 25)
    path = VERBS[name](source, "y ~ .", folds="fold")

    def refit(x, y, step):
        if name == "ridge":
            return ridge_fit(x, y, K[step])
        if name != "lasso" or not step:
            return component_fit(name, x, y, step)
        penalty = path.steps["penalty"][step]
        model = Lasso(penalty, tol=1e-12, max_iter=10**6) if penalty else LinearRegression()
        return unscaled(model.fit(scaled(x), y).coef_, x, y)[0]

    errors = np.zeros(path.steps.height)
    for step in range(len(errors)):
        for left_out in (fold == k for k in range(4)):
            row = refit(x[~left_out], y[~left_out], step)
            errors[step] += np.sum((y - row[0] - x @ row[1:])[left_out] ** 2)
    assert path.steps["cv"].to_numpy() == pytest.approx(errors, rel=1e-8)
    assert (path.chosen, source.passes) == (errors.argmin(), 1)


@every_verb
def test_predictions_and_criteria_follow_from_the_coefficients(verb):
    data = sample()
    path = verb(data, "y ~ a + b + c + g")
    x = np.column_stack([np.ones(200), data["a", "b", "c"], data["g"] == "q", data["g"] == "r"])
    for step, row in enumerate(estimates(path)):
        assert path.predict(data.drop("y"), step).collect()["pred"].to_numpy() == pytest.approx(x @ row)
    sse = np.sum((data["y"].to_numpy() - estimates(path) @ x.T) ** 2, axis=1)
    sbc = 200 * np.log(sse / 200) + (path.steps["df_model"].to_numpy() + 1) * np.log(200)
    assert path.steps["sbc"].to_numpy() == pytest.approx(sbc)
    assert path.chosen == sbc.argmin()
    assert_same(path.predict(data).collect(), path.predict(data, path.chosen).collect())


@every_verb
@pytest.mark.parametrize("formula", ["y ~ a * g + b", "y ~ a + b + c - 1"])
def test_weights_and_moments(verb, formula):
    data = sample().with_columns(fold=pl.int_range(200) % 3)
    repeated = data[np.repeat(np.arange(200), data["cw"])]
    weighted = verb(br.accumulate(data, formula, case_weight="cw", reg_weight="rw", folds="fold"))
    plain = verb(repeated, formula, reg_weight="rw", folds="fold")
    assert_same(weighted.coefficients, plain.coefficients, rel=1e-7)
    assert_same(weighted.steps, plain.steps, rel=1e-7)
    least_squares = estimates(weighted)[0 if "k" in weighted.steps.columns else -1]
    assert least_squares == pytest.approx(list(by_term(br.fit(repeated, formula, reg_weight="rw")).values()))


@every_verb
def test_offsets_and_scales_change_no_step(verb):
    data = sample()
    moved = data.with_columns(pl.col("a") * 1e-8, pl.col("b") * 1e8, pl.col("c", "y") + 1e6)
    assert_same(verb(moved, "y ~ a + b + c").steps, verb(data, "y ~ a + b + c").steps, rel=1e-7)


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
@every_verb
def test_aliased_and_constant_columns_still_reach_least_squares(verb):
    data = sample().with_columns(twin="a", total=pl.col("a") + pl.col("b"), one=1.0)
    path = verb(data, "y ~ a + b + twin + total + one", folds=3)
    assert path.steps["sse"].min() == pytest.approx(br.fit(data, "y ~ a + b").stats.sse)
    assert any('"one" is aliased' in note for note in path.notes)
    assert path.predict(data).collect()["pred"].null_count() == 0


@every_verb
def test_nothing_to_explain(verb):
    assert estimates(verb(sample(), "y ~ 1"))[0] == pytest.approx([sample()["y"].mean()])
    with pytest.warns(br.BigregWarning, match="constant"):
        path = verb(sample().with_columns(y=2.5), "y ~ a + b")
    assert estimates(path)[path.chosen] == pytest.approx([2.5, 0, 0])
    assert "Coefficients" in str(path)


def test_tied_columns_enter_together():
    data = pl.DataFrame({"a": [1, 1, -1, -1] * 2, "b": [1, -1] * 4, "noise": [1] * 4 + [-1] * 4})
    path = br.lasso(data, "I(a + b + noise) ~ a + b")
    assert path.steps["entered"].to_list() == [[], ["a", "b"]]


@every_verb
def test_summary_and_plot(verb):
    path = verb(sample(), "y ~ a + b + g", folds=5)
    assert f"Step {path.chosen} is best by cross-validation" in str(path)
    assert {text.get_text() for text in path.plot().axes[0].texts} >= {"a", "b", "g[q]", "g[r]"}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda data: br.ridge(data, "y ~ a", k=-1), "k= must be"),
        (lambda data: br.ridge(data, "y ~ a", k=[]), "empty"),
        (lambda data: br.lasso(data, "y + c ~ a"), "br.manova"),
        (lambda data: br.lasso(data, "y ~ a + b", groups={"both": ["a", "b"]}), "groups="),
        (lambda data: br.pls(data, "y ~ a").predict(data, 2), "no step 2"),
        (lambda data: br.pls(data, "y ~ a").predict(data, -1), "step= must be"),
        (lambda data: br.lar(data, "y ~ g").predict(pl.DataFrame({"g": ["z"]}), 1).collect(), '"z"'),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(br.BigregError, match=cause):
        call(sample())
