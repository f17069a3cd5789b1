"""A file of each model, as the first bigreg to have that model saved it. Never regenerate them."""

import json

import polars as pl
import pytest

import bigreg as br
from bigreg.models.registry import MODELS
from tests.support import ROOT, assert_same

SAVED = ROOT / "tests" / "saved"
EXPECTED = json.loads((SAVED / "models_expected.json").read_text())
"""Some new rows, and what each fit gave before it was saved."""


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_saved_model_opens_prints_and_predicts_as_it_did(name):
    fit, expected = br.load(SAVED / f"{name}_v2.json"), EXPECTED["models"][name]
    coefficients, predictions = (pl.DataFrame(expected[part]) for part in ("coefficients", "predictions"))
    assert_same(fit.coefficients.select(coefficients.columns), coefficients)
    assert_same(fit.predict(pl.DataFrame(EXPECTED["rows"])).collect()[predictions.columns], predictions)
    assert expected["formula"] in str(fit)


def test_every_model_has_a_saved_file():
    """A new model adds tests/saved/VERB_v2.json, and its figures to models_expected.json."""
    assert set(MODELS) <= set(EXPECTED["models"])
