"""An offset in least squares, against the fit of the response less it."""

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import assert_same, sample

DATA = sample().with_columns(id=pl.int_range(200), z=pl.when(pl.int_range(200) > 4).then(3 * pl.col("c")))
LESS = DATA.with_columns(y=pl.col("y") - pl.col("z") - pl.col("rw").log())
FORMULA = "y ~ a + offset(z) + g + offset(log(rw))"
MOVED = ["pred", "adjpred", "lmcin", "umcin", "licin", "uicin"]


def with_offset(scored):
    return scored.with_columns(pl.col(c) + pl.col("z") + pl.col("rw").log() for c in MOVED if c in scored)


def test_the_offset_is_added_back_to_the_predictions(tmp_path):
    fit, less = br.fit(DATA, FORMULA), br.fit(LESS, "y ~ a + g")
    assert_same(fit.coefficients, less.coefficients)
    assert_same(fit.anova, less.anova)
    assert_same(fit.robust_errors().coefficients, less.robust_errors().coefficients)
    assert_same(fit.augment().collect().drop("y"), with_offset(less.augment().collect()).drop("y"))
    assert "y ~ a + g + offset(z + log(rw))" in str(fit)
    fit.save(tmp_path / "fit.json")
    new = DATA.drop("y")
    assert_same(
        br.load(tmp_path / "fit.json").predict(new).collect(), with_offset(less.predict(new).collect())
    )
    worst = fit.diagnose().outliers
    np.testing.assert_allclose(worst["y"], DATA["y"][worst["row"]])
    with pytest.raises(br.DataError, match='lacks the column "z"'):
        fit.predict(new.drop("z"))


def test_an_offset_in_sql(database):
    fit, name = br.fit(DATA, FORMULA), database.load(DATA)
    scored = database.run(fit.to_sql(name, dialect=database.dialect, variables=None, held_out=False)).sort(
        "id"
    )
    assert_same(scored[:, DATA.width :], fit.augment().collect()[:, DATA.width :], 1e-8)
    assert_same(
        br.fit(br.table(database.address, name), FORMULA, pushdown=True).coefficients, fit.coefficients
    )


def test_an_offset_in_moments_and_groups():
    moments = br.accumulate(DATA[:90], FORMULA) + br.accumulate(DATA[90:], FORMULA)
    expected = br.fit(DATA, "y ~ a + offset(z + log(rw))").predict(DATA).collect()
    for fit in (br.fit(moments, x=["a"]), br.fit(moments, FORMULA + " - g"), br.fit(moments).drop("g")):
        assert_same(fit.predict(DATA).collect(), expected)
    fits, less = br.fit_by(DATA, FORMULA + " - g", by="h"), br.fit_by(LESS, "y ~ a", by="h")
    assert_same(fits.coefficients, less.coefficients)
    assert_same(fits.augment().collect().drop("y"), with_offset(less.augment().collect()).drop("y"))


@pytest.mark.parametrize("verb", [br.lasso, br.pls, br.subsets, br.manova, br.response_surface, br.box_cox])
def test_other_verbs_refuse_an_offset(verb):
    with pytest.raises(br.FormulaError, match="no offset"):
        verb(DATA, FORMULA)


@pytest.mark.parametrize("right", [". + offset(z)", "offset(z) + ."])
def test_a_dot_leaves_out_the_offset(right):
    assert br.fit(DATA["y", "a", "z"], f"y ~ {right}").coefficients["term"].to_list() == ["Intercept", "a"]


def test_an_offset_is_never_dropped_in_silence():
    with pytest.raises(br.FormulaError, match="have an offset"):
        br.lasso(br.accumulate(DATA, FORMULA))
    with pytest.raises(br.FormulaError, match="do not hold"):
        br.fit(br.accumulate(DATA, FORMULA), "y ~ a")
    with pytest.raises(br.ModelError, match="whole rows"):
        br.fit(DATA, "y ~ a + offset(z)", missing="mean")
