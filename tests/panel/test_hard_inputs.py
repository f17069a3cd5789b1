"""Singletons, aliased predictors, thin links, large offsets and mistaken formulas."""

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.panel.dummies import DummyFit, assert_equals, codes, panel, without_singletons
from tests.support import Batched, assert_same, by_term, few_clusters

DATA = panel()
BOTH = ["worker", "firm"]
LEFT = without_singletons(DATA, BOTH)


def linked(workers, firms, seed=0):
    a, noise = np.random.default_rng(seed).normal(size=(2, len(workers)))
    return pl.DataFrame({"worker": workers, "firm": firms, "a": a, "y": a + np.asarray(firms) / 10 + noise})


def test_dropping_one_singleton_makes_another(read):
    # A chain hangs from a core of 20 workers in 2 firms, and comes off link by link.
    core, links = np.arange(200), np.arange(30)
    data = linked([*core % 20, *(19 + (links + 1) // 2)], [*core // 100, *(2 + links // 2)])
    fit = br.panel(read(data), "y ~ a | worker + firm")
    assert_equals(fit, DummyFit(data.head(200), ["a"], BOTH))
    assert "30 rows dropped for being alone in an absorbed level." in fit.notes


def test_a_row_is_alone_only_if_it_is_at_most_one_case():
    data = linked([0, 0, 0, 0, 1, 2, 3, 4, 4], [0] * 9).with_columns(
        w=pl.Series([1.0, 1, 1, 1, 1.5, 1, 0.5, 0.2, 0.3])
    )
    assert br.panel(data, "y ~ a | worker", case_weight="w").absorbed["level"].to_list() == ["0", "1", "4"]
    with pytest.raises(br.DataError, match="no row is left"):
        br.panel(data, "y ~ 1 | a")


@few_clusters
@pytest.mark.parametrize(
    "column",
    [
        pl.col("town") * 0.1,
        pl.col("town").sqrt() + pl.col("firm") / 7,
        pl.col("a") / 3 + pl.col("firm").sqrt(),
    ],
    ids=["one factor", "two factors", "a predictor and a factor"],
)
def test_a_predictor_that_the_effects_reproduce_is_aliased(column, read):
    with pytest.warns(br.BigregWarning, match='"fixed" is aliased'):
        fit = br.panel(read(DATA.with_columns(fixed=column)), "y ~ a + fixed + b | worker + firm")
    without = br.panel(DATA, "y ~ a + b | worker + firm")
    assert by_term(fit)["fixed"] is None
    assert_same(fit.coefficients.drop_nulls(), without.coefficients)
    assert_same(*(own.robust_errors(cluster="town").coefficients.drop_nulls() for own in (fit, without)))
    assert_same(
        fit.predict(DATA.with_columns(fixed=column)).collect().drop("fixed"), without.predict(DATA).collect()
    )
    assert fit.margins()["estimate"].is_null().to_list() == [False, True, False]
    with pytest.warns(br.BigregWarning, match="aliased"):
        plain = br.fit(LEFT.with_columns(fixed=column), "y ~ worker + C(firm) + a + fixed + b")
    for kind in (1, 2):
        assert_same(fit.effects(kind), plain.effects(kind)[2:, fit.effects(kind).columns], 1e-7)


@pytest.mark.parametrize("others", ["", "a + "])
def test_a_row_that_breaks_what_aliased_a_predictor_has_no_prediction(database, others):
    fixed = pl.col("town").sqrt() + pl.col("firm") / 7 + pl.col("a") * bool(others)
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.panel(LEFT.with_columns(fixed=fixed), f"y ~ {others}fixed | worker + firm")
    # Each row moves to another firm, and every second one is then off by a little.
    new = LEFT.head(40).with_columns(pl.col("firm").reverse(), id=pl.int_range(40))
    new = new.with_columns(fixed=fixed + pl.col("id") % 2 / 1000)
    with pytest.warns(br.BigregWarning, match="aliased"):
        dummies = br.fit(LEFT.with_columns(fixed=fixed), f"y ~ worker + C(firm) + {others}fixed")
    with pytest.warns(br.BigregWarning, match="cannot be predicted"):
        expected = dummies.predict(new).collect().select("pred")
    assert expected["pred"].is_null().to_list() == [False, True] * 20
    assert_same(fit.predict(new).collect().select("pred"), expected)
    found = database.run(fit.to_sql(database.load(new), dialect=database.dialect))
    assert_same(found.sort("id").select("pred"), expected)


def test_sql_refuses_an_aliased_predictor_that_it_cannot_check():
    data = linked(np.arange(1200) // 2, np.zeros(1200)).with_columns(born=pl.col("worker") % 9)
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = br.panel(data, "y ~ a + born | worker")
    with pytest.raises(br.ModelError, match='aliased "born"'):
        fit.to_sql(effects="effects")


@pytest.mark.parametrize(
    ("verb", "rest"), [(br.panel, "worker + firm"), (br.iv, "firm | d ~ z1"), (br.iv, "d ~ z1 + z2")]
)
def test_an_offset_is_taken_from_the_response_and_added_to_the_prediction(verb, rest, tmp_path):
    verb(LEFT, f"y ~ a + offset(2 * b) | {rest}").save(tmp_path / "fit.json")
    fit, less = br.load(tmp_path / "fit.json"), verb(LEFT, f"I(y - 2 * b) ~ a | {rest}")
    assert_same(
        fit.robust_errors(source=LEFT, held_out=False).coefficients, less.robust_errors().coefficients
    )
    expected = less.augment().collect().with_columns(pl.col("pred") + 2 * pl.col("b"))
    assert_same(fit.augment(LEFT, held_out=False).collect(), expected)
    assert_same(fit.predict(LEFT.drop("y")).collect().select("pred"), expected.select("pred"))
    if verb is br.iv:
        assert_same(*(own.first_stage["d"].predict(LEFT).collect() for own in (fit, less)))


def test_unconnected_sets_each_give_back_a_degree_of_freedom(read):
    other = panel(seed=1).with_columns(pl.col("worker") + "x", pl.col("firm") + 100)
    data = pl.concat(
        [DATA, other, DATA.head(3).with_columns(worker=pl.lit("apart"), firm=pl.lit(-1, pl.Int64))]
    )
    fit = br.panel(read(data), "y ~ a | worker + firm")
    assert_equals(fit, DummyFit(without_singletons(data, BOTH), ["a"], BOTH))
    assert any("fall into 3 sets" in note for note in fit.notes)
    row = pl.int_range(pl.len())
    moved = DATA.head(2).with_columns(firm=pl.col("firm") + 100 * row)
    assert fit.predict(moved).collect()["pred"].is_null().to_list() == [False, True]


def test_a_long_thin_chain_converges_or_is_refused(read):
    # Each worker has two rows in one firm and two in the next, so only the cells' means are absorbed.
    row = np.arange(4000)
    data = linked(row // 4, (row + 2) // 4)
    within = data.select(pl.col("y", "a") - pl.col("y", "a").mean().over(BOTH))
    slope, fit = (
        within["a"].dot(within["y"]) / within["a"].dot(within["a"]),
        br.panel(read(data), "y ~ a | worker + firm"),
    )
    assert (by_term(fit)["a"], fit.stats.df_residual) == (pytest.approx(slope, rel=1e-10), 1999)
    np.testing.assert_allclose(fit.augment().collect()["resid"], within["y"] - slope * within["a"], atol=1e-7)
    with pytest.raises(br.ModelError, match="not converged after 20 steps"):
        br.panel(read(data), "y ~ a | worker + firm", max_iterations=20)


@few_clusters
@pytest.mark.parametrize("between", [0, 2**12, 2**24])
def test_an_offset_or_little_variation_within_costs_no_digits(between, read):
    # On this grid the shifted values are exact, so the two fits have the same answer.
    data = LEFT.with_columns((pl.col("a", "y") * 1024).round() / 1024)
    shift = pl.Series(2.0**32 + between * (codes(data, "worker") % 7 + codes(data, "firm") % 5))
    fit = br.panel(read(data.with_columns(pl.col("a", "y") + shift)), "y ~ a + b | worker + firm")
    dummy = DummyFit(data, ["a", "b"], BOTH)
    assert_equals(fit, dummy, 1e-8)
    np.testing.assert_allclose(fit.robust_errors(cluster="town").vcov(), dummy.clustered("town"), 1e-6)


def test_nearly_collinear_predictors_keep_their_digits(read):
    data = LEFT.with_columns(near=pl.col("a") + 1e-6 * pl.col("b"))
    fit, dummy = br.panel(read(data), "y ~ a + near | worker + firm"), DummyFit(data, ["a", "b"], BOTH)
    assert by_term(fit)["near"] == pytest.approx(1e6 * dummy.estimates[1], rel=1e-8)


@pytest.mark.parametrize("y", ["I(2 * a + sqrt(firm))", "sqrt(firm)", "I(0 * b + 3)"])
def test_a_perfect_fit_has_no_tests(y):
    with pytest.warns(br.BigregWarning, match="fit is perfect"):
        fit = br.panel(DATA, f"{y} ~ a | worker + firm")
    assert fit.coefficients.row(0)[1:4] == (pytest.approx(2 * ("a" in y), abs=1e-10), 0, None)


def test_the_effects_may_stand_alone_or_use_up_the_rows():
    assert br.panel(DATA, "y ~ 1 | firm").absorbed["estimate"].to_list() == pytest.approx(
        DATA.group_by("firm").agg(pl.col("y").mean()).sort("firm")["y"].to_list()
    )
    with pytest.warns(br.BigregWarning, match="No residual degrees"):
        assert by_term(br.panel(linked([0, 0], [0, 0]), "y ~ a | worker"), "std_error") == {"a": None}


def test_levels_that_change_between_passes_are_refused(small_sample):
    class Changing(Batched):
        def batches(self, columns):
            self._frame = self._frame.with_columns(pl.col("firm") + self.passes)
            return super().batches(columns)

        def fingerprint(self):
            return None

    with pytest.raises(br.DataError, match="than in the first pass"):
        br.panel(Changing(LEFT, 200), "y ~ a | firm", cache=False)


@pytest.mark.parametrize(
    ("verb", "formula", "message"),
    [
        (br.panel, "y ~ a", "name the factors"),
        (br.panel, "y ~ a | firm | year", 'join the absorbed factors with "\\+"'),
        (br.panel, "y ~ a | d ~ z1", "br.iv"),
        (br.panel, "y ~ a | 1", "only columns"),
        (br.panel, "y ~ a | y", "cannot be absorbed"),
        (br.panel, "y ~ a + offset(b) | y", "cannot be absorbed"),
        (br.panel, "y ~ a | firm + offset(b)", "before the first"),
        (br.panel, "y ~ a | .", "only for predictors"),
        (br.iv, "y ~ a | firm", "name the endogenous terms"),
        (br.iv, "y ~ d | d ~ z1", '"d" is endogenous'),
        (br.iv, "y ~ a | d ~ d", '"d" is endogenous'),
        (br.iv, "y ~ a | d ~ z1 | firm", "expected"),
    ],
)
def test_a_mistaken_formula_is_explained(verb, formula, message):
    with pytest.raises(br.FormulaError, match=message):
        verb(DATA, formula)


def test_a_categorical_with_too_many_levels_is_sent_here():
    data = linked(np.arange(6000), np.zeros(6000))
    with pytest.raises(br.ModelError, match=r'br\.panel\(\.\.\., "y ~ x \| worker"\)'):
        br.fit(data, "y ~ C(worker)")
