"""Computes a tree of arithmetic on NumPy arrays, in which NaN stands for missing."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from bigreg.formula.nodes import Call, Node, Number


def _power(base: Any, exponent: Any) -> Any:
    # NumPy squares quickly only for a Python integer.
    result = base ** (2 if np.ndim(exponent) == 0 and exponent == 2 else exponent)
    if np.ndim(exponent) == 0 and exponent != 0:
        return result
    # IEEE arithmetic makes 1 of NaN ** 0 and of 1 ** NaN.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, result)


def _positive(values: Any) -> Any:
    return values if np.min(values, initial=1.0) > 0 else np.where(values > 0, values, np.nan)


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
    "positive": _positive,
    "greatest": np.maximum,
}


def evaluate(node: Node, lookup: Callable[[Any], Any]) -> Any:
    """The node's values, given a `lookup` of each of its inputs. What is undefined is NaN or infinite."""
    with np.errstate(all="ignore"):
        return _evaluate(node, lookup)


def _evaluate(node: Node, lookup: Callable[[Any], Any]) -> Any:
    if isinstance(node, Number):
        return np.float64(node.value)
    if isinstance(node, Call):
        return _FUNCTIONS[node.function](*(_evaluate(argument, lookup) for argument in node.arguments))
    return lookup(node)
