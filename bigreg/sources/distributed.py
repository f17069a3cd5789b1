"""A source whose rows stay where they are, and to which the work travels."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import polars as pl

from bigreg.sources.base import Source

T = TypeVar("T")
Partition = Iterable[pl.DataFrame]


class DistributedSource(Source):
    """A source, such as Spark's, that runs a function on each partition where its rows are.

    That function, `work`, is pickled. It gets a partition's batches and the number of its first row.
    """

    ordered = False

    @abstractmethod
    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Partition, int], T],
        merge: Callable[[T, T], T],
        numbered: bool,
    ) -> T:
        """The partitions' results, merged in a tree. Unless `numbered`, each counts its rows from 0."""

    @abstractmethod
    def each(self, columns: Sequence[str], work: Callable[[Partition, int], Iterable[T]]) -> Iterator[T]:
        """Every result, in the order of the partitions."""

    @abstractmethod
    def extended(
        self, columns: Sequence[str], work: Callable[[pl.DataFrame], pl.DataFrame], names: pl.Schema
    ) -> Any:
        """The engine's own kind of frame, with the floats or text that `work` makes of each batch."""

    @abstractmethod
    def persisted(self, columns: Sequence[str]) -> AbstractContextManager[Source]:
        """These columns, which the engine keeps between passes until the context ends."""

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self.each(columns, lambda batches, _: batches)
