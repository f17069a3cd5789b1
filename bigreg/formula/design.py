"""The design of a model: its responses, its terms and their variables, apart from any rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from bigreg.errors import ModelError, quoted
from bigreg.formula.levels import Level as Level
from bigreg.formula.levels import Levels as Levels
from bigreg.formula.nodes import Column, Learnt, Node, backticked, is_native, key_of, product_of
from bigreg.formula.tokens import as_name

INTERCEPT = "Intercept"
MAX_COLUMNS = 5_000


class ColumnKey(NamedTuple):
    """Identifies a column of moments: a product of numbers on the rows that have these levels, else 0."""

    product: str
    """The key of the product, or "" for 1."""

    levels: tuple[tuple[str, Level], ...] = ()
    """Pairs of a categorical's key and its level, sorted by key."""

    @property
    def column_set(self) -> ColumnSet:
        """The set of columns that differ from this one only in their levels."""
        return ColumnSet(self.product, tuple(key for key, _ in self.levels))


class ColumnSet(NamedTuple):
    """The columns of one product, over every combination of levels of some categoricals."""

    product: str
    categoricals: tuple[str, ...] = ()


@dataclass(frozen=True)
class Variable:
    """One name or call in a formula, such as `x`, `log(x)`, `C(a)` or `poly(x, 2, raw=True)`."""

    name: str = field(compare=False)
    nodes: tuple[Node, ...]
    """One node, or the powers of a polynomial."""

    categorical: bool = False
    declared: bool = field(default=False, compare=False)
    """Whether the user asked for categories with C(), so that they are no guess from the type."""

    @cached_property
    def key(self) -> str:
        """Text that identifies what it computes, however it was spelt."""
        return ", ".join(map(key_of, self.nodes))

    @cached_property
    def shown_name(self) -> str:
        """The name, in backticks if it could be taken for the intercept."""
        return backticked(self.name) if self.name == INTERCEPT else self.name


@dataclass(frozen=True, eq=False)
class Term:
    """A variable, or an interaction of several. The order of its variables matters only to its name."""

    variables: tuple[Variable, ...]

    @cached_property
    def identity(self) -> frozenset[tuple[str, bool]]:
        """What makes two terms equal: their variables, in any order."""
        return frozenset((variable.key, variable.categorical) for variable in self.variables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def contains(self, other: Term) -> bool:
        """Whether this is an interaction of all the other's variables and more."""
        return other.identity < self.identity

    @cached_property
    def name(self) -> str:
        """The names of its variables, joined by colons."""
        return ":".join(variable.shown_name for variable in self.variables)

    @cached_property
    def categoricals(self) -> tuple[Variable, ...]:
        """Those of its variables that are categorical."""
        return tuple(variable for variable in self.variables if variable.categorical)

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        """One piece, or one for each power of its polynomials."""
        numeric = [variable for variable in self.variables if not variable.categorical]
        categoricals = tuple(sorted(variable.key for variable in self.categoricals))
        pieces = []
        for choice in itertools.product(*(range(len(variable.nodes)) for variable in numeric)):
            chosen = dict(zip(numeric, choice, strict=True))
            node = product_of([variable.nodes[i] for variable, i in chosen.items()]) if chosen else None
            pieces.append(Piece(ColumnSet(key_of(node) if node else "", categoricals), node, chosen))
        return tuple(pieces)


class Piece(NamedTuple):
    """The columns of a term for one power of each of its polynomials. Most terms have one piece."""

    column_set: ColumnSet
    node: Node | None
    """The product of its numbers; None if it has only categoricals."""

    choice: Mapping[Variable, int]
    """For each numeric variable, which of its nodes is in the product."""


@dataclass(frozen=True)
class Design:
    """What a model is made of: its responses, its candidate terms, and how their levels are ordered."""

    responses: tuple[Variable, ...]
    terms: tuple[Term, ...]
    intercept: bool = True
    levels: Mapping[str, Levels] = field(default_factory=dict)
    """By the categorical's key."""

    groups: Mapping[str, tuple[Term, ...]] = field(default_factory=dict)
    """By name, the terms that enter and leave a model together."""

    hierarchy: bool = True
    """Whether a search keeps an interaction only with the terms that it contains."""

    kinds: Mapping[str, str] = field(default_factory=dict)
    """Which columns are "boolean" or "time", which SQL reads in other ways, or a "number" used as levels."""

    roles: Mapping[str, Variable] = field(default_factory=dict)
    """Variables that have no coefficient, such as "offset" or "trials". They are summed like responses."""

    keys: Mapping[str, Variable] = field(default_factory=dict)
    """Variables that group the rows, with any number of levels. The moments know nothing of them."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    """Whatever else a model's own parser read, as data that JSON can hold."""

    @cached_property
    def all_terms(self) -> tuple[Term, ...]:
        """The terms, then each response and each role as one."""
        return (*self.terms, *(Term((variable,)) for variable in (*self.responses, *self.roles.values())))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The variables of the terms and the responses, each once."""
        return tuple(dict.fromkeys(variable for term in self.all_terms for variable in term.variables))

    @cached_property
    def categoricals(self) -> Mapping[str, Variable]:
        """The categorical variables, by key."""
        return {variable.key: variable for variable in self.variables if variable.categorical}

    @cached_property
    def column_sets(self) -> tuple[ColumnSet, ...]:
        """The sets of columns whose moments the model needs, the responses' among them."""
        return tuple(dict.fromkeys(piece.column_set for term in self.all_terms for piece in term.pieces))

    @cached_property
    def products(self) -> Mapping[str, Variable]:
        """Every product of numbers, by key. Those that are columns in their own right come first."""
        pieces = [piece for term in self.all_terms for piece in term.pieces]
        return {
            piece.column_set.product: Variable(
                ":".join(variable.name for variable in piece.choice), (piece.node,)
            )
            for piece in sorted(pieces, key=lambda piece: bool(piece.column_set.categoricals))
            if piece.node
        }

    @cached_property
    def term_names(self) -> Mapping[Term, str]:
        """Each term's name in tables. They differ even if a column is called `a:b` or is used both ways."""
        names: dict[Term, str] = {}
        taken = set(self.groups)
        for term in sorted(self.terms, key=lambda term: term.variables == (plain(term.name),)):
            name = term.name
            if name in taken:
                name = ":".join(_spelled_out(variable) for variable in term.variables)
            elif term.categoricals and Term((plain(name),)) in self._term_set:
                name = f"C({name})"
            names[term] = name
            taken.add(name)
        return names

    @cached_property
    def _term_set(self) -> frozenset[Term]:
        return frozenset(self.terms)

    def formula(self, terms: Iterable[Term] | None = None) -> str:
        """The formula that fits these terms, by default all. A Polars expression appears by its name."""
        names = [":".join(map(self._written, t.variables)) for t in (self.terms if terms is None else terms)]
        offset = [f"offset({written(self.roles['offset'])})"] if "offset" in self.roles else []
        # Least squares names its response as the difference.
        left = [self._written(y).removesuffix("".join(f" - {o}" for o in offset)) for y in self.responses]
        names += offset
        right = " + ".join(names) or "1"
        if not self.intercept:
            right = f"{right} - 1" if names else "0"
        return f"{' + '.join(left)} ~ {right}"

    def _written(self, variable: Variable) -> str:
        node = variable.nodes[0]
        column = node.name if isinstance(node, Column) else None
        if isinstance(node, Learnt) and (node.function == "cut" or node.size > 1):
            return variable.name
        if (degree := len(variable.nodes)) > 1:
            inner = as_name(column) if column else variable.name.removeprefix("poly(").rpartition(",")[0]
            return f"poly({inner}, {degree}, raw=True)"
        name = written(variable)
        if not variable.categorical or is_native(node):
            return name
        if (reference := self.levels.get(variable.key, Levels()).reference) is not None:
            quote = "" if not isinstance(reference, str) else "'" if '"' in reference else '"'
            return f"C({name}, ref={quote}{reference}{quote})"
        return name if column and column not in self.kinds else f"C({name})"


def plain(column: str) -> Variable:
    """The variable that is a column of numbers, as it stands."""
    return Variable(column, (Column(column),))


def written(variable: Variable) -> str:
    """The variable's name as a formula must write it."""
    return as_name(variable.name) if variable.nodes == (Column(variable.name),) else variable.name


def _spelled_out(variable: Variable) -> str:
    return f"C({variable.key})" if variable.categorical else variable.key


def too_many_columns(cause: str) -> ModelError:
    """The error for a design that passes the limit on columns."""
    return ModelError(f"the design has more than the limit of {MAX_COLUMNS:,} columns: {cause}")


def require_expressible(variables: Iterable[Variable], purpose: str) -> None:
    """Refuse Polars expressions for a `purpose`, such as SQL or a saved file, that cannot hold them."""
    for variable in variables:
        if any(map(is_native, variable.nodes)):
            raise ModelError(
                f"{purpose} cannot hold the Polars expression {quoted(variable.name)}. "
                "Write it in the formula, or make it a column first with with_columns."
            )
