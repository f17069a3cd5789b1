"""Branch and bound against fitting every subset."""

import itertools
import signal

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.models.least_squares.search import branching
from bigreg.models.least_squares.search.omissions import Omissions
from tests.support import assert_same, sample


def problem(seed, rows=50, width=8):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, width)) @ (np.eye(width) + 0.5 * rng.standard_normal((width, width)))
    g = rng.permutation(np.resize(["p", "q", "r", "s"], rows))
    y = x @ (rng.standard_normal(width) * rng.integers(0, 2, width)) + (g == "q") + 2 * rng.normal(size=rows)
    return pl.DataFrame(x, [f"x{j}" for j in range(width)]).with_columns(y=y, g=g, w=rng.uniform(1, 2, rows))


def columns(data, term):
    """Every level has an indicator, so the rank counts the coefficients."""
    block = np.ones((data.height, 1))
    for name in term.split(":"):
        values = (data[name].to_dummies() if data[name].dtype == pl.String else data[[name]]).to_numpy()
        block = (block[:, :, None] * values[:, None, :]).reshape(data.height, -1)
    return block


def enumerated(data, terms, allowed=lambda subset: True):
    n, root = data.height, np.sqrt(data["w"].to_numpy())[:, None]
    y, blocks = data[["y"]].to_numpy() * root, {term: columns(data, term) * root for term in terms}

    def solved(subset):
        x = np.hstack([root, *(blocks[term] for term in subset)])
        slopes, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
        return np.sum((y - x @ slopes) ** 2), rank

    total, (full, most) = solved([])[0], solved(terms)
    rows = []
    for size in range(1, len(terms) + 1):
        for subset in filter(allowed, itertools.combinations(terms, size)):
            sse, k = solved(subset)
            if k < n:
                row = {"size": size, "terms": list(subset), "rank": k, "sse": sse}
                row |= {"r_squared": 1 - sse / total, "adj_r_squared": 1 - sse / total * (n - 1) / (n - k)}
                row |= {"aic": n * np.log(sse / n) + 2 * k, "sbc": n * np.log(sse / n) + k * np.log(n)}
                rows.append(row | {"cp": sse / full * (n - most) + 2 * k - n if most < n else None})
    return pl.DataFrame(rows)


def check(found, every, criterion, best):
    if criterion == "r_squared":
        expected = every.sort("size", "sse").group_by("size", maintain_order=True).head(best)
    else:
        expected = every.sort(criterion, descending=criterion == "adj_r_squared").head(best)
    assert_same(found.drop("aicc"), expected.select(found.drop("aicc").columns), rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_every_criterion(seed):
    data = problem(seed)
    every = enumerated(data, [*data.columns[:8], "g"])
    moments = br.accumulate(data, "y ~ .", reg_weight="w")
    for criterion in ("cp", "adj_r_squared", "aic", "sbc", "r_squared"):
        check(br.subsets(moments, criterion=criterion, best=4), every, criterion, 4)
    chosen = every.filter(pl.col("terms").list.contains("x2"), pl.col("size").is_in([1, 3, 6]))
    for criterion in ("cp", "r_squared"):
        check(br.subsets(moments, criterion=criterion, include="x2", sizes=[1, 3, 6]), chosen, criterion, 10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("criterion", ["aic", "r_squared"])
def test_interactions_keep_their_margins(criterion, seed):
    data, terms = problem(seed), ["x0", "x1", "x2", "g", "x0:x1", "x1:x2", "x0:g"]

    def hierarchical(subset):
        return all(name in subset for term in subset for name in term.split(":"))

    found = br.subsets(data, "y ~ " + " + ".join(terms), criterion=criterion, reg_weight="w")
    check(found, enumerated(data, terms, hierarchical), criterion, 10)
    found = br.subsets(
        data, "y ~ " + " + ".join(terms[:-1]), criterion=criterion, reg_weight="w", hierarchy=False
    )
    check(found, enumerated(data, terms[:-1]), criterion, 10)


@pytest.mark.parametrize("shared", [0, 1, 30, 1e4])
def test_many_subsets_that_fit_about_equally_well(shared):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, 10)) + shared * rng.standard_normal((300, 1))
    data = pl.DataFrame(x).with_columns(y=x.sum(axis=1) + rng.standard_normal(300), w=1.0)
    found = br.subsets(data, "y ~ . - w", criterion="r_squared", best=2)
    check(found, enumerated(data, data.columns[:10]), "r_squared", 2)


@pytest.mark.parametrize("seed", range(10))
def test_the_cost_of_omissions_is_a_lower_bound(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((20, 7)) @ (np.eye(7) + seed / 5 * rng.standard_normal((7, 7)))
    x /= np.linalg.norm(x, axis=0)
    y = x @ rng.choice([-1, 1], 7) + 0.01 * rng.standard_normal(20)
    least = [
        min(np.linalg.lstsq(x[:, kept], y)[1][0] for kept in itertools.combinations(range(7), 7 - omitted))
        for omitted in range(7)
    ]
    bounds = Omissions.of(np.column_stack([x, y])[None]).at_least(np.arange(7))[0]
    assert np.all(bounds <= np.subtract(least, least[0]))


def test_more_candidates_than_rows():
    data = problem(0, rows=7).drop("g")
    with pytest.warns(br.BigregWarning, match="no residual degrees"):
        found = br.subsets(data, "y ~ .", criterion="r_squared", best=2, reg_weight="w")
    check(found, enumerated(data, data.columns[:8]), "r_squared", 2)


def test_a_subset_with_an_aliased_term_is_not_listed():
    data = problem(1, width=4).drop("g").with_columns(x3=pl.col("x0") + pl.col("x1"))
    with pytest.warns(br.BigregWarning, match="can be made of earlier terms"):
        found = br.subsets(data, "y ~ .", best=99, reg_weight="w")
    every = enumerated(data, data.columns[:4]).filter(pl.col("rank") > pl.col("size"))
    assert sorted(found["terms"].to_list()) == sorted(every["terms"].to_list())
    assert found["cp"].to_list() == pytest.approx(sorted(every["cp"]))


def test_a_group_is_one_candidate():
    found = br.subsets(sample(), "y ~ a + b + c", groups={"pair": ["a", "b"]})
    assert sorted(found["terms"].to_list()) == [["c"], ["pair"], ["pair", "c"]]
    assert found.filter(pl.col("size") == 1)["sse"][0] == pytest.approx(
        br.fit(sample(), "y ~ a + b").stats.sse
    )


def test_the_smallest_exact_fit_wins():
    data = problem(2).with_columns(y=pl.col("x1") - 2 * pl.col("x4"))
    with pytest.warns(br.BigregWarning, match="perfectly"):
        assert br.subsets(data, "y ~ . - w", criterion="sbc")["terms"][0].to_list() == ["x1", "x4"]


def test_limits_name_the_ways_out(monkeypatch):
    with pytest.raises(br.ModelError, match=r"limit of 40.*stepwise.*lasso"):
        br.subsets(problem(0, width=41), "y ~ . - g - w")
    monkeypatch.setattr(branching, "MAX_NODES", 5)
    with pytest.raises(br.ModelError, match=r"branches.*stepwise.*lasso"):
        br.subsets(problem(0), "y ~ .")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"criterion": "bic"}, "criterion="),
        ({"best": 0}, "best="),
        ({"sizes": [9]}, "from 0 to 2"),
        ({"include": ["z"]}, "not a term"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(br.ModelError, match=cause):
        br.subsets(sample(), "y ~ a + b", **options)


def test_the_search_shows_progress_and_stops_at_an_interrupt(monkeypatch, capsys):
    moments = br.accumulate(problem(0), "y ~ .")
    br.subsets(moments)
    assert not capsys.readouterr().err
    monkeypatch.setattr(Omissions, "singly", lambda _: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        br.subsets(moments, progress=True)
    assert "1 branches" in capsys.readouterr().err
