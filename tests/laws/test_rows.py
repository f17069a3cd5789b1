"""A fit does not depend on how its rows are ordered, stored or counted, nor on where it is scored."""

import tempfile
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

import bigreg as br
from tests.laws.cases import (
    assert_close,
    assert_same_table,
    cases,
    examples,
    for_models,
    measures,
    predictions,
    quietly,
)

DOSE_TYPES = {
    "double": pl.col("dose"),
    "single": pl.col("dose").cast(pl.Float32),
    "widened single": pl.col("dose").cast(pl.Float32).cast(pl.Float64),
    "decimal": pl.col("dose").cast(pl.String).cast(pl.Decimal(9, 2)),
    "long decimal": pl.col("dose").cast(pl.String).cast(pl.Decimal(38, 25)),
}


def assert_same_fit(model, left, right):
    assert_same_table(model, left.coefficients, right.coefficients)
    assert_close(model, measures(model, left), measures(model, right))


def stored(rows, kind, folder):
    if kind == "batches":
        return pa.Table.from_batches(rows.to_arrow().to_batches(max_chunksize=37))
    if kind == "duckdb":
        return duckdb.connect().from_arrow(rows.to_arrow())
    for number, part in enumerate(rows.iter_slices(100)):
        getattr(part, f"write_{kind}")(folder / f"{number}.{kind}")
    return folder / f"*.{kind}"


@for_models()
@examples(20)
@given(st.data(), st.sampled_from(["batches", "parquet", "csv", "duckdb"]))
def test_rows_shuffled_split_or_read_from_another_source(model, data, kind):
    case = data.draw(cases(model, searched=data.draw(st.booleans())))
    shuffled = case.rows.sample(fraction=1, shuffle=True, seed=case.seed)
    with tempfile.TemporaryDirectory() as folder:
        assert_same_fit(model, case.fit(stored(shuffled, kind, Path(folder))), case.fit())


@for_models()
@examples(20)
@given(st.data())
def test_rows_repeated_against_whole_case_weights(model, data):
    case = data.draw(cases(model, searched=data.draw(st.booleans())))
    rows = case.rows.with_row_index()
    repeated = rows[rows["index"].to_numpy().repeat(rows["copies"].to_numpy())]
    assert_same_fit(model, case.fit(case_weight="copies"), case.fit(repeated))


@for_models()
@examples(20)
@given(st.data(), st.sampled_from(list(DOSE_TYPES)), st.sampled_from(list(DOSE_TYPES)))
def test_saved_and_loaded_or_scored_in_sql_however_levels_are_stored(model, data, fitted_as, scored_as):
    case = data.draw(cases(model, searched=data.draw(st.booleans())))
    expected = predictions(case.fit(), case.rows)
    fit, rows = (
        case.fit(case.rows.with_columns(DOSE_TYPES[fitted_as])),
        case.rows.with_columns(DOSE_TYPES[scored_as]),
    )
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.json")
        loaded = br.load(Path(folder) / "fit.json")
    assert_same_fit(model, loaded, fit)
    assert_close(model, predictions(loaded, rows), expected)
    with duckdb.connect() as connection, quietly():
        connection.register("data", rows.to_arrow())
        assert_close(model, connection.sql(fit.to_sql(held_out=True)).pl()["pred"], expected)
