"""The selection methods and their settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Literal, Self, get_args

import numpy as np

from bigreg.errors import ModelError, listed, quoted, suggestion
from bigreg.formula.expressions import as_list
from bigreg.numerics.arrays import Floats
from bigreg.options import require_count, require_known, require_number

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
    """A block of a selection: a rule by which some terms enter or leave the model."""

    terms: str | Sequence[str] | None = None
    _: KW_ONLY
    tolerance: float = TOLERANCE

    def __new__(cls, *_: object, **settings: object) -> Self:
        require_known(cls.__name__, settings, [field.name for field in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        # The sweep works on squares, so it cannot tell a smaller tolerance from rounding.
        require_number("tolerance", self.tolerance, 1e-14, 1)


@dataclass(frozen=True)
class Enter(Method):
    """Enter all the block's terms that pass the tolerance test, as one step. This is SPSS's ENTER.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.

    Example:
        >>> import bigreg as br
        >>> method = [br.Enter(["cpu"]), br.Enter(["ram"])]
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.steps["entered"].to_list()
        [['cpu'], ['ram']]
    """


@dataclass(frozen=True)
class Remove(Method):
    """Remove the block's terms, as one step. As the first block, it enters them first.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: As for `Enter`. It matters only in the first block.

    Example:
        >>> import bigreg as br
        >>> method = [br.Enter(), br.Remove(["monitor"])]
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.coefficients["term"].to_list()
        ['Intercept', 'cpu', 'ram', 'harddisk']
    """


@dataclass(frozen=True, kw_only=True)
class Bounded(Method):
    """A method that moves one step at a time, and can be told to stop after so many."""

    max_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps)


@dataclass(frozen=True)
class MaxR(Bounded):
    """Add the term that most raises R², make the best swap while any raises R², and repeat.

    This is SAS's MAXR. It ends with every term that can enter, so take a smaller model with `Fit.at_step`.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.
        max_steps: Stop after this many additions and swaps. By default there is no limit.

    Example:
        >>> import bigreg as br
        >>> method = br.MaxR(max_steps=2)
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.coefficients["term"].to_list()
        ['Intercept', 'cpu', 'ram']
    """


@dataclass(frozen=True)
class MinR(Bounded):
    """Add the term that least raises R², make the least gainful swap while any raises R², and repeat.

    This is SAS's MINR. It visits more models of each size than `MaxR`. Take one with `Fit.at_step`.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.
        max_steps: Stop after this many additions and swaps. By default there is no limit.

    Example:
        >>> import bigreg as br
        >>> method = br.MinR(max_steps=3)
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.steps["entered"].to_list()
        [['monitor'], ['harddisk'], ['ram']]
    """


@dataclass(frozen=True, kw_only=True)
class Search(Bounded):
    """A method that chooses each move by an F test or by a criterion."""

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
    """Enter the most significant term, again and again, until none qualifies.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.
        max_steps: Stop after this many moves. By default there is no limit.
        p_in: A term enters if the p value of its F test is below this.
        p_out: Has no effect here, as no term leaves.
        f_in: Enter a term if its F is above this, in place of the test by `p_in`.
        f_out: Has no effect here, but that `f_in` then defaults to 3.84.
        criterion: In place of F tests, make the move that most improves "aic", "aicc", "sbc", "cp" or
            "adj_r_squared", while any does. "cv" needs `folds=`, and "holdout" needs `fit_on=`.

    Example:
        >>> import bigreg as br
        >>> method = br.Forward(p_in=0.01)
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.steps["entered"].to_list()
        [['cpu'], ['ram']]
    """


@dataclass(frozen=True)
class Backward(Search):
    """Enter the block, then remove its least significant term, again and again, until none qualifies.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.
        max_steps: Stop after this many removals. By default there is no limit.
        p_in: Has no effect here, as no term comes back.
        p_out: A term leaves if the p value of its F test is above this.
        f_in: Has no effect here, but that `f_out` then defaults to 2.71.
        f_out: Remove a term if its F is below this, in place of the test by `p_out`.
        criterion: In place of F tests, make the move that most improves "aic", "aicc", "sbc", "cp" or
            "adj_r_squared", while any does. "cv" needs `folds=`, and "holdout" needs `fit_on=`.

    Example:
        >>> import bigreg as br
        >>> method = br.Backward(p_out=0.01)
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.excluded["term"].to_list()
        ['harddisk', 'monitor']
    """


@dataclass(frozen=True)
class Stepwise(Search):
    """Remove the least significant term if any qualifies, else enter the most significant, until neither.

    The defaults are SPSS's. For SAS's, pass `p_in=0.15, p_out=0.15`.

    Args:
        terms: The block's terms, by name or by a group's name. By default, all that no earlier block names.
        tolerance: A term enters only if each predictor then keeps this share of its variance unexplained
            by the others.
        max_steps: Stop after this many moves. By default there is no limit.
        p_in: A term enters if the p value of its F test is below this.
        p_out: A term leaves if the p value of its F test is above this. It must be at least `p_in`.
        f_in: Enter a term if its F is above this, in place of the test by `p_in`.
            It is 3.84 if only `f_out` is given.
        f_out: Remove a term if its F is below this, in place of the test by `p_out`.
            It is 2.71 if only `f_in` is given, and must be at most `f_in`.
        criterion: In place of F tests, make the move that most improves "aic", "aicc", "sbc", "cp" or
            "adj_r_squared", while any does. "cv" needs `folds=`, and "holdout" needs `fit_on=`.

    Example:
        >>> import bigreg as br
        >>> method = br.Stepwise(criterion="sbc")
        >>> fit = br.fit("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", method=method)
        >>> fit.steps["entered"].to_list()
        [['cpu'], ['ram']]
    """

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
    """The option `method=` as a list of blocks, or None if every term is to be kept."""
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
    """Whether a block needs the moments of the rows outside `fit_on` too."""
    return any(isinstance(block, Search) and block.criterion == "holdout" for block in blocks or ())
