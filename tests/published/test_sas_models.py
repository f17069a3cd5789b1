"""Subsets, sums of squares, ridge, response surfaces and MANOVA, as the SAS/STAT User's Guide prints them."""

import pytest

import bigreg as br
from tests.published.test_sas import check_fit, formula_of, keyed
from tests.published.test_teaching import assert_all
from tests.support import DATA, assert_printed, reference


def check_sums_of_squares(fit, parameters):
    """The intercept is no term: its sums are those of the test that it is 0, alone and with the rest."""
    response = fit.descriptives["term"][0]
    for kind, holder in ((1, br.fit(fit.moments, f"{response} ~ 1")), (2, fit)):
        sums = dict(fit.effects(kind).select("term", "sum_sq").iter_rows())
        sums["Intercept"] = holder.test("Intercept = 0")["sum_sq"][0]
        for parameter in parameters:
            if printed := parameter.get(f"type{kind}_ss"):
                assert_printed(sums[parameter["variable"]], printed)


def test_types_1_and_2():
    data, results = reference("sas/fitness")
    full = results["runs"][0]
    check_sums_of_squares(br.fit(data, formula_of(full)), full["figures"]["parameters"])
    for run in results["runs"][4:7]:
        for step in run["figures"]["steps"]:
            terms = [parameter["variable"] for parameter in step["parameters"][1:]]
            check_sums_of_squares(br.fit(data, y="Oxygen", x=terms), step["parameters"])


@pytest.mark.parametrize(
    ("index", "criterion", "best"), [(7, "r_squared", 99), (8, "cp", 20), (9, "r_squared", 1)]
)
def test_subsets(index, criterion, best):
    data, results = reference("sas/fitness")
    run = results["runs"][index]
    found = br.subsets(data, formula_of(run), criterion=criterion, best=best)
    for ours, printed in zip(found.iter_rows(named=True), run["figures"]["subsets"], strict=True):
        assert (ours["terms"], ours["size"]) == (printed["variables"], int(printed["number_in_model"]))
        for name in printed.keys() & ours.keys():
            assert_printed(ours[name], printed[name])
        if "bic" in printed:
            stats = br.fit(data, formula_of(run), method=br.Enter(ours["terms"])).stats
            assert_printed(stats.bic_sawa, printed["bic"])
            assert_printed(stats.sigma**2, printed["mse"])


def test_ridge():
    data, results = reference("sas/acetylene")
    (run,) = results["runs"]
    trace = run["figures"]["ridge"]
    path = br.ridge(data, formula_of(run), k=[float(row["k"]) for row in trace])
    for step, printed in enumerate(trace):
        assert_printed(path.steps["sigma"][step], printed["root_mse"])
        ours = keyed(path.coefficients.filter(step=step), "term")
        for column, name in (("estimate", "estimates"), ("vif", "vif")):
            for term, text in printed[name].items():
                assert_printed(ours[term][column], text)


def test_response_surface():
    data, results = reference("sas/odor")
    (run,) = results["runs"]
    surface, figures = br.response_surface(data, formula_of(run)), run["figures"]
    for ours, printed in zip(surface.coding.iter_rows(), figures["coding"], strict=True):
        assert ours[0] == printed["factor"]
        assert_all(ours[1:], f"{printed['subtracted']} {printed['divided_by']}")
    check_fit(surface.fit, {"fit": figures["fit"]})
    columns = {
        "df": "df",
        "type1_ss": "sum_sq",
        "r_squared": "r_squared",
        "f_value": "f",
        "p_value": "p_value",
    }
    for printed in figures["regression"]:
        for name, column in columns.items():
            assert_printed(keyed(surface.tests, "source")[printed["source"]][column], printed[name])
    misfit = surface.fit.lack_of_fit().row(0)[1:4]
    assert_all(misfit, " ".join(figures["anova"]["lack_of_fit"][name] for name in ("df", "ss", "ms")))


def test_skulls():
    tests = br.manova(DATA / "skulls.csv", "basal + occ + max ~ location")
    assert_all(tests["value"], ".60143661 .44702843 .58210348 .35530890")
    assert_all(tests["p_value"], ".6032 .5397 .6272 .4109")
    assert_printed(tests["df2"][2], "9.0909")
    exact = br.manova(DATA / "skulls.csv", "basal + occ + max ~ location", exact=True)
    assert_all(exact["p_value"], ".6032 .5521 .6337 .7641")
