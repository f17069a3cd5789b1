"""Whether one model's terms span those of another, whatever the data."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from bigreg.formula.design import Term, Variable
from bigreg.formula.nodes import Call, Column, Node, Number, call, columns_of


class _Span(NamedTuple):
    """A product of numbers, within every combination of the levels of some categoricals."""

    numbers: frozenset[Node]
    categoricals: frozenset[Node]

    def holds(self, other: "_Span") -> bool:
        # The levels of a column span every function of it.
        levelled = {node.name for node in self.categoricals if isinstance(node, Column)}
        rest = (other.numbers - self.numbers) | (other.categoricals - self.categoricals)
        return self.numbers <= other.numbers and levelled.issuperset(columns_of(*rest))


def spans(
    larger: Sequence[Term], has_intercept: bool, smaller: Sequence[Term], needs_intercept: bool
) -> bool:
    """Whether the larger terms can give all that the smaller can. It may miss a nesting, but invents none."""
    held = set(_spans(larger, has_intercept, implied=True))
    wanted = _spans(smaller, needs_intercept, implied=False)
    return all(span in held or any(own.holds(span) for own in held) for span in wanted)


def _spans(terms: Sequence[Term], intercept: bool, implied: bool) -> Iterator[_Span]:
    present = {term.identity for term in [*terms, *[Term(())] * intercept]}
    if intercept:
        yield _Span(frozenset(), frozenset())
    for term in terms:
        numeric = [variable for variable in term.variables if not variable.categorical]
        # A curve holds its powers only up to a constant, which the term without it must supply.
        choices = [
            _columns(variable, implied)
            if term.identity - {(variable.key, False)} in present
            else variable.nodes
            for variable in numeric
        ]
        categoricals = frozenset(variable.nodes[0] for variable in term.categoricals)
        for numbers in itertools.product(*choices):
            # A product with a factor twice is known by the whole of it.
            distinct = frozenset(numbers) if len(set(numbers)) == len(numbers) else [Call("*", numbers)]
            yield _Span(frozenset(distinct), categoricals)


def _columns(variable: Variable, implied: bool) -> Collection[Node]:
    """A polynomial as its plain powers. With `implied`, a spline also gives the powers that it holds."""
    first = variable.nodes[0]
    if not isinstance(first, Call):
        return variable.nodes
    degree = {"poly": len(variable.nodes), "scale": 1, "center": 1, "ns": 1, "bs": 3}.get(first.function)
    if degree is None:
        return variable.nodes
    x = first.arguments[0]
    powers = [x, *(call("^", x, Number(float(power))) for power in range(2, degree + 1))]
    return [*variable.nodes, *(powers if implied else ())] if first.function in ("ns", "bs") else powers
