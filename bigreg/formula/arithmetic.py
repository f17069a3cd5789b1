"""The parser of arithmetic: what stands inside `I()` and the transforms."""

import math
from collections.abc import Callable, Collection

from bigreg.errors import quoted
from bigreg.formula.nodes import Column, Node, Number, call
from bigreg.formula.tokens import Token, Tokens

TRANSFORMS = ("log", "exp", "sqrt", "abs")
MAX_OPERATORS = 100


class ArithmeticParser:
    """Reads arithmetic from tokens into a tree. `column` makes the node for each name."""

    def __init__(
        self, tokens: Tokens, column: Callable[[Token], Node], functions: Collection[str] = TRANSFORMS
    ) -> None:
        self._tokens = tokens
        self._column = column
        self._functions = functions
        self._operators = 0

    def expression(self) -> Node:
        """Read a whole expression, with the usual precedence of operators."""
        with self._tokens.nested():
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
                f"Arithmetic has {', '.join(self._functions)}; a term may also be I(), C() or poly().",
                name,
            )
        tokens.take()
        arguments = [self.expression()]
        while name.value == "greatest" and tokens.accept(","):
            arguments.append(self.expression())
        tokens.expect(")")
        return arguments[0] if name.value == "I" else call(name.value, *arguments)


def parse_arithmetic(text: str, functions: Collection[str] = TRANSFORMS) -> Node:
    """The tree of a whole text, in which any name is taken for a column."""
    tokens = Tokens(text)
    node = ArithmeticParser(tokens, lambda token: Column(token.value), functions).expression()
    tokens.expect("end", "an operator")
    return node
