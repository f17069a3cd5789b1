"""Searches against a slow one that refits every candidate model."""

import doctest

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bigreg as br
from bigreg.models.least_squares.search import methods
from bigreg.numerics.beta import log_f_tail
from bigreg.passes.folds import hashed_folds
from tests.support import ROOT, Batched, assert_same, by_term, sample

TERMS = ["x0", "x1", "x2", "x3", "x4", "x5", "g"]


def problem(seed, rows=60):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 6)) @ (np.eye(6) + rng.standard_normal((6, 6)) * 0.5)
    x[:, 5] = x[:, 0] + x[:, 1] + 0.8 * rng.standard_normal(rows)
    g = rng.choice(["p", "q", "r"], rows)
    y = x[:, 0] + x[:, 1] + 0.3 * x[:, 2] + 0.7 * (g == "q") + rng.standard_normal(rows)
    return pl.DataFrame(x, TERMS[:6]).with_columns(g=g, y=y, w=rng.uniform(0.5, 2, rows))


def refit(data, terms, train=slice(None), test=slice(None)):
    """The weighted SSE and the number of coefficients."""
    columns = [np.ones(data.height)]
    for term in terms:
        columns += [data["g"] == "q", data["g"] == "r"] if term == "g" else [data[term]]
    root = np.sqrt(data["w"].to_numpy())
    x, y = np.column_stack(columns) * root[:, None], data["y"].to_numpy() * root
    return np.sum((y[test] - x[test] @ np.linalg.lstsq(x[train], y[train])[0]) ** 2), x.shape[1]


def p_value(data, model, term):
    (small, k0), (large, k1) = refit(data, model - {term}), refit(data, model | {term})
    return stats.f.sf((small - large) / (k1 - k0) / (large / (data.height - k1)), k1 - k0, data.height - k1)


def moves(fit):
    return [set(row["entered"] + row["removed"]) for row in fit.steps.iter_rows(named=True)]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("method", ["forward", "backward", "stepwise"])
def test_f_tests_choose_as_refits_do(method, seed):
    data = problem(seed)
    model = set(TERMS) if method == "backward" else set()
    expected = [set(model)] if model else []
    while True:
        leaving = max(((p_value(data, model, t), t) for t in model if method != "forward"), default=(0, ""))
        outside = set(TERMS) - model if method != "backward" else ()
        entering = min(((p_value(data, model, t), t) for t in outside), default=(1, ""))
        if leaving[0] <= 0.1 and entering[0] >= 0.05:
            break
        expected.append({leaving[1] if leaving[0] > 0.1 else entering[1]})
        model ^= expected[-1]
    fit = br.fit(data, "y ~ .", method=method, reg_weight="w")
    assert moves(fit) == expected
    for term, p in fit.excluded.select("term", "p_value").iter_rows():
        assert p == pytest.approx(p_value(data, model, term), rel=1e-8)


def loss(data, model, criterion):
    n, (sse, k) = data.height, refit(data, model)
    if criterion == "cv":
        folds = hashed_folds(0, n, 5, seed=3)
        return sum(refit(data, model, folds != fold, folds == fold)[0] for fold in range(5))
    if criterion == "holdout":
        return refit(data, model, slice(0, 40), slice(40, None))[0]
    return {
        "aic": n * np.log(sse / n) + 2 * k,
        "aicc": n * np.log(sse / n) + 2 * k + 2 * k * (k + 1) / (n - k - 1),
        "sbc": n * np.log(sse / n) + k * np.log(n),
        "cp": sse / (refit(data, TERMS)[0] / (n - 9)) + 2 * k,
        "adj_r_squared": sse / (n - k),
    }[criterion]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("criterion", ["aic", "aicc", "sbc", "cp", "adj_r_squared", "cv", "holdout"])
def test_criteria_choose_as_refits_do(criterion, seed):
    data, model, expected = problem(seed), set(), []
    while (best := min((loss(data, model ^ {t}, criterion), t) for t in TERMS))[0] < loss(
        data, model, criterion
    ):
        expected.append({best[1]})
        model ^= {best[1]}
    options = {"cv": {"folds": 5, "seed": 3}, "holdout": {"fit_on": "index < 40"}}.get(criterion, {})
    source = Batched(data.with_row_index(), 25)
    fit = br.fit(source, y="y", x=TERMS, method=br.Stepwise(criterion=criterion), reg_weight="w", **options)
    assert (moves(fit), source.passes) == (expected, 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("method", "pick"), [("maxr", min), ("minr", max)])
def test_swaps_choose_as_refits_do(method, pick, seed):
    data, terms, model, expected = problem(seed), set(TERMS[:6]), set(), []

    def sse(move):
        return refit(data, model ^ move)[0]

    while model != terms:
        options = [{term} for term in terms - model]
        while options:
            expected.append(pick(options, key=sse))
            model ^= expected[-1]
            options = [{a, b} for a in model for b in terms - model if sse({a, b}) < sse(set())]
    assert moves(br.fit(data, "y ~ . - g", method=method, reg_weight="w")) == expected


def test_a_fold_column_gives_what_the_same_hashed_folds_do():
    data, method = problem(0), br.Forward(criterion="cv")
    named = data.with_columns(fold=pl.Series(hashed_folds(0, 60, 4, 0)).cast(pl.String))
    assert_same(
        br.fit(named, "y ~ .", method=method, folds="fold").steps,
        br.fit(data, "y ~ .", method=method, folds=4).steps,
    )
    assert np.bincount(hashed_folds(10**12, 100_000, 10, 0)) == pytest.approx([10_000] * 10, rel=0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": br.Forward(criterion="cv")}, "needs folds="),
        ({"method": br.Forward(criterion="holdout")}, "outside fit_on"),
        ({"method": br.Forward(criterion="holdout"), "fit_on": "g <> 'r'"}, "no fitted row has"),
        ({"folds": "x0"}, "more than 100 values"),
        ({"folds": pl.when(pl.col("x0") > 0).then(1)}, "is missing on a row"),
    ],
)
def test_validation_that_cannot_be_done_is_refused(options, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.fit(problem(0, 200), "y ~ x1 + g", **options)


def test_blocks():
    method = [br.Enter(["c", "h"]), br.Stepwise(p_in=0.01, p_out=0.05), br.Remove(["h"])]
    fit = br.fit(sample(), "y ~ a + b + c + h", method=method)
    assert fit.steps.select("block", "entered", "removed").rows() == [
        (1, ["h", "c"], []),
        (2, ["a"], []),
        (2, ["b"], []),
        (3, [], ["h"]),
    ]
    assert_same(fit.at_step(2).coefficients, br.fit(sample(), "y ~ a + c + h").coefficients)
    assert moves(br.fit(sample(), "y ~ a + b", method=br.Remove(["a", "b"]))) == [{"a", "b"}] * 2


def test_thresholds_and_limits():
    def entered(method):
        return list(by_term(br.fit(sample(), "y ~ a + b + c", method=method)))[1:]

    f = br.fit(sample(), "y ~ a + b + c", method="forward").steps["f_change"][1]
    assert entered(br.Forward(f_in=f * 0.999)) == ["a", "b"]
    assert entered(br.Forward(f_in=f * 1.001)) == entered(br.Stepwise(max_steps=1)) == ["a"]
    assert entered(br.Forward(tolerance=0.95)) == ["a"]
    assert entered(br.Backward(f_out=1e9)) == []
    for settings in ({"p_in": 0.2}, {"f_out": 5}):
        with pytest.raises(br.ModelError, match="cycle"):
            br.Stepwise(**settings)


def test_an_interaction_waits_for_its_terms():
    data = sample().with_columns(y=5 * pl.col("b") * pl.col("c") + pl.col("rw"))
    assert moves(br.fit(data, "y ~ b * c", method="forward", hierarchy=False))[0] == {"b:c"}
    assert moves(br.fit(data, "y ~ b * c", method=br.Forward(p_in=1)))[-1] == {"b:c"}
    assert list(by_term(br.fit(data, "y ~ b * c", method="backward"))) == ["Intercept", "b", "c", "b:c"]
    assert list(by_term(br.fit(data, "y ~ b * c", method="backward", hierarchy=False))) == [
        "Intercept",
        "b:c",
    ]


def test_a_group_enters_whole_by_its_joint_test():
    fit = br.fit(sample(), "y ~ a + c + rw", method="forward", groups={"pair": ["a", "rw"]})
    assert fit.steps.select("entered", "df1").row(0) == (["pair"], 2)
    assert fit.steps["f_change"][0] == pytest.approx(br.fit(sample(), "y ~ a + rw").stats.f)


def test_a_rare_reference_level_does_not_fail_the_tolerance_test():
    data = sample(100_000)
    data = data.with_columns(data["g"].scatter(5, "a rare one"))
    assert {"g"} in moves(br.fit(data, "y ~ a + g", method="stepwise"))


def test_an_empty_cell_does_not_keep_an_interaction_out():
    data = sample().filter((pl.col("g") != "p") | (pl.col("h") != "v"))
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.fit(data, "y ~ g * h", method=br.Forward(p_in=1))
    assert fit.steps.select("entered", "df1").row(-1) == (["g:h"], 1)


def test_add_and_drop_equal_refits():
    data = sample()
    moments = br.accumulate(data, "y ~ a * g + b + h")
    fit = br.fit(moments, "y ~ a + g")
    assert_same(fit.add("b", "g:a").coefficients, br.fit(data, "y ~ a * g + b").coefficients)
    assert_same(fit.add(["h"]).drop("a").coefficients, br.fit(data, "y ~ g + h").coefficients)
    assert_same(br.fit(data, "y ~ g + h - 1").drop("g").coefficients, br.fit(data, "y ~ h - 1").coefficients)
    assert fit.drop("a").steps["f_change"][-1] == pytest.approx(by_term(fit, "t")["a"] ** 2)
    with pytest.raises(br.ModelError, match='"a:g" contains "a"'):
        br.fit(moments).drop("a")
    with pytest.raises(br.ModelError, match="not a term"):
        fit.add("c")


@pytest.mark.parametrize(("f", "df1", "df2"), [(1500, 1, 1e6), (300, 5, 2e4), (40, 49, 1e7), (1e9, 3, 90)])
def test_log_p_past_underflow_agrees_with_quadrature(f, df1, df2):
    from scipy.integrate import quad

    peak = stats.f.logpdf(f, df1, df2)
    reach = f / (peak - stats.f.logpdf(f * 1.001, df1, df2)) / 1000
    area = quad(lambda u: np.exp(stats.f.logpdf(f + u * reach, df1, df2) - peak), 0, 60)[0] * reach
    assert log_f_tail(f, df1, df2) == pytest.approx(peak + np.log(area), abs=1e-3)


def test_terms_to_drop_may_come_from_a_table():
    fit = br.fit(sample(), "y ~ a + b + c")
    assert_same(fit.drop(fit.coefficients["term"][2:]).coefficients, fit.drop("b", "c").coefficients)


@pytest.mark.parametrize("formula", ["y ~ x0 + x1 + x2 + x5 + g", "y ~ 0 + x0 * g + x5 + h"])
@pytest.mark.parametrize(("method", "pick"), [("maxr", min), ("minr", max)])
def test_swaps_of_categoricals_choose_as_refits_do(method, pick, formula):
    data = problem(1).with_columns(h=sample(60)["h"])
    moments = br.accumulate(data, formula)
    terms, model = set(br.fit(moments).steps["entered"][0]), set()

    def sse(move):
        return br.fit(
            moments, " + ".join(["y ~ 0" if "0 + x0" in formula else "y ~ 1", *model ^ move])
        ).stats.sse

    for move in moves(br.fit(moments, method=method, hierarchy=False)):
        swaps = [{a, b} for a in model for b in terms - model if sse({a, b}) < sse(set()) * (1 - 1e-9)]
        additions = [{term} for term in terms - model if sse({term}) < sse(set()) * (1 - 1e-9)]
        assert sse(move) == pytest.approx(pick(map(sse, swaps or additions)))
        model ^= move


@pytest.mark.parametrize("search", [br.Backward, br.Stepwise])
def test_validation_without_an_intercept_scores_each_model_as_its_own(search):
    data = sample().with_row_index().with_columns(pl.col("y") + 20)
    fit = br.fit(data, "y ~ 0 + h + g + a", method=search(criterion="holdout"), fit_on="index < 150")

    def error(terms):
        own = br.fit(data[:150], " + ".join(["y ~ 0", *terms]))
        return own.predict(data[150:]).select(((pl.col("y") - pl.col("pred")) ** 2).sum()).collect().item()

    chosen = set(fit.effects()["term"])
    assert all(error(chosen) < error(chosen ^ {term}) for term in ("h", "g", "a"))
    assert chosen == {"g", "a"}


def test_the_examples_in_the_methods_docstrings(monkeypatch):
    monkeypatch.chdir(ROOT)
    failed, tried = doctest.testmod(methods)
    assert tried
    assert not failed
