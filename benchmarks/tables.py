"""Make a suite's file, and the estimates that its jobs are checked against."""

import json
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from benchmarks.baselines import lazy
from benchmarks.suites import TABLES
from data.generate import write


def prepare(name: str) -> dict:
    path = Path(name)
    if path.suffix == ".duckdb":
        found = prepare(str(parquet := path.with_suffix(".parquet")))
        with duckdb.connect(path) as connection:
            connection.execute("CREATE TABLE IF NOT EXISTS data AS FROM read_parquet(?)", [str(parquet)])
        return found
    saved = Path(f"{path}.json")
    if not saved.exists():
        write(path, **TABLES[path.stem])
        if path.stem == "five":
            _split(path, 2000)
        # Dummies for a thousand levels would not fit in memory, and no job of that table is checked.
        exact = None if path.stem == "brands" else _refined(name, TABLES[path.stem].get("levels", 0))
        saved.write_text(json.dumps({"estimates": exact}))
    with path.open("rb") as stream:
        while stream.read(1 << 24):  # Warm the cache.
            pass
    return json.loads(saved.read_text())


def _split(path: Path, parts: int) -> None:
    """The same rows again, in a folder of small files."""
    (folder := path.with_suffix("")).mkdir(exist_ok=True)
    rows = pl.read_parquet(path)
    for number, part in enumerate(rows.iter_slices(rows.height // parts)):
        part.write_parquet(folder / f"part-{number:04}.parquet", compression="snappy")


def _blocks(path: str, levels: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    for batch in lazy(path).drop_nulls().collect_batches():
        dummies = [(pl.col("brand") == f"brand {code:02}").alias(str(code)) for code in range(1, levels)]
        x = batch.select(pl.repeat(1.0, pl.len()), pl.col("^x.*$"), *dummies).to_numpy()
        yield x, batch["y"].to_numpy(), batch["weight"].to_numpy() if "weight" in batch else np.ones(len(x))


def _refined(path: str, levels: int) -> list[float]:
    """The normal equations, refined with residuals in extended precision until they stop changing."""
    sums = [((x.T * w) @ x, x.T @ (w * y)) for x, y, w in _blocks(path, levels)]
    products, right = (sum(parts) for parts in zip(*sums, strict=True))
    estimates = np.linalg.solve(products, right).astype(np.longdouble)
    for _ in range(4):
        gradient = sum(np.dot(w * (y - np.dot(x, estimates)), x) for x, y, w in _blocks(path, levels))
        step = np.linalg.solve(products, gradient.astype(np.float64))
        estimates += step
        if np.abs(step).max() < 1e-12 * np.abs(estimates).max():
            break
    return estimates.astype(np.float64).tolist()
