"""Files in which the first release chose a model that lacks a column, with levels in single precision."""

import json

import polars as pl
import pytest

import bigreg as br
from tests.support import DATA, ROOT, assert_same, by_term

SAVED = ROOT / "tests" / "saved"
ROWS = pl.read_csv(DATA / "computers.csv").with_columns(dose=(pl.col("monitor") / 10).round(1))


def test_a_chosen_model_opens_as_the_model_of_its_terms(tmp_path):
    with pytest.warns(br.BigregWarning, match="estimates differ from those saved"):
        loaded = br.load(SAVED / "chosen_v1.json")
    fresh = br.fit(ROWS, "price ~ 0 + C(dose)")
    assert_same(loaded.coefficients, fresh.coefficients)
    assert_same(loaded.steps.drop("cp"), fresh.steps.drop("cp"))
    for rows in (ROWS, ROWS.cast({"dose": pl.Float32})):
        assert_same(loaded.predict(rows).collect(), fresh.predict(rows).collect())
    loaded.save(tmp_path / "again.json")
    assert_same(br.load(tmp_path / "again.json").coefficients, fresh.coefficients)


def test_robust_errors_and_restrictions_are_kept_with_the_columns_that_they_were_made_for():
    path = SAVED / "chosen_robust_v1.json"
    with pytest.warns(br.BigregWarning, match="Fit it again"):
        loaded = br.load(path)
    saved = json.loads(path.read_text(encoding="utf-8"))["content"]["fit"]["estimates"]
    assert list(by_term(loaded).values()) == pytest.approx([estimate for _, estimate in saved])
    assert any("HC1" in note for note in loaded.notes)
