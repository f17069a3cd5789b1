"""What no fit can avoid."""

import tempfile
from pathlib import Path

import polars as pl


def lazy(path: str) -> pl.LazyFrame:
    return pl.scan_csv(path) if path.endswith(".csv") else pl.scan_parquet(path)


def scan(path: str, unused: tuple[str, ...] = ()) -> dict:
    totals = (
        lazy(path).drop(unused).select(pl.len(), pl.selectors.numeric().sum(), pl.selectors.string().max())
    )
    row = totals.collect(engine="streaming").row(0)
    return {"rows": row[0], "columns": len(row) - 1}


def baseline(path: str, unused: tuple[str, ...] = ()) -> None:
    """The scan, then bare cross-products of as many values."""
    import numpy as np

    shape = scan(path, unused)
    block = np.random.default_rng(0).standard_normal((min(shape["rows"], 10_000), shape["columns"]))
    for _ in range(shape["rows"] // len(block)):
        block.T @ block


def outcomes(path: str) -> None:
    """The baseline on the 20 predictors and one response."""
    baseline(path, ("bought", "days", "died"))


def copy(path: str) -> None:
    """The baseline, then a copy of the file with 19 more columns."""
    baseline(path)
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        added = {f"new{j}": pl.col(f"x{j}") * 1.1 for j in range(1, 20)}
        lazy(path).with_columns(**added).sink_parquet(f"{folder}/copy.parquet")


def imports(path: str) -> None:
    import numpy  # noqa: F401
