"""The lack-of-fit test. Rows with identical predictors are grouped in DuckDB, which spills to disk."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bigreg.errors import DataError, ModelError, first_line
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.tables import ratio
from bigreg.numerics.arrays import table
from bigreg.numerics.distributions import f_tail
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables

MEMORY_LIMIT = "500MB"


def lack_of_fit(rescan: Rescan[LeastSquaresFit]) -> pl.DataFrame:
    """The residual sum of squares, split into what lies between and within sets of identical predictors."""
    rescan.require_all_fitted("lack_of_fit")
    solution = rescan.model.solution
    groups, between = _between_groups(rescan)
    df = [groups - solution.rank, solution.problem.cases - groups]
    if df[1] <= 0:
        raise ModelError("no two cases have the same predictors, so there is no pure error to test against.")
    between = min(between, solution.sse) if df[0] else 0.0
    within = solution.sse - between
    squares = [between, within if within > 1e-13 * solution.sse else 0.0]
    mean_squares = [ratio(*pair) for pair in zip(squares, df, strict=True)]
    f = ratio(*mean_squares)
    return table(
        {"source": ["lack_of_fit", "pure_error"]},
        df=df,
        sum_sq=squares,
        mean_sq=mean_squares,
        f=[f, np.nan],
        p_value=[f_tail(f, *df), np.nan],
    )


def _between_groups(rescan: Rescan[LeastSquaresFit]) -> tuple[int, float]:
    """The number of distinct rows of predictors, and the sum of squares of their mean residuals."""
    import duckdb
    import pyarrow as pa

    schema = pa.schema({"predictors": pa.large_binary(), "weight": pa.float64(), "resid": pa.float64()})

    def keyed(variables: RowVariables) -> Any:
        fitted, block = variables.fitted, variables.block
        columns = np.vstack([block.dense, *(one.index for one in block.indicators)])
        # A row's bytes are its key. The leading 0 keeps it from being empty; adding 0 turns -0 into 0.
        keys = np.ascontiguousarray(np.pad(columns[:, fitted], ((1, 0), (0, 0))).T) + 0.0
        offsets = pa.py_buffer(np.arange(len(keys) + 1, dtype=np.int64) * (8 * keys.shape[1]))
        key = pa.Array.from_buffers(pa.large_binary(), len(keys), [None, offsets, pa.py_buffer(keys)])
        return pa.record_batch(
            [key, (variables.cases * variables["g"])[fitted], variables["resid"][fitted]], schema=schema
        )

    with tempfile.TemporaryDirectory(prefix="bigreg-") as folder:
        settings: dict[str, Any] = {"memory_limit": MEMORY_LIMIT, "temp_directory": folder, "threads": 2}
        try:
            with duckdb.connect(f"{folder}/groups.duckdb", config=settings) as connection:
                connection.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
                return _grouped(connection, rescan.scan(wide=False).map(keyed), schema)
        except duckdb.Error as error:
            raise DataError(f"cannot group the rows in a temporary folder: {first_line(error)}") from error


def _grouped(connection: Any, batches: Iterator[Any], schema: Any) -> tuple[int, float]:
    connection.from_arrow(schema.empty_table()).create("parts")
    # DuckDB would read ahead of itself on a stream without bound, so each batch is summed and stored.
    for batch in batches:
        connection.from_arrow(batch).aggregate(
            "predictors, sum(weight), sum(weight * resid)", "predictors"
        ).insert_into("parts")
    query = "SELECT sum(resid) * sum(resid) / sum(weight) AS squares FROM parts GROUP BY predictors"
    return connection.execute(f"SELECT count(*), fsum(squares) FROM ({query})").fetchone()
