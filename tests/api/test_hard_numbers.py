"""Numbers and weights that break other regression tools."""

from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import bigreg as br
from tests.support import Batched, assert_same, by_term, few_clusters, sample

A, B, C, Y = (pl.col(name) for name in "abcy")
FORMULA = "y ~ a + b + c"


@pytest.mark.parametrize("size", [13, 100_000])
def test_large_offsets_cost_no_digits(size):
    rng = np.random.default_rng(0)
    x = np.arange(20_000.0 if size > 100 else 500.0)
    data = pl.DataFrame({"x": x, "y": np.round((0.001 * x + rng.standard_normal(len(x))) * 1024) / 1024})
    clean = br.fit(data, "y ~ x")
    shifted = br.fit(Batched(data.with_columns(pl.col("x") + 1.7e9, Y + 1e9), size), "y ~ x")
    assert_same(shifted.coefficients[1:], clean.coefficients[1:], rel=1e-12, absolute=1e-200)
    assert shifted.stats.r_squared == pytest.approx(clean.stats.r_squared, rel=1e-12)


@pytest.mark.parametrize("method", [None, "enter", "backward"])
def test_scale_changes_no_t_value(method):
    scaled = sample(5000).with_columns(A * 1e-8, B * 1e8)
    assert by_term(br.fit(scaled, FORMULA, method=method), "t") == pytest.approx(
        by_term(br.fit(sample(5000), FORMULA, method=method), "t"), rel=1e-10
    )


def test_every_numeric_type_is_cast_to_float64():
    rng = np.random.default_rng(0)
    data = sample().select(
        Y,
        single=A.cast(pl.Float32),
        huge=pl.Series(2**53 - rng.integers(0, 2**40, 200)),
        byte=pl.Series(rng.integers(0, 256, 200), dtype=pl.UInt8),
        money=pl.Series(
            [Decimal(int(v)) / 10_000 for v in rng.integers(0, 10**9, 200)], dtype=pl.Decimal(18, 4)
        ),
        flag=B > 0,
    )
    formula = "y ~ . + I(byte * byte) + huge:byte"
    assert br.fit(data, formula).coefficients.equals(br.fit(data.cast(pl.Float64), formula).coefficients)


def repeated(frame, rows):
    return pl.concat([frame] * (rows // frame.height), rechunk=False)


def test_ten_million_rows_neither_hide_nor_invent_an_alias():
    year = np.resize(np.arange(1950.0, 2025.0), 100_000)
    block = sample(100_000).select(Y, A, B, year=year, total=A + B)
    with pytest.warns(br.BigregWarning, match='^"total" is aliased'):
        fit = br.fit(repeated(block, 10_000_000), "y ~ a + b + total + poly(year, 4, raw=True)")
    assert (fit.stats.df_model, fit.stats.df_residual) == (6, 10_000_000 - 7)


@pytest.mark.parametrize("rows", [50, 40_000])
@pytest.mark.parametrize(
    "extra",
    [A + B, pl.lit(0.1), pl.lit(0.0), A, 1 - pl.col("p") - pl.col("q")],
    ids=["sum", "constant", "zero", "duplicate", "dummies"],
)
def test_the_later_term_is_aliased(extra, rows):
    data = (
        sample(rows)
        .with_columns((pl.col("g") == v).cast(pl.Int8).alias(v) for v in "pq")
        .with_columns(z=extra)
    )
    with pytest.warns(br.BigregWarning, match='"z" is aliased'):
        fit = br.fit(Batched(data, rows // 3), "y ~ a + b + p + q + z + c")
    clean = br.fit(data, "y ~ a + b + p + q + c")
    assert set(fit.coefficients.row(5)[1:]) == {None}
    assert_same(fit.coefficients.filter(pl.col("term") != "z"), clean.coefficients)
    assert fit.stats.df_residual == clean.stats.df_residual
    assert any("aliased" in note for note in fit.notes)
    assert np.isnan(fit.vcov()[5]).all()
    assert fit.augment().collect()["dfbeta_z"].null_count() == rows


def test_a_duration_is_aliased_though_it_differs_by_rounding():
    rng = np.random.default_rng(0)
    start, duration = 1.7e9 + rng.uniform(0, 1e6, 5000), rng.uniform(1, 9, 5000).round(3)
    data = pl.DataFrame(
        {"y": rng.standard_normal(5000), "start": start, "end": start + duration, "duration": duration}
    )
    with pytest.warns(br.BigregWarning, match='^"duration" is aliased'):
        br.fit(data, "y ~ .")


@pytest.mark.parametrize("method", [None, "stepwise", "forward", "backward", br.Stepwise(criterion="aic")])
def test_an_exact_fit(method):
    with pytest.warns(br.BigregWarning, match="perfect"):
        fit = br.fit(sample().with_columns(y=0.1 + 3 * A - 0.7 * B), "y ~ a + b + c + rw", method=method)
    assert (fit.stats.r_squared, fit.stats.sse, fit.stats.f) == (1, 0, None)
    assert method is None or fit.coefficients["term"].to_list() == ["Intercept", "a", "b"]
    assert fit.augment().collect()["sresid"].null_count() == 200
    assert "Durbin" not in fit.diagnose().summary()


def test_a_search_sees_a_small_effect_beside_an_enormous_one():
    data = sample().with_columns(y=1e9 * A + B + 0.1 * pl.col("rw"))
    assert br.fit(data, FORMULA, method="stepwise").steps["entered"].to_list() == [["a"], ["b"]]


@pytest.mark.parametrize("method", [None, "stepwise"])
def test_a_constant_response(method):
    with pytest.warns(br.BigregWarning, match="constant"):
        fit = br.fit(Batched(sample().with_columns(y=0.1), 7), FORMULA, method=method)
    assert fit.coefficients["estimate"].to_list() == [0.1, 0, 0, 0][: 1 if method else 4]
    assert fit.stats.r_squared is None
    assert "constant" in str(fit)


def test_no_usable_rows():
    with pytest.raises(br.DataError, match="0 rows read"):
        br.fit(sample().clear(), FORMULA)
    with pytest.raises(br.DataError, match=r'200 rows read.*"b" \(200\)'):
        br.fit(sample().with_columns(b=None), FORMULA)
    for missing in ("mean", "pairwise"):
        with pytest.raises(br.DataError, match='"b" is missing on all 200'):
            br.fit(sample().with_columns(b=None), FORMULA, missing=missing)


def test_as_many_coefficients_as_rows():
    data = sample(4)
    with pytest.warns(br.BigregWarning, match="No residual degrees"):
        fit = br.fit(data, FORMULA)
    design = np.column_stack([np.ones(4), data["a", "b", "c"]])
    np.testing.assert_allclose(fit.coefficients["estimate"], np.linalg.solve(design, data["y"]))
    assert fit.coefficients["std_error"].null_count() == 4
    assert fit.augment().collect()["cook"].null_count() == 4


@pytest.mark.parametrize("method", [br.Forward(p_in=1), br.Stepwise(p_in=0.9, p_out=0.95), "maxr"])
def test_more_candidates_than_rows(method):
    data = pl.DataFrame(np.random.default_rng(0).standard_normal((12, 40)))
    fit = br.fit(data, y="column_0", method=method)
    assert fit.stats.df_residual >= 1
    assert fit.stats.cp is None
    assert fit.excluded.height == 39 - fit.stats.df_model


def test_no_candidate_qualifies():
    data = sample()
    fit = br.fit(data, "y ~ rw + h", method=br.Stepwise(p_in=1e-6))
    assert by_term(fit) == {"Intercept": pytest.approx(data["y"].mean())}
    assert (fit.steps.height, fit.excluded.height, fit.stats.r_squared, fit.stats.f) == (0, 2, 0, None)
    assert (fit.collinearity().height, fit.collinearity(centered=True).height, fit.covariance.height) == (
        1,
        0,
        1,
    )
    np.testing.assert_allclose(fit.augment(variables="hat").collect()["hat"], 1 / 200)
    assert "No candidate qualified" in str(fit)
    assert fit.diagnose().heteroskedasticity["statistic"][0] is None
    assert fit.predict(pl.DataFrame({"other": [1]})).collect()["pred"][0] == pytest.approx(data["y"].mean())


def test_the_strongest_enters_first_though_p_values_underflow():
    data = sample(2_000_000).with_columns(y=A + 3 * (pl.col("g") == "q") + 2 * C + 0.1 * Y)
    steps = br.fit(data, "y ~ h + a + g + c", method="forward").steps
    assert steps["entered"].to_list()[:3] == [["c"], ["g"], ["a"]]
    assert steps["p_change"][:3].to_list() == [0, 0, 0]


def test_nan_and_null_drop_the_row_from_every_sum():
    index = pl.int_range(pl.len())
    data = sample().with_columns(
        a=pl.when(index % 7 > 0).then(A).otherwise(np.nan), y=pl.when(index % 5 > 0).then(Y)
    )
    fit = br.fit(data, FORMULA)
    assert_same(fit.coefficients, br.fit(data.drop_nans().drop_nulls(), FORMULA).coefficients)
    assert fit.notes == ('63 rows dropped for missing values: "y" (40), "a" (29).',)


@pytest.mark.parametrize(
    ("value", "term", "cause"),
    [
        (np.inf, "a", '"a" is infinite'),
        (0.0, "log(a)", r'"log\(a\)" is infinite'),
        (-1.0, "sqrt(a)", r'"sqrt\(a\)" is infinite or undefined'),
        (1e200, "a", '"a" is 1e[+]200'),
    ],
)
def test_a_value_out_of_range_is_refused(value, term, cause):
    data = sample().with_columns(sample()["a"].abs().scatter(150, value))
    with pytest.raises(br.DataError, match=f"{cause}.* at row 150"):
        br.fit(Batched(data, 60), f"y ~ {term}")
    assert br.fit(data, f"y ~ {term}", fit_on="a > 0 AND a < 99").stats.rows_used == 199


def test_values_whose_squares_vanish_are_refused():
    with pytest.raises(br.DataError, match="Rescale"):
        br.fit(sample().with_columns(A * 1e-170), FORMULA)


def test_arrow_nulls_over_garbage_in_sliced_chunks():
    data, holes = sample(), np.arange(200) % 9 == 0
    garbage = pa.py_buffer(np.where(holes, np.inf, data["a"]))
    valid = pa.py_buffer(np.packbits(~holes, bitorder="little"))
    table = (
        data["y", "b"]
        .to_arrow()
        .append_column("a", pa.Array.from_buffers(pa.float64(), 200, [valid, garbage]))
    )
    chunked = pa.concat_tables(table.slice(start, 11) for start in range(0, 200, 11))
    assert_same(
        br.fit(chunked, "y ~ a + b").coefficients, br.fit(data.filter(~holes), "y ~ a + b").coefficients
    )


@pytest.mark.parametrize("options", [{}, {"reg_weight": "rw"}, {"intercept": False}])
@few_clusters
def test_whole_case_weights_equal_repeated_rows(options):
    data = sample()
    copies = data[np.repeat(np.arange(200), data["cw"])]
    weighted, plain = (
        br.fit(rows, "y ~ a + b + c + g", method="stepwise", case_weight=weight, **options)
        for rows, weight in ((data, "cw"), (copies, None))
    )
    for name in ("coefficients", "anova", "steps", "excluded", "covariance", "descriptives", "correlations"):
        assert_same(getattr(weighted, name), getattr(plain, name))
    assert_same(weighted.collinearity(), plain.collinearity())
    for robust in ({"kind": "HC1"}, {"kind": "HC3"}, {"cluster": "g"}):
        assert_same(weighted.robust_errors(**robust).coefficients, plain.robust_errors(**robust).coefficients)
    found, expected = weighted.diagnose(), plain.diagnose()
    for name in ("residual_stats", "normality", "heteroskedasticity", "flags"):
        assert_same(getattr(found, name), getattr(expected, name))
    for name in ("durbin_watson", "autocorrelation", "press"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))


def test_regression_weights():
    import statsmodels.formula.api as smf

    data = sample()
    peer = smf.wls(FORMULA, data.to_pandas(), weights=data["rw"].to_numpy()).fit()
    for weight in ("rw", pl.col("rw") * 1000):
        fit = br.fit(data, FORMULA, reg_weight=weight)
        assert fit.stats.r_squared == pytest.approx(peer.rsquared, rel=1e-12)
        np.testing.assert_allclose(fit.coefficients["t"], peer.tvalues, rtol=1e-11)


@pytest.mark.parametrize("kind", ["case_weight", "reg_weight"])
def test_zero_weights_count_for_nothing(kind):
    data = sample().with_columns(sample()["rw"].scatter(range(60), 0.0).scatter(61, None))
    fit = br.fit(Batched(data, 50), FORMULA, **{kind: "rw"})
    clean = br.fit(data.filter(pl.col("rw") > 0), FORMULA, **{kind: "rw"})
    assert_same(fit.coefficients, clean.coefficients)
    assert_same(fit.anova, clean.anova)
    assert fit.notes == ("61 rows dropped for a zero or missing weight.",)


@pytest.mark.parametrize("kind", ["case_weight", "reg_weight"])
@pytest.mark.parametrize(("value", "cause"), [(-1.0, "negative"), (np.inf, "infinite")])
def test_bad_weights_are_refused(kind, value, cause):
    with pytest.raises(br.DataError, match=f'{kind} "rw" is {cause}.* row 7'):
        br.fit(sample().with_columns(sample()["rw"].scatter(7, value)), FORMULA, **{kind: "rw"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": "rw"}, "case_weight=.*reg_weight="),
        ({"case_wieght": "rw"}, 'Did you mean "case_weight"'),
        ({"case_weight": "g"}, '"g" holds text'),
        ({"case_weight": [1, 2]}, "takes a column name"),
        ({"method": "stepwize"}, 'Did you mean "stepwise"'),
        ({"method": br.Enter(["nope"])}, "not a term"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"missing": "drop"}, "listwise"),
        ({"fit_on": A}, "true or false"),
        ({"fit_on": A.mean() < A}, "depends on other rows"),
        ({"fit_on": "a >"}, "cannot read the condition"),
        ({"fit_on": "aa > 1"}, 'no "aa"'),
        ({"folds": 1}, "from 2"),
        ({"y": "y"}, "not both"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.fit(sample(), FORMULA, **options)
