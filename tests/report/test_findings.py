"""The report's words, on data whose faults are known."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import bigreg as br
from bigreg.models.least_squares.report.overlap import inflations
from tests.report.looking import findings
from tests.support import sample

pytestmark = pytest.mark.usefixtures("undrawn")
ROWS = 1_000
A, B, NOISE, OTHER = np.random.default_rng(1).standard_normal((4, ROWS))


def frame_of(noise=NOISE, a=A, b=B):
    return pl.DataFrame({"y": 1 + 2 * a - b + noise, "a": a, "b": b})


def oracle(formula, frame):
    return smf.ols(formula, frame.to_pandas()).fit()


@pytest.fixture
def said(report_of):
    return lambda fit, **options: findings(report_of(fit, **options))


def doubts(items):
    return [item for item in items if item.startswith("Check")]


def about(items, words):
    (found,) = (item for item in items if words in item)
    return found


def test_sound_data_raise_no_doubt_and_the_figures_are_right(said):
    frame = frame_of()
    items, full = said(br.fit(frame, "y ~ a + b")), oracle("y ~ a + b", frame)
    assert doubts(items) == []
    assert f"explains {full.rsquared:.1%} of the variation" in items[0]
    assert f"typically {full.scale**0.5:#.3g} off, against {frame['y'].std():#.3g}" in items[0]
    assert f"“a” explains {full.rsquared - oracle('y ~ b', frame).rsquared:.1%}" in items[1]
    low, high = full.conf_int().loc["a"]
    assert f"{full.params['a']:#.3g} more “y” (95% limits {low:#.3g} to {high:#.3g})" in items[1]
    assert f"is worth {full.params['a'] * frame['a'].std():#.3g}" in items[1]
    assert f"{-full.params['b']:#.3g} less “y”" in items[2]
    assert about(items, "No row stands out")


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (frame_of(NOISE + 0.25 * B**2), "The relation with “b” looks curved"),
        (frame_of(NOISE * np.exp(0.2 * A)), "The spread of the residuals is unequal"),
        (frame_of(np.abs(NOISE)), "skewed to the right"),
        (frame_of(NOISE + np.roll(NOISE, 1)), "Neighbouring residuals are correlated"),
        (frame_of(b=A + 0.1 * B), "overlap heavily"),
    ],
)
def test_each_fault_is_named_and_no_other(said, frame, doubt):
    (found,) = (item for item in doubts(said(br.fit(frame, "y ~ a + b"))) if "Row " not in item)
    assert doubt in found


def test_the_gain_from_a_square_is_that_of_refitting_with_it(said):
    frame = frame_of(NOISE + 0.5 * B**2).with_columns(w=np.exp(0.3 * OTHER))
    before, after = (br.fit(frame, f, reg_weight="w").stats.sse for f in ("y ~ a + b", "y ~ a + b + I(b^2)"))
    assert f"remove {1 - after / before:.1%}" in about(
        said(br.fit(frame, "y ~ a + b", reg_weight="w")), "curved"
    )


def test_an_outlier_is_named_and_blamed_for_the_tails(said):
    frame = frame_of(np.where(np.arange(ROWS) == 617, 15, NOISE))
    items, full = said(br.fit(frame, "y ~ a + b")), oracle("y ~ a + b", frame)
    row = about(items, "Row 617 lies far from the fit")
    assert f"It has {frame['y'][617]:#.4g} where" in row
    assert f"gap of {full.get_influence().resid_studentized_external[617]:.0f} standard errors" in row
    assert "one worst fitted row" in about(items, "heavy tails")


def test_the_bound_on_what_one_row_can_change_holds(said):
    frame = frame_of(np.where(np.arange(ROWS) == 617, 7, NOISE))
    bound = float(about(said(br.fit(frame, "y ~ a + b")), "No single row").split("more than ")[1].split()[0])
    full = oracle("y ~ a + b", frame)
    assert bound / 3 < np.abs(full.get_influence().dfbeta / full.bse.to_numpy()).max() <= bound


def test_an_influential_row_is_not_crowded_out_by_worse_fitted_ones(said):
    a, noise = A.copy(), NOISE.copy()
    noise[:8], a[900], noise[900] = 12, 9, -8
    assert about(said(br.fit(frame_of(noise, a), "y ~ a + b")), "Row 900 ")


def test_a_row_of_leverage_one_is_named(said):
    frame = frame_of().with_columns(once=pl.int_range(ROWS) == 12)
    assert about(doubts(said(br.fit(frame, "y ~ a + b + once"))), "Row 12 has leverage 1")


def test_many_rows_are_judged_by_the_size_of_effects(said):
    a, b, noise = np.random.default_rng(0).standard_normal((3, 300_000))
    fit = br.fit(pl.DataFrame({"y": a + 0.02 * b + noise * (1 + 0.02 * a), "a": a, "b": b}), "y ~ a + b")
    assert fit.coefficients["p_value"][2] < 1e-10
    items = said(fit)
    assert about(items, "“b” adds next to nothing")
    assert "evidence is clear: p < 0.0001" in about(items, "“b” adds")
    assert "p < 0.0001" in about(items, "spread of the residuals is nearly even")
    assert doubts(items) == []


def test_a_categorical_is_told_the_same_whatever_its_reference(said):
    frame = sample(500)
    first, other = (
        said(br.fit(frame, "y ~ a + b + g", levels={"g": list(order)})) for order in ("pqr", "qrp")
    )
    assert about(first, "“g” explains") == about(other, "“g” explains")
    assert "highest for “g[q]”" in about(first, "“g” explains")


def test_overlap_is_the_vif_and_does_not_depend_on_coding():
    frame = sample(500)
    fit = br.fit(frame, "y ~ a + b + c")
    assert inflations(fit._model.solution) == pytest.approx(dict(fit.coefficients["term", "vif"][1:].rows()))
    near, far = (
        inflations(br.fit(frame.with_columns(pl.col("a") + shift), "y ~ a + I(a^2) + b")._model.solution)
        for shift in (0, 100)
    )
    assert far == pytest.approx(near)


@pytest.mark.parametrize(
    ("method", "words"),
    [("backward", "“junk” was removed at step 2. That took"), ("forward", "“junk” did not enter. It would")],
)
def test_a_term_left_out_has_its_reason(said, method, words):
    frame = frame_of().with_columns(junk=OTHER).head(30)
    full = oracle("y ~ a + b + junk", frame)
    reason = about(said(br.fit(frame, "y ~ a + b + junk", method=method)), words)
    gain = full.rsquared - oracle("y ~ a + b", frame).rsquared
    assert f" {max(gain, 0.001):.1%} " in reason
    assert f"(p = {full.pvalues['junk']:#.2g})" in reason


def test_missing_rows_and_an_aliased_term_are_told(said):
    frame = frame_of().with_columns(
        total=pl.col("a") + pl.col("b"), y=pl.when(pl.int_range(ROWS) >= 250).then("y")
    )
    with pytest.warns(br.BigregWarning):
        fit = br.fit(frame, "y ~ a + b + total")
    items = doubts(said(fit))
    assert about(items, "750 of 1,000 rows were fitted (75.0%)")
    assert about(items, '"total"')


def test_a_model_that_fails_on_new_rows_is_doubted(said):
    new = frame_of(OTHER + 3).head(200)
    items = doubts(said(br.fit(frame_of(), "y ~ a + b"), source=new, held_out=True))
    item = about(items, "On 200 held-out cases")
    errors = new["y"].to_numpy() - oracle("y ~ a + b", frame_of()).predict(new.to_pandas())
    assert f"typically {np.mean(errors**2) ** 0.5:#.3g} off" in item
    assert f"predicts {errors.mean():#.3g} too low" in item
    assert not any("Neighbouring" in other for other in items)


def test_an_outlier_among_timestamps_has_the_digits_to_show_it(said):
    frame = frame_of(np.where(np.arange(ROWS) == 5, 50, NOISE)).with_columns(pl.col("y") + 1.7e9)
    assert f"It has {frame['y'][5]:,.0f} where" in about(said(br.fit(frame, "y ~ a + b")), "Row 5 ")
