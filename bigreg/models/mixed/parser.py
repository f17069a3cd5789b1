"""Reads random terms, such as `(1 | school)`, `(days || patient)` and `(1 | school/class)`."""

from __future__ import annotations

from dataclasses import replace

from bigreg.errors import FormulaError, quoted
from bigreg.formula.design import Variable
from bigreg.formula.parser import Formula, OffsetParser, Scope, TermSum
from bigreg.formula.tokens import Token

NO_RANDOM_TERM = "br.mixed needs a formula with a random term, as in y ~ x + (1 | school)."


class MixedParser(OffsetParser):
    """The variables of random slopes become roles, and those that group the rows keys.

    The setting "random" has a record for each term and factor, which names them.
    """

    def __init__(self, text: str, scope: Scope) -> None:
        super().__init__(text, scope)
        self._random: list[tuple[TermSum, tuple[Variable, ...], bool]] = []
        self._brackets = 0

    def right_side(self) -> TermSum:
        right = super().right_side()
        if not self._random:
            raise FormulaError(f"{NO_RANDOM_TERM} Without one, use br.fit.")
        self._settings["random"] = [self._record(*random, right) for random in self._random]
        return right

    def formula(self) -> Formula:
        formula = super().formula()
        slopes = {role.key for name, role in formula.roles.items() if name != "offset"}
        if (response := self._responses[0]).key in slopes | set(formula.keys):
            raise FormulaError(f"{quoted(response.name)} is both the response and part of a random term.")
        return formula

    @classmethod
    def outside_dot(cls, formula: Formula) -> list[Variable]:
        """A variable with a random slope still has a fixed one."""
        return [*formula.keys.values(), *filter(None, [formula.roles.get("offset")])]

    def _record(
        self, slopes: TermSum, keys: tuple[Variable, ...], correlated: bool, fixed: TermSum
    ) -> dict[str, object]:
        for term in slopes.terms:
            # The first pass sums an interaction only as a fixed term.
            if len(term.variables) > 1 and term not in fixed.terms:
                raise FormulaError(f"the random slope {quoted(term.name)} must be a fixed term too. Add it.")
            # Margins must know that the prediction depends on its products.
            for piece in term.pieces if len(term.variables) > 1 else ():
                if piece.node:
                    self._role(Variable(":".join(v.name for v in piece.choice), (piece.node,)))
        self._keys |= {key.key: key for key in keys}
        terms = sorted(slopes.terms, key=lambda term: len(term.variables))
        return {
            "keys": [key.key for key in keys],
            "terms": [[self._role(variable) for variable in term.variables] for term in terms],
            "intercept": slopes.intercept is not False,
            "correlated": correlated,
        }

    def _role(self, variable: Variable) -> str:
        name = f"random {len(self._roles)}"
        self._roles[name] = variable
        return name

    def _operand(self) -> TermSum:
        tokens = self._tokens
        first = tokens.peek()
        if not tokens.accept("("):
            return super()._operand()
        offset, self._brackets = self._roles.get("offset"), self._brackets + 1
        inner = self._sum()
        self._brackets -= 1
        if bar := tokens.accept("|", "||"):
            if self._roles.get("offset") is not offset or (inner.intercept is False and not inner.terms):
                raise tokens.error("a random term holds an intercept, slopes or both.", first)
            self._random += [(inner, keys, bar.kind == "|") for keys in self._factors()]
        tokens.expect(")")
        if bar:
            self._require_alone(first)
        return TermSum() if bar else inner

    def _require_alone(self, first: Token) -> None:
        tokens = self._tokens
        if (
            self._brackets
            or tokens.before(first) not in ("~", "+")
            or tokens.peek().kind in (":", "*", "/", "^")
        ):
            raise tokens.error('a random term stands alone, after "+".', first)

    def _factors(self) -> list[tuple[Variable, ...]]:
        """One factor for `a` or `a:b`, and both of those for `a/b`."""
        tokens, factors, keys = self._tokens, [], dict[Variable, None]()
        while True:
            first, key = tokens.peek(), self._variable()
            if len(key.nodes) > 1:
                raise tokens.error("the rows are grouped by one column, and this is several.", first)
            keys[replace(key, categorical=True)] = None
            if not tokens.accept(":"):
                factors.append(tuple(keys))
                if tokens.peek().kind in ("+", "*"):
                    raise tokens.error(
                        "crossed factors get a term each, as in (1 | a) + (1 | b).", tokens.peek()
                    )
                if not tokens.accept("/"):
                    return factors
