"""The formulas `y ~ x | firm + year`, `y ~ x | d ~ z` and `y ~ x | firm | d ~ z`."""

from __future__ import annotations

from dataclasses import replace

from bigreg.errors import FormulaError, quoted
from bigreg.formula.design import Design, Term
from bigreg.formula.parser import Formula, OffsetParser, Scope, TermSum, columns_in
from bigreg.formula.tokens import Token


class PanelParser(OffsetParser):
    """Puts the absorbed variables among the design's keys, and the instruments among its terms."""

    takes_instruments = False

    def __init__(self, text: str, scope: Scope) -> None:
        super().__init__(text, scope)
        self._taken: set[str] = set()
        self._exogenous: list[Term] = []

    def formula(self) -> Formula:
        formula = super().formula()
        # What "." stands for is known only once the parts after it have been read.
        others = [term for term in self._scope.others if self._taken.isdisjoint(columns_in(term))]
        if "." in self._tokens.text and len(others) < len(self._scope.others):
            return type(self)(self._tokens.text, replace(self._scope, others=others)).formula()
        endogenous, instruments = (self._settings.get(part, ()) for part in ("endogenous", "instruments"))
        for term in formula.terms:
            if _mark(term) in endogenous and (term in self._exogenous or _mark(term) in instruments):
                raise FormulaError(
                    f"{quoted(term.name)} is endogenous, so it cannot be an ordinary predictor or an "
                    'instrument too. Write it only before the second "~".'
                )
        return formula

    def right_side(self) -> TermSum:
        tokens, right = self._tokens, self._sum()
        self._exogenous = list(right.terms)
        while "endogenous" not in self._settings and (bar := tokens.accept("|")):
            part = self._part()
            if tilde := tokens.accept("~"):
                self._instrument(right, part, tilde)
            elif self._keys:
                raise tokens.error('join the absorbed factors with "+", as in y ~ x | firm + year.', bar)
            else:
                self._absorb(part, bar)
                # The effects hold the intercept, whatever the formula says of it.
                right.intercept = None
        tokens.expect("end", '"+", "-", ":" or "*"')
        return right

    def _operand(self) -> TermSum:
        if (dot := self._tokens.peek()).kind == "." and self._settings:
            raise self._tokens.error('"." stands only for predictors. Name these columns.', dot)
        return super()._operand()

    def _part(self) -> list[Term]:
        self._settings.setdefault("absorbed", [])
        offset, first, part = self._roles.get("offset"), self._tokens.peek(), self._sum()
        if self._roles.get("offset") is not offset:
            raise self._tokens.error('an offset stands among the predictors, before the first "|".', first)
        if part.intercept is not None or not part.terms:
            raise self._tokens.error("this part takes only columns, and no 0 or 1.", first)
        self._taken.update(name for term in part.terms for name in columns_in(term))
        return list(part.terms)

    def _absorb(self, terms: list[Term], bar: Token) -> None:
        for variable in (variable for term in terms for variable in term.variables):
            if len(variable.nodes) > 1 or variable.key == self._responses[0].key:
                raise self._tokens.error(f"{quoted(variable.name)} cannot be absorbed.", bar)
            self._keys[variable.key] = replace(variable, categorical=True)
        self._settings["absorbed"] = [[term.name, [v.key for v in term.variables]] for term in terms]

    def _instrument(self, right: TermSum, endogenous: list[Term], tilde: Token) -> None:
        if not self.takes_instruments:
            raise self._tokens.error("br.panel takes no instruments. Give this formula to br.iv.", tilde)
        instruments = [term for term in self._part() if term not in right.terms]
        self._settings["endogenous"] = [_mark(term) for term in endogenous]
        self._settings["instruments"] = [_mark(term) for term in instruments]
        right.terms |= dict.fromkeys([*endogenous, *instruments])


class IvParser(PanelParser):
    takes_instruments = True


def _mark(term: Term) -> str:
    return repr(sorted(term.identity))


def absorbed_in(design: Design) -> list[tuple[str, tuple[str, ...]]]:
    """The name of each absorbed factor, and those of its variables among the design's keys."""
    return [(name, tuple(keys)) for name, keys in design.settings.get("absorbed", ())]


def terms_in(design: Design, part: str) -> list[Term]:
    """The terms that are "endogenous", or "instruments"."""
    return [term for term in design.terms if _mark(term) in design.settings.get(part, ())]
