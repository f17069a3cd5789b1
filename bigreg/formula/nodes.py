"""Arithmetic on columns, as a tree."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeGuard

import polars as pl


@dataclass(frozen=True)
class Column:
    """A column of the source, by name."""

    name: str


@dataclass(frozen=True)
class Number:
    """A constant."""

    value: float


@dataclass(frozen=True)
class Call:
    """A function or an operator. `+` and `*` take any number of arguments; `neg` is the unary minus."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Learnt(Call):
    """One column of `ns`, `bs`, `s`, `poly`, `scale`, `center` or `cut`: functions with a state."""

    size: int = 1
    """How many columns the function has. `cut` has one, which numbers this many intervals from 1."""

    state: tuple[float, ...] = ()
    """Empty until it is learnt. Then the knots or the breaks, outer ones included; the centre and the
    divisor; or for `poly` the centres and then the norms of its recurrence.
    """

    column: int = 0
    stated: bool = field(default=False, compare=False)
    """Whether the formula gave the state."""


@dataclass(frozen=True)
class Native:
    """One output of a user's Polars expression, which only Polars can evaluate."""

    key: str
    expression: pl.Expr = field(compare=False)
    output: str = field(compare=False)
    columns: tuple[str, ...] = field(compare=False)


@dataclass(frozen=True)
class Reading:
    """A number read from a column that holds none: a part of a date, or whether text is a given level."""

    function: str
    """One of `DATE_PARTS`, or `==`."""

    column: str
    text: str | None = None
    """The level. For a date, the time zone in which it is read, if it has one."""


Node = Column | Number | Call | Native | Reading

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONDITIONS = (*COMPARISONS, "&", "|")
OPERATORS = ("+", "-", "*", "/", "^", *CONDITIONS)
DATE_PARTS = ("year", "month", "weekday", "hour")


def call(function: str, *arguments: Node) -> Call:
    """The node that applies a function or an operator to other nodes."""
    return Call(function, arguments)


def product_of(factors: list[Node]) -> Node:
    """The product of the nodes, which is the same node whatever their order."""
    return factors[0] if len(factors) == 1 else call("*", *sorted(factors, key=key_of))


def backticked(name: str) -> str:
    """A name in backticks, with any that it holds doubled."""
    return "`" + name.replace("`", "``") + "`"


def in_quotes(text: str) -> str:
    """Text as a formula writes it."""
    return f"'{text}'" if '"' in text else f'"{text}"'


def key_of(node: Node) -> str:
    """Text that identifies the node and, if it is plain arithmetic, parses back to it."""
    match node:
        case Column(name):
            return backticked(name)
        case Number(value):
            return repr(value) if value >= 0 else f"({value!r})"
        case Native(key):
            return key
        case Reading("==", column, level):
            return f"({backticked(column)} == {in_quotes(level or '')})"
        case Reading(part, column, zone):
            return f"{part}({backticked(column)}{f', {in_quotes(zone)}' if zone else ''})"
        case Learnt(function, (argument,), size, state, column):
            return f"{function}({key_of(argument)}, {size}, {list(state)})[{column + 1}]"
        case Call("neg", (argument,)):
            return f"(-{key_of(argument)})"
        case Call(function, arguments) if function in OPERATORS:
            return "(" + f" {function} ".join(map(key_of, arguments)) + ")"
    return f"{node.function}({', '.join(map(key_of, node.arguments))})"


def walk(*nodes: Node) -> Iterator[Node]:
    """The nodes, each followed by all those within it."""
    for node in nodes:
        yield node
        if isinstance(node, Call):
            yield from walk(*node.arguments)


def inputs_of(*nodes: Node) -> list[Column | Native | Reading]:
    """What the nodes take from a batch, each once."""
    return list(dict.fromkeys(n for n in walk(*nodes) if isinstance(n, Column | Native | Reading)))


def leaves(node: Node) -> Iterator[Column | Native]:
    """The columns and Polars expressions that a node is computed from."""
    return (Column(one.column) if isinstance(one, Reading) else one for one in inputs_of(node))


def unlearnt_in(*nodes: Node) -> list[Learnt]:
    """The nodes within these that have yet to learn from the rows."""
    return [node for node in walk(*nodes) if isinstance(node, Learnt) and not node.state]


def is_cut(node: Node) -> TypeGuard[Learnt]:
    """Whether the node numbers the intervals of `cut`."""
    return isinstance(node, Learnt) and node.function == "cut"


def as_written(node: Node) -> Node:
    """The node without what it took from the source: a learnt state, or a time zone."""
    if isinstance(node, Learnt) and not node.stated:
        return replace(node, state=())
    return replace(node, text=None) if isinstance(node, Reading) and node.function != "==" else node


def rewritten(node: Node, replacements: Mapping[Node, Node]) -> Node:
    """The node with others in place of some within it, from the innermost outwards."""
    if isinstance(node, Call):
        node = replace(node, arguments=tuple(rewritten(inner, replacements) for inner in node.arguments))
    return replacements.get(node, node)


def is_condition(node: Node) -> bool:
    """Whether the node is true or false, as 1 or 0."""
    return isinstance(node, Call | Reading) and node.function in CONDITIONS


def columns_of(*nodes: Node) -> list[str]:
    """The source columns that the nodes read, each once."""
    names = (
        name
        for node in nodes
        for leaf in leaves(node)
        for name in ((leaf.name,) if isinstance(leaf, Column) else leaf.columns)
    )
    return list(dict.fromkeys(names))


def is_native(node: Node) -> bool:
    """Whether a Polars expression stands anywhere in the node."""
    return any(isinstance(leaf, Native) for leaf in leaves(node))
