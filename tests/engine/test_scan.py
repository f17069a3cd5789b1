"""The one loop: shared passes, order across threads, and sums by key."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bigreg as br
from bigreg.passes.keyed import KeyedSums
from bigreg.passes.reducers import Sum
from bigreg.passes.scan import Origin, Scan
from tests.support import Batched

NUMBERS = pl.select(n=pl.int_range(1000))


def scan_of(source):
    return Scan(Origin.of(source), source, ["n"], lambda batch, start: (batch["n"].to_list(), start))


@pytest.mark.parametrize("sizes", [{}, {"most_rows": 5}, {"least_rows": 300}])
def test_reducers_share_a_pass_and_those_that_ask_get_the_rows_in_order(sizes):
    source = Batched(NUMBERS, 17)
    scan = replace(scan_of(source), **sizes)
    rows, total, numbered = scan.reduce(
        Sum(lambda block: block[0], in_order=True),
        Sum(lambda block: sum(block[0])),
        Sum(lambda block: int(block[0][0] != block[1])),
    )
    assert (rows, total, numbered, source.passes) == (list(range(1000)), 499_500, 0, 1)
    assert [n for block in scan.map(lambda block: block[0]) for n in block] == rows


def test_a_failure_in_a_thread_closes_the_pass():
    closed = []

    class Watched(Batched):
        def batches(self, columns):
            try:
                yield from super().batches(columns)
            finally:
                closed.append(True)

    def fail(block):
        raise br.DataError("no")

    scan = scan_of(Watched(NUMBERS, 10))
    for run in (lambda: scan.reduce(Sum(fail)), lambda: list(scan.map(fail))):
        with pytest.raises(br.DataError) as kept:
            run()
        assert kept.traceback
        assert closed.pop()


def test_keyed_sums_of_parts_merge_to_those_of_the_whole():
    rng = np.random.default_rng(0)
    parts = [
        (rng.permutation(50)[: rng.integers(1, 30)].tolist(), rng.normal(size=(30, 3))) for _ in range(9)
    ]
    halves, expected = (KeyedSums(3), KeyedSums(3)), np.zeros((50, 3))
    for number, (keys, values) in enumerate(parts):
        halves[number % 2].add(keys, values[: len(keys)])
        expected[keys] += values[: len(keys)]
    whole = halves[0].merge(halves[1])
    assert len(whole) == np.count_nonzero(expected[:, 0])
    np.testing.assert_allclose(whole.values, expected[whole.keys])


def test_sum_refuses_what_plus_would_join():
    with pytest.raises(TypeError, match="join"):
        Sum(lambda block: (1, 2.0)).add(None, None)
