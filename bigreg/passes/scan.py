"""The one loop over a source's batches."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from bigreg.errors import DataError
from bigreg.passes.progress import with_progress
from bigreg.passes.reducers import Proof, Reducer
from bigreg.passes.workers import in_turn, worker_count
from bigreg.sources.base import BATCH_VALUES, Source
from bigreg.sources.distributed import DistributedSource

B = TypeVar("B")
T = TypeVar("T")
Run = tuple[pl.DataFrame, int]
"""Consecutive rows, and the number of the first."""


class Origin(NamedTuple):
    """A source, the state that it was in when first read, and whether its passes show progress."""

    source: Source
    fingerprint: Hashable
    progress: bool | None = None

    @classmethod
    def of(cls, source: Source, progress: bool | None = None) -> Origin:
        """Note the state that the source is in now."""
        return cls(source, source.fingerprint(), progress)

    def check(self) -> None:
        """Refuse a source that has changed."""
        if self.source.fingerprint() != self.fingerprint:
            raise DataError(f"{self.source.name} has changed since the fit began to read it. Fit again.")


@dataclass(frozen=True)
class Scan(Generic[B]):
    """A pass over a source, which `read` turns into blocks. Each call of `reduce` or `map` runs it anew.

    It supplies the threads, the progress bar, the check for changed data, and the trip to Spark.
    """

    origin: Origin
    source: Source
    """The origin's source, with the types and the hidden columns that this pass needs."""

    columns: Sequence[str]
    read: Callable[[pl.DataFrame, int], B]
    """Gets consecutive rows and the number of the first."""

    width: int = 1
    """About how many columns the arithmetic has, which decides the number of threads."""

    most_rows: int | None = None
    """Larger batches are cut, so that a block's arrays stay in the processor's cache."""

    least_rows: int = 1
    """Smaller batches are joined, where each block costs many steps in Python."""

    numbered: bool = False
    """Whether `read` needs true row numbers, which cost Spark one more job."""

    keyed: bool = False
    """Whether the reducers' states grow with the levels, groups or clusters that the pass meets."""

    proof: Proof[B, Any] | None = None
    label: str = "Reading"

    def including(self, columns: Iterable[str]) -> Scan[B]:
        """The same pass, with more columns in each batch."""
        return replace(self, columns=list(dict.fromkeys([*self.columns, *columns])))

    def reduce(self, *reducers: Reducer[B, Any]) -> list[Any]:
        """The final state of each reducer, all from one pass."""
        every = [*reducers, *filter(None, [self.proof])]
        source = self.source

        def merged(first: list[Any], second: list[Any]) -> list[Any]:
            return [reducer.merge(a, b) for reducer, a, b in zip(every, first, second, strict=True)]

        def partition(batches: Iterable[pl.DataFrame], start: int) -> list[Any]:
            return self._reduced(every, batches, start, 1)

        self.origin.check()
        if not isinstance(source, DistributedSource):
            with self._batches() as batches:
                states = self._reduced(every, batches, 0, worker_count(self.width, self.keyed))
        elif any(reducer.in_order for reducer in every):
            parts = source.each(self._columns, lambda batches, start: [partition(batches, start)])
            states = functools.reduce(merged, parts, partition((), 0))
        else:
            states = source.reduce(self._columns, partition, merged, self.numbered)
        self._conclude(states[-1] if self.proof else None)
        return states[: len(reducers)]

    def map(self, scorer: Callable[[B], T]) -> Generator[T, None, None]:
        """The scorer's result for each block, in the order of the rows. The proof comes at the end."""
        proof = self.proof

        def work(run: Run) -> tuple[T, Any]:
            block = self.read(*run)
            return scorer(block), proof and proof.add(proof.empty(), block)

        def results(batches: Iterable[pl.DataFrame], start: int, workers: int = 1) -> Iterator[tuple[T, Any]]:
            return in_turn(self._runs(batches, start), [work] * workers)

        self.origin.check()
        state = proof and proof.empty()
        with self._batches() as batches:
            if isinstance(self.source, DistributedSource):
                scored = self.source.each(self._columns, results)
            else:
                scored = results(batches, 0, worker_count(self.width, self.keyed))
            for result, part in scored:
                state = proof and proof.merge(state, part)
                yield result
        self._conclude(state)

    @property
    def _columns(self) -> list[str]:
        # A batch without columns would not tell how many rows it has.
        return list(self.columns) or list(self.source.schema)[:1]

    @contextmanager
    def _batches(self) -> Iterator[Iterator[pl.DataFrame]]:
        # Once glibc has freed so large an array, it keeps each block's temporaries mapped for the next block.
        np.empty(BATCH_VALUES)

        def read() -> Generator[pl.DataFrame, None, None]:
            batches = self.source.batches(self._columns)
            yield from with_progress(batches, self.source, self.origin.progress, self.label)

        # A traceback would keep the pass open, and with it a user's connection busy.
        with closing(read()) as batches:
            yield batches

    def _runs(self, batches: Iterable[pl.DataFrame], start: int) -> Iterator[Run]:
        for batch in _joined(batches, self.least_rows):
            for run in batch.iter_slices(self.most_rows) if self.most_rows else [batch]:
                yield run, start
                start += run.height

    def _reduced(
        self, reducers: Sequence[Reducer[B, Any]], batches: Iterable[pl.DataFrame], start: int, workers: int
    ) -> list[Any]:
        """Each worker has its own states, merged at the end, or block by block for an ordered reducer."""
        ordered = [j for j, reducer in enumerate(reducers) if reducer.in_order]
        totals, *kept = ([reducer.empty() for reducer in reducers] for _ in range(workers + 1))

        def work(states: list[Any], run: Run) -> list[Any]:
            block = self.read(*run)
            for j, reducer in enumerate(reducers):
                states[j] = reducer.add(reducer.empty() if j in ordered else states[j], block)
            return [states[j] for j in ordered]

        for parts in in_turn(self._runs(batches, start), [functools.partial(work, own) for own in kept]):
            for j, part in zip(ordered, parts, strict=True):
                totals[j] = reducers[j].merge(totals[j], part)
        return [
            totals[j] if j in ordered else functools.reduce(reducer.merge, (own[j] for own in kept))
            for j, reducer in enumerate(reducers)
        ]

    def _conclude(self, state: Any) -> None:
        self.origin.check()
        if self.proof:
            self.proof.verify(state)


def _joined(batches: Iterable[pl.DataFrame], least_rows: int) -> Iterator[pl.DataFrame]:
    waiting, rows = [], 0
    for batch in batches:
        if batch.height:
            waiting.append(batch)
            rows += batch.height
        if rows >= max(least_rows, 1):
            joined, waiting, rows = pl.concat(waiting, rechunk=False) if waiting[1:] else batch, [], 0
            yield joined
    if waiting:
        yield pl.concat(waiting, rechunk=False)
