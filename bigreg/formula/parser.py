"""The parser of formulas. It evaluates no Python, and knows only the columns that it is given."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

from bigreg.errors import FormulaError, quoted, suggestion
from bigreg.formula.arithmetic import ArithmeticParser
from bigreg.formula.design import MAX_COLUMNS, Level, Term, Variable, too_many_columns, written
from bigreg.formula.nodes import Column, Node, call, columns_of, rewritten, unlearnt_in
from bigreg.formula.tokens import Token, Tokens

MAX_DEGREE = 20
MAX_PRODUCTS = 300_000


@dataclass(frozen=True)
class Scope:
    """What names in a formula may stand for."""

    columns: Collection[str]
    categorical: Collection[str] = ()
    others: Sequence[Term] = ()
    """What `.` stands for, before the response is taken out."""

    settled: Mapping[Node, Node] = field(default_factory=dict)
    """For a node as it is written, that node with what it took from the source, such as its knots."""

    def variable(self, column: str) -> Variable:
        """The variable that a column's bare name stands for."""
        return Variable(column, (Column(column),), column in self.categorical)

    def terms_beside(self, responses: Iterable[Variable]) -> list[Term]:
        """What `.` stands for: the terms that use no column of these responses."""
        used = set(columns_of(*(node for response in responses for node in response.nodes)))
        return [term for term in self.others if used.isdisjoint(columns_in(term))]


class Formula(NamedTuple):
    """A parsed formula, with `*`, `^` and `.` expanded into terms."""

    responses: list[Variable]
    terms: list[Term]
    intercept: bool | None
    """None if the formula does not say."""

    references: dict[str, Level]
    """The levels given as `ref=`, by the categorical's key."""

    roles: Mapping[str, Variable] = MappingProxyType({})
    keys: Mapping[str, Variable] = MappingProxyType({})
    settings: Mapping[str, Any] = MappingProxyType({})


@dataclass
class TermSum:
    """The terms of a sum, in order, and what it says of the intercept."""

    terms: dict[Term, None] = field(default_factory=dict)
    intercept: bool | None = None


def columns_in(term: Term) -> list[str]:
    """The source columns that a term reads."""
    return columns_of(*(node for variable in term.variables for node in variable.nodes))


def parse_terms(text: str, scope: Scope) -> list[Term]:
    """The terms of a right-hand side."""
    return list(Parser(text, scope).right_side().terms)


class Parser:
    """Recursive descent, with a method for each operator from `+`, which binds least, to `^`.

    A model with a syntax of its own overrides `_response`, `_operand` or `right_side`, and fills in the
    design's `roles`, `keys` and `settings`.
    """

    takes_offset = False
    response_is_categorical: bool | None = False
    """With None, it is so if it holds text."""

    def __init__(self, text: str, scope: Scope) -> None:
        self._tokens = Tokens(text)
        self._scope = scope
        self._responses: list[Variable] = []
        self._references: dict[str, Level] = {}
        self._roles: dict[str, Variable] = {}
        self._keys: dict[str, Variable] = {}
        self._settings: dict[str, Any] = {}
        self._work = 0

    def formula(self) -> Formula:
        """Parse a whole formula, such as `y ~ a * b`. A mistake is a FormulaError that points at it."""
        tokens = self._tokens
        if "~" not in tokens.text or tokens.peek().kind == "~":
            raise tokens.error('a formula starts with the response and "~", as in y ~ a + b.', tokens.peek())
        while not self._responses or tokens.accept("+"):
            self._responses.append(self._response())
        tokens.expect("~", '"~" (arithmetic on the response goes inside I())')
        right, named = self.right_side(), (self._references, self._roles, self._keys, self._settings)
        return Formula(self._responses, list(right.terms), right.intercept, *named)

    @classmethod
    def as_response(cls, variable: Variable) -> Variable:
        """The variable as numbers or as levels, whichever this kind of model takes."""
        wanted = cls.response_is_categorical
        return variable if wanted is None else replace(variable, categorical=wanted)

    @classmethod
    def outside_dot(cls, formula: Formula) -> list[Variable]:
        """The variables, besides the responses, whose columns `.` leaves out."""
        return [*formula.roles.values(), *formula.keys.values()]

    def _response(self) -> Variable:
        first, variable = self._tokens.peek(), self._variable()
        declared = variable.categorical and self._tokens.since(first).endswith(")")
        if len(variable.nodes) > 1 or (declared and self.response_is_categorical is False):
            raise self._tokens.error("a response is one column of numbers.", first)
        return self.as_response(variable)

    def _opens(self, function: str) -> bool:
        """Whether a call of this function comes next. If so, its name and bracket are taken."""
        if found := self._tokens.at_call() and self._tokens.peek().value == function:
            self._tokens.take()
            self._tokens.take()
        return found

    def _argument(self) -> Variable:
        """Arithmetic, as inside I()."""
        first = self._tokens.peek()
        node = self._varying(ArithmeticParser(self._tokens, self._column).expression(), first)
        return Variable(node.name if isinstance(node, Column) else self._tokens.since(first), (node,))

    def _offset(self, first: Token) -> TermSum:
        tokens = self._tokens
        if not self.takes_offset:
            raise tokens.error("this kind of model takes no offset.", first)
        offset = self._argument()
        tokens.expect(")")
        if {tokens.before(first), tokens.peek().kind} & {":", "*", "/", "^"} or tokens.before(first) == "-":
            raise tokens.error('an offset stands alone, after "+". Put its arithmetic inside it.', first)
        if earlier := self._roles.get("offset"):
            offset = Variable(f"{earlier.name} + {offset.name}", (call("+", *earlier.nodes, *offset.nodes),))
        self._roles["offset"] = offset
        return TermSum()

    def right_side(self) -> TermSum:
        right = self._sum()
        self._refuse_bar()
        self._tokens.expect("end", '"+", "-", ":" or "*"')
        return right

    def _refuse_bar(self) -> None:
        if bar := self._tokens.accept("|", "||"):
            raise self._tokens.error(
                f'"{bar.kind}" has no meaning here. br.panel absorbs effects, as in y ~ x | firm, and '
                'br.mixed takes random ones, as in y ~ x + (1 | firm). For "or", write I(a | b).',
                bar,
            )

    def _sum(self) -> TermSum:
        tokens = self._tokens
        total = TermSum()
        with tokens.nested():
            sign = tokens.accept("+", "-")
            while True:
                adding = sign is None or sign.kind == "+"
                if tokens.peek().kind == "number" and tokens.peek().value in ("0", "1"):
                    total.intercept = adding == (tokens.take().value == "1")
                else:
                    self._include(total, self._crossing(), adding)
                if not (sign := tokens.accept("+", "-")):
                    return total

    def _include(self, total: TermSum, part: TermSum, adding: bool) -> None:
        self._spend(len(part.terms))
        if part.intercept is not None:
            total.intercept = part.intercept == adding
        if adding:
            total.terms |= part.terms
        else:
            for term in part.terms:
                total.terms.pop(term, None)

    def _crossing(self) -> TermSum:
        left = self._interaction()
        while sign := self._tokens.accept("*", "/"):
            right = self._interaction()
            if sign.kind == "*":
                left = TermSum(left.terms | right.terms | self._products(left, right).terms)
            else:
                # As in R, the right side is nested within all the variables of the left at once.
                outer = Term(tuple(dict.fromkeys(v for term in left.terms for v in term.variables)))
                left = TermSum(
                    left.terms | self._products(TermSum({outer: None}, left.intercept), right).terms
                )
        return left

    def _interaction(self) -> TermSum:
        left = self._power()
        while self._tokens.accept(":"):
            left = self._products(left, self._power())
        return left

    def _products(self, left: TermSum, right: TermSum) -> TermSum:
        if left.intercept is not None or right.intercept is not None:
            raise self._tokens.error("0 and 1 cannot be part of an interaction.", self._tokens.peek(-1))
        if len(left.terms) * len(right.terms) > 10 * MAX_COLUMNS:
            raise too_many_columns("the formula crosses too many terms.")
        self._spend(len(left.terms) * len(right.terms))
        pairs = (
            Term(tuple(dict.fromkeys(a.variables + b.variables))) for a in left.terms for b in right.terms
        )
        products = TermSum(dict.fromkeys(pairs))
        if len(products.terms) > MAX_COLUMNS:
            raise too_many_columns("the formula crosses too many terms.")
        return products

    def _spend(self, terms: int) -> None:
        self._work += terms
        if self._work > MAX_PRODUCTS:
            raise FormulaError(f"expanding the formula passes the limit of {MAX_PRODUCTS:,} terms.")

    def _power(self) -> TermSum:
        tokens = self._tokens
        first = tokens.peek()
        base = self._operand()
        typed = tokens.since(first)
        if not (caret := tokens.accept("^")):
            return base
        if len(base.terms) == 1 and first.kind != ".":
            power = tokens.peek().value if tokens.peek().kind == "number" else "2"
            raise tokens.error(f'"^" crosses terms. For a power, write I({typed}^{power}).', caret)
        crossed = base
        for _ in range(self._degree() - 1):
            crossed = TermSum(crossed.terms | self._products(crossed, base).terms)
        return crossed

    def _degree(self) -> int:
        token = self._tokens.expect("number", "a whole number")
        if float(token.value) not in range(1, MAX_DEGREE + 1):
            raise self._tokens.error(f"the degree must be a whole number from 1 to {MAX_DEGREE}.", token)
        return int(float(token.value))

    def _operand(self) -> TermSum:
        tokens = self._tokens
        if tokens.accept("."):
            taken = [*self._responses, *self._roles.values(), *self._keys.values()]
            return TermSum(dict.fromkeys(self._scope.terms_beside(taken)))
        if (first := tokens.peek()) and self._opens("offset"):
            return self._offset(first)
        if tokens.accept("("):
            inner = self._sum()
            self._refuse_bar()
            tokens.expect(")")
            return inner
        if tokens.peek().kind == "number":
            raise tokens.error(
                "a number is not a term. Put arithmetic inside I(), and a name like this in `backticks`.",
                tokens.peek(),
            )
        return TermSum({Term((self._variable(),)): None})

    def _variable(self) -> Variable:
        tokens = self._tokens
        first = tokens.peek()
        if not tokens.at_call():
            if not tokens.accept("name", "backticked"):
                raise tokens.unexpected("a column")
            return self._scope.variable(self._column(first).name)
        if first.value in ("C", "factor"):
            return self._categorical()
        if first.value in ("ns", "bs", "poly", "cut"):
            return self._curve()
        node = ArithmeticParser(tokens, self._column).atom()
        return Variable(tokens.since(first), (self._varying(node, first),))

    def _column(self, token: Token) -> Column:
        if token.value not in self._scope.columns:
            hint = suggestion(token.value, self._scope.columns)
            raise self._tokens.error(f"there is no column {quoted(token.value)}. {hint}", token)
        return Column(token.value)

    def _varying(self, node: Node, first: Token) -> Node:
        if not columns_of(node):
            raise self._tokens.error("this term holds no column.", first)
        if any(unlearnt_in(*outer.arguments) for outer in unlearnt_in(node)):
            raise self._tokens.error("a term that learns from the rows cannot stand inside another.", first)
        return rewritten(node, self._scope.settled) if self._scope.settled else node

    def _first_argument(self) -> tuple[Node, str]:
        tokens = self._tokens
        tokens.take()
        tokens.take()
        first = tokens.peek()
        node = self._varying(ArithmeticParser(tokens, self._column).expression(), first)
        return node, node.name if isinstance(node, Column) else tokens.since(first)

    def _keyword(self, keyword: str) -> bool:
        tokens = self._tokens
        if not tokens.accept(","):
            return False
        if tokens.peek().value != keyword:
            raise tokens.unexpected(f"{keyword}=")
        tokens.take()
        tokens.expect("=")
        return True

    def _categorical(self) -> Variable:
        tokens = self._tokens
        node, name = self._first_argument()
        variable = Variable(name, (node,), categorical=True, declared=True)
        if self._keyword("ref"):
            first = tokens.peek()
            level = self._level()
            if self._references.setdefault(variable.key, level) != level:
                raise tokens.error(f"{quoted(name)} was already given another reference level.", first)
        tokens.expect(")")
        return variable

    def _level(self) -> Level:
        tokens = self._tokens
        if token := tokens.accept("string"):
            return token.value
        if tokens.peek().value.lower() in ("true", "false"):
            return tokens.take().value.lower() == "true"
        sign = -1 if tokens.accept("-") else 1
        number = tokens.expect("number", "a level in quotes, or a number").value
        return sign * (int(number) if number.isdigit() and len(number) < 40 else float(number))

    def _curve(self) -> Variable:
        from bigreg.formula.curves import read_curve

        first = self._tokens.peek()
        x, inner = self._first_argument()
        nodes = tuple(self._varying(node, first) for node in read_curve(self._tokens, first, x))
        if nodes[0] == x:
            return Variable(f"poly({inner}, {len(nodes)})", nodes)
        return Variable(self._tokens.since(first), nodes, first.value == "cut", first.value == "cut")


class OffsetParser(Parser):
    """For least squares, which honours an offset by fitting the response less it."""

    takes_offset = True

    def formula(self) -> Formula:
        formula = super().formula()
        if not (offset := formula.roles.get("offset")):
            return formula
        responses = [
            Variable(f"{written(y)} - offset({written(offset)})", (call("-", *y.nodes, *offset.nodes),))
            for y in formula.responses
        ]
        return formula._replace(responses=responses)
