"""Any split and order of the rows gives the same fit, by either kernel."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.moments.block import Block
from tests.support import Batched, assert_same, by_term, correct_digits, sample

OPTIONS = [
    ("y ~ a + b + c", {}),
    ("y ~ a + b + c - 1", {"case_weight": "cw", "reg_weight": "rw"}),
    ("y ~ a * g + g * h + b", {"reg_weight": "rw", "fit_on": pl.col("c") < 1}),
    ("y ~ a + b + c", {"missing": "pairwise", "case_weight": "cw"}),
    ("y ~ a + b + a:c", {"missing": "mean", "reg_weight": "rw"}),
]


def holed(frame, seed, columns=("y", "a", "b")):
    rng = np.random.default_rng(seed)
    return frame.with_columns(
        pl.when(pl.Series(rng.random(frame.height) > 0.1)).then(pl.col(name)).alias(name) for name in columns
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("formula", "options"), OPTIONS)
def test_any_split_and_order_gives_the_same_fit(formula, options, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([300, 9000]))
    data = holed(sample(rows, seed), seed)
    whole = br.fit(data, formula, **options)
    shuffled = data.sort("g", "a") if seed % 2 else data.sample(fraction=1, shuffle=True, seed=seed)
    cuts = [0, *np.sort(rng.integers(0, rows, 4)), rows]
    parts = [
        br.accumulate(Batched(shuffled[a:b], int(rng.integers(1, rows // 2))), formula, **options)
        for a, b in pairwise(cuts)
    ]
    merged = br.fit(sum(parts[i] for i in rng.permutation(len(parts))))
    for name in ("coefficients", "anova", "descriptives", "correlations"):
        assert_same(getattr(merged, name), getattr(whole, name))
    assert merged.stats.rows_used == whole.stats.rows_used


@pytest.fixture
def reflections(monkeypatch):
    sizes, original = [], Block.by_reflections
    monkeypatch.setattr(Block, "by_reflections", lambda block: sizes.append(block.size) or original(block))
    return sizes


@pytest.mark.parametrize("formula", ["y ~ a + b + c", "y ~ a * g + g * h", "y ~ g:h + b:g + b:h - 1"])
def test_well_conditioned_data_never_need_qr(formula, reflections):
    data = sample(30_000).with_columns(pl.col("y") + 1e9)
    br.fit(Batched(data, 10_000), formula, reg_weight="rw")
    assert reflections == []


def exact_slopes(x, y):
    rows = [[Fraction(1), *map(Fraction, row)] for row in np.column_stack([x, y])]
    size = len(rows[0]) - 1
    system = [[sum(row[i] * row[j] for row in rows) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        system[i] = [value / system[i][i] for value in system[i]]
        for other in set(range(size)) - {i}:
            system[other] = [a - system[other][i] * b for a, b in zip(system[other], system[i], strict=True)]
    return [float(equation[-1]) for equation in system[1:]]


@pytest.mark.parametrize("easy_rows", [0, 8000])
def test_the_kernel_changes_over_within_a_pass(easy_rows, reflections):
    rng = np.random.default_rng(1)
    a, gap, noise = rng.standard_normal((3, 16_000))
    a[easy_rows:] *= 1e5
    data = pl.DataFrame({"a": a, "b": a + gap, "y": 3 * a + gap + noise})
    slopes = br.fit(Batched(data, 8000 if easy_rows else 6000), "y ~ a + b").coefficients["estimate"][1:]
    assert sum(reflections) == 16_000 - easy_rows
    for ours, exact in zip(slopes, exact_slopes(data["a", "b"].to_numpy(), data["y"]), strict=True):
        assert correct_digits(ours, exact) > 10


def test_the_source_is_read_once_and_only_the_columns_needed():
    source = Batched(sample(), 50)
    fit = br.fit(source, "y ~ a + g", method="stepwise", case_weight="cw", folds=3)
    for name in ("coefficients", "stats", "anova", "steps", "excluded", "covariance", "correlations"):
        assert getattr(fit, name) is not None
    fit.at_step(1).collinearity()
    str(fit)
    assert (source.passes, sorted(source.asked)) == (1, ["a", "cw", "g", "y"])


def test_the_same_batches_give_the_same_bits():
    first, second = (br.fit(Batched(sample(50_000), 7000), "y ~ .").coefficients for _ in range(2))
    assert first.equals(second)


def test_mean_substitution_equals_filling_first():
    data = holed(sample(), 0).with_columns(pl.col("a") + 1e4)
    weight = pl.col("cw") * pl.col("rw")
    filled = data.with_columns(
        pl.col(name).fill_null(
            (pl.col(name) * weight).sum() / weight.filter(pl.col(name).is_not_null()).sum()
        )
        for name in ("y", "a", "b")
    )
    options = {"case_weight": "cw", "reg_weight": "rw"}
    ours = br.fit(Batched(data, 30), "y ~ a + b + c", missing="mean", **options)
    expected = br.fit(filled, "y ~ a + b + c", **options)
    assert_same(ours.coefficients, expected.coefficients)
    assert_same(
        *(fit.augment().drop("y", "a", "b").collect() for fit in (ours, expected)), rel=1e-7, absolute=1e-9
    )


def test_pairwise_equals_a_brute_force_computation():
    data = holed(sample(), 0)
    table = data["a", "b", "c", "y"].to_pandas()
    r, deviations, means = table.corr().to_numpy(), table.std().to_numpy(), table.mean().to_numpy()
    n = (table.notna().astype(int).T @ table.notna().astype(int)).min().min()
    inverse = np.linalg.inv(r[:3, :3])
    beta = inverse @ r[:3, 3]
    slopes = beta * deviations[3] / deviations[:3]
    errors = np.sqrt((1 - beta @ r[:3, 3]) * inverse.diagonal() / (n - 4)) * deviations[3] / deviations[:3]
    fit = br.fit(Batched(data, 17), "y ~ a + b + c", missing="pairwise")
    assert fit.stats.n == n
    np.testing.assert_allclose(
        fit.coefficients["estimate"], [means[3] - slopes @ means[:3], *slopes], rtol=1e-10
    )
    np.testing.assert_allclose(fit.coefficients["std_error"][1:], errors, rtol=1e-10)
    z = (table.to_numpy()[:, :3] - means[:3]) / deviations[:3]
    lever = fit.augment().collect()["lever"].to_numpy()
    rows = table.notna().all(axis=1).to_numpy()
    np.testing.assert_allclose(
        lever[rows], np.einsum("ij,jk,ik->i", z, inverse, z)[rows] / (n - 1), rtol=1e-10
    )


def test_contradictory_pairwise_correlations_are_refused():
    t, gap = np.arange(10.0), np.full(10, np.nan)
    columns = {"a": [t, t, gap], "b": [t, gap, t], "y": [gap, t, -t]}
    data = pl.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
    with pytest.raises(br.ModelError, match="not positive semi-definite"):
        br.fit(data, "y ~ a + b", missing="pairwise")


def test_a_model_picks_among_the_accumulated_terms():
    data = sample()
    moments = br.accumulate(data, "y ~ a * g + b + log(rw)")
    for formula in ("y ~ a + g", "y ~ g:a - 1", "b ~ a + y", "y ~ . - b", 'y ~ C(g, ref="r") + log( rw )'):
        expected = formula.replace(". - b", "a + g + log(rw) + a:g")
        assert_same(br.fit(moments, formula).coefficients, br.fit(data, expected).coefficients)
    assert by_term(br.fit(br.accumulate(moments, "y ~ b"))) == pytest.approx(by_term(br.fit(data, "y ~ b")))
    with pytest.raises(br.FormulaError, match='do not hold "a:b"'):
        br.fit(moments, "y ~ a:b")
    with pytest.raises(br.ModelError, match="case_weight= acts on rows"):
        br.fit(moments, case_weight="cw")


def test_terms_left_out_that_cost_rows_bring_a_warning():
    moments = br.accumulate(holed(sample(), 0, ["b"]), "y ~ a + b")
    with pytest.warns(br.BigregWarning, match='dropped rows that lack "b"'):
        br.fit(moments, "y ~ a")
    assert br.fit(moments, "y ~ b").stats.rows_used < 200


@pytest.mark.parametrize(
    ("formula", "options", "difference"),
    [
        ("y ~ a + b", {}, 'only one has the term "b"'),
        ("b ~ a", {}, "the response is"),
        ("y ~ a - 1", {}, "intercept"),
        ("y ~ C(a)", {}, "categorical in only one"),
        ("y ~ a", {"case_weight": "cw"}, "case_weight= is not given in one"),
        ("y ~ a", {"missing": "mean"}, 'missing= is "listwise" in one and "mean"'),
    ],
)
def test_unlike_parts_are_refused(formula, options, difference):
    with pytest.raises(br.ModelError, match=difference):
        br.accumulate(sample(), "y ~ a") + br.accumulate(sample(), formula, **options)
