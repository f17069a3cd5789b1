"""The sample, the exact quantiles and the cache, with limits so low that every path is taken."""

import errno

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bigreg.passes import quantiles, sample
from bigreg.passes.plan import make_plan
from bigreg.sources import cache
from bigreg.sources.opening import open_source
from tests.support import Batched


def drawn(frame, size, seed):
    plan = make_plan(Batched(frame, size), "y ~ g", {"fit_on": "y >= 100"})
    reducer = sample.Sample(plan.reader, seed)
    return reducer.rows(plan.scan().reduce(reducer)[0])


def test_a_sample_is_even_and_depends_on_the_seed_alone(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 500)
    frame = pl.DataFrame({"y": np.arange(10_000.0), "g": ["a", "b", None, "c"] * 2500})
    rows = drawn(frame, 333, 1)
    assert rows.size == 500
    np.testing.assert_array_equal(rows.products[0], rows.numbers)
    assert rows.numbers.min() >= 100
    assert not (rows.numbers % 4 == 2).any()
    assert abs(rows.numbers.mean() - 5050) < 4 * 2860 / 500**0.5
    np.testing.assert_array_equal(drawn(frame, 4000, 1).numbers, rows.numbers)
    assert (drawn(frame, 333, 2).numbers != rows.numbers).any()


@pytest.mark.parametrize("seed", range(12))
def test_quantiles_equal_those_of_the_repeated_rows(monkeypatch, seed):
    monkeypatch.setattr(quantiles, "MOST_KEPT", 20)
    rng = np.random.default_rng(seed)
    values = [rng.standard_cauchy(3000), rng.poisson(2, 3000), rng.random(3000) + 1e6 * (np.arange(3000) % 2)]
    frame = pl.DataFrame({"y": values[seed % 3] * 1.0, "w": rng.integers(1, 2 + seed % 4, 3000)})
    scan = make_plan(Batched(frame, 700), "y ~ 1", {"case_weight": "w"}).scan()
    wanted = [0, 0.001, 0.25, 0.5, 0.9, 1]
    # Every other sample is so unlike the rows that its brackets miss.
    guess = frame["y"].to_numpy()[:1000] + 50 * (seed % 2)
    search = quantiles.Quantiles(lambda rows: (rows.products[0], rows.case_weight), (guess, None), wanted)
    quantiles.find(scan.reduce, [search])
    expected = np.quantile(np.repeat(frame["y"].to_numpy(), frame["w"]), wanted)
    np.testing.assert_allclose(search.result, expected, rtol=1e-12)
    np.testing.assert_allclose(quantiles.quantiles_of(*frame.to_numpy().T, wanted), expected, rtol=1e-12)


def test_large_row_groups_are_read_one_at_a_time_for_slow_passes(monkeypatch, tmp_path):
    monkeypatch.setattr("bigreg.sources.parquet.LARGE_GROUP_VALUES", 100)
    frame = pl.DataFrame({"x": np.arange(200.0), "y": np.arange(200)})
    frame.write_parquet(tmp_path / "rows.parquet", row_group_size=40)
    with cache.cached(open_source(tmp_path / "rows.parquet", None), ["y", "x"], None) as source:
        batches = list(source.batches(["y", "x"]))
    assert len(batches) == 5
    assert_frame_equal(pl.concat(batches), frame["y", "x"])


@pytest.mark.parametrize("full", [False, True])
def test_the_cache_replays_or_else_rereads(monkeypatch, tmp_path, full):
    def no_space(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cache, "MEMORY_BYTES", 500)
    if full:
        monkeypatch.setattr(cache.tempfile, "TemporaryFile", no_space)
    frame = pl.DataFrame({"^x$": np.arange(200.0), "g": pl.Series(["a", None] * 100, dtype=pl.Categorical)})
    source = Batched(frame, 17)
    with cache.cached(source, frame.columns, tmp_path) as kept:
        for _ in range(3):
            assert_frame_equal(pl.concat(kept.batches(frame.columns)), frame)
        assert list(tmp_path.iterdir()) == []
        assert (source.passes, len(kept.notes)) == ((3, 1) if full else (1, 0))
