"""Two-stage least squares and its tests, against their definitions."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bigreg as br
from tests.panel.dummies import DummyFit, assert_equals, panel, repeated, without_singletons
from tests.support import Batched, assert_same, few_clusters

pytestmark = few_clusters
DATA = panel().with_columns(z3=pl.col("z1") * pl.col("b"))


@pytest.mark.parametrize(
    ("terms", "exogenous", "factors"),
    [("a", ["one", "a"], []), ("0 + a", ["a"], []), ("a | worker + firm", ["a"], ["worker", "firm"])],
)
def test_the_fit_and_its_tests_follow_their_definitions(terms, exogenous, factors, read):
    fit = br.iv(read(DATA), f"y ~ {terms} | d + e ~ z1 + z2 + z3", case_weight="cw", reg_weight="rw")
    data = without_singletons(repeated(DATA), factors) if factors else repeated(DATA)
    x, z = [*exogenous, "d", "e"], [*exogenous, "z1", "z2", "z3"]
    dummy = DummyFit(data, x, factors, z, weight="rw")
    assert_equals(fit, dummy)
    np.testing.assert_allclose(fit.robust_errors().vcov(), dummy.hc1(), 1e-8)
    np.testing.assert_allclose(fit.robust_errors(cluster="town").vcov(), dummy.clustered("town"), 1e-8)

    def least_squares(y, columns):
        return DummyFit(data, columns, factors, y=y, weight="rw")

    def f_test(small, large):
        df = small.df - large.df
        f = (small.sse - large.sse) / df / (large.sse / large.df)
        return f, df, large.df, stats.f.sf(f, df, large.df)

    first = {name: least_squares(name, z) for name in "de"}
    rows = [("weak_instruments", name, *f_test(least_squares(name, exogenous), first[name])) for name in "de"]
    wider = least_squares("y", [*x, *(pl.lit(pl.Series(own.pred)) for own in first.values())])
    rows.append(("wu_hausman", None, *f_test(least_squares("y", x), wider)))
    sargan = data.height * (
        1 - least_squares(pl.lit(pl.Series(dummy.resid / dummy.roots)), z).sse / dummy.sse
    )
    rows.append(("sargan", None, sargan, 1, None, stats.chi2.sf(sargan, 1)))
    assert_same(fit.tests, pl.DataFrame(rows, fit.tests.schema, orient="row"), 1e-7)
    assert list(fit.first_stage) == ["d", "e"]
    assert_equals(fit.first_stage["e"], first["e"])
    np.testing.assert_allclose(fit.first_stage["e"].robust_errors().vcov(), first["e"].hc1(), 1e-8)


def test_categoricals_may_be_instruments_or_endogenous():
    data = DATA.with_columns(dose=pl.when(pl.col("d") > 0).then(pl.lit("low")).otherwise(pl.lit("high")))
    fit = br.iv(data, "y ~ 1 | dose ~ z1 + g")
    z = ["one", "z1", pl.col("g") == "q", pl.col("g") == "r"]
    dummy = DummyFit(data, ["one", pl.col("dose") == "low"], z=z)
    assert_equals(fit, dummy)
    np.testing.assert_allclose(fit.robust_errors().vcov(), dummy.hc1(), 1e-8)


def test_one_pass_fits_and_a_prediction_needs_no_instrument(small_sample):
    source = Batched(DATA, 100)
    fit = br.iv(source, "y ~ a | d ~ z1")
    assert source.passes == fit.stats.passes == 1
    assert fit.tests.filter(test="sargan").row(0)[2:] == (None, 0, None, None)
    dummy, found = (
        DummyFit(DATA, ["one", "a", "d"], z=["one", "a", "z1"]),
        fit.predict(DATA["a", "d"]).collect(),
    )
    np.testing.assert_allclose(found["pred"], dummy.pred, atol=1e-10)
    np.testing.assert_allclose(found["sepred"] ** 2, np.sum(dummy.x @ dummy.vcov() * dummy.x, axis=1))


def test_a_weak_instrument_is_warned_of():
    with pytest.warns(br.BigregWarning, match='weak for "d"'):
        br.iv(DATA, "y ~ a | d ~ b")


@pytest.mark.parametrize(
    "formula", ["y ~ a | d + e ~ z1", "y ~ a | d ~ a", "y ~ a | d ~ I(2 * a)", "y ~ a | worker | d ~ town"]
)
def test_too_few_instruments_are_refused(formula, read):
    with pytest.raises(br.ModelError, match="at least as many instruments"):
        br.iv(read(DATA), formula)


def test_an_instrument_that_predicts_nothing_is_refused():
    data = pl.DataFrame({"y": [1.0, 4, 2, 7], "d": [1.0, 1, 2, 2], "z": [0.0, 1, 0, 1]})
    with pytest.raises(br.ModelError, match='do not identify "d"'):
        br.iv(data, "y ~ 1 | d ~ z")
