"""Conditions, parts of dates and the other functions of arithmetic, against Polars' own."""

import datetime
import math

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import assert_same, by_term, sample

a, b, g, rw, day, moment = map(pl.col, ["a", "b", "g", "rw", "day", "moment"])
BOTH = a.is_not_null() & g.is_not_null()
TERMS = {
    "log1p(rw)": rw.log1p(),
    "log1p(rw / 1e9)": (rw / 1e9).log1p(),
    "log2(rw + 1e-3 * id)": (rw + 1e-3 * pl.col("id")).log(2),
    "log10(abs(b))": b.abs().log10(),
    "sin(2 * pi * a)": (2 * math.pi * a).sin(),
    "cos(a)": a.cos(),
    "tan(rw / 3)": (rw / 3).tan(),
    "atan(b)": b.arctan(),
    "I(a > 0.5)": a > 0.5,
    "I((cw <= 2) / 2)": (pl.col("cw") <= 2) / 2,
    'I(g != "q")': g != "q",
    "I(!b < 0 & 'p' == g | a + 1 >= 2)": pl.when(BOTH).then((b >= 0) & (g == "p") | (a >= 1)),
    "year(day)": day.dt.year(),
    "month(day)": day.dt.month(),
    "weekday(day)": day.dt.weekday(),
    "hour(moment)": moment.dt.hour(),
}
FORMULA = "y ~ " + " + ".join(TERMS)


def dated():
    row = pl.int_range(300)
    return sample(300).with_columns(
        id=row,
        a=pl.when(row % 17 > 0).then(a),
        g=pl.when(row % 19 > 0).then(g),
        day=pl.when(row % 23 > 0).then(datetime.date(2019, 12, 1) + pl.duration(days=row * 5)),
        moment=datetime.datetime(2020, 1, 1) + pl.duration(minutes=row * 97),
    )


@pytest.mark.parametrize("missing", ["listwise", "mean"])
def test_functions_equal_those_of_polars(missing, tmp_path):
    data = dated()
    fit = br.fit(data, FORMULA, missing=missing)
    x = [value.cast(pl.Float64).alias(name) for name, value in TERMS.items()]
    assert_same(fit.coefficients, br.fit(data, y="y", x=x, missing=missing).coefficients, 1e-6)
    fit.save(tmp_path / "fit.json")
    assert_same(br.load(tmp_path / "fit.json").predict(data).collect(), fit.predict(data).collect())


@pytest.mark.parametrize("missing", ["listwise", "mean"])
def test_functions_in_sql(database, missing):
    data = dated()
    fit = br.fit(data, FORMULA, missing=missing)
    name = database.load(data.cast({"moment": pl.String}) if database.dialect == "sqlite" else data)
    scored = database.run(fit.to_sql(name, dialect=database.dialect)).sort("id")
    np.testing.assert_allclose(scored["pred"], fit.predict(data).collect()["pred"], atol=1e-8)
    there = br.fit(br.table(database.address, name), FORMULA, missing=missing)
    assert_same(there.coefficients, fit.coefficients, 1e-6)


def test_conditions_are_pushed_down(database):
    data, formula = dated().drop("moment"), "y ~ I(rw > 1.5 | cw == 1) + sin(b)"
    fit = br.fit(database.table(data), formula, pushdown=True)
    assert_same(fit.coefficients, br.fit(data, formula).coefficients)


def test_a_column_named_pi_is_that_column():
    data = sample().rename({"b": "pi"})
    assert_same(br.fit(data, "y ~ I(a * pi)").anova, br.fit(data, "y ~ a:pi").anova)


@pytest.mark.parametrize(
    ("nested", "spelt_out"),
    [
        ("g/a", "g + g:a"),
        ("(g + h)/a", "g + h + g:h:a"),
        ("g/h/a", "g + g:h + g:h:a"),
        ("g/a:b", "g + g:a:b"),
    ],
)
def test_nesting(nested, spelt_out):
    assert by_term(br.fit(sample(), f"y ~ {nested}")) == by_term(br.fit(sample(), f"y ~ {spelt_out}"))


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("a | g", r"br\.panel.*br\.mixed"),
        ("a + (1 || g)", r"br\.panel.*br\.mixed"),
        ("a > 1", r"inside I\(\)"),
        ("I(0 < a < 1)", "join two comparisons"),
        ('I(g > "p")', "== or !="),
        ('I(a == "p")', "not text"),
        ("I(g == 1)", "holds text"),
        ("year(a)", "has no year"),
        ("hour(day)", "has no hour"),
        ("month(g)", "needs dates"),
        ("I(log(b) > 0)", "undefined"),
    ],
)
def test_mistakes_are_named(right, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.fit(dated(), f"y ~ {right}")
