"""The inputs of a model that can be changed one at a time, and its terms' values when some are changed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.design.coding import Coding
from bigreg.design.columns import label_of, observed_levels
from bigreg.design.values import Codes, codes_of
from bigreg.errors import ModelError, quoted, suggestion
from bigreg.formula.derivatives import NUDGE, derivative
from bigreg.formula.design import Level, Variable
from bigreg.formula.evaluate import Bases, evaluate, slopes_of
from bigreg.formula.expressions import dtype_of
from bigreg.formula.nodes import (
    Call,
    Column,
    Learnt,
    Native,
    Node,
    Number,
    Reading,
    columns_of,
    inputs_of,
    is_condition,
    key_of,
    rewritten,
    walk,
)

GROUPS = "it also groups the rows, and the groups have effects of their own."


class Regressor(NamedTuple):
    """A column as a model's terms use it, or a categorical or a condition that they make of columns."""

    name: str
    node: Node
    levels: tuple[Level, ...] = ()
    """The reference first. A number has none."""

    labels: tuple[str, ...] = ()
    is_categorical: bool = False
    """False for a number, and for a Boolean or a condition, whose levels are False and True."""

    follows: bool = False
    """Whether it is a step in a column that is a regressor too, as `I(age > 65)` is beside `age`."""

    obstacle: str | None = None
    """Why the prediction cannot be followed as it changes."""

    def level(self, wanted: object) -> Level:
        """The level that a user's value or label stands for."""
        if isinstance(wanted, Level) and wanted in self.levels:
            return self.levels[self.levels.index(wanted)]
        if str(wanted) in self.labels:
            return self.levels[self.labels.index(str(wanted))]
        hint = suggestion(str(wanted), self.labels)
        raise ModelError(f"{quoted(self.name)} has no level {quoted(wanted)} on the fitted rows. {hint}")


def regressors_of(
    coding: Coding, roles: Sequence[Node], keys: Sequence[Node], schema: pl.Schema | None
) -> list[Regressor]:
    """In the order of the terms. `roles` and `keys` are what else the prediction depends on."""
    design, levels = coding.design, observed_levels(coding.design, coding.seen)
    variables = list(dict.fromkeys(variable for term in design.terms for variable in term.variables))
    found: dict[Node, Regressor] = {}
    for variable in variables:
        node = variable.nodes[0]
        if variable.categorical:
            own = tuple(levels[variable.key])
            labels = tuple(label_of(level, design.levels[variable.key]) for level in own)
            found[node] = Regressor(variable.name, node, own, labels, is_categorical=True)
        elif is_condition(node) and len(variable.nodes) == 1:
            found.setdefault(node, _boolean(variable.name, node))
        else:
            for leaf in inputs_of(*variable.nodes):
                found.setdefault(leaf, _of_leaf(leaf, variable, design.kinds, schema))
    for node, one in list(found.items()):
        others = [found[inner] for inner in movers(node) if inner != node and inner in found]
        if any(not other.levels for other in others):
            found[node] = one._replace(follows=True)
        elif others and all(any(moves(other.node, leaf) for other in others) for leaf in inputs_of(node)):
            # Other regressors' levels settle its own.
            del found[node]
    read = inputs_of(*(node for variable in variables for node in variable.nodes), *roles)
    read = read if any(isinstance(leaf, Native) for leaf in read) else []
    return [one._replace(obstacle=_obstacle(one, read, keys)) for one in found.values()]


def name_of(leaf: Column | Native | Reading) -> str:
    """What a user calls an input."""
    if isinstance(leaf, Reading):
        return key_of(leaf).replace("`", "") if leaf.function == "==" else f"{leaf.function}({leaf.column})"
    return leaf.name if isinstance(leaf, Column) else leaf.output


def _boolean(name: str, node: Node) -> Regressor:
    return Regressor(name, node, (False, True), ("False", "True"))


def _of_leaf(
    leaf: Column | Native | Reading, variable: Variable, kinds: Mapping[str, str], schema: pl.Schema | None
) -> Regressor:
    name = variable.name if variable.nodes == (leaf,) else name_of(leaf)
    if isinstance(leaf, Native):
        is_boolean = schema is not None and dtype_of(leaf, schema) == pl.Boolean
    else:
        is_boolean = kinds.get(leaf.name) == "boolean" if isinstance(leaf, Column) else is_condition(leaf)
    return _boolean(name, leaf) if is_boolean else Regressor(name, leaf)


def _obstacle(one: Regressor, read: Sequence[Node], keys: Sequence[Node]) -> str | None:
    own, is_opaque = inputs_of(one.node), isinstance(one.node, Native)
    if isinstance(one.node, Column) and one.node.name in columns_of(*keys):
        return GROUPS
    for leaf in read if is_opaque else (leaf for leaf in read if isinstance(leaf, Native)):
        if leaf not in own and set(columns_of(leaf)) & set(columns_of(one.node)):
            return "a Polars expression shares a column with another term. Write those terms in a formula."
    return None


@lru_cache(maxsize=1 << 14)
def movers(node: Node) -> frozenset[Node]:
    """The nodes whose change changes this one, which is among them."""
    return frozenset(own for inner in walk(node) for own in (inner, _compared(inner)) if own)


def moves(changed: Node, node: Node) -> bool:
    """Whether a change in the one node changes the other."""
    return changed in movers(node)


def _compared(node: Node) -> Column | None:
    return Column(node.column) if isinstance(node, Reading) and node.function == "==" else None


class Setting:
    """Computes nodes with some regressors held at given values, and with the other inputs as `read` has them.

    A value is one number or level, or an array with one for each row.
    """

    def __init__(self, held: Mapping[Node, Any], read: Callable[[Any], Any]) -> None:
        self.held, self._read = held, read
        self._bases: defaultdict[Node, Bases] = defaultdict(dict)
        self._slopes: dict[Node, Any] = {}

    def with_held(self, more: Mapping[Node, Any]) -> Setting:
        """The same, with more held."""
        return Setting({**self.held, **more}, self._read)

    def changes(self, node: Node) -> bool:
        """Whether anything held moves the node."""
        return any(moves(held, node) for held in self.held)

    def numbers(self, node: Node) -> Any:
        """The node's values: an array, or one number for all the rows."""
        if node in self.held:
            return np.asarray(self.held[node], np.float64)
        if isinstance(node, Reading) and _compared(node) in self.held:
            return np.asarray(np.asarray(self.held[Column(node.column)], object) == node.text, np.float64)
        if isinstance(node, Number):
            return np.float64(node.value)
        if not isinstance(node, Call):
            return self._read(node)
        return self._applied(_outermost(node), node)

    def codes(self, node: Node) -> Codes:
        """The levels of a categorical that is held or changed. One code may stand for all the rows."""
        if node not in self.held:
            return codes_of(Column("x"), pl.DataFrame({"x": np.atleast_1d(self.numbers(node))}))
        places: dict[Level, int] = {}
        index = [
            places.setdefault(v, len(places)) for v in np.atleast_1d(np.asarray(self.held[node], object))
        ]
        return Codes(np.array(index), list(places))

    def slope(self, node: Node, by: Node) -> Any:
        """The node's exact derivative by an input. That of a step is 0."""
        if node == by:
            return 1.0
        total: Any = 0.0
        if not isinstance(node, Call) or is_condition(node) or node in self.held:
            return total
        for place, argument in enumerate(node.arguments):
            if moves(by, argument):
                inner = self.slope(argument, by)
                if np.ndim(inner) or inner:
                    total = total + self._partial(node, place) * inner
        return total

    def _partial(self, node: Call, place: int) -> Any:
        if not isinstance(node, Learnt):
            return self._applied(_partial_tree(node, place), node)
        if (first := replace(node, column=0)) not in self._slopes:
            self._slopes[first] = slopes_of(node, self.numbers(node.arguments[0]))
        return self._slopes[first][node.column]

    def _applied(self, tree: Node, node: Call) -> Any:
        """A tree whose columns "0", "1", … are the node's arguments."""
        bases = self._bases[node.arguments[0]]
        return evaluate(tree, lambda leaf: self.numbers(node.arguments[int(leaf.name)]), bases)


def _outermost(node: Call) -> Call:
    arguments = (a if isinstance(a, Number) else Column(str(j)) for j, a in enumerate(node.arguments))
    return replace(node, arguments=tuple(arguments))


@lru_cache(maxsize=4096)
def _partial_tree(node: Call, place: int) -> Node:
    # An infinite slope must stay infinite, or it would pass for a large one.
    return rewritten(derivative(_outermost(node), str(place)), {NUDGE: Number(0.0)})


def chosen_among(regressors: Iterable[Regressor], names: Iterable[object], option: str) -> list[Regressor]:
    """The regressors that a user named in an option."""
    known = {one.name: one for one in regressors}
    for one in list(known.values()):
        if isinstance(one.node, Column):
            known.setdefault(one.node.name, one)
    chosen = []
    for name in names:
        if not isinstance(name, str) or name not in known:
            hint = suggestion(str(name), known)
            raise ModelError(f"{option} names {quoted(name)}, which is no predictor of the model. {hint}")
        if obstacle := known[name].obstacle:
            raise ModelError(f"the effect of {quoted(name)} cannot be followed: {obstacle}")
        chosen.append(known[name])
    return list(dict.fromkeys(chosen))
