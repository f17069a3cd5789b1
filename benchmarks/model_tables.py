"""The files on which the models beyond least squares are timed, and an exact logistic fit of them."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from benchmarks.baselines import lazy
from benchmarks.suites import PREDICTORS

_GROUP = 250_000


def write(path: Path) -> None:
    """`NAME-tenth` has a tenth of the rows, and the folder `NAME-tenfold` has the file ten times over."""
    name, _, size = path.stem.partition("-")
    whole = path.with_name(f"{name}.parquet")
    if path.exists():
        return
    if not whole.exists():
        _write(whole, {"outcomes": _outcomes, "panel": _panel}[name]())
    if size == "tenfold":
        path.mkdir()
        for copy in range(10):
            os.link(whole, path / f"{copy}.parquet")
    elif size == "tenth":
        _write(path, pl.scan_parquet(whole).head(1_000_000).collect().iter_slices(_GROUP))
    elif path.suffix == ".csv":
        pl.scan_parquet(whole).select(*PREDICTORS, "bought").sink_csv(path, float_precision=6)


def _write(path: Path, parts: Iterator[pl.DataFrame]) -> None:
    first = next(parts).to_arrow()
    with pq.ParquetWriter(path, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part.to_arrow())


def _outcomes(rows: int = 10_000_000) -> Iterator[pl.DataFrame]:
    """20 predictors; `y` with heavy tails, `bought` as 0 or 1, and `days` with `died`, a third censored."""
    rng = np.random.default_rng(11)
    slopes = rng.normal(size=20) / 5
    for _ in range(rows // _GROUP):
        x = rng.normal(size=(_GROUP, 20)) + 0.5 * rng.normal(size=(_GROUP, 1))
        linear = x @ slopes
        death, leaving = 400 * rng.weibull(1.3, _GROUP) * np.exp(-linear / 1.3), rng.uniform(0, 1500, _GROUP)
        yield pl.from_numpy(x, PREDICTORS).with_columns(
            y=linear + rng.standard_t(4, _GROUP),
            bought=(rng.random(_GROUP) < 1 / (1 + np.exp(1 - linear))).astype(np.int8),
            days=np.ceil(np.minimum(death, leaving)),
            died=(death <= leaving).astype(np.int8),
        )


def _panel(workers: int = 1_000_000, firms: int = 50_000, years: int = 10) -> Iterator[pl.DataFrame]:
    """Each year a tenth of the workers change firm."""
    rng = np.random.default_rng(12)
    ability, premium = rng.normal(size=workers), rng.normal(size=firms)
    firm = rng.integers(firms, size=workers)
    for year in range(years):
        firm = np.where(rng.random(workers) < 0.1, rng.integers(firms, size=workers), firm)
        x = rng.normal(size=(workers, 5)) + 0.3 * (ability + premium[firm])[:, None]
        y = x @ [1, -0.5, 0.25, 0, 2] + ability + premium[firm] + 0.1 * year + rng.normal(size=workers)
        keys = {"worker": np.arange(workers), "firm": firm, "year": 2010 + year}
        yield from pl.from_numpy(x, PREDICTORS[:5]).with_columns(y=y, **keys).iter_slices(_GROUP)


def exact_logistic(path: str) -> list[float]:
    """Plain Newton steps on all the rows, until they stop changing the estimates."""
    estimates = np.zeros(21)
    while True:
        gradient, information = np.zeros(21, np.longdouble), np.zeros((21, 21))
        for batch in lazy(path).collect_batches():
            x = batch.select(pl.repeat(1.0, pl.len()), *PREDICTORS).to_numpy()
            p = 1 / (1 + np.exp(-x @ estimates))
            gradient += (batch["bought"].to_numpy() - p) @ x
            information += (x.T * (p * (1 - p))) @ x
        estimates += (step := np.linalg.solve(information, gradient.astype(np.float64)))
        if np.abs(step).max() < 1e-10:
            return estimates.tolist()
