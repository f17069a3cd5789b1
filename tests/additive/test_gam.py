"""Additive models against R, and against REML written out on SciPy's B-splines."""

import re

import numpy as np
import polars as pl
import pytest
from scipy import interpolate, optimize, stats

import bigreg as br
from bigreg.models.additive.significance import smooth_test
from tests.support import Batched, assert_as_in_r, assert_same, by_term, r_case, r_cases


def curves(rows=700, seed=0):
    rng = np.random.default_rng(seed)
    x, z, v, g = *rng.random((3, rows)), rng.choice(["a", "b"], rows)
    eta = np.sin(5 * x) * (1 + (g == "b")) + z + v / 2
    outcomes = {"gaussian": eta + rng.normal(size=rows), "poisson": rng.poisson(np.exp(eta))}
    outcomes |= {"binomial": 1 * (rng.logistic(size=rows) < eta), "gamma": rng.gamma(4, np.exp(eta) / 4)}
    outcomes["negative_binomial"] = rng.poisson(outcomes["gamma"])
    return pl.DataFrame(
        {"x": x, "z": z, "v": v, "g": g, "cw": rng.integers(1, 4, rows), "one": 1.0, **outcomes}
    )


DATA = curves()


def basis(x, k):
    """B-splines that sum to 0 over the rows, and their penalty."""
    low, high = x.min() - np.ptp(x) / 1000, x.max() + np.ptp(x) / 1000
    knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
    splines = interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    free = np.linalg.qr(splines.sum(axis=0)[:, None], mode="complete")[0][:, 1:]
    differences = np.diff(np.eye(k), 2, axis=0) @ free
    return splines @ free, differences.T @ differences


def working_reml(design, penalties, target, weights, scale_is_known):
    """The coefficients, the inverse of the penalised cross-products, and the edf."""
    products, ranks = design.T * weights @ design, np.array([np.linalg.matrix_rank(s) for s in penalties])

    def solved(logs):
        penalty = np.tensordot(np.exp(logs), penalties, 1)
        inverse = np.linalg.inv(products + penalty)
        b = inverse @ design.T @ (weights * target)
        squares = weights @ (target - design @ b) ** 2 + b @ penalty @ b
        fit = squares if scale_is_known else (len(target) - len(b) + ranks.sum()) * np.log(squares)
        return fit - np.linalg.slogdet(inverse)[1] - ranks @ logs, b, inverse

    options = {"xatol": 1e-6, "fatol": 1e-11}
    start = np.full(len(penalties), 2.0)
    best = optimize.minimize(lambda logs: solved(logs)[0], start, method="Nelder-Mead", options=options).x
    _, b, inverse = solved(best)
    return b, inverse, np.trace(inverse @ products)


@pytest.mark.parametrize("name", r_cases("gam"))
def test_r(name):
    assert_as_in_r(*r_case(name))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_a_curve_for_each_level_is_the_reml_fit_of_its_own_working_model(small_sample, family):
    fit = br.gam(Batched(DATA, 300), f"{family} ~ z + s(x, k=9, by=g)", family=family)
    (splines, penalty), b = basis(DATA["x"].to_numpy(), 9), (DATA["g"] == "b").to_numpy()
    design = np.column_stack([np.ones(len(b)), DATA["z"], b, splines * ~b[:, None], splines * b[:, None]])
    penalties = [np.pad(penalty, (3, 8)), np.pad(penalty, (11, 0))]
    y, mu, eta = fit.augment().collect().select(family, "pred", "linear").to_numpy().T
    slope = {"gaussian": np.ones_like(mu), "binomial": mu * (1 - mu)}.get(family, mu)
    weights = np.ones_like(mu) if family == "gamma" else slope
    known = family in ("poisson", "binomial")
    expected, inverse, edf = working_reml(design, penalties, eta + (y - mu) / slope, weights, known)
    np.testing.assert_allclose(eta, design @ expected, atol=1e-5)
    assert fit.stats.edf == pytest.approx(edf, rel=1e-5)
    assert fit.smooths["edf"].sum() == pytest.approx(edf - 3, rel=1e-5)
    dispersion = 1 if known else weights @ ((y - mu) / slope) ** 2 / (len(y) - edf)
    np.testing.assert_allclose(fit.coefficients["estimate"][:3], expected[:3], atol=1e-5)
    np.testing.assert_allclose(fit.vcov()[:3, :3], dispersion * inverse[:3, :3], atol=1e-7)
    scores = design * (weights * (y - mu) / slope)[:, None]
    bias = dispersion * (inverse - inverse @ (design.T * weights @ design) @ inverse)
    sandwich = len(y) / (len(y) - edf) * inverse @ scores.T @ scores @ inverse + bias
    errors = np.sqrt(np.sum(design @ sandwich * design, axis=1)) * slope
    np.testing.assert_allclose(fit.robust_errors().predict(DATA).collect()["sepred"], errors, rtol=1e-4)
    assert fit.effects()["f"].to_list() == pytest.approx((fit.coefficients["statistic"][1:3] ** 2).to_list())
    assert fit.estimate("Intercept + g[b]")["estimate"][0] == pytest.approx(
        expected[0] + expected[2], abs=1e-5
    )


def test_a_gaussian_model_needs_no_pass_for_its_smoothness(small_sample):
    source = Batched(DATA, 300)
    fit = br.gam(source, "gaussian ~ s(x) + s(z) + v")
    assert source.passes == fit.stats.passes == 2
    iterated = br.gam(DATA, "gaussian ~ s(x) + s(z) + v", reg_weight="one")
    assert_same(iterated.smooths, fit.smooths, rel=1e-5)
    assert_same(iterated.predict(DATA).collect(), fit.predict(DATA).collect(), rel=1e-6, absolute=1e-7)
    assert iterated.stats.aic == pytest.approx(fit.stats.aic)


@pytest.mark.parametrize("formula", ["y ~ s(far) + z", "y ~ s(far, k=8, by=g) + s(z)"])
def test_thin_tails_need_no_qr_and_lose_no_digits(monkeypatch, formula):
    rows = curves(5000).with_columns(far=(pl.col("x") / (1 - pl.col("x"))).log(), y="gaussian")
    with monkeypatch.context() as patch:
        patch.setattr("bigreg.moments.accumulator.SMALL_WORK", np.inf)
        expected = br.gam(Batched(rows, 1000), formula)
    monkeypatch.delattr("bigreg.moments.block.Block.by_reflections")
    fit = br.gam(Batched(rows, 1000), formula)
    assert_same(fit.predict(rows).collect(), expected.predict(rows).collect(), 1e-7, 1e-8)


def test_a_straight_smooth_has_the_test_of_a_slope():
    noise = br.fit(DATA, "gaussian ~ bs(z, 19)").augment().collect()["resid"]
    rows = DATA.with_columns(y=noise + pl.col("z") / 3)
    ((_, edf, f, p),) = br.gam(rows, "y ~ s(z, k=6)").smooths.rows()
    line = br.fit(rows, "y ~ z").effects()
    assert (edf, f, p) == pytest.approx((1, line["f"][0], line["p_value"][0]), rel=2e-3)


@pytest.mark.parametrize(("rank", "df"), [(1.3, np.inf), (2.5, 20), (6.9, np.inf)])
def test_the_p_value_of_a_fractional_rank_is_that_of_a_simulation(rank, df):
    rng, part = np.random.default_rng(0), rank % 1
    z = rng.normal(size=(int(rank) + 1, 400_000))
    drawn = np.sum(z[:-1] ** 2, axis=0) + part * z[-1] ** 2 + np.sqrt(2 * part * (1 - part)) * z[-1] * z[-2]
    drawn /= 1 if df == np.inf else stats.chi2.rvs(df, size=len(drawn), random_state=rng) / df
    errors = np.linspace(2, 1, 8)
    f, p = smooth_test(errors * np.eye(8)[0] * np.sqrt(2 * rank), np.diag(errors), rank, df)
    assert f == pytest.approx(2)
    assert p == pytest.approx(np.mean(drawn > 2 * rank), abs=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_the_laws(request, family):
    fit = br.gam(DATA, f"{family} ~ s(x, k=10) + g + z", family=family, case_weight="cw")
    request.getfixturevalue("small_sample")
    moved = DATA.with_columns(pl.col("x") * 1e6 + 1.7e9)
    repeated = moved[np.random.default_rng(1).permutation(np.repeat(np.arange(len(DATA)), DATA["cw"]))]
    other = br.gam(Batched(repeated, 500), f"{family} ~ z + C(g, ref='b') + s(x, k=10)", family=family)
    assert_same(other.smooths.drop("p_value"), fit.smooths.drop("p_value"), rel=1e-5)
    assert_same(other.predict(moved).drop("x").collect(), fit.predict(DATA).drop("x").collect(), 1e-6, 1e-7)


def test_a_gap_in_the_predictor_is_bridged_and_its_range_goes_on_as_a_line():
    fit = br.gam(DATA.filter(~pl.col("x").is_between(0.3, 0.65)), "gaussian ~ s(x)")
    assert fit.coefficients["estimate"].null_count() == 0
    with pytest.warns(br.BigregWarning, match="as a line"):
        inside, *beyond = fit.predict(pl.DataFrame({"x": [0.5, 2, 3, 4]})).collect()["pred"]
    assert inside == pytest.approx(1.5 * np.sin(2.5) + 0.75, abs=0.5)
    assert beyond[2] - beyond[1] == pytest.approx(beyond[1] - beyond[0])


def test_a_level_without_events_takes_its_limit():
    # The rows at both ends of x are not among them, so that the knots are the same without them.
    rows = DATA.with_columns(flag=(pl.col("v") < 0.1) & pl.col("x").is_between(0.1, 0.9))
    rows = rows.with_columns(pl.col("poisson") * ~pl.col("flag"))
    with pytest.warns(br.BigregWarning, match="flag"):
        fit = br.gam(rows, "poisson ~ s(x, k=8) + z + flag", family="poisson")
    rest = br.gam(rows.filter(~pl.col("flag")), "poisson ~ s(x, k=8) + z", family="poisson")
    assert by_term(fit)["flag"] is None
    assert by_term(fit)["z"] == pytest.approx(by_term(rest)["z"])
    assert_same(fit.smooths, rest.smooths, rel=1e-5)


def test_without_a_smooth_it_is_the_glm_and_an_exact_line_is_said_to_be():
    assert_same(
        *(verb(DATA, "poisson ~ x", family="poisson").coefficients for verb in (br.gam, br.glm)), 1e-7
    )
    with pytest.warns(br.BigregWarning, match="is exact"):
        fit = br.gam(DATA, "I(2 * x + 1) ~ s(x)")
    np.testing.assert_allclose(fit.predict(DATA).collect()["pred"], 2 * DATA["x"] + 1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gaussian ~ s(x):g", "by=g"),
        ("gaussian ~ s(x, z)", "one predictor"),
        ("gaussian ~ s(x, k=3)", "from 4 to"),
        ("gaussian ~ s(binomial)", "at least 3 distinct"),
        ("gaussian ~ s(x) - 1", "needs its intercept"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(br.BigregError, match=message):
        br.gam(DATA, formula)


def test_sql_and_a_saved_file_score_as_numpy_does(database, tmp_path):
    rows, names = DATA.head(200).with_columns(id=pl.int_range(200)), ["pred", "lmcin", "cook"]
    fit = br.gam(rows, "poisson ~ s(x, k=5, by=g) + offset(z)", family="poisson")
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    found = database.run(loaded.to_sql(database.load(rows), variables=names, dialect=database.dialect))
    assert_same(found.sort("id").select(names), fit.augment(variables=names).collect().select(names))


def test_the_plot_has_the_curve_and_the_report_its_shape(tmp_path):
    fit = br.gam(DATA, "gaussian ~ s(x)")
    x, height = next(line for line in fit.plot().axes[0].lines if line.get_gid() == "curve").get_xydata().T
    expected = fit.predict(pl.DataFrame({"x": x})).collect()["pred"] - by_term(fit)["Intercept"]
    np.testing.assert_allclose(height, expected, atol=1e-10)
    fit.report(tmp_path / "fit.html")
    assert "“s(x)” is curved" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_the_report_tells_the_curve_of_each_level_once(tmp_path):
    rows = DATA.with_columns(level=(pl.col("v") * 4).cast(int))
    rows = rows.with_columns(y=pl.col("z") / 9 + (pl.col("level") - 1.5) * (pl.col("x") - 0.5) ** 2)
    br.gam(rows, "y ~ s(x, k=5, by=level)").report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    told = re.findall(r"With level = (\d), the predicted “y” (rises|falls) [^<]* then (rises|falls)", page)
    assert told == [(str(j), *(("rises", "falls") if j < 2 else ("falls", "rises"))) for j in range(4)]
