"""What a model says does not depend on how its predictors are coded."""

import re
from dataclasses import replace

import polars as pl
from hypothesis import given
from hypothesis import strategies as st

import bigreg as br
from tests.laws.cases import (
    MODELS,
    assert_close,
    assert_same_table,
    cases,
    examples,
    for_models,
    measures,
    predictions,
    quietly,
)


def by_term(frame):
    """In one order, and under one name, however the terms were written."""
    return frame.with_columns(pl.col("term").str.split(":").list.sort().list.join(":")).sort(
        "term", maintain_order=True
    )


def effects(fit, kind):
    with quietly():
        return by_term(fit.effects(type=kind))


def recoded(data, case, negate):
    """The case with its terms in another order, and its rows with other reference levels."""
    rows = case.rows.with_columns(
        pl.col("a").cast(pl.Enum(data.draw(st.permutations("pqr")))),
        pl.col("b").cast(pl.Enum(data.draw(st.permutations("uvw")))),
        dose=-pl.col("dose"),
        flag=pl.col("flag") != negate,
    )
    return replace(case, terms=tuple(data.draw(st.permutations(case.terms)))), rows


@for_models()
@examples(40)
@given(st.data(), st.booleans())
def test_another_reference_level_a_boolean_negated_or_terms_in_another_order(model, data, negate):
    # Negating a Boolean makes another model unless the lower terms are there.
    case = data.draw(cases(model, complete=negate, gaps=True))
    other, rows = recoded(data, case, negate)
    first, second = case.fit(), other.fit(rows)
    assert_close(model, predictions(first, case.rows), predictions(second, rows))
    assert_close(model, measures(model, first), measures(model, second))
    for kind in model.effects:
        assert_same_table(model, effects(first, kind), effects(second, kind))


@examples(25)
@given(st.data(), st.booleans())
def test_multivariate_tests_under_another_coding(data, negate):
    model = replace(MODELS["least squares"], verb=br.manova, response="y + y2")
    case = data.draw(cases(model, complete=negate, gaps=True))
    other, rows = recoded(data, case, negate)
    assert_same_table(model, by_term(case.fit()), by_term(other.fit(rows)))


@for_models()
@examples(15)
@given(st.data(), st.sampled_from([0, -3, 50]), st.sampled_from([1, -2, 1e-6, 1e6]))
def test_a_predictor_shifted_or_scaled(model, data, shift, scale):
    case = data.draw(cases(model, complete=bool(shift)))
    rows = case.rows.with_columns((pl.col("x") + shift) * scale)
    first, second = case.fit(), case.fit(rows)
    assert_close(model, predictions(first, case.rows), predictions(second, rows))
    degree = pl.col("term").str.count_matches(":")
    for kind in model.effects[:1]:
        assert_same_table(
            model, *(effects(fit, kind).filter(degree == degree.max()) for fit in (first, second))
        )


@for_models()
@examples(15)
@given(st.data())
def test_the_heading_fits_the_same_model(model, data):
    case = data.draw(cases(model))
    fit = case.fit()
    heading = " ".join(re.split(r"\n.* [Rr]ows used", str(fit))[0].split())
    with quietly():
        again = model.verb(case.rows, heading[heading.index(f"{model.response} ~") :], **model.options)
    assert_same_table(model, again.coefficients, fit.coefficients)
