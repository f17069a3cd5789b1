"""Nonlinear least squares against NIST's certified results, SciPy, and linear fits."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import bigreg as br
from bigreg.formula.arithmetic import parse_arithmetic
from bigreg.formula.derivatives import derivative
from bigreg.formula.evaluate import evaluate
from tests.support import REFERENCE, Batched, assert_same, correct_digits, reference, sample

NIST = sorted(path.stem for path in (REFERENCE / "nist-nonlinear").glob("*.json")) or ["absent"]
DATA = sample(900).with_columns(
    y=pl.col("y") / 5 + 10 * (1 - (-0.4 * pl.col("a").abs()).exp()), a=pl.col("a").abs()
)
FORMULA, START = "y ~ top * (1 - exp(-rate * a)) + shift * (g == 'q')", {"top": 5, "rate": 1, "shift": 0}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist(name, start):
    data, case = reference(f"nist-nonlinear/{name}")
    fit = br.nonlinear(data, case["formula"], start=case["starts"][start])
    for term, estimate, error in fit.coefficients.select("term", "estimate", "std_error").rows():
        assert correct_digits(estimate, case["estimate"][term]) >= 6
        assert name == "Lanczos1" or correct_digits(error, case["std_error"][term]) >= 4
    assert name == "Lanczos1" or correct_digits(fit.stats.sse, case["sse"]) >= 6


@pytest.mark.parametrize(
    "text",
    [
        f"{name}(b * x)"
        for name in ["exp", "sqrt", "abs", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "atan"]
    ]
    + ["b^x", "x^b", "(b * x)^(b + 1)", "-b / (x - b)^2", "b * b * (x > b)", "abs(x - 2 * b)"],
)
def test_derivatives_equal_differences(text):
    tree, x = parse_arithmetic(text), np.array([0.3, 1.1, 2.0])

    def at(node, b):
        return evaluate(node, lambda leaf: b if leaf.name == "b" else x)

    expected = (at(tree, 0.7 + 1e-6) - at(tree, 0.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(at(derivative(tree, "b"), 0.7), expected, rtol=1e-7)


def test_a_streamed_weighted_fit_equals_scipy_on_the_repeated_rows(small_sample):
    fit = br.nonlinear(Batched(DATA, 200), FORMULA, start=START, case_weight="cw", reg_weight="rw")
    rows = DATA[np.repeat(np.arange(len(DATA)), DATA["cw"])]
    a, q, y, w = rows.select("a", pl.col("g") == "q", "y", "rw").to_numpy().T
    expected, covariance = optimize.curve_fit(
        lambda _, top, rate, shift: top * (1 - np.exp(-rate * a)) + shift * q,
        a,
        y,
        [5, 1, 0],
        w**-0.5,
        ftol=1e-14,
    )
    assert fit.stats.passes > 2
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.vcov(), covariance, rtol=1e-4)


def test_a_straight_line_has_the_limits_residuals_and_robust_errors_of_least_squares():
    options = {"case_weight": "cw", "fit_on": "a > 1"}
    fit = br.nonlinear(DATA, "y ~ p + q * a + r * log(a)", start={"p": 0, "q": 0, "r": 0}, **options)
    line = br.fit(DATA, "y ~ a + log(a)", **options)
    assert_same(fit.predict(DATA).collect(), line.predict(DATA).collect())
    names = ["pred", "resid", "hat", "sresid"]
    assert_same(fit.augment(variables=names).collect(), line.augment(variables=names).collect())
    np.testing.assert_allclose(fit.robust_errors("HC3").vcov(), line.robust_errors("HC3").vcov(), rtol=1e-8)
    assert fit.stats.log_likelihood == pytest.approx(line.stats.log_likelihood)


def test_a_parameter_at_its_bound_is_held_there():
    with pytest.warns(br.BigregWarning, match='bound of "rate"'):
        fit = br.nonlinear(DATA, FORMULA, start=START, bounds={"rate": (0.6, None)})
    held = br.nonlinear(DATA, FORMULA.replace("rate", "0.6"), start={"top": 5, "shift": 0})
    assert_same(fit.coefficients.filter(pl.col("term") != "rate"), held.coefficients, rel=1e-7)
    assert fit.coefficients.select("estimate", "p_value").row(1) == (0.6, None)


@pytest.mark.filterwarnings("ignore:The fit is perfect")
def test_a_step_outside_the_domain_is_shortened_and_a_base_may_be_0():
    x = np.arange(20.0)
    rows = pl.DataFrame({"x": x, "logged": np.log(x + 0.01), "hill": 3 * x**0.7 / (2**0.7 + x**0.7)})
    assert br.nonlinear(rows, "logged ~ log(x + b)", start={"b": 9}).coefficients["estimate"][
        0
    ] == pytest.approx(0.01)
    fit = br.nonlinear(rows, "hill ~ top - top / (1 + (x / half)^n)", start={"top": 1, "half": 1, "n": 0.5})
    assert fit.coefficients["estimate"].to_list() == pytest.approx([3, 2, 0.7])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ p * q * a + r", {"start": {"p": 1, "q": 1, "r": 0}}, 'do not determine "p", "q":'),
        ("y ~ log(p - a)", {"start": {"p": 1}}, "undefined on some row"),
        ("y ~ p * a + q", {"start": {"p": 1}}, "needs a value in start="),
        ("y ~ p * a", {"start": {"p": 1, "q": 1}}, "does not use"),
        ("y ~ b * a", {"start": {"b": 1}}, "is a column too"),
        ("y ~ p * a", {}, "first guess"),
        ("y ~ p * a", {"start": {"p": 1}, "bounds": {"p": (2, 3)}}, "outside its bounds"),
        ("y ~ p * eval(a)", {"start": {"p": 1}}, "not a function"),
        (FORMULA, {"start": START, "max_iterations": 2}, "did not converge"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(br.BigregError, match=message):
        br.nonlinear(DATA, formula, **options)


def test_sql_and_a_saved_file_score_as_numpy_does(database, tmp_path):
    rows = DATA.head(50).with_columns(id=pl.int_range(50), a=pl.when(pl.int_range(50) != 3).then("a"))
    fit, names = br.nonlinear(rows, FORMULA, start=START, reg_weight="rw"), ["pred", "lmcin", "uicin", "cook"]
    fit.save(tmp_path / "fit.json")
    query = br.load(tmp_path / "fit.json").to_sql(
        database.load(rows), variables=names, dialect=database.dialect
    )
    assert_same(
        database.run(query).sort("id").select(names), fit.augment(variables=names).collect().select(names)
    )


def test_the_plot_draws_the_curve_and_the_report_gives_the_parameters(tmp_path):
    fit = br.nonlinear(DATA, "y ~ top * (1 - exp(-rate * a))", start={"top": 5, "rate": 1})
    top, rate = fit.coefficients["estimate"]
    x, y = next(line for line in fit.plot().axes[0].lines if line.get_gid() == "curve").get_xydata().T
    np.testing.assert_allclose(y, top * (1 - np.exp(-rate * x)))
    fit.report(tmp_path / "fit.html")
    assert f"“top” is {top:.2f}." in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_a_perfect_fit_is_said_to_be_and_has_no_tests():
    rows = pl.DataFrame({"x": np.arange(20) / 7}).with_columns(y=3 * (pl.col("x") / 2).exp())
    with pytest.warns(br.BigregWarning, match="fit is perfect"):
        fit = br.nonlinear(rows, "y ~ a * exp(b * x)", start={"a": 1, "b": 1})
    assert fit.coefficients["estimate"].to_list() == pytest.approx([3, 0.5])
    assert (fit.coefficients["p_value"].null_count(), fit.stats.aic) == (2, None)
