"""Every cell of real SPSS output."""

import functools
import warnings

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import reference

CASES = [
    "auto_mpg",
    "bonus_origin",
    "clv",
    "heart_regwgt",
    "house_price",
    "hr_income",
    "seoul_bikes",
    "usd_cad",
]
COLUMNS = {
    **{"B": "estimate", "Std. Error": "std_error", "t": "t", "Sig.": "p_value", "Beta": "beta"},
    **{"Lower Bound": "conf_low", "Upper Bound": "conf_high", "Zero-order": "zero_order", "Part": "part"},
    **{"Partial": "partial", "Tolerance": "tolerance", "VIF": "vif", "Beta In": "beta_in"},
    **{"Partial Correlation": "partial", "Minimum Tolerance": "min_tolerance"},
    **{"Sum of Squares": "sum_sq", "df": "df", "Mean Square": "mean_sq", "F": "f"},
    **{"Mean": "mean", "Std. Deviation": "std", "N": "n", "Minimum": "min", "Maximum": "max"},
    **{"R": "r", "R Square": "r_squared", "Adjusted R Square": "adj_r_squared", "df1": "df1", "df2": "df2"},
    **{"Std. Error of the Estimate": "sigma", "R Square Change": "r_squared_change"},
    **{"F Change": "f_change", "Sig. F Change": "p_change", "Pearson Correlation": "r"},
    **{"Eigenvalue": "eigenvalue", "Condition Index": "condition_index"},
}
VARIABLES = {
    **{"Predicted Value": "pred", "Std. Predicted Value": "zpred", "Adjusted Predicted Value": "adjpred"},
    **{"Standard Error of Predicted Value": "sepred", "Residual": "resid", "Std. Residual": "zresid"},
    **{"Stud. Residual": "sresid", "Deleted Residual": "dresid", "Stud. Deleted Residual": "sdresid"},
    **{"Mahal. Distance": "mahal", "Cook's Distance": "cook", "Centered Leverage Value": "lever"},
}
NOISE = object()


def row(frame, **keys):
    return frame.row(by_predicate=pl.all_horizontal(pl.col(k) == v for k, v in keys.items()), named=True)


def named(term):
    return "Intercept" if term == "(Constant)" else term


class Run:
    """Our figure for each cell, by the cell's table and position."""

    def __init__(self, data, spec):
        self.data, select = data, spec["select"]
        self.chosen = pl.col(select["column"]) == select["equals"] if select else None
        blocks = [
            br.Enter(b["x"])
            if b["method"] == "enter"
            else br.Stepwise(b["x"], p_in=spec["p_in"], p_out=spec["p_out"])
            for b in spec["blocks"]
        ]
        options = {name: spec[name] for name in ("y", "missing", "intercept", "case_weight", "reg_weight")}
        x = [name for block in spec["blocks"] for name in block["x"]]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tolerance test")
            self.fit = br.fit(data, x=x, method=blocks, fit_on=self.chosen, **options)
        self.table = functools.cache(self._table)
        self.diagnosis = functools.cache(self._diagnosis)

    def _table(self, step, name):
        member = getattr(self.fit.at_step(int(step)) if step else self.fit, name)
        return member() if callable(member) else member

    def _diagnosis(self, unselected):
        if unselected:
            return self.fit.diagnose(source=self.data.filter(~self.chosen), held_out=True)
        return self.fit.diagnose()

    def cell(self, title, at):
        statistic = at[-1]
        column = COLUMNS.get(statistic)
        match title:
            case "Descriptive Statistics":
                return row(self.table(None, "descriptives"), term=at[0])[column]
            case "Correlations":
                pair = row(self.table(None, "correlations"), term=at[0], other=at[1])
                return pair[column] if column else None if pair["p_value"] is None else pair["p_value"] / 2
            case "Model Summary":
                return self.summary(int(at[0]), statistic)
            case "ANOVA":
                return row(self.table(at[0], "anova"), source=at[1].lower())[column]
            case "Coefficients":
                return row(self.table(at[0], "coefficients"), term=named(at[1]))[column]
            case "Excluded Variables":
                excluded = row(self.table(at[0], "excluded"), term=at[1])
                return NOISE if excluded["tolerance"] < 1e-7 else excluded[column]
            case "Collinearity Diagnostics":
                frame = self.table(at[0], "collinearity").filter(dimension=int(at[1]))
                return (
                    frame[column][0]
                    if column
                    else row(frame, term=named(statistic.split(": ")[1]))["proportion"]
                )
            case "Residuals Statistics":
                stats = self.diagnosis("Unselected" in at[0]).residual_stats
                return row(stats, variable=VARIABLES[at[-2]])[column]
        raise AssertionError(title)

    def summary(self, step, statistic):
        unselected = "Unselected" in statistic
        if statistic.startswith("Durbin-Watson"):
            return self.diagnosis(unselected).durbin_watson
        if unselected:
            return self.diagnosis(False).holdout["r"][0]
        column = COLUMNS[statistic.partition(":")[0]]
        value = row(self.table(None, "steps"), step=step)[column]
        assert getattr(self.fit.at_step(step).stats, column, value) == pytest.approx(value, rel=1e-9)
        return value


@pytest.mark.parametrize("case", CASES)
def test_every_cell_agrees(case):
    data, results = reference(f"spss/{case}")
    wrong, compared = [], 0
    for number, published in enumerate(results["runs"]):
        run = Run(data, published["spec"])
        for table in published["tables"]:
            if table["title"] == "Variables Entered/Removed":
                check_moves(run.fit, table["cells"])
                continue
            for cell in table["cells"]:
                ours, theirs = run.cell(table["title"], cell["at"]), cell["value"]
                compared += 1
                expected = None if theirs is None else pytest.approx(theirs, rel=1e-6, abs=1e-9)
                if ours is not NOISE and ours != expected:
                    wrong.append((number, table["title"], cell["at"], ours, theirs))
        augmented = run.fit.augment().collect()
        for variable, column in published["saved"].items():
            np.testing.assert_allclose(augmented[variable], data[column], rtol=1e-6, atol=1e-9)
    assert compared > 20
    assert wrong == []


def check_moves(fit, cells):
    assert fit.steps.height == max(int(cell["at"][0]) for cell in cells)
    for cell in cells:
        step, detail = cell["at"]
        if detail != "Method":
            ours = fit.steps[int(step) - 1, "entered" if detail == "Variables Entered" else "removed"]
            assert (", ".join(ours) or None) == cell["value"]
