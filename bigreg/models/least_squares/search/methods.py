"""The selection methods and their settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import numpy as np

from bigreg.errors import ModelError, listed, quoted, suggestion
from bigreg.formula.expressions import as_list
from bigreg.numerics.arrays import Floats
from bigreg.options import require_count, require_number

Criterion = Literal["aic", "aicc", "sbc", "cp", "adj_r_squared", "cv", "holdout"]
TOLERANCE = 1e-4


def numbers_up_to(name: str, given: object, high: float, example: str) -> Floats:
    """An option that takes one number from 0 to `high`, or several."""
    if not (values := as_list(given)):
        raise ModelError(f"{name}= is empty. Give {example}.")
    for value in values:
        require_number(name, value, 0, high)
    return np.array(values, np.float64)


@dataclass(frozen=True)
class Method:
    terms: str | Sequence[str] | None = None
    _: KW_ONLY
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        # The sweep works on squares, so it cannot tell a smaller tolerance from rounding.
        require_number("tolerance", self.tolerance, 1e-14, 1)


@dataclass(frozen=True)
class Enter(Method):
    """Enter all the block's terms that pass the tolerance test, as one step."""


@dataclass(frozen=True)
class Remove(Method):
    """Remove the block's terms, as one step."""


@dataclass(frozen=True, kw_only=True)
class Bounded(Method):
    max_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps)


@dataclass(frozen=True)
class MaxR(Bounded):
    """Add the term that most raises R², then make the best swaps; repeat."""


@dataclass(frozen=True)
class MinR(Bounded):
    """Add the term that least raises R², then make the least gainful swaps; repeat."""


@dataclass(frozen=True, kw_only=True)
class Search(Bounded):
    p_in: float = 0.05
    p_out: float = 0.10
    f_in: float | None = None
    f_out: float | None = None
    criterion: Criterion | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("p_in", "p_out"):
            require_number(name, getattr(self, name), 0, 1)
        if self.criterion is not None and self.criterion not in get_args(Criterion):
            raise ModelError(
                f"criterion= is one of {listed(get_args(Criterion))}, not {quoted(self.criterion)}."
            )
        if self.f_in is None and self.f_out is None:
            return
        if self.criterion is not None:
            raise ModelError("give either criterion= or F thresholds, not both.")
        for name, default in (("f_in", 3.84), ("f_out", 2.71)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
            require_number(name, getattr(self, name), 0, float("inf"))


@dataclass(frozen=True)
class Forward(Search):
    """Enter the term of greatest F while it passes `p_in` or `f_in`, or improves `criterion`."""


@dataclass(frozen=True)
class Backward(Search):
    """Enter the block, then remove the term of least F while it fails `p_out` or `f_out`."""


@dataclass(frozen=True)
class Stepwise(Search):
    """Remove a term if any qualifies, else enter one, until neither is possible."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.f_in is not None and self.f_out is not None:
            if self.f_out > self.f_in:
                raise ModelError(f"f_out={self.f_out:g} is above f_in={self.f_in:g}, so terms could cycle.")
        elif self.criterion is None and self.p_in > self.p_out:
            raise ModelError(
                f"p_in={self.p_in:g} is above p_out={self.p_out:g}, so terms could cycle. Raise p_out too."
            )


Methods = str | Method | Sequence[str | Method] | None
NAMED = {kind.__name__.lower(): kind for kind in (Enter, Stepwise, Forward, Backward, MaxR, MinR)}


def blocks_of(method: Methods) -> list[Method] | None:
    if method is None:
        return None
    given = list(method) if isinstance(method, list | tuple) else [method]
    if not given:
        raise ModelError("method= is an empty list. Leave it out to keep every term.")
    return [_block(item) for item in given]


def _block(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise ModelError(f"method= takes a name, an object such as br.Stepwise(), or a list; not {method!r}.")
    if method.lower() not in NAMED:
        raise ModelError(f"there is no method {quoted(method)}. {suggestion(method, NAMED)}")
    return NAMED[method.lower()]()


def wants_holdout(blocks: Sequence[Method] | None) -> bool:
    return any(isinstance(block, Search) and block.criterion == "holdout" for block in blocks or ())
