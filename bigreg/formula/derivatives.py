"""Derivatives of a tree of arithmetic, as trees."""

import math

from bigreg.formula.nodes import CONDITIONS, Call, Column, Node, Number, call, columns_of

_ZERO, _ONE, _LOG_TAU = Number(0.0), Number(1.0), Number(math.log(math.tau))
NUDGE = Number(1e-100)
"""Stands in for an argument of 0 where the slope is infinite."""


def derivative(node: Node, name: str) -> Node:
    """The derivative by the column `name`. That of a condition is 0, as it is wherever it has one."""
    if name not in columns_of(node):
        return _ZERO
    if isinstance(node, Column):
        return _ONE
    assert isinstance(node, Call)
    if node.function in CONDITIONS:
        return _ZERO
    inner = [derivative(argument, name) for argument in node.arguments]
    parts = [_times(_partial(node, place), slope) for place, slope in enumerate(inner) if slope != _ZERO]
    return call("+", *parts) if parts[1:] else parts[0] if parts else _ZERO


def _partial(node: Call, place: int) -> Node:
    """The derivative by one of the node's arguments."""
    first, last = node.arguments[0], node.arguments[-1]
    match node.function, place:
        case ("+", _) | ("-", 0):
            return _ONE
        case ("-" | "neg", _):
            return Number(-1.0)
        case "*", _:
            return _times(*node.arguments[:place], *node.arguments[place + 1 :])
        case "/", 0:
            return call("/", _ONE, last)
        case "/", _:
            return call("neg", call("/", node, last))
        case "^", 0:
            lower = Number(last.value - 1) if isinstance(last, Number) else call("-", last, _ONE)
            # At a base of 0 the slope may be infinite, and yet a factor of 0 must make it 0.
            base = first if isinstance(last, Number) and last.value >= 1 else _off_zero(first)
            return _times(last, call("^", base, lower))
        case "^", _:
            return _times(node, call("log", _off_zero(first)))
        case "greatest", _:
            return call(">=", first, last) if place == 0 else call("<", first, last)
    partials: dict[str, Node] = {
        "positive": _ONE,
        "normal_cdf": call("exp", call("/", call("+", call("*", first, first), _LOG_TAU), Number(-2.0))),
        "exp": node,
        "sqrt": call("/", Number(0.5), _off_zero(node)),
        "abs": call("-", call(">", first, _ZERO), call("<", first, _ZERO)),
        "log": call("/", _ONE, first),
        "log1p": call("/", _ONE, call("+", _ONE, first)),
        "log2": call("/", Number(1 / math.log(2)), first),
        "log10": call("/", Number(1 / math.log(10)), first),
        "sin": call("cos", first),
        "cos": call("neg", call("sin", first)),
        "tan": call("+", _ONE, call("*", node, node)),
        "atan": call("/", _ONE, call("+", _ONE, call("*", first, first))),
    }
    return partials[node.function]


def _off_zero(node: Node) -> Node:
    return call("+", node, call("*", NUDGE, call("==", node, _ZERO)))


def _times(*factors: Node) -> Node:
    kept = [factor for factor in factors if factor != _ONE]
    return call("*", *kept) if kept[1:] else kept[0] if kept else _ONE
