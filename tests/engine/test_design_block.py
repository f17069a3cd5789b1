"""Products with a design whose dummies stay as codes equal those with the dummies laid out."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bigreg as br
from bigreg.design import block, coding
from bigreg.design.block import QuadraticForm
from bigreg.scoring.rescan import Rescan
from tests.support import Batched, assert_same, sample

rng = np.random.default_rng(3)
DATA = sample(900).with_columns(
    shop=pl.Series(rng.integers(25, size=900)).cast(pl.String),
    day=pl.Series(rng.integers(12, size=900)).cast(pl.String),
    firm=rng.integers(40, size=900),
)
FORMULAS = ["y ~ a + shop + day + b:g", "y ~ 0 + shop + a + day", "y ~ shop", "y ~ 0 + day:h"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_products_equal_those_of_the_dense_matrix(formula):
    model = br.fit(DATA, formula)._model
    own = Rescan.of(model, None, None).score(DATA, 0).block
    k = model.predictor.coding.size
    x = own.times(np.eye(k)).T
    assert own.indicators
    assert_allclose(x @ model.solution.theta, smf.ols(formula, DATA.to_pandas()).fit().fittedvalues)
    v, root = rng.uniform(size=(2, 900)), rng.normal(size=(k, 4))
    assert_allclose(own.sums(v[0]), x.T @ v[0], atol=1e-10)
    assert_allclose(own.sums(v), x.T @ v.T, atol=1e-10)
    assert_allclose(own.cross_products(v[0]), x.T @ (x * v[0, :, None] ** 2), atol=1e-10)
    assert_allclose(QuadraticForm(root, own.packing).of(own), np.sum((x @ root) ** 2, axis=1))


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("formula", FORMULAS)
def test_every_second_pass_is_the_same_with_codes_and_with_dummies(formula, rotated, monkeypatch):
    data = DATA.with_columns(
        pl.when(pl.col("c") < 2).then(pl.col("shop")), a=pl.col("a") + 1e6 * ("0" not in formula)
    )

    def results():
        fit = br.fit(Batched(data, 250), formula, case_weight="cw", reg_weight="rw", fit_on="c > -2")
        found = fit.diagnose()
        robust = [fit.robust_errors("HC3"), fit.robust_errors(cluster="firm")]
        tables = [
            found.flags,
            found.heteroskedasticity,
            fit.augment().collect(),
            fit.lack_of_fit() if formula == "y ~ shop" else found.outliers,
        ]
        return [*tables, *(one.coefficients for one in robust), robust[1].predict(data).collect()]

    monkeypatch.setattr(block, "WELL_CONDITIONED", 0 if rotated else np.inf)
    coded = results()
    monkeypatch.setattr(block, "WELL_CONDITIONED", 0)
    monkeypatch.setattr(coding, "MOST_LAID_OUT", 1000)
    for ours, theirs in zip(coded, results(), strict=True):
        assert_same(ours, theirs, rel=1e-7, absolute=1e-9)


def test_robust_errors_keep_their_digits_on_an_ill_conditioned_design():
    data = DATA.with_columns(near=pl.col("a") + 1e-7 * pl.col("b"))
    stable = br.fit(data.with_columns(gap=pl.col("near") - pl.col("a")), "y ~ a + gap + shop")
    for options in ({}, {"cluster": "firm"}):
        errors = (
            f.robust_errors(**options).coefficients["std_error"][2:]
            for f in (br.fit(data, "y ~ a + near + shop"), stable)
        )
        assert_allclose(*errors, rtol=1e-6)
