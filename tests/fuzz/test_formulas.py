"""Whatever formula a verb is given, it is fitted or refused."""

from datetime import date, timedelta

import polars as pl
import pytest
from hypothesis import strategies as st

import bigreg as br
from bigreg.formula.arithmetic import TRANSFORMS
from tests.fuzz.driver import filled, fuzz, spoilt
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
FUNCTIONS = [*TRANSFORMS, "I"]
OPERATORS = [*"+-*/^" * 3, "==", "!=", "<", ">=", "&", "|"]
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

numbers = st.sampled_from(NUMBERS)
columns = st.sampled_from([*"abc" * 3, "t", "d", "cw", "y", "flag", "gap", "one", "`a b`", "g", "day"])
factors = st.sampled_from([*"gh" * 3, "cw", "d", "flag", "one", "gap", "day", "`a b`", "C(cw)", "cut(a, 3)"])


def arithmetic_of(names):
    return st.recursive(
        names,
        lambda inner: filled(
            ["{0} {2} {1}", "({0}) {2} {4}", "{4} {2} ({0})", "{3}({0})", "-{0}", "(!{0})"],
            *(inner, inner, st.sampled_from(OPERATORS), st.sampled_from(FUNCTIONS), numbers),
        ),
        max_leaves=4,
    )


arithmetic = arithmetic_of(columns)
calls = filled(
    [
        *["I({0})", "log({0})", "scale({0})", "C({0})", "C({0}, ref={1})", "C(g, ref='q')", "I(g == 'q')"],
        *["ns({0}, 3)", "bs({0}, df={1})", "ns({0}, knots=c({1}, {2}))", "bs({0}, knots=[{1}, {2}, 3])"],
        *["poly({0}, 2)", "poly({0}, {1})", "poly({0}, {1}, raw=True)", "month(day)", "hour({0})"],
        *["cut({0}, {1})", "cut({0}, c(-Inf, {1}, {2}))", "offset({0})"],
    ],
    *(arithmetic, numbers, numbers),
)
terms = st.recursive(
    st.one_of(columns, factors, calls),
    lambda inner: filled(
        [*["{} + {}"] * 5, "{}:{}", "{} * {}", "{} / ({})", "{} - {}", "({} + {})^2", "0 + {}", "1"],
        inner,
        inner,
    ),
    max_leaves=3,
)
amounts = st.sampled_from(["t", "t", "cw"]) | filled(["t", "I({})"], arithmetic)
events = st.just("d") | filled(["d", "flag", "{}"], arithmetic)


def formulas(*templates):
    """{0} stands for a response, {1} and {2} terms, {3} and {4} factors, {5} an event, {6} arithmetic."""
    parts = {"0": amounts, "1": terms, "2": terms, "3": factors, "4": factors, "5": events, "6": arithmetic}

    def of(template):
        needed = (part if f"{{{at}}}" in template else st.none() for at, part in parts.items())
        return st.builds(template.format, *needed)

    return st.one_of(*map(of, templates))


plain = formulas("{0} ~ {1}", "{0} ~ a + {1}", "{0} ~ . - day - {1}")
levels = formulas("{3} ~ {1}")
VERBS = [
    ("fit", {}, plain),
    ("manova", {}, formulas("{0} + b ~ {1}")),
    ("glm", {"family": "binomial"}, formulas("I({5}) ~ {1}", "cbind({5}, cw) ~ {1}", "cbind(cw, {6}) ~ {1}")),
    ("glm", {"family": "poisson"}, formulas("cw ~ {1} + offset({6})", "{0} ~ {1}")),
    ("glm", {"family": "gamma"}, plain),
    ("glm", {"family": "multinomial"}, levels),
    ("glm", {"family": "ordinal"}, levels),
    ("quantile", {}, plain),
    ("robust", {}, plain),
    ("gam", {}, formulas("{0} ~ s({6}, k=5) + {1}", "{0} ~ s({6})", "{0} ~ s(a, k=4, by={3}) + s(b, k=4)")),
    (
        "mixed",
        {},
        formulas("{0} ~ {1} + (1 | {3})", "{0} ~ a + ({1} | {3})", "t ~ ({1} || {3}/{4}) + (1 | h)"),
    ),
    ("panel", {}, formulas("{0} ~ {1} | {3}", "{0} ~ {1} | {3} + {4}", "{0} ~ a | {3}:{4}", "t ~ a | {1}")),
    ("iv", {}, formulas("{0} ~ {1} | a ~ rw", "{0} ~ 1 | {1} ~ {2} + rw", "{0} ~ c | {3} | a ~ {1}")),
    (
        "cox",
        {},
        formulas("Surv({0}, {5}) ~ {1}", "Surv(t, d) ~ {1} + strata({6})", "Surv({6}, t + 9, d) ~ {1}"),
    ),
    (
        "censored",
        {},
        formulas(
            "Surv({0}, {5}) ~ {1}",
            "Surv({6}, d, type='left') ~ {1}",
            "Surv({6}, t + 9, type='interval2') ~ {1}",
        ),
    ),
    (
        "nonlinear",
        {"start": {"p": 1, "q": 0.5}, "max_iterations": 50},
        filled(
            ["t ~ p * ({}) + q", "t ~ p * exp(q * ({}))", "t ~ (p + {})^q"],
            arithmetic_of(columns | st.just("q")),
        ),
    ),
]


def test_any_formula_is_fitted_or_refused(tmp_path):
    def attempt(case):
        verb, options, formula = case
        fit = getattr(br, verb)(DATA, formula, **options)
        str(fit)
        if hasattr(fit, "predict"):
            fit.predict(DATA).collect()
        if hasattr(fit, "save"):
            fit.save(tmp_path / "fit.json")
            try:
                br.load(tmp_path / "fit.json")
            except br.BigregError as error:
                raise AssertionError("a sound file was refused") from error

    cases = [st.tuples(st.just(verb), st.just(own), spoilt(texts, PIECES)) for verb, own, texts in VERBS]
    fuzz(st.one_of(cases), attempt, seeded=25)


@pytest.mark.parametrize("function", ["center", "scale"])
def test_a_parameter_inside_a_function_that_learns_is_refused(function):
    with pytest.raises(br.FormulaError, match=f"a parameter cannot stand inside {function}"):
        br.nonlinear(DATA, f"y ~ {function}(p * a)", start={"p": 1})


def test_a_byte_that_could_not_be_decoded_is_refused():
    with pytest.raises(br.FormulaError, match="not a character"):
        br.fit(DATA, "y ~ I(g == '\udce9')")
