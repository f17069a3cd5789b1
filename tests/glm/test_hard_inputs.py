"""Separation, bad starts and bad responses, and the laws that a generalised linear model obeys."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import bigreg as br
from tests.glm.test_agreement import DATA
from tests.support import Batched, assert_same, by_term, sample

FAMILIES = {
    "binomial": "binomial",
    "poisson": "poisson",
    "gamma": "gamma",
    "negative_binomial": "negative_binomial",
}
FAMILIES |= {"multinomial": "level", "ordinal": "level"}


@pytest.fixture(params=["in memory", "from a sample"])
def both_paths(request):
    if request.param == "from a sample":
        request.getfixturevalue("small_sample")


def logistic(rows, formula, **options):
    return br.glm(rows, formula, family="binomial", **options)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(("rule", "named"), [("x > 0.2", '"x"'), ("x + rw > 1", '"x", "rw"')])
def test_complete_separation_is_refused(both_paths, link, rule, named):
    with pytest.raises(br.ModelError, match=f"perfectly by {named}, .*firth=True"):
        logistic(DATA, f"I({rule}) ~ x + rw + z", link=link)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize(
    "options",
    [{"family": "binomial", "link": link} for link in ("logit", "probit", "cloglog")]
    + [{"family": family} for family in ("poisson", "negative_binomial", "ordinal")],
)
def test_a_level_without_events_has_no_estimate_and_the_rest_take_their_limits(both_paths, level, options):
    y = FAMILIES[options["family"]]
    rows = DATA.with_columns(pl.col(y) * (pl.col("g") != level))
    with pytest.warns(
        br.BigregWarning,
        match=f'^The level "{level}" of "g" (has no events|has only zeros|always has the outcome "0").*'
        + "no finite estimate of "
        + ('"Intercept"' if level == "a" and y != "level" else '"g.[bc]'),
    ):
        fit = br.glm(rows, f"{y} ~ x + g", **options)
    rest = br.glm(rows.filter(pl.col("g") != level), f"{y} ~ x + g", **options)
    for column in ("estimate", "std_error"):
        found, expected = by_term(fit, column), by_term(rest, column)
        kept = ["x"] if level == "a" else list(expected)
        assert [term for term, value in found.items() if value is not None] == kept
        assert [found[term] for term in kept] == pytest.approx([expected[term] for term in kept], rel=1e-6)
    assert fit.stats.deviance == pytest.approx(rest.stats.deviance)
    assert fit.effects()["p_value"].is_null().to_list() == [False, True]
    assert fit.estimate("g[d] - g[b]")["estimate"][0] == pytest.approx(
        by_term(rest)["g[d]"] - by_term(rest).get("g[b]", 0)
    )
    scored = fit.augment().collect().filter(g=level)
    if y == "level":
        assert (scored["prob_0"] == 1).all()
    else:
        assert (scored.select("pred", "pearson", "hat").to_numpy() == 0).all()
        assert scored["linear"].is_null().all()


def test_a_multinomial_level_that_one_group_never_has(both_paths):
    rows = DATA.filter((pl.col("g") != "c") | (pl.col("level") != 2))
    with pytest.warns(
        br.BigregWarning, match=r'"c" of "g" never has the outcome "2".*estimate of "2:g\[c\]"\.'
    ):
        fit = br.glm(rows, "level ~ g", family="multinomial")
    found = fit.augment().collect().filter(g="c")
    np.testing.assert_allclose(
        found.select("^prob_.*$").row(0), np.bincount(found["level"]) / len(found), atol=1e-9
    )


def test_two_separations_at_different_rates():
    rows = DATA.with_columns(
        far=(pl.col("g") == "c") * 10.0 ** (-3 * pl.col("z") * 10), near=pl.col("g") == "d"
    )
    rows = rows.with_columns(binomial=pl.when(g="c").then(0).when(g="d").then(1).otherwise("binomial"))
    with pytest.warns(br.BigregWarning, match='"far", "near"'):
        fit = logistic(rows, "binomial ~ x + far + near")
    rest = logistic(rows.filter(~pl.col("g").is_in(["c", "d"])), "binomial ~ x")
    assert_same(fit.coefficients.head(2), rest.coefficients, rel=1e-6)


def test_steps_that_would_diverge_are_halved():
    x, y, w = np.array([[0, 0, 0.001, 100, -1, -1], [0, 1, 0, 0, 0, 1], [50, 1, 50, 1, 5, 10]])
    fit = logistic(pl.DataFrame({"x": x, "y": y, "w": w}), "y ~ x", case_weight="w")
    best = optimize.minimize(
        lambda b: w @ np.logaddexp(0, (1 - 2 * y) * (b[0] + b[1] * x)), [0, 0], tol=1e-12
    )
    np.testing.assert_allclose(fit.coefficients["estimate"], best.x, rtol=1e-5)


def test_a_sample_that_misses_the_events_and_a_level_does_no_harm(request):
    index = pl.int_range(pl.len())
    rows = DATA.with_columns(
        y=index >= 1494, g=pl.when(index.is_in([3, 9, 1499])).then(pl.lit("rare")).otherwise(pl.lit("a"))
    )
    expected = logistic(rows, "y ~ x + g")
    request.getfixturevalue("small_sample")
    for seed in range(3):
        assert_same(
            logistic(Batched(rows, 200), "y ~ x + g", seed=seed).coefficients, expected.coefficients, rel=1e-6
        )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_linear_predictor_of_800_does_not_overflow(link):
    far = pl.DataFrame({"x": [-3000.0, 3000.0], "binomial": [0, 1]})
    fit = logistic(pl.concat([far, DATA.select(far.columns)]), "binomial ~ x", link=link)
    assert_same(fit.coefficients, logistic(DATA, "binomial ~ x", link=link).coefficients, rel=1e-6)
    found = fit.augment().head(2).collect()
    np.testing.assert_allclose(found.select("pred", "deviance", "cook"), [[0, 0, 0], [1, 0, 0]], atol=1e-100)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(binomial + 1) ~ x", {"family": "binomial"}, r"is 2 at row \d+.*event="),
        ("I(poisson - 1) ~ x", {"family": "poisson"}, r"is -1 at row \d+.*0 or more"),
        ("poisson ~ x", {"family": "gamma"}, r"is 0 at row \d+.*above 0"),
        ("cbind(poisson, cw - poisson) ~ x", {"family": "binomial"}, "negative at row"),
        ("g ~ x", {"family": "binomial"}, "11 levels.*multinomial"),
        ("g ~ x", {"family": "ordinal"}, "no order"),
        ("I(0 * binomial) ~ x", {"family": "binomial"}, "never an event"),
        ("binomial ~ x", {"family": "binomial", "event": 2}, 'never "2"'),
        ("binomial ~ x", {"family": "binomal"}, 'Did you mean "binomial"'),
        ("binomial ~ x", {"family": "binomial", "max_iterations": 1}, "did not converge"),
        ("binomial ~ x", {"family": "poisson", "link": "logit"}, "the links of poisson"),
        ("binomial ~ x:offset(z)", {"family": "poisson"}, "stands alone"),
        ("cbind(poisson, cw) ~ x", {"family": "binomial", "event": 1}, "takes no event="),
        ("I((g == 'a') + binomial > 0) ~ g", {"family": "binomial", "link": "log"}, "a probability at 1"),
        ("I((g != 'a') * poisson) ~ g", {"family": "poisson", "link": "identity"}, "a mean at 0"),
        ("gamma ~ 0 + x", {"family": "gamma", "method": "forward"}, "no model to start from"),
        ("tweedie ~ x", {"family": "tweedie"}, "needs power="),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(br.BigregError, match=message):
        br.glm(DATA, formula, **options)


def test_every_form_of_a_binomial_response_gives_one_fit():
    rows = DATA.with_columns(
        flag=pl.col("binomial") == 1,
        word=pl.when(binomial=1).then(pl.lit("yes")).otherwise(pl.lit("no")),
        coded=2 - pl.col("binomial"),
    )
    expected = logistic(rows, "binomial ~ g").coefficients
    counts = (
        rows.group_by("g")
        .agg(yes=pl.col("flag").sum(), no=(~pl.col("flag")).sum())
        .cast({"yes": pl.Int64, "no": pl.Int64})
    )
    grouped = logistic(pl.concat([counts, pl.DataFrame({"g": "z", "yes": 0, "no": 0})]), "cbind(yes, no) ~ .")
    assert grouped.stats.n == 11
    worded = logistic(rows, "word ~ g")
    assert "word = yes" in str(worded)
    for fit in (logistic(rows, "flag ~ g"), worded, logistic(rows, "coded ~ g", event=1), grouped):
        assert_same(fit.coefficients, expected, rel=1e-7)


def test_counts_without_overdispersion_give_the_poisson_fit():
    fit = br.glm(DATA, "cw ~ x", family="negative_binomial")
    assert_same(fit.coefficients, br.glm(DATA, "cw ~ x", family="poisson").coefficients)
    assert fit.stats.theta is None
    assert "this is the Poisson fit" in fit.notes[-1]


def test_a_source_that_changes_is_refused_or_cached(small_sample):
    class Drifting(Batched):
        def batches(self, columns):
            return (
                batch.with_columns(pl.col("x") + 0.01 * (self.passes - 1))
                for batch in super().batches(columns)
            )

    with pytest.raises(br.DataError, match="other rows than in the first pass"):
        logistic(Drifting(DATA, 500), "binomial ~ x", cache=False)
    fit = logistic(Drifting(DATA, 500), "binomial ~ x", cache=True)
    assert_same(fit.coefficients, logistic(DATA, "binomial ~ x").coefficients, rel=1e-7)
    once = logistic(DATA.to_arrow().to_reader(), "binomial ~ x")
    assert_same(once.coefficients, fit.coefficients, rel=1e-7)


@pytest.mark.parametrize(("family", "y"), FAMILIES.items())
def test_the_laws(both_paths, family, y):
    def predictions(fit, rows=DATA):
        return fit.predict(rows).collect().select(pl.exclude(rows.columns))

    fit = br.glm(DATA, f"{y} ~ x + z + g", family=family, case_weight="cw")
    repeated = DATA[np.random.default_rng(1).permutation(np.repeat(np.arange(len(DATA)), DATA["cw"]))]
    other = br.glm(Batched(repeated, 700), f"{y} ~ x + z + g", family=family)
    assert_same(other.coefficients, fit.coefficients, rel=1e-6, absolute=1e-7)
    assert_same(other.robust_errors().coefficients, fit.robust_errors().coefficients, rel=1e-6, absolute=1e-7)
    moved = DATA.with_columns(x=pl.col("x") * 1e8 + 1.7e12, z=pl.col("z") * 1e-8, twin=pl.col("z") * 2)
    with pytest.warns(br.BigregWarning, match='"twin" is aliased'):
        other = br.glm(moved, f"{y} ~ C(g, ref='c') + z + x + twin", family=family, case_weight="cw")
    assert_same(predictions(other, moved), predictions(fit), rel=1e-6)
    assert_same(other.effects(3).filter(term="g"), fit.effects(3).filter(term="g"), rel=1e-5)
    assert other.stats.log_likelihood == pytest.approx(fit.stats.log_likelihood)


def test_an_ill_conditioned_design_keeps_its_digits(both_paths):
    rows = DATA.with_columns(year=2000 + 10 * pl.col("x"))
    fit = logistic(rows, "binomial ~ year + I(year^2) + I(year^3)")
    scaled = logistic(rows, "binomial ~ x + I(x^2) + I(x^3)")
    assert fit.coefficients["statistic"][-1] == pytest.approx(scaled.coefficients["statistic"][-1], rel=1e-6)


def test_an_exact_gaussian_fit_converges():
    with pytest.warns(br.BigregWarning, match="is exact"):
        fit = br.glm(DATA.with_columns(y=1e9 + 3 * pl.col("cw")), "y ~ cw")
    assert fit.coefficients["estimate"].to_list() == pytest.approx([1e9, 3], rel=1e-7)


def test_separation_along_a_spline_whose_margins_fade_to_nothing():
    rows = sample(300).with_columns(y=pl.col("y") > 7)
    with pytest.warns(br.BigregWarning, match="no finite estimate"):
        fit = logistic(rows, "y ~ ns(a, 3)")
    # Above the last inner knot, it is a cubic with no curvature at the greatest value.
    rest = rows.with_columns(gap=pl.col("a") - pl.col("a").max()).filter(
        pl.col("a") > rows["a"].quantile(2 / 3, "linear")
    )
    assert fit.stats.deviance == pytest.approx(logistic(rest, "y ~ gap + I(gap^3)").stats.deviance)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_constant_response_has_no_tests(family):
    with pytest.warns(br.BigregWarning, match="is exact"):
        fit = br.glm(DATA.with_columns(y=3.0), "y ~ x", family=family)
    assert (fit.stats.pseudo_r_squared, fit.stats.aic, fit.stats.dispersion) == (None, None, 0)
    assert fit.coefficients["p_value"].is_null().all()
    np.testing.assert_allclose(fit.augment().collect()["pred"], 3)


def test_a_shifted_response_keeps_its_errors(both_paths):
    found, expected = (br.glm(DATA, f"I(gaussian + {shift}) ~ x").coefficients[1] for shift in (1e9, 0))
    assert_same(found, expected, rel=1e-5)


def test_as_many_coefficients_as_rows():
    with pytest.warns(br.BigregWarning, match="No residual degrees"):
        fit = br.glm(DATA.head(3), "gaussian ~ x + z")
    assert (fit.stats.deviance, fit.stats.log_likelihood) == (0, None)
    assert fit.coefficients["std_error"].is_null().all()


@pytest.mark.parametrize(("family", "y"), FAMILIES.items())
def test_zero_weights_and_held_out_rows_count_for_nothing(both_paths, family, y):
    rows = DATA.with_columns(w=pl.int_range(pl.len()) >= 700).cast({"w": pl.Int64})
    expected = br.glm(rows.filter(w=1), f"{y} ~ x", family=family)
    spoilt = Batched(rows.with_columns(pl.when(w=1).then(y).otherwise(-7)), 500)
    for option in ({"case_weight": "w"}, {"reg_weight": "w"}, {"fit_on": "w = 1"}):
        fit = br.glm(spoilt, f"{y} ~ x", family=family, **option)
        assert_same(fit.coefficients, expected.coefficients, rel=1e-6)
        assert fit.stats.sbc == pytest.approx(expected.stats.sbc)


def test_firth_with_an_offset_and_case_weights(both_paths):
    rows = DATA.head(400).with_columns(y=pl.col("binomial") * (pl.col("x") > 0), high=pl.col("x") > 0)
    fit = logistic(rows, "y ~ high + offset(rw)", firth=True, case_weight="cw")
    y, high, offset, cases = rows.select("y", "high", "rw", "cw").to_numpy().T
    x = np.column_stack([np.ones_like(y), high])

    def loss(b):
        p = special.expit(eta := x @ b + offset)
        return (
            cases @ np.logaddexp(0, (1 - 2 * y) * eta)
            - np.linalg.slogdet(x.T * cases * p * (1 - p) @ x)[1] / 2
        )

    best = optimize.minimize(loss, [-5, 4], method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose(fit.coefficients["estimate"], best.x, rtol=1e-5)
    assert logistic(rows.filter(y=0), "y ~ x", firth=True).stats.pseudo_r_squared is None


def test_without_an_intercept_each_level_has_its_own_odds(both_paths):
    fit = logistic(DATA, "binomial ~ 0 + g")
    shares = DATA.group_by("g").agg(pl.mean("binomial")).sort("g")["binomial"]
    np.testing.assert_allclose(fit.coefficients["estimate"], special.logit(shares.to_numpy()), rtol=1e-6)
    assert fit.stats.null_deviance == pytest.approx(2 * len(DATA) * np.log(2))
