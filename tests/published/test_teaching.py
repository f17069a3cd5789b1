"""The published figures for the tables in data/."""

import polars as pl

import bigreg as br
from tests.support import DATA, assert_printed


def assert_all(values, printed):
    for value, text in zip(values, printed.split(), strict=True):
        assert_printed(value, text)


def test_computers():
    fit = br.fit(DATA / "computers.csv", "price ~ cpu + ram + harddisk + monitor")
    assert_all(fit.coefficients["estimate"], "-526.647108 .833024 1.524821 2.781324 24.098373")
    assert_all([fit.stats.sse, fit.stats.r_squared], "2292100.5421 .7201")
    assert_all(fit.coefficients["vif"][1:], "1.67434954 1.87908442 1.46192377 1.18063429")
    eigenvalues = fit.collinearity(centered=True)["eigenvalue"].unique(maintain_order=True)
    assert_all(eigenvalues, "2.18504 .89578 .57072 .34845")
    found = fit.diagnose()
    assert_all([found.durbin_watson, found.autocorrelation, found.press], "1.634 .177 3350277.81")
    row = (
        fit.augment(variables=["sresid", "sdresid", "hat", "cook", "covratio", "sdfit", "sdbeta"])
        .collect()
        .row(37)
    )
    assert_all(row[7:], "2.756 3.0699 .3940 .988 .5613 2.4752 -1.8277 .7657 -.1447 -1.0910 1.7273")
    assert_all(found.normality["value"][:2], ".592 .239")
    assert_all([*found.normality["statistic"], found.normality["p_value"][2]], "1.598 .554 2.860 .2393")


def test_grades():
    fit = br.fit(DATA / "grades.csv", "grade ~ iq + study")
    assert_all(fit.coefficients["estimate"], ".7365547 .4730837 2.1034363")
    assert_all([fit.stats.sse, fit.diagnose().press], "45.75988 125.73575")
    row = fit.predict(pl.DataFrame({"iq": [113], "study": [14]})).collect().row(0)
    assert_all(row[2:], "83.6431 1.1414 80.7092 86.5771 75.3315 91.9548")


def test_trees():
    fit = br.fit(DATA / "trees.csv", "volume ~ girth + height")
    assert_all(fit.coefficients["estimate"], "-57.98766 4.70816 .33925")
    assert_all(
        fit.predict(pl.DataFrame({"girth": [15], "height": [80]})).collect().row(0)[2:4], "39.7748 .84918"
    )
