"""The parser of arithmetic: what stands inside `I()` and the transforms."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress

from bigreg.errors import FormulaError, quoted
from bigreg.formula.nodes import COMPARISONS, DATE_PARTS, Column, Learnt, Node, Number, Reading, call
from bigreg.formula.tokens import Token, Tokens

TRANSFORMS: tuple[str, ...] = (
    "log",
    "exp",
    "sqrt",
    "abs",
    "log1p",
    "log2",
    "log10",
    "sin",
    "cos",
    "tan",
    "atan",
    *DATE_PARTS,
)
TRANSFORMS += ("scale", "center")
CONSTANTS = {"pi": math.pi, "TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}
MAX_OPERATORS = 100
_LEVEL_USE = 'text in quotes is a level, to compare with a column by == or !=, as in I(plan == "pro").'


class ArithmeticParser:
    """Reads arithmetic from tokens into a tree.

    `column` makes the node for each name. Where it refuses one of `CONSTANTS`, the name is that constant.
    """

    def __init__(
        self, tokens: Tokens, column: Callable[[Token], Node], functions: Collection[str] = TRANSFORMS
    ) -> None:
        self._tokens = tokens
        self._column = column
        self._functions = functions
        self._operators = 0

    def expression(self) -> Node:
        """Read a whole expression, with R's precedence of operators. A condition is 1 or 0."""
        with self._tokens.nested():
            node = self._conjunction()
            while self._operator("|"):
                node = call("|", node, self._conjunction())
            return node

    def _conjunction(self) -> Node:
        node = self._negation()
        while self._operator("&"):
            node = call("&", node, self._negation())
        return node

    def _negation(self) -> Node:
        return _negated(self._negation()) if self._operator("!") else self._comparison()

    def _comparison(self) -> Node:
        tokens = self._tokens
        left = tokens.accept("string") or self._sum()
        if not (sign := self._operator(*COMPARISONS)):
            if isinstance(left, Token):
                raise tokens.error(_LEVEL_USE, left)
            return left
        right = tokens.accept("string") or self._sum()
        if tokens.peek().kind in COMPARISONS:
            raise tokens.error('join two comparisons with "&", as in I(0 < a & a < 1).', tokens.peek())
        for level, other in ((left, right), (right, left)):
            if isinstance(level, Token):
                if sign not in ("==", "!=") or not isinstance(other, Column):
                    raise tokens.error(_LEVEL_USE, level)
                equal = Reading("==", other.name, level.value)
                return equal if sign == "==" else _negated(equal)
        assert not isinstance(left, Token)
        assert not isinstance(right, Token)
        return call(sign, left, right)

    def _sum(self) -> Node:
        node = self._product()
        while sign := self._operator("+", "-"):
            node = call(sign, node, self._product())
        return node

    def _operator(self, *kinds: str) -> str | None:
        if not (token := self._tokens.accept(*kinds)):
            return None
        self._operators += 1
        if self._operators > MAX_OPERATORS:
            raise self._tokens.error(f"one term may hold at most {MAX_OPERATORS} operators.", token)
        return token.kind

    def _product(self) -> Node:
        node = self._signed()
        while sign := self._operator("*", "/"):
            node = call(sign, node, self._signed())
        return node

    def _signed(self) -> Node:
        if sign := self._operator("+", "-"):
            node = self._signed()
            if sign == "+":
                return node
            return Number(-node.value) if isinstance(node, Number) else call("neg", node)
        node = self.atom()
        return call("^", node, self._signed()) if self._operator("^") else node

    def atom(self) -> Node:
        """Read one column, number, function call or expression in brackets."""
        tokens = self._tokens
        if tokens.at_call():
            return self._call()
        if token := tokens.accept("name", "backticked"):
            if token.kind == "name" and token.value in CONSTANTS:
                with suppress(FormulaError):
                    return self._column(token)
                return Number(CONSTANTS[token.value])
            return self._column(token)
        if token := tokens.accept("number"):
            if math.isinf(value := float(token.value)):
                raise tokens.error("this number is too large.", token)
            return Number(value)
        tokens.expect("(", "a column or a number")
        node = self.expression()
        tokens.expect(")")
        return node

    def _call(self) -> Node:
        tokens = self._tokens
        name = tokens.take()
        if name.value != "I" and name.value not in self._functions:
            raise tokens.error(
                f"{quoted(name.value)} is not a function that can stand here. "
                f"Arithmetic has {', '.join(self._functions)}; "
                "a whole term may also be I(), C(), ns(), bs(), poly() or cut().",
                name,
            )
        tokens.take()
        arguments = [self.expression()]
        while name.value == "greatest" and tokens.accept(","):
            arguments.append(self.expression())
        tokens.expect(")")
        if name.value in ("scale", "center"):
            return Learnt(name.value, (arguments[0],))
        if name.value in DATE_PARTS:
            if not isinstance(arguments[0], Column):
                raise tokens.error(f"{name.value}() takes a column of dates, as it stands.", name)
            return Reading(name.value, arguments[0].name)
        return arguments[0] if name.value == "I" else call(name.value, *arguments)


def _negated(node: Node) -> Node:
    return call("==", node, Number(0.0))


def parse_arithmetic(text: str, functions: Collection[str] = TRANSFORMS) -> Node:
    """The tree of a whole text, in which any name is taken for a column."""
    tokens = Tokens(text)
    node = ArithmeticParser(tokens, lambda token: Column(token.value), functions).expression()
    tokens.expect("end", "an operator")
    return node
