"""Writes a tree of arithmetic as SQL, in which NULL stands for what is missing or undefined."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigreg.formula.evaluate import evaluate, spline_of
from bigreg.formula.nodes import CONDITIONS, Call, Column, Learnt, Node, Number, Reading
from bigreg.sql.dialects import POSTGRES, Dialect
from bigreg.sql.normal import normal_cdf

if TYPE_CHECKING:
    from bigreg.numerics.splines import Spline

_SLOT = re.compile(r"\{(\d+)\}")
_NEUTRAL = {"+": 0, "*": 1}
_RUN = 32
"""Longer sums are bracketed in runs, as databases limit the depth of an expression."""


@dataclass(frozen=True, eq=False)
class Sql:
    """A SQL expression: text with a slot such as {0} for each argument.

    Text is searched for slots only if there are arguments, so a user's text must have none.
    """

    text: str
    arguments: tuple[Sql, ...] = ()


Value = Sql | float
"""A float is a constant, kept as a number until it meets a column."""


def sql(text: str, *arguments: Sql) -> Sql:
    """The expression that puts the arguments into the slots of the text."""
    return Sql(text, arguments)


def joined(operator: str, operands: Sequence[Sql]) -> Sql:
    """The operands with an operator such as + or AND between them, in brackets."""
    if len(operands) > _RUN:
        return joined(
            operator, [joined(operator, operands[i : i + _RUN]) for i in range(0, len(operands), _RUN)]
        )
    if len(operands) == 1:
        return operands[0]
    return sql("(" + f" {operator} ".join(f"{{{i}}}" for i in range(len(operands))) + ")", *operands)


def when(conditions: Sequence[Sql], value: Sql) -> Sql:
    """The value where all the conditions hold, and NULL elsewhere."""
    return sql("CASE WHEN {0} THEN {1} END", joined("AND", conditions), value) if conditions else value


def present(value: Sql) -> Sql:
    """The condition that a value is not NULL."""
    return sql("({0} IS NOT NULL)", value)


class Compiler:
    """Turns arithmetic into the SQL of one dialect, working out constants as it goes."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self._bases: dict[tuple[Node, object], list[Value]] = {}

    def literal(self, value: Value) -> Sql:
        """The value as SQL, if it is still a Python number."""
        return value if isinstance(value, Sql) else Sql(self.dialect.number(value))

    def compile(self, node: Node, lookup: Callable[[str], Value]) -> Value:
        """The node as SQL or as a constant, given a `lookup` of each column by name."""
        if isinstance(node, Number):
            return node.value
        if isinstance(node, Column):
            return lookup(node.name)
        if isinstance(node, Reading):
            return self.reading(node)
        if isinstance(node, Learnt):
            if (key := (replace(node, column=0), lookup)) not in self._bases:
                self._bases[key] = self._basis(node, self.literal(self.compile(node.arguments[0], lookup)))
            return self._bases[key][node.column]
        assert isinstance(node, Call)
        return self.call(node.function, *(self.compile(argument, lookup) for argument in node.arguments))

    def _basis(self, node: Learnt, x: Sql) -> list[Value]:
        """Every column of a learnt function."""
        call, number, state = self.call, self.dialect.number, node.state
        if node.function in ("scale", "center"):
            return [call("/", call("-", x, state[0]), state[1])]
        if node.function == "cut":
            tests = [f"{{0}} <= {number(point)}" for point in state]
            if math.isinf(state[-1]):
                tests[-1] = "{0} IS NOT NULL"
            codes = (f"WHEN {test} THEN {number(code or math.nan)}" for code, test in enumerate(tests))
            return [sql(f"CASE {' '.join(codes)} END", x)]
        if node.function == "poly":
            centres, norms = state[: node.size], state[node.size :]
            found: list[Value] = [0.0, 1 / norms[0]]
            for j, centre in enumerate(centres):
                raised = call("*", call("-", x, centre), found[-1])
                found.append(call("/", call("-", raised, call("*", norms[j], found[-2])), norms[j + 1]))
            return found[2:]
        return self._spline(spline_of(node.function, state), x)

    def _spline(self, spline: Spline, x: Sql) -> list[Value]:
        """Each column chooses the piece that x lies in, and takes its polynomial by Horner's rule."""
        number = self.dialect.number
        tests = [*(f"< {number(point)}" for point in spline.breaks), f">= {number(spline.breaks[-1])}"]
        reaches = [
            self.literal(self.call("/", self.call("-", x, origin), width))
            for origin, width in zip(spline.origins.tolist(), spline.widths.tolist(), strict=True)
        ]
        columns: list[Value] = []
        for pieces in spline.pieces.transpose(2, 0, 1):
            branches = []
            for slot, (test, piece) in enumerate(zip(tests, pieces, strict=True), start=1):
                text, *lower = map(number, np.trim_zeros(piece[::-1], "f").tolist() or [0.0])
                for coefficient in lower:
                    text = f"({text} * {{{slot}}} + {coefficient})"
                branches.append(f"WHEN {{0}} {test} THEN {text}")
            columns.append(sql(f"CASE {' '.join(branches)} END", x, *reaches))
        return columns

    def reading(self, node: Reading) -> Sql:
        """A part of a date, or a test of text, on the column of that name in the table."""
        dialect = self.dialect
        column = dialect.identifier(node.column)
        if node.function != "==":
            return Sql(dialect.date_part(node.function, column, node.text))
        equal = f"{dialect.as_text(column)} = {dialect.text(node.text or '')}"
        return Sql(dialect.as_truth(equal))

    def call(self, function: str, *values: Value) -> Value:
        """A function or an operator applied to values. It is NULL outside the function's domain."""
        constants = [value for value in values if not isinstance(value, Sql)]
        if len(constants) == len(values):
            return float(evaluate(Call(function, tuple(map(Number, constants))), lambda _: math.nan))
        if any(map(math.isnan, constants)):
            return math.nan
        if function == "normal_cdf":
            return normal_cdf(self.call, values[0])
        if function in _NEUTRAL:
            values = tuple(value for value in values if value != _NEUTRAL[function])
        operands = [self.literal(value) for value in values]
        if function in ("+", "*", "-"):
            return joined(function, operands)
        return sql(self._template(function, values[-1]), *operands)

    def _template(self, function: str, last: Value) -> str:
        """Guarded, as a database stops the whole query at the first value outside a function's domain."""
        constant = None if isinstance(last, Sql) else float(last)
        if function == "/" and constant:
            return "({0} / {1})"
        if function == "^" and constant is not None and constant >= 0 and constant.is_integer():
            return "power({0}, {1})"
        if function in CONDITIONS:
            # Not AND and OR, which give an answer where one side is NULL.
            tests = {"&": "sign({0}) * sign({1}) <> 0", "|": "abs({0}) + abs({1}) > 0", "==": "{0} = {1}"}
            return self.dialect.as_truth(tests.get(function, f"{{0}} {function} {{1}}"))
        if function in ("abs", "sin", "cos", "tan", "atan"):
            return function + "({0})"
        log2 = f"ln({{0}}) / {math.log(2)!r}" if self.dialect is POSTGRES else "log2({0})"
        return {
            "neg": "(- {0})",
            "/": "({0} / NULLIF({1}, 0))",
            "^": "CASE WHEN {0} > 0 OR ({0} = 0 AND {1} >= 0) OR ({0} < 0 AND {1} = floor({1})) "
            "THEN power({0}, {1}) END",
            "log2": f"CASE WHEN {{0}} > 0 THEN {log2} END",
            "log10": "CASE WHEN {0} > 0 THEN log10({0}) END",
            # Near 0 the series keeps the digits that 1 + x would lose.
            "log1p": "CASE WHEN abs({0}) < 1e-4 THEN {0} * (1 - {0} * (0.5 - {0} / 3)) "
            "WHEN {0} > -1 THEN ln(1 + {0}) END",
            "log": "CASE WHEN {0} > 0 THEN ln({0}) END",
            "exp": "CASE WHEN {0} < -745 THEN 0 WHEN {0} < 709.78 THEN exp({0}) END",
            "sqrt": "CASE WHEN {0} >= 0 THEN sqrt({0}) END",
            "positive": f"NULLIF({self.dialect.greatest}({{0}}, 0), 0)",
            "coalesce": "COALESCE({0}, {1})",
            "greatest": "CASE WHEN {0} >= {1} THEN {0} WHEN {0} < {1} THEN {1} END",
        }[function]


class Layered:
    """Expressions as text, in which each shared subexpression is computed once and given a name.

    The names are defined in `layers`, each of which may use those before it. `texts` uses them all.
    """

    def __init__(self, outputs: Sequence[Sql]) -> None:
        self.layers: list[dict[str, str]] = []
        self._uses: Counter[Sql] = Counter()
        self._named: dict[Sql, tuple[str, int]] = {}
        self._count(outputs)
        self.texts = [self._render(output)[0] for output in outputs]

    def _count(self, expressions: Iterable[Sql]) -> None:
        for expression in expressions:
            self._uses[expression] += 1
            if expression.arguments and self._uses[expression] == 1:
                self._count(expression.arguments[int(slot)] for slot in _SLOT.findall(expression.text))

    def _render(self, expression: Sql) -> tuple[str, int]:
        """The text, and how many layers must come before it."""
        if not expression.arguments:
            return expression.text, 0
        if expression in self._named:
            return self._named[expression]
        slots = dict.fromkeys(_SLOT.findall(expression.text))
        arguments = {slot: self._render(expression.arguments[int(slot)]) for slot in slots}
        text = _SLOT.sub(lambda slot: arguments[slot[1]][0], expression.text)
        depth = max((depth for _, depth in arguments.values()), default=0)
        if self._uses[expression] == 1:
            return text, depth
        if depth == len(self.layers):
            self.layers.append({})
        name = f"_bigreg_{len(self._named) + 1}"
        self.layers[depth][name] = text
        self._named[expression] = name, depth + 1
        return name, depth + 1

    @property
    def names(self) -> list[str]:
        """The names that the layers define."""
        return [name for layer in self.layers for name in layer]

    def select_lists(self, separator: str = ", ") -> list[str]:
        """For each layer, the items of the SELECT that defines its names."""
        return [separator.join(f"{text} AS {name}" for name, text in layer.items()) for layer in self.layers]


def chained(layers: Sequence[str], items: str, rows: str | None, dialect: Dialect) -> str:
    """A SELECT of `items` after the layers. Without `rows`, it reads the row of an outer query."""
    steps = []
    for number, layer in enumerate(layers, start=1):
        select = f"*, {layer} FROM {rows}" if rows else layer
        rows = f"_bigreg_step_{number}"
        steps.append(f"{rows} AS (SELECT {select}{dialect.fence})")
    opening = "WITH " + ",\n".join(steps) + "\n" if steps else ""
    return f"{opening}SELECT {items}\nFROM {rows}"
