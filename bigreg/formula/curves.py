"""The parser of `ns`, `bs`, `poly` and `cut`: the terms that take options, and may have several columns."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

from bigreg.errors import FormulaError
from bigreg.formula.arithmetic import ArithmeticParser
from bigreg.formula.evaluate import evaluate
from bigreg.formula.levels import Level
from bigreg.formula.nodes import Learnt, Node, Number, call
from bigreg.formula.parser import MAX_DEGREE
from bigreg.formula.tokens import Token, Tokens

MAX_SIZE = 100
OPTIONS = {
    "ns": ("df", "knots", "Boundary.knots"),
    "bs": ("df", "knots", "Boundary.knots"),
    "poly": ("degree", "raw"),
    "cut": ("breaks",),
}
"""By function. The first may be given without its name."""

_WORDS = {"Inf": math.inf, "inf": math.inf, "T": 1.0, "true": 1.0, "F": 0.0, "false": 0.0}
_Options = dict[str, list[float]]


def read_curve(tokens: Tokens, function: Token, x: Node) -> tuple[Node, ...]:
    """The node of each column of a term, from the options that follow its first argument."""
    name, options = function.value, _options(tokens, OPTIONS[function.value])

    def error(message: str) -> FormulaError:
        return tokens.error(message, function)

    def whole(option: str, least: int, most: int) -> int:
        if len(given := options.get(option, [])) != 1 or given[0] not in range(least, most + 1):
            raise error(f"the {option} of {name}() must be a whole number from {least} to {most}.")
        return int(given[0])

    state: Sequence[float] = ()
    if name == "poly":
        size = whole("degree", 1, MAX_DEGREE)
        if any(options.get("raw", ())):
            return (x, *(call("^", x, Number(float(power))) for power in range(2, size + 1)))
    elif name == "cut" and len(options.get("breaks", ())) > 1:
        state = sorted(options["breaks"])
        size = len(state) - 1
        if len(set(state)) < len(state):
            raise error("the breaks must differ.")
    elif name == "cut":
        size = whole("breaks", 2, MAX_SIZE)
    elif options.keys() <= {"df"}:
        size = whole("df", 1 if name == "ns" else 3, MAX_SIZE)
    else:
        state = _stated_knots(options, error)
        size = len(state) + (-1 if name == "ns" else 1)
    if size > MAX_SIZE:
        raise error(f"{name}() may have at most {MAX_SIZE} columns.")
    columns = range(1 if name == "cut" else size)
    return tuple(Learnt(name, (x,), size, tuple(state), column, stated=bool(state)) for column in columns)


def _stated_knots(options: _Options, error: Callable[[str], FormulaError]) -> list[float]:
    if "df" in options or "knots" not in options:
        raise error("give either df, or knots= with or without Boundary.knots=.")
    knots = sorted(options["knots"])
    if "Boundary.knots" in options:
        if len(outer := sorted(options["Boundary.knots"])) != 2:
            raise error("Boundary.knots= is the two outer knots.")
        knots = [outer[0], *knots, outer[1]]
    if len(knots) < 2:
        raise error("knots= lists the outer knots too, unless Boundary.knots= gives those.")
    if not are_knots(knots):
        raise error(
            "knots must be finite, with the inner ones strictly between the outer, "
            "and none given more than three times."
        )
    return knots


def are_knots(knots: Sequence[float]) -> bool:
    """Whether these, outer and inner, make a continuous cubic spline."""
    ordered = all(map(math.isfinite, knots)) and knots[0] < knots[1] and knots[-2] < knots[-1]
    return ordered and max(Counter(knots).values()) <= 3


def _options(tokens: Tokens, names: Sequence[str]) -> _Options:
    options: _Options = {}
    while tokens.accept(","):
        first, named = tokens.peek(), tokens.peek(1).kind == "="
        name = first.value if named else names[0]
        if name not in names or name in options:
            raise tokens.error(f"the options here are {', '.join(f'{n}=' for n in names)}, each once.", first)
        if named:
            tokens.take()
            tokens.take()
        options[name] = _numbers(tokens)
    tokens.expect(")")
    return options


def _numbers(tokens: Tokens) -> list[float]:
    """One constant, or several as c(1, 2) or [1, 2]."""
    in_call = tokens.at_call() and tokens.peek().value == "c" and tokens.take()
    if not tokens.accept("(" if in_call else "["):
        return [_number(tokens)]
    numbers = [_number(tokens)]
    while tokens.accept(","):
        numbers.append(_number(tokens))
    tokens.expect(")" if in_call else "]")
    return numbers


def _number(tokens: Tokens) -> float:
    def word(token: Token) -> Node:
        if token.value not in _WORDS:
            raise tokens.error("expected a number. A formula sees none of your variables.", token)
        return Number(_WORDS[token.value])

    first = tokens.peek()
    value = float(evaluate(ArithmeticParser(tokens, word, ("log", "exp", "sqrt")).expression(), float))
    if math.isnan(value):
        raise tokens.error("this number is undefined.", first)
    return value + 0.0  # Not −0.


def interval_labels(cut: Learnt) -> dict[Level, str]:
    """The names of the intervals, as in R. Learnt breaks get the fewest digits that tell them apart."""
    shown = [repr(point).removesuffix(".0").replace("inf", "Inf") for point in cut.state]
    for digits in () if cut.stated else range(3, 18):
        if len(set(shown := [f"{point:.{digits}g}" for point in cut.state])) == len(shown):
            break
    return {code: f"({low},{high}]" for code, (low, high) in enumerate(pairwise(shown), start=1)}
