"""What a pass can do with its blocks: the contract of a reducer, and the simplest one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

Block = TypeVar("Block", contravariant=True)
State = TypeVar("State")


class Reducer(Protocol[Block, State]):
    """Sums up the blocks of a pass in a small state.

    It knows no source, so it runs on threads and on Spark alike; for Spark it and its state are pickled.
    `add` and `merge` may change their first argument and return it.
    """

    @property
    def in_order(self) -> bool:
        """Whether `merge` needs neighbouring runs of rows, the earlier first, and their true row numbers."""

    def empty(self) -> State:
        """The state before any rows."""
        ...

    def add(self, state: State, block: Block, /) -> State:
        """The state after one more block."""
        ...

    def merge(self, state: State, other: State, /) -> State:
        """The state of the rows of both states."""
        ...


class Proof(Reducer[Block, State], Protocol):
    """A reducer that rides along with a pass, to show that it read the rows that were fitted."""

    def verify(self, state: State, /) -> None:
        """Raise a DataError if the final state shows that the pass read other rows than those fitted."""


@dataclass(frozen=True)
class Sum(Generic[Block]):
    """The reducer that adds up `summarise(block)` with `+`. With no rows its result is None."""

    summarise: Callable[[Block], Any]
    in_order: bool = False

    def empty(self) -> Any:
        return None

    def add(self, state: Any, block: Block, /) -> Any:
        summary = self.summarise(block)
        if getattr(type(summary), "__add__", None) is tuple.__add__:
            raise TypeError("+ would join these tuples, and not add them. Return an array or a Named.")
        return self.merge(state, summary)

    def merge(self, state: Any, other: Any, /) -> Any:
        with np.errstate(all="ignore"):
            return other if state is None else state if other is None else state + other


class Named(dict[Any, Any]):
    """Several sums under their names, which add name by name."""

    def __add__(self, other: Named) -> Named:
        return Named({**self, **{k: self[k] + value if k in self else value for k, value in other.items()}})
