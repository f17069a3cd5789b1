"""Computes a tree of arithmetic on NumPy arrays, in which NaN stands for missing."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from bigreg.errors import FormulaError
from bigreg.formula.nodes import Call, Learnt, Node, Number

if TYPE_CHECKING:
    from bigreg.numerics.splines import Spline

Bases = dict[Node, Any]
"""All the columns of each learnt function that has been computed on some rows, under its first."""


def _power(base: Any, exponent: Any) -> Any:
    # NumPy squares quickly only for a Python integer.
    result = base ** (2 if np.ndim(exponent) == 0 and exponent == 2 else exponent)
    if np.ndim(exponent) == 0 and exponent != 0:
        return result
    # IEEE arithmetic makes 1 of NaN ** 0 and of 1 ** NaN.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, result)


def _positive(values: Any) -> Any:
    return values if np.min(values, initial=1.0) > 0 else np.where(values > 0, values, np.nan)


def _normal_cdf(values: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(values)


def _condition(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The test as 1 or 0. It is undefined unless both sides are finite, as it is in SQL."""
    return lambda left, right: np.where(np.isfinite(left) & np.isfinite(right), test(left, right), np.nan)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *values: reduce(operator.add, values),
    "*": lambda *values: reduce(operator.mul, values),
    "-": operator.sub,
    "/": operator.truediv,
    "^": _power,
    "neg": operator.neg,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "==": _condition(operator.eq),
    "!=": _condition(operator.ne),
    "<": _condition(operator.lt),
    "<=": _condition(operator.le),
    ">": _condition(operator.gt),
    ">=": _condition(operator.ge),
    "&": _condition(np.logical_and),
    "|": _condition(np.logical_or),
    "normal_cdf": _normal_cdf,
    "positive": _positive,
    "greatest": np.maximum,
    "coalesce": lambda first, second: np.where(np.isfinite(first), first, second),
}


def evaluate(node: Node, lookup: Callable[[Any], Any], bases: Bases | None = None) -> Any:
    """The node's values, given a `lookup` of each of its inputs. What is undefined is NaN or infinite.

    Calls on the same rows may share `bases`, so that a spline is computed once for all its columns.
    """
    with np.errstate(all="ignore"):
        return _evaluate(node, lookup, {} if bases is None else bases)


def _evaluate(node: Node, lookup: Callable[[Any], Any], bases: Bases) -> Any:
    if isinstance(node, Number):
        return np.float64(node.value)
    if isinstance(node, Learnt):
        if (first := replace(node, column=0)) not in bases:
            bases[first] = _basis(node, _evaluate(node.arguments[0], lookup, bases))
        return bases[first][node.column]
    if isinstance(node, Call):
        return _FUNCTIONS[node.function](*(_evaluate(argument, lookup, bases) for argument in node.arguments))
    return lookup(node)


def _basis(node: Learnt, x: Any) -> Any:
    """Every column of a learnt function."""
    state = node.state
    if not state:
        raise FormulaError(f"{node.function}() cannot stand here, where it does not learn from the rows.")
    if node.function in ("scale", "center"):
        return [(x - state[0]) / state[1]]
    if node.function == "cut":
        inside = np.isfinite(x) & (x > state[0]) & (x <= state[-1])
        return [np.where(inside, np.searchsorted(state, x), np.nan)]
    if node.function == "poly":
        from bigreg.numerics.orthogonal import polynomials

        return polynomials(x, state[: node.size], state[node.size :])
    return spline_of(node.function, state).at(np.ravel(x)).reshape(node.size, *np.shape(x))


def slopes_of(node: Learnt, x: Any) -> Any:
    """The derivative of every column of a learnt function by its argument."""
    state = node.state
    if node.function in ("scale", "center", "cut"):
        return [0.0 if node.function == "cut" else 1 / state[1]]
    if node.function == "poly":
        # A polynomial's imaginary part a tiny step off the real line is its slope, with no cancellation.
        step = 1e-20 * state[node.size + 1]
        return [column.imag / step for column in _basis(node, x + step * 1j)]
    return spline_of(node.function, state).slopes(np.ravel(x)).reshape(node.size, *np.shape(x))


@lru_cache(maxsize=1024)
def spline_of(function: str, knots: tuple[float, ...]) -> Spline:
    """The columns of the spline function of this name."""
    from bigreg.numerics import splines

    return {"ns": splines.natural_splines, "bs": splines.clamped_splines, "s": splines.even_splines}[
        function
    ](knots)
