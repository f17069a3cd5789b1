"""Overlap the reading of batches with the arithmetic on them."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import polars as pl

from bigreg.numerics.kernels import blas
from bigreg.sources.base import BATCH_VALUES

WORKER_BYTES = 2_000_000_000
"""What all the workers may hold together. Each has about three batches and six matrices."""

KEYED_WORKERS = 4
"""The limit where each worker keeps sums for every level or group, whose number is not known beforehand."""

WIDE = 1_000
"""From this many columns on, one worker with threaded BLAS is as fast and holds one matrix, not several."""


T = TypeVar("T")


def worker_count(width: int, keyed: bool = False) -> int:
    """How many threads to use on a design with this many columns."""
    affordable = KEYED_WORKERS if keyed else WORKER_BYTES // (8 * (3 * BATCH_VALUES + 6 * width**2))
    return 1 if width >= WIDE else min(pl.thread_pool_size(), affordable)


def in_turn(items: Iterator[Any], workers: Sequence[Callable[[Any], T]]) -> Generator[T, None, None]:
    """The result for each item, in order. Dealing them out in turn gives the same bits on every run.

    Each worker has a thread, unless there is one worker or one item.
    """
    opening = list(itertools.islice(items, 2))
    if len(opening) < 2 or len(workers) == 1:
        yield from map(workers[0], _drained(opening, items))
        return
    threads = [ThreadPoolExecutor(1, "bigreg") for _ in workers]
    turns = itertools.cycle(zip(threads, map(one_blas_thread(), workers), strict=True))
    pending: deque[Future[T]] = deque()
    try:
        for (thread, work), item in zip(turns, _drained(opening, items), strict=False):
            pending.append(thread.submit(work, item))
            if len(pending) > len(workers):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        # An abandoned pass may be collected in one of these very threads, which cannot wait for itself.
        for thread in threads:
            thread.shutdown(wait=False, cancel_futures=True)


def _drained(opening: list[T], rest: Iterator[T]) -> Iterator[T]:
    while opening:
        yield opening.pop(0)
    yield from rest


class _BlasLimit:
    """BLAS threads would fight the workers. The limit is global, so overlapping passes share one."""

    lock = threading.Lock()
    users = 0
    limits: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limits = blas().limit(limits=1)
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.limits.restore_original_limits()
