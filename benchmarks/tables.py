"""Make a suite's file, and the estimates that its jobs are checked against."""

from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from benchmarks import model_tables
from benchmarks.baselines import lazy
from benchmarks.suites import TABLES
from data.generate import write


def prepare(name: str) -> None:
    """Write the file if it is not there, and read it into the system's cache."""
    path = Path(name)
    if path.suffix == ".duckdb":
        prepare(str(parquet := path.with_suffix(".parquet")))
        with duckdb.connect(path) as connection:
            connection.execute("CREATE TABLE IF NOT EXISTS data AS FROM read_parquet(?)", [str(parquet)])
    elif path.stem not in TABLES:
        if path.stem.endswith("-tenfold"):
            prepare(str(path.with_name(path.stem.replace("-tenfold", ".parquet"))))
        model_tables.write(path)
    elif not path.exists():
        write(path, **TABLES[path.stem])
        if path.stem == "five":
            _split(path, 2000)
    if path.is_file():
        with path.open("rb") as stream:
            while stream.read(1 << 24):
                pass


def exact_least_squares(name: str) -> list[float] | None:
    """Dummies for a thousand levels would not fit in memory, and no job of that table is checked."""
    stem, name = Path(name).stem, name.replace(".duckdb", ".parquet")
    return None if stem == "brands" else _refined(name, TABLES[stem].get("levels", 0))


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
