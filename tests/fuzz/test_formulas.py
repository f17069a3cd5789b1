"""Whatever formula a verb is given, it is fitted or refused."""

import warnings
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.formula.arithmetic import TRANSFORMS
from bigreg.numerics.newton import Point
from tests.fuzz.driver import expanded, fuzz, spoilt
from tests.support import sample

row = pl.int_range(pl.len())
DATA = sample(30).with_columns(
    t=pl.col("y").abs() + 0.1,
    d=(pl.col("c") > 0).cast(pl.Int64),
    flag=row % 3 == 0,
    gap=pl.when(row % 4 > 0).then(pl.col("b")),
    one=1,
    day=pl.Series([date(2024, 1, 1) + timedelta(20 * j) for j in range(30)]),
    **{"a b": row},
)
NUMBERS = ["0", "1", "2", "3", "4", "5", "0.5", "-1", "20", "100", "1e-99", "1e99", "1e308", "5e-324", "pi"]
PIECES = [
    *[*"+-*/:^~(),=<>&|![]`'\". \n01", "||", "**", "(" * 60, "9" * 5000, " + 0", " - 1", " | g", " ~ a"],
    *[
        "cbind(",
        "offset(",
        "Surv(",
        "strata(",
        "s(",
        "C(",
        "ns(",
        "c(",
        "ref=",
        "k=",
        "\udce9",
        "(1 | g)",
        "Inf",
    ],
]

GRAMMAR = {
    "number": NUMBERS,
    "size": [*"01233444555", "20"],
    "column": [*"abc" * 4, "rw", "d", "cw", "y", "flag", "gap", "one", "`a b`"],
    "factor": [*"gh" * 4, "cw", "d", "flag", "one", "gap", "day", "`a b`", "C(cw)", "cut(a, 3)"],
    "operator": [*"+-*/^" * 3, "==", "!=", "<", ">=", "&", "|"],
    "function": ["I", *TRANSFORMS, *["log", "exp", "abs", "scale"] * 2],
    "sum": [
        *["{column}"] * 6,
        *["({sum} {operator} {sum})", "({sum} {operator} {number})", "({number} {operator} {sum})"],
        *["{sum} * {number}", "{function}({sum})", "{function}({sum})", "-{sum}", "(!{sum})"],
    ],
    "term": [
        *["{column}", "{factor}"] * 5,
        *["I({sum})", "{function}({sum})", "C({sum})", "C(cw, ref={number})", "C(g, ref='q')", "I(g == 'q')"],
        *["ns({sum}, {size})", "bs({sum}, df={size})", "ns({sum}, knots=c({number}, {number}))"],
        *["bs({sum}, knots=[{number}], Boundary.knots=c(-9, 1e9))", "month(day)", "offset({sum})"],
        *[
            "poly({sum}, {size})",
            "poly({sum}, {size}, raw=True)",
            "cut({sum}, {size})",
            "cut({sum}, c(-Inf, {number}, Inf))",
        ],
    ],
    "terms": [
        *["{term}"] * 6,
        *["{terms} + {term}"] * 3,
        *["{term}:{term}", "{term} * {term}", "{term} / ({terms})", "{terms} - {term}", "({terms} + b)^2"],
        *["0 + {terms}", "1", "0", "(. - day - y)"],
    ],
    "y": [*["t"] * 5, "cw", "one", "I({sum})", "abs({sum})"],
    "event": [*["d"] * 3, "flag", "one", "({sum}) > {number}", "{sum}"],
    "curve": ["{sum}", "q", "p", "{function}({curve})", "({curve} {operator} {curve})"],
}
PLAIN = ["{y} ~ {terms}"]
VERBS = [
    ("fit", {}, PLAIN),
    ("manova", {}, ["{y} + b ~ {terms}"]),
    (
        "glm",
        {"family": "binomial"},
        ["I({event}) ~ {terms}", "cbind({event}, {y}) ~ {terms}", "{factor} ~ a"],
    ),
    ("glm", {"family": "poisson"}, ["cw ~ {terms} + offset({sum})", *PLAIN]),
    ("glm", {"family": "gamma"}, PLAIN),
    ("glm", {"family": "multinomial"}, ["{factor} ~ {terms}"]),
    ("glm", {"family": "ordinal"}, ["cw ~ {terms}", "{factor} ~ {terms}"]),
    ("quantile", {}, PLAIN),
    ("robust", {}, PLAIN),
    ("gam", {}, ["{y} ~ s({sum}, k=5) + {terms}", "{y} ~ s({sum})", "{y} ~ s(a, k={size}, by={factor})"]),
    (
        "mixed",
        {},
        [
            "{y} ~ {terms} + (1 | {factor})",
            "{y} ~ a + ({terms} | {factor})",
            "{y} ~ ({term} || {factor}/{factor}) + (1 | {term})",
        ],
    ),
    ("panel", {}, ["{y} ~ {terms} | {factor}", "{y} ~ {terms} | {factor} + {factor}", "{y} ~ a | {terms}"]),
    (
        "iv",
        {},
        ["{y} ~ {terms} | a ~ rw", "{y} ~ 1 | {term} ~ {terms} + rw", "{y} ~ c | {factor} | a ~ {terms}"],
    ),
    (
        "cox",
        {},
        [
            "Surv({y}, {event}) ~ {terms}",
            "Surv(t, d) ~ {terms} + strata({factor}, {sum})",
            "Surv({sum}, t + 9, d) ~ {terms}",
        ],
    ),
    (
        "censored",
        {},
        [
            "Surv({y}, {event}) ~ {terms}",
            "Surv({y}, d, type='left') ~ {terms}",
            "Surv(abs({sum}), t + 9, type='interval2') ~ {terms}",
        ],
    ),
    (
        "nonlinear",
        {"start": {"p": 1, "q": 0.5}, "max_iterations": 50},
        ["{y} ~ p * {curve} + q", "{y} ~ p * exp(q * {curve})", "{y} ~ (p + {curve})^q"],
    ),
]


def make(rng):
    verb, options, formulas = rng.choice(VERBS)
    return verb, options, spoilt(expanded(rng.choice(formulas), GRAMMAR, rng), PIECES, rng)


def test_any_formula_is_fitted_or_refused(tmp_path):
    def attempt(case):
        verb, options, formula = case
        fit = getattr(br, verb)(DATA, formula, **options)
        str(fit)
        if hasattr(fit, "predict"):
            fit.predict(DATA).collect()
        if hasattr(fit, "save"):
            fit.save(tmp_path / "fit.json")
            warnings.filterwarnings("error", ".*too extreme")
            try:
                br.load(tmp_path / "fit.json")
            except br.BigregError as error:
                raise AssertionError("a sound file was refused") from error

    fuzz(make, attempt, seeded=30)


@pytest.mark.parametrize("function", ["center", "scale"])
def test_a_parameter_inside_a_function_that_learns_is_refused(function):
    with pytest.raises(br.FormulaError, match=f"a parameter cannot stand inside {function}"):
        br.nonlinear(DATA, f"y ~ {function}(p * a)", start={"p": 1})


def test_a_byte_that_could_not_be_decoded_is_refused():
    with pytest.raises(br.FormulaError, match="not a character"):
        br.fit(DATA, "y ~ I(g == '\udce9')")


@pytest.mark.parametrize("verb", [br.fit, br.quantile])
def test_a_number_too_small_to_square_is_refused_in_an_interaction_too(verb):
    with pytest.raises(br.DataError, match="Rescale it"):
        verb(DATA, "y ~ I(b * 1e-200):h")
    small, usual = (br.fit(DATA, f"y ~ I(b * {unit}):h").coefficients["t"] for unit in (1e-120, 1))
    assert small.to_list() == pytest.approx(usual.to_list())


def test_a_scale_that_collapses_among_separated_rows_is_refused():
    with pytest.raises(br.ModelError, match="scale has no estimate"):
        br.censored(DATA, "Surv(t, d) ~ g / (. - day - y)")


def test_an_infinite_step_ends_the_climb():
    with pytest.raises(br.ModelError, match="did not converge"):
        br.censored(DATA, "Surv(one, one) ~ 1")


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_a_robust_scale_does_not_overflow_where_there_is_a_coefficient_for_each_row():
    # Rounding decides whether it finds the exact fit, so either answer is right.
    try:
        outcome = str(br.robust(DATA, "t ~ c * ns(b, 20)"))
    except br.ModelError as error:
        outcome = str(error)
    assert "did not converge" in outcome or "No residual degrees of freedom" in outcome


def test_the_unit_of_a_plain_term_does_not_change_a_smooth():
    small, usual = (br.gam(DATA, f"y ~ s(b, k=5) + I(c * {unit})").predict(DATA) for unit in (1e-99, 1))
    assert small.collect()["pred"].to_list() == pytest.approx(usual.collect()["pred"].to_list())


def test_a_point_with_infinities_of_both_signs_is_not_finite():
    assert not Point(0.0, np.array([np.inf, -np.inf]), np.eye(2)).is_finite


@pytest.mark.parametrize("x", ["b * 5e-324 * 3", "1 + cw * 2^-52"])
def test_a_smooth_whose_knots_would_coincide_is_refused(x):
    with pytest.raises(br.DataError, match="too nearly equal"):
        br.gam(DATA, f"y ~ s({x})")


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_a_trial_step_outside_the_domain_gives_no_warning_of_numpy():
    with pytest.raises(br.ModelError):
        br.cox(DATA, "Surv(a, t + 9, d) ~ poly(y, 20, raw=True)")
