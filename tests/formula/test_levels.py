"""A number is one level however it is stored, and a heading is a formula that can be typed."""

import sqlite3
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import assert_same, by_term, sample


def dosed(*doses):
    return sample().with_columns(dose=pl.col("g").replace_strict(dict(zip("pqr", doses, strict=True))))


@pytest.mark.parametrize(
    ("doses", "dtype"),
    [
        ((0.1, 2.0, 1234.567), pl.Float32),
        ((0.1, 2.0, 1234.567), pl.Decimal(38, 30)),
        ((-1.0, 2.0, 30.0), pl.Decimal(9, 2)),
        ((-1.0, 2.0, 30.0), pl.Int8),
    ],
)
def test_parts_of_different_types_merge_into_the_same_levels(doses, dtype):
    data = dosed(*doses)
    other = data[100:].with_columns(pl.Series("dose", map(str, data["dose"][100:])).cast(pl.Decimal(38, 3)))
    parts = (br.accumulate(part, "y ~ a * C(dose)") for part in (data[:100], other.cast({"dose": dtype})))
    assert_same(br.fit(sum(parts)).coefficients, br.fit(data, "y ~ a * C(dose)").coefficients)


def test_one_column_may_hold_a_level_in_both_precisions():
    data = dosed(0.1, 0.2, 0.3)
    mixed = pl.concat([data[:100], data[100:].cast({"dose": pl.Float32})], how="vertical_relaxed")
    assert_same(br.fit(mixed, "y ~ C(dose)").coefficients, br.fit(data, "y ~ C(dose)").coefficients)


def test_different_numbers_stay_different_levels():
    fit = br.fit(dosed(0.5, 1234567.1, 1234567.125), "y ~ C(dose)")
    assert list(by_term(fit))[1:] == ["dose[1234567.1]", "dose[1234567.125]"]


def test_parts_whose_levels_may_be_one_number_are_refused():
    data = dosed(0.1, 1 / 3, 0.5)
    with pytest.raises(br.ModelError, match="single and in double precision"):
        br.accumulate(data.cast({"dose": pl.Float32}), "y ~ C(dose)") + br.accumulate(data, "y ~ C(dose)")


@pytest.mark.parametrize("kind", [float, np.float32, Decimal])
def test_levels_may_be_listed_in_any_type(kind):
    data = dosed(0.1, 0.2, 0.3).cast({"dose": pl.Float32})
    fit = br.fit(data, "y ~ dose", levels={"dose": [kind(level) for level in ("0.3", "0.2", "0.1")]})
    assert list(by_term(fit))[1:] == ["dose[0.2]", "dose[0.1]"]


def test_sqlite_scores_a_level_of_single_precision():
    data = dosed(0.1, 0.2, 0.3)
    fit, connection = br.fit(data, "y ~ C(dose)"), sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE data (dose REAL)")
    connection.executemany("INSERT INTO data VALUES (?)", data.select(pl.col("dose").cast(pl.Float32)).rows())
    scored = [row[-1] for row in connection.execute(fit.to_sql(dialect="sqlite", held_out=True))]
    connection.close()
    assert scored == pytest.approx(fit.predict(data).collect()["pred"].to_list())


def test_the_keys_of_groups_keep_their_stored_values():
    data = dosed(0.1, 0.2, 0.3).cast({"dose": pl.Float32}).cast({"dose": pl.Float64})
    assert data.join(br.fit_by(data, "y ~ a", by="dose").stats, on="dose").height == data.height


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + C(cw) + g + a:C(cw)",
        'log(rw) ~ poly(`b 2`, 2, raw=True) + C(g, ref="q") - 1',
        "`b 2` ~ C(cw, ref=2) + I(a^2) + poly(log(rw), 2, raw=True)",
        "y ~ C(abs(cw - 2))",
    ],
)
def test_the_heading_is_the_formula(formula, tmp_path):
    fit = br.fit(sample().rename({"b": "b 2"}), formula)
    fit.save(tmp_path / "fit.json")
    for result in (fit, br.load(tmp_path / "fit.json")):
        assert str(result).splitlines()[0] == f"Linear regression: {formula}"
