"""What the report says and the plots show."""

import html
import re

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import ROOT

CUSTOMERS = pl.read_csv(ROOT / "data" / "customers.csv")


def said(formula, rows=CUSTOMERS, **options):
    """The findings as text, with "DOUBT" after each that is marked."""
    topics = br.glm(rows, formula, **options)._presented(None, None, None).findings()
    return "\n".join(f"{f.lead} {f.detail}{' DOUBT' * f.doubt}" for found in topics.values() for f in found)


def test_odds_become_probabilities():
    (a, b), (c, d) = (np.bincount(CUSTOMERS.filter(discount=j)["upgraded"]) for j in (0, 1))
    ratio, rate = a * d / (b * c), CUSTOMERS["upgraded"].mean()
    moved = rate * ratio / (1 - rate + rate * ratio)
    words = said("upgraded ~ discount", family="binomial")
    assert f"{ratio:.2f} times the odds of “upgraded” = 1" in words
    assert f"a probability of {rate:.1%} to {moved:.1%}" in words


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_an_effect_is_told_for_a_change_that_the_data_have(family):
    rows = CUSTOMERS.with_columns(x=pl.col("discount") / 2000, cents=pl.col("discount") * 20_000)
    (a, b), (c, d) = (np.bincount(CUSTOMERS.filter(discount=j)["upgraded"]) for j in (0, 1))
    for term, change, part in (
        ("x", "rise of 1e-05 in “x”", 0.02),
        ("cents", "rise of 1,000 in “cents”", 0.05),
        ("I(x > 0)", "“I(x > 0)” being true", 1),
    ):
        words = said(f"upgraded ~ {term}", rows, family=family)
        told = re.search(rf"{re.escape(change)} goes with ([\d.]+) times", words)
        assert float(told[1]) == pytest.approx((a * d / (b * c)) ** part, abs=0.005)


@pytest.mark.parametrize("terms", ["age + I(age^2)", "age * plan", "0 + plan"])
def test_a_coefficient_that_cannot_be_read_alone_is_not_described(terms):
    assert "goes with" not in said(f"upgraded ~ {terms}", family="binomial")


def test_overdispersion_is_a_doubt_until_it_is_allowed_for():
    formula, visits = "visits ~ 1", CUSTOMERS["visits"]
    ratio = visits.var() / visits.mean()
    assert re.search(f"overdispersed: they vary {ratio:.3g} times.*DOUBT", said(formula, family="poisson"))
    assert "DOUBT" not in said(formula, family="poisson", dispersion="pearson")
    assert "DOUBT" not in said(formula, family="negative_binomial")
    assert re.search(
        "shares of events are overdispersed", said("cbind(visits, months) ~ 1", family="binomial")
    )
    plain = pl.DataFrame({"visits": np.random.default_rng(0).poisson(4, 500)})
    assert "no clear sign of overdispersion" in said(formula, plain, family="poisson")


def test_a_missing_curve_is_a_doubt():
    rng = np.random.default_rng(0)
    eta = (x := rng.uniform(-1, 2, 2000)) ** 2 - 1
    rows = pl.DataFrame({"x": x, "yes": rng.logistic(size=len(x)) < eta, "amount": rng.gamma(9, np.exp(eta))})
    for y, family in (("yes", "binomial"), ("amount", "gamma")):
        assert re.search("missing curve.*DOUBT", said(f"{y} ~ x", rows, family=family))
        assert "DOUBT" not in said(f"{y} ~ x + I(x^2)", rows, family=family)


def test_the_words_for_several_levels():
    counts = CUSTOMERS.group_by("discount", "plan").len()
    hits = counts.group_by("discount").agg(pl.max("len"))["len"].sum() / len(CUSTOMERS)
    assert f"the right one in {hits:.1%}" in said("plan ~ discount", family="multinomial")
    two = {
        family: said("upgraded ~ discount", family=family)
        for family in ("binomial", "ordinal", "multinomial")
    }
    (ratio,) = re.findall(r"goes with (\S+) times", two["binomial"])
    assert f"{ratio} times the odds of a higher level of “upgraded”" in two["ordinal"]
    assert f"{ratio} times the odds of “1” rather than “0”" in two["multinomial"]


def test_the_plots_show_the_rows():
    fit = br.glm(CUSTOMERS, "upgraded ~ plan", family="binomial")
    new = CUSTOMERS.tail(300)
    groups = fit.predict(new).collect().group_by("plan").agg(pl.mean("pred", "upgraded")).sort("pred")
    pred, observed = groups.select("pred", "upgraded").to_numpy().T
    for kind, heights in (("calibration", observed), ("binned", observed - pred)):
        (axes,) = fit.plot(kind, source=new, held_out=True).axes
        np.testing.assert_allclose(axes.collections[-1].get_offsets(), np.column_stack([pred, heights]))
    x, y = fit.plot().axes[0].lines[-1].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(fit.assess().auc)
    cook = fit.plot("influence").axes[1].collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(np.sort(cook), fit.augment().collect()["cook"].sort())


def test_a_report_with_hostile_names_and_a_level_without_events(tmp_path):
    rows = CUSTOMERS.select(
        pl.when((pl.col("upgraded") == 1) & (pl.col("plan") != "pro"))
        .then(pl.lit("y<i>"))
        .otherwise(pl.lit("$n^$"))
        .alias("<b>"),
        pl.col("plan").replace({"pro": "<u>$x^$"}).alias("term"),
    )
    with pytest.warns(br.BigregWarning):
        br.glm(rows, "`<b>` ~ term", family="binomial").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'The level "<u>$x^$" of "term" has no events' in html.unescape(page)
    assert not re.search("<u>|y<i>", page)
