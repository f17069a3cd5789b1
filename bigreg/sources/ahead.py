"""Overlap the making of items with their use."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items, each made in a thread while the one before is in use. Holds one more, never a queue."""
    iterator = iter(items)

    def advance() -> list[Item]:
        return [item for _, item in zip([0], iterator, strict=False)]

    with ThreadPoolExecutor(1, thread_name_prefix="bigreg-read") as thread:
        pending = thread.submit(advance)
        while made := pending.result():
            pending = thread.submit(advance)
            yield made.pop()
