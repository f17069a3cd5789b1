"""Whatever is given to `test`, `estimate` or `restrict` is answered or refused."""

import polars as pl
import pytest

import bigreg as br
from tests.fuzz.driver import expanded, fuzz, spoilt
from tests.support import sample

DATA = sample(40).with_columns(
    twice=2 * pl.col("a"), **{"a - b": pl.col("c") + 1e9, "2": pl.col("rw") * 1e-9}
)
NAMES = ["Intercept", "a", "b", "g[q]", "g[r]"] * 9 + ["g[p]", "twice", "`a - b`", "`2`", "a:g[q]", "I(b^2)"]
NUMBERS = ["1", "0", "2.", ".5", "1e16", "1e-16", "1e50", "1e-50", "1e99", "1e-99"]
PIECES = [*"+-*/()[],=` \n^:e.", "==", "``", "(" * 60, "9" * 5000, "e999", "e-99999999999", *NAMES, *NUMBERS]

GRAMMAR = {
    "name": NAMES,
    "number": NUMBERS,
    "sum": [
        *["{name}"] * 6,
        "{sum} + {sum}",
        "{sum}-({sum})",
        "{number} * {name}",
        "({sum}) / {number}",
        "-({sum})*{number}",
        "{sum} + {number}",
    ],
    "equation": [
        "{sum}",
        "{sum} = {sum}",
        "{number} * ({sum}) = {number}",
        "{sum} = {number} * ({sum})",
        "{sum} = {sum} = {number}",
    ],
    "equations": ["{equation}", "{equation}, {equations}"],
}


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_any_equation_is_answered_or_refused():
    plain = br.fit(DATA, "y ~ a + b + g")
    fits = {
        "plain": plain,
        "awkward": br.fit(DATA, "y ~ a * g + b + I(b^2) + twice + `a - b` + `2`"),
        "extreme": br.fit(DATA.with_columns(pl.col("y") * 1e90, pl.col("a") * 1e-30), "y ~ a + b + g"),
        "exact": br.fit(DATA, "twice ~ a + b + g"),
        "restricted": plain.restrict("a + b = 1"),
        "robust": plain.robust_errors(),
        "separated": br.glm(DATA, "I(g == 'q' | c > 0) ~ a + b + g", family="binomial"),
        "mixed": br.mixed(DATA, "y ~ a + b + g + (1 | cw)"),
    }

    moments = br.accumulate(DATA, "y + c ~ a + b + g")

    def attempt(case):
        name, method, text = case
        if name == "manova":
            br.manova(moments, hypothesis=text)
            return
        fit = fits[name]
        answer = getattr(fit, method if hasattr(fit, method) else "test")(text)
        if isinstance(answer, br.Fit):
            str(answer)
            answer.test("a = b")

    def make(rng):
        method = rng.choice(["test", "estimate", "restrict"])
        text = expanded("{sum}" if method == "estimate" else "{equations}", GRAMMAR, rng)
        return rng.choice([*fits, "manova"]), method, spoilt(text, PIECES, rng)

    fuzz(make, attempt, seeded=150)


@pytest.mark.parametrize("text", ["1e-99 * a = 1e99", "1e-99 * a = 1e99 * b, 1e-99 * b = 1e99"])
def test_equations_that_imply_too_large_a_number_are_refused(text):
    fit, glm = br.fit(DATA, "y ~ a + b"), br.glm(DATA, "y ~ a + b")
    for method in (
        fit.test,
        fit.restrict,
        glm.test,
        lambda t: br.manova(DATA, "y + c ~ a + b", hypothesis=t),
    ):
        with pytest.raises(br.ModelError, match="too large to compute with"):
            method(text)


def test_a_combination_whose_variance_overflows_is_refused():
    fit = br.fit(DATA, "I(y * 1e90) ~ a")
    assert fit.estimate("1e9 * a")["estimate"][0] == pytest.approx(1e9 * fit.coefficients["estimate"][1])
    with pytest.raises(br.ModelError, match="too large to compute with"):
        fit.estimate("1e99 * a")
