import pickle

import numpy as np
import polars as pl
import pytest
from scipy.stats import kendalltau
from statsmodels.duration.hazard_regression import PHReg

import bigreg as br
from bigreg.models.survival.efron import efron_sums
from tests.support import Batched, assert_as_in_r, assert_same, few_clusters, r_case, r_cases, sample

row = pl.int_range(pl.len())


def table(rows=120, seed=0, grain=4):
    """Times that are tied at `grain` values a unit, with late entry and strata h."""
    rng, data = np.random.default_rng(seed + 100), sample(rows, seed)
    time = rng.exponential(np.exp(0.5 * (3 - data["a"]) + 0.4 * data["b"]).to_numpy())
    stop = np.ceil(time * grain) / grain
    start = np.floor(stop * grain * rng.random(rows) ** 2) / grain
    return data.with_columns(id=row, start=start, stop=stop, event=rng.random(rows) < 0.7)


DATA = table()
PLAIN = "Surv(stop, event) ~ a + b + g"
FULL = "Surv(start, stop, event) ~ a + b + g + strata(h) + offset(c / 3)"


def design(data):
    return np.column_stack([data["a"], data["b"], data["g"] == "q", data["g"] == "r"])


def steps(data, beta, ties, weight):
    """For FULL, by the definition: each step's time, shares of the events and of the risk, and hazard."""
    x, offset = design(data), data["c"].to_numpy() / 3
    eta = (x - np.average(x, 0, weight)) @ beta + offset - np.average(offset, 0, weight)
    h, start, stop, event = (data[name].to_numpy() for name in ("h", "start", "stop", "event"))
    for stratum, time in sorted({*zip(h[event], stop[event], strict=True)}):
        at_risk, dying = (
            (h == stratum) & (start < time) & (stop >= time),
            (h == stratum) & (stop == time) & event,
        )
        for step in range(d := dying.sum()):
            risk = weight * np.exp(eta) * (at_risk - dying * step / d * (ties == "efron"))
            events = weight * dying / d
            yield (stratum, time), events, risk / risk.sum(), events.sum() / risk.sum(), eta


def brute_force(data, beta, ties, weight):
    x = design(data)
    found = {"value": 0, "information": 0, "scores": 0, "martingale": 0, "hazard": {}}
    for slot, events, share, hazard, eta in steps(data, beta, ties, weight):
        gaps, residuals = x - share @ x, events - events.sum() * share
        found["value"] += events @ eta - events.sum() * np.log(events.sum() / hazard)
        found["information"] += events.sum() * (gaps.T * share) @ gaps
        found["scores"] += gaps * residuals[:, None]
        found["martingale"] += residuals / weight
        found["hazard"][slot] = found["hazard"].get(slot, 0) + hazard
    return found


def estimates(fit):
    return fit.coefficients["estimate"].to_numpy()


@pytest.fixture
def cramped(monkeypatch, small_sample):
    """So little memory that the slots come in several slabs and chunks, and the scores' tables are files."""
    monkeypatch.setattr("bigreg.models.survival.risk_sets.SLAB_VALUES", 200)
    monkeypatch.setattr("bigreg.models.survival.risk_sets.CHUNK_VALUES", 40)
    monkeypatch.setattr("bigreg.models.survival.concordance.MOST_ENTRIES", 150)
    monkeypatch.setattr("bigreg.models.survival.concordance._CHUNK", 50)


@pytest.mark.parametrize("name", r_cases("cox"))
def test_it_agrees_with_r(name):
    assert_as_in_r(*r_case(name))


@few_clusters
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("seed", "grain", "ties"), [(0, 4, "efron"), (1, 1, "breslow"), (2, 1e6, "efron")])
def test_it_is_the_partial_likelihood_by_brute_force(seed, grain, ties, streamed, request):
    data = table(120, seed, grain).with_columns(cluster=row % 40)
    if streamed:
        request.getfixturevalue("cramped")
    fit = br.cox(Batched(data, 70), FULL, ties=ties, reg_weight="rw")
    found = brute_force(data, estimates(fit), ties, data["rw"].to_numpy())
    covariance, close = np.linalg.inv(found["information"]), {"rtol": 1e-5 if streamed else 1e-7}
    np.testing.assert_allclose(covariance @ found["scores"].sum(axis=0), 0, atol=1e-8)
    assert fit.stats.log_likelihood == pytest.approx(found["value"], rel=1e-10)
    np.testing.assert_allclose(fit.vcov(), covariance, **close)
    scored, event = fit.augment().collect(), data["event"].to_numpy()
    martingale = found["martingale"]
    np.testing.assert_allclose(scored["martingale"], martingale, atol=close["rtol"])
    squares = -2 * (martingale + np.log(np.where(event, 1 - martingale, 1)))
    np.testing.assert_allclose(scored["deviance"], np.sign(martingale) * np.sqrt(squares), atol=1e-5)
    hazards = pl.DataFrame(
        [(*slot, v) for slot, v in found["hazard"].items()], ["stratum", "time", "h"], orient="row"
    )
    hazards = hazards.select("stratum", "time", cumulative_hazard=pl.col("h").cum_sum().over("stratum"))
    assert_same(fit.baseline.drop("survival"), hazards, rel=close["rtol"])
    moves = found["scores"] @ covariance
    np.testing.assert_allclose(fit.robust_errors("HC0").vcov(), moves.T @ moves, **close)
    moves = moves.reshape(3, 40, -1).sum(axis=0)
    np.testing.assert_allclose(fit.robust_errors(cluster="cluster").vcov(), moves.T @ moves, **close)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_it_agrees_with_statsmodels_with_many_ties_and_many_levels(ties):
    data = table(600, grain=1).with_columns(k=row % 12)
    x = np.column_stack([design(data), *(data["k"] == level for level in range(1, 12))])
    arrays = {"status": data["event"].to_numpy(), "strata": data["h"].to_numpy()}
    expected = PHReg(data["stop"].to_numpy(), x, ties=ties, **arrays).fit()
    fit = br.cox(data, f"{PLAIN} + C(k) + strata(h)", ties=ties)
    np.testing.assert_allclose(estimates(fit), expected.params, atol=1e-8)
    np.testing.assert_allclose(fit.coefficients["std_error"], expected.bse, 1e-7)
    laid_out = br.cox(
        data.hstack(pl.DataFrame(x)),
        f"Surv(stop, event) ~ strata(h) + {' + '.join(f'column_{j}' for j in range(15))}",
        ties=ties,
    )
    np.testing.assert_allclose(fit.robust_errors().vcov(), laid_out.robust_errors().vcov(), 1e-7)


@pytest.mark.parametrize("share", [1e-12, 1e-3, 0.5, 1])
def test_the_series_for_efrons_steps_is_their_sum(share):
    for cases in (2, 2.5, 32, 33, 34, 1000.25, 50_000):
        step = np.arange(np.ceil(cases))
        left, weight = 1 - share * step / cases, np.minimum(cases - step, 1) / cases
        expected = np.array([np.log(left), 1 / left - 1, (1 / left - 1) ** 2]) @ weight
        np.testing.assert_allclose(
            efron_sums(np.array([cases]), np.array([share]))[:, 0], expected, 1e-10, 1e-14
        )


@pytest.mark.parametrize("streamed", [False, True])
def test_concordance_and_proportionality_follow_their_definitions(streamed, request):
    if streamed:
        request.getfixturevalue("cramped")
    data = DATA.with_columns(pl.col("a", "b", "c").round())
    fit, x = br.cox(data, FULL, reg_weight="rw"), design(data)
    for rows, how in ((data, {}), (table(90, 5), {"held_out": True})):
        eta = fit.predict(rows).collect()["pred"].log().round(9).to_numpy()
        h, start, stop, event, w = (rows[name].to_numpy() for name in ("h", "start", "stop", "event", "rw"))
        time = stop[:, None]
        pairs = (h[:, None] == h) & (start < time) & ((stop > time) | ((stop == time) & ~event))
        weights = pairs * np.outer(w * event, w)
        expected = np.average((np.sign(eta[:, None] - eta) + 1) / 2, weights=weights)
        assert fit.concordance(rows if how else None, **how) == pytest.approx(expected, rel=1e-10)
    ranks, gradient, information = dict(data.select("stop", r=pl.col("stop").rank()).rows()), 0, 0
    for (_, time), events, share, *_ in steps(data, estimates(fit), "efron", data["rw"].to_numpy()):
        gaps = np.kron([1, ranks[time]], x - share @ x)
        gradient, information = gradient + events @ gaps, information + events.sum() * (gaps.T * share) @ gaps
    tested = [[0, 1, 2, 3, *added] for added in ([4], [5], [6, 7], [4, 5, 6, 7])]
    expected = [gradient[j] @ np.linalg.solve(information[np.ix_(j, j)], gradient[j]) for j in tested]
    np.testing.assert_allclose(fit.proportionality()["statistic"], expected, 1e-6)
    assert fit.proportionality()["df"].to_list() == [1, 1, 2, 4]


def test_concordance_keeps_four_digits_with_more_risks_than_bins():
    rows = table(50_000, grain=1e12).with_columns(event=True)
    fit = br.cox(rows.head(500), PLAIN)
    tau = kendalltau(fit.predict(rows).collect()["pred"], -rows["stop"]).statistic
    assert fit.concordance(rows, held_out=True) == pytest.approx((tau + 1) / 2, abs=1e-4)


def test_predicted_survival_is_the_baseline_to_the_power_of_the_risk():
    fit, rows = br.cox(DATA, FULL), DATA.select("a", "b", "c", "g", h=pl.when(row > 0).then("h"))
    found = fit.predict(rows, times=[0, 1.25]).collect()
    baseline = fit.baseline.filter(pl.col("time") <= 1.25).group_by("stratum").last()
    joined = found.join(baseline, left_on="h", right_on="stratum")
    np.testing.assert_allclose(joined["survival_1.25"], joined["survival"] ** joined["pred"])
    assert found["survival_0"].to_list() == [None] + [1] * 119
    assert fit.predict(rows.drop("h")).collect()["pred"].equals(found["pred"])
    with pytest.raises(br.DataError, match='stratum "w"'):
        fit.predict(rows.with_columns(h=pl.lit("w")), times=1).collect()
    with pytest.raises(br.ModelError, match="takes numbers"):
        fit.predict(rows, times="12")


def test_streamed_shuffled_weighted_rows_equal_repeated_ones(request):
    expected = br.cox(DATA[np.repeat(DATA["id"], DATA["cw"])], FULL).robust_errors()
    request.getfixturevalue("small_sample")
    unused = [
        DATA.head(40).with_columns(cw=0 * pl.col("cw")),
        DATA.head(40).with_columns(pl.col("h").replace(["u", "v"], None)),
    ]
    rows = Batched(pl.concat([*unused, DATA.sample(fraction=1, shuffle=True, seed=1)]), 35)
    fit = br.cox(rows, FULL, case_weight="cw").robust_errors()
    for member in (lambda f: f.coefficients, lambda f: f.baseline, lambda f: f.proportionality()):
        assert_same(member(fit), member(expected), rel=1e-6)
    assert (fit.concordance(), fit.stats.sbc) == pytest.approx((expected.concordance(), expected.stats.sbc))


@pytest.mark.parametrize("terms", ["a + b", "a + I(a + b / 1e4)"])
def test_a_forecast_of_the_hazards_saves_passes_and_changes_nothing(terms, monkeypatch):
    rows, formula = table(4000), f"Surv(start, stop, event) ~ {terms} + strata(h)"
    expected = br.cox(rows, formula)
    monkeypatch.setattr("bigreg.passes.sample.MOST_ROWS", 3000)
    fit = br.cox(rows, formula, convergence=1e-12)
    assert fit.stats.passes < 1 + 2 * (fit.stats.iterations + 1)
    assert_same(fit.coefficients.drop("p_value"), expected.coefficients.drop("p_value"), rel=1e-7)


def test_a_survey_has_the_weighted_estimates_and_the_variance_of_its_clusters_scores():
    fit = br.cox(DATA.with_columns(unit=row % 40), FULL, survey=br.Survey(weight="rw", cluster="unit"))
    found = brute_force(DATA, estimates(fit), "efron", DATA["rw"].to_numpy())
    moves = (found["scores"] @ np.linalg.inv(found["information"])).reshape(3, 40, -1).sum(axis=0)
    np.testing.assert_allclose(fit.vcov(), moves.T @ moves * 40 / 39, 1e-7)
    assert (fit.coefficients["df"][0], fit.stats.log_likelihood) == (39, None)


def test_units_shifts_and_near_collinearity_change_no_prediction():
    plain = br.cox(DATA, PLAIN)
    terms = 'I(a * 1e8 + 1.7e9) + I((a + b / 1e4) * 1e-8) + C(g, ref="r") + offset(800 + 0 * a) - 1'
    fit = br.cox(DATA, f"Surv(stop * 4 + 1.7e9, event) ~ {terms}")
    assert_same(fit.augment().collect(), plain.augment().collect(), rel=1e-7, absolute=1e-8)
    assert_same(fit.proportionality()[-1], plain.proportionality()[-1], rel=1e-7)
    errors = (f.robust_errors().predict(DATA).collect() for f in (fit, plain))
    assert_same(*errors, rel=1e-7)


def test_a_stratum_with_no_events_adds_nothing_and_small_strata_are_summed_apart():
    data = DATA.with_columns(pair=row // 4)
    quiet = data.head(9).with_columns(event=False, pair=pl.lit(-1, pl.Int64))
    expected = PHReg(
        data["stop"].to_numpy(), design(data), data["event"].to_numpy(), strata=data["pair"].to_numpy()
    ).fit()
    fit = br.cox(pl.concat([quiet, data]), f"{PLAIN} + strata(pair) + offset(10 * pair)", ties="breslow")
    np.testing.assert_allclose(estimates(fit), expected.params, 1e-7)


def test_every_time_tied():
    data = DATA.with_columns(stop=1.0, start=0.0, h=0)
    fit = br.cox(data, FULL)
    found = brute_force(data, estimates(fit), "efron", np.ones(data.height))
    np.testing.assert_allclose(found["scores"].sum(axis=0), 0, atol=1e-8)


def test_no_terms_give_nelson_and_aalens_estimate():
    data = pl.DataFrame({"t": [1, 2, 2, 3, 5], "e": [1, 1, 0, 1, 0]})
    fit = br.cox(data, "Surv(t, e) ~ 1")
    np.testing.assert_allclose(fit.baseline["cumulative_hazard"], np.cumsum([1 / 5, 1 / 4, 1 / 2]))
    assert "Events" in str(fit)


@pytest.mark.parametrize("streamed", [False, True])
def test_what_is_constant_within_strata_has_no_estimate(streamed, request):
    expected = br.cox(DATA, f"{PLAIN} + strata(h)")
    if streamed:
        request.getfixturevalue("small_sample")
    with pytest.warns(br.BigregWarning, match='no estimate of "z"'):
        fit = br.cox(DATA.with_columns(z=pl.col("a") + (pl.col("h") == "u")), f"{PLAIN} + z + strata(h)")
    assert_same(fit.coefficients.drop_nulls("estimate"), expected.coefficients, rel=1e-6)
    assert_same(fit.baseline, expected.baseline, rel=1e-6)
    assert fit.stats.df_model == 4
    with pytest.raises(br.ModelError, match='estimate of "z"'):
        fit.margins()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("formula", "level"), [(PLAIN, "r"), (FULL, "r"), (PLAIN, "p")])
def test_a_level_with_no_events_is_null_and_the_rest_are_their_limits(formula, level, streamed, request):
    inside = pl.col("g") != level
    rows = DATA.with_columns(event=pl.col("event") & inside)
    expected = br.cox(rows.filter(inside), formula)
    if streamed:
        request.getfixturevalue("small_sample")
    with pytest.warns(br.BigregWarning, match=r"no finite estimate of .*\"g\[r\]\""):
        fit = br.cox(rows, formula)
    assert_same(
        fit.coefficients.drop_nulls("estimate"), expected.coefficients[: 2 + (level == "r")], rel=1e-6
    )
    assert_same(fit.baseline, expected.baseline, rel=1e-6)
    scored = fit.augment().collect()
    assert_same(scored.filter(inside), expected.augment().collect(), rel=1e-6, absolute=1e-7)
    assert scored.filter(~inside).select("pred", "linear").unique().rows() == [(0, None)]


@pytest.mark.parametrize("until", [0.6, 0.1])
def test_a_group_that_all_fail_first_becomes_a_stratum_in_the_limit(until):
    rows = DATA.with_columns(
        stop=pl.when(row > 0).then("stop").otherwise(0.05), event=pl.col("event") | (row == 0)
    )
    rows = rows.with_columns(early=pl.col("stop") < until)
    with pytest.warns(br.BigregWarning, match='no finite estimate of "early'):
        fit = br.cox(rows, f"{PLAIN} + early")
    assert_same(fit.coefficients[:4], br.cox(rows, f"{PLAIN} + strata(early)").coefficients, rel=1e-6)


@pytest.mark.parametrize(
    ("a", "stop", "event"), [(2000.0, 0.01, True), (-2000.0, 1.0, False), (-1e6, 1.0, False)]
)
def test_a_row_with_an_extreme_risk_that_fits_changes_nothing(a, stop, event):
    rows = pl.concat([DATA, DATA.head(1).with_columns(a=a, stop=stop, event=event)])
    if a == -1e6:
        # The mean of so few rows would move with it.
        rows = rows.with_columns(cw=pl.when(pl.col("a") == a).then(1e-3).otherwise(1))
    fit = br.cox(rows, PLAIN, case_weight="cw" if a == -1e6 else None)
    assert_same(fit.coefficients, br.cox(DATA, PLAIN).coefficients, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("stop ~ a", {}, "is Surv"),
        ('Surv(stop, event, type="left") ~ a', {}, "is Surv"),
        ("Surv(stop, event) ~ a * strata(h)", {}, "stands alone"),
        (PLAIN, {"ties": "exact"}, "breslow"),
        ("Surv(stop, event + 1) ~ a", {}, "is 2 at row"),
        ("Surv(start, start + id, event) ~ a", {}, "at row 0.* stop after it starts"),
        ("Surv(stop, id < 0) ~ a", {}, "never an event"),
        ("Surv(id, event) ~ b + I(id / 7)", {}, r'predicted by "I\(id / 7\)"'),
        ("Surv(a + b, event) ~ a + b + c", {}, 'predicted by "a", "b"'),
        ("Surv(id, id == 0) ~ I(id == 0)", {}, "perfectly"),
        (PLAIN, {"max_iterations": 1}, "did not converge"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(br.BigregError, match=words):
        br.cox(DATA, formula, **options)


def test_only_partial_likelihoods_of_the_same_risk_sets_are_compared():
    fit = br.cox(DATA, PLAIN)
    assert br.compare(br.cox(DATA, "Surv(stop, event) ~ a"), fit).tests["df1"].to_list() == [3]
    for other in (br.censored(DATA, PLAIN), br.cox(DATA, f"{PLAIN} + strata(h)")):
        assert "cannot be compared" in " ".join(br.compare(fit, other).notes)


@pytest.mark.parametrize("verb", [br.cox, br.censored])
def test_an_aliased_term_is_null_and_changes_nothing(verb):
    with pytest.warns(br.BigregWarning, match="aliased"):
        fit = verb(DATA, "Surv(stop, event) ~ a + b + I(a + b) + g")
    assert_same(fit.coefficients.drop_nulls("estimate"), verb(DATA, PLAIN).coefficients, rel=1e-7)
    assert fit.ratios["ratio"].is_null().to_list() == [False, False, True, False, False]


def test_the_report_words_a_ratio_and_finds_an_effect_that_changes_with_time(tmp_path):
    # The hazard of one group falls with time, and that of the other rises.
    shape = pl.when(pl.col("h") == "u").then(3).otherwise(0.5)
    fit = br.cox(table(400, grain=1e6).with_columns(pl.col("stop") ** shape), "Surv(stop, event) ~ a + h")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"goes with {fit.ratios['ratio'][0]:.2f} times the hazard" in page
    assert "changes with time for “h”." in page


def test_a_dot_leaves_out_the_times_the_event_and_the_strata():
    fit = br.cox(
        DATA.select("start", "stop", "event", "a", "g", "h"), "Surv(start, stop, event) ~ . + strata(g, h)"
    )
    assert fit.coefficients["term"].to_list() == ["a"]
    assert fit.baseline["stratum"][0] == "p:u"


def test_every_reducer_survives_pickling(small_sample, monkeypatch):
    expected, reduce = br.cox(DATA, FULL), br.passes.scan.Scan.reduce
    answers = [
        lambda f: f.robust_errors().vcov(),
        lambda f: f.proportionality()["df"],
        lambda f: f.concordance(),
    ]
    wanted = [answer(expected) for answer in answers]
    monkeypatch.setattr(
        "bigreg.passes.scan.Scan.reduce", lambda scan, *all: reduce(scan, *pickle.loads(pickle.dumps(all)))
    )
    fit = br.cox(DATA, FULL)
    for answer, value in zip(answers, wanted, strict=True):
        np.testing.assert_allclose(answer(fit), value)


def test_sql_and_a_saved_file_score_as_numpy_does(database, tmp_path):
    fit, names = br.cox(DATA, FULL), ["pred", "linear", "sepred", "lmcin", "umcin"]
    fit.save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.stats) == (str(fit), fit.stats)
    assert_same(loaded.augment(DATA, held_out=False).collect(), fit.augment().collect())
    assert_same(loaded.predict(DATA, times=1).collect(), fit.predict(DATA, times=1).collect())
    found = database.run(loaded.to_sql(database.load(DATA), variables=names, dialect=database.dialect))
    assert_same(found.sort("id").select(names), fit.augment(variables=names).collect().select(names))


@pytest.mark.parametrize(
    ("formula", "ties", "grain"),
    [(FULL, "efron", 4), (FULL, "breslow", 4), ("Surv(stop / 7, event) ~ a + g", "efron", 300)],
)
def test_sql_gives_the_residuals(database, formula, ties, grain):
    data = table(300, grain=grain).with_columns(
        h=pl.when(row == 1).then(pl.lit("new")).when(row == 2).then(pl.lit("idle")).otherwise("h"),
        stop=pl.when(row != 3).then("stop"),
        start=pl.when(row == 8).then("stop").otherwise("start"),
        event=pl.when(row == 15).then(2).otherwise(pl.col("event") & (row != 2)),
    )
    fit = br.cox(data, formula, ties=ties, case_weight="cw", fit_on="id % 7 <> 1")
    names, stored = ["martingale", "deviance"], database.load(data)
    for held_out in (False, True):
        query = fit.to_sql(stored, variables=names, dialect=database.dialect, held_out=held_out)
        expected = fit.augment(data, held_out=held_out).collect().select(names)
        assert_same(database.run(query).sort("id").select(names), expected)


def test_sql_refuses_a_baseline_that_is_too_long(monkeypatch):
    monkeypatch.setattr("bigreg.models.survival.cox_in_sql.MOST_WRITTEN", 5)
    with pytest.raises(br.ModelError, match="at most 5"):
        br.cox(DATA, PLAIN).to_sql(variables="deviance")
