"""The full quadratic in the factors that a formula lists."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

from bigreg.errors import FormulaError, quoted
from bigreg.formula.design import MAX_COLUMNS, Design, Term, Variable, too_many_columns
from bigreg.formula.nodes import Column, Number, call, columns_of
from bigreg.formula.request import find_terms


@dataclass(frozen=True)
class Quadratic:
    """The terms of a response surface: its factors, which are the numbers that it varies, and covariates."""

    factors: tuple[Variable, ...]
    covariates: tuple[Term, ...]

    @classmethod
    def of(cls, design: Design, covariates: str | Iterable[str]) -> Quadratic:
        """Sort a design's terms into factors and covariates.

        Categoricals are covariates. Squares and products that the design has already are not factors.
        """
        if not design.intercept:
            raise FormulaError("a response surface needs its intercept, as coding moves the origin.")
        named = find_terms(design, covariates, "covariates=")
        others = tuple(term for term in design.terms if term.categoricals or term in named)
        numeric = [term for term in design.terms if term not in others]
        singles = [term.variables[0] for term in numeric if len(term.variables) == len(term.pieces) == 1]
        if len(singles) * (len(singles) + 3) // 2 > MAX_COLUMNS:
            raise too_many_columns(f"a quadratic in {len(singles):,} factors has too many products.")
        every = cls(tuple(singles), ())
        implied = {term.pieces[0].column_set for term in (*every.squares, *every.products)}
        factors = tuple(v for v in singles if Term((v,)).pieces[0].column_set not in implied)
        quadratic = cls(factors, others)
        quadratic._check(numeric)
        return quadratic

    def _check(self, numeric: list[Term]) -> None:
        column_sets = {term.pieces[0].column_set for term in self.terms}
        for term in numeric:
            if len(term.pieces) > 1 or term.pieces[0].column_set not in column_sets:
                raise FormulaError(
                    f"{quoted(term.name)} is no factor of a response surface. List each factor once, as in "
                    '"y ~ a + b": their squares and products are added.'
                )
        if not self.factors:
            raise FormulaError('a response surface needs a numeric factor, as in "y ~ a + b".')
        owners: dict[str, str] = {}
        for term in (*self.linear, *self.covariates):
            for column in columns_of(*(node for variable in term.variables for node in variable.nodes)):
                if column in owners:
                    raise FormulaError(
                        f"{quoted(term.name)} and the factor {quoted(owners[column])} both use the column "
                        f"{quoted(column)}, so one cannot be held while the other varies. Leave one out."
                    )
                if term not in self.covariates:
                    owners[column] = term.name

    @property
    def linear(self) -> list[Term]:
        """The term of each factor alone."""
        return [Term((factor,)) for factor in self.factors]

    @property
    def squares(self) -> list[Term]:
        """The term of each factor's square."""
        return [Term((_squared(factor),)) for factor in self.factors]

    @property
    def products(self) -> list[Term]:
        """The term of each product of two factors."""
        return [Term(pair) for pair in itertools.combinations(self.factors, 2)]

    @property
    def terms(self) -> list[Term]:
        """The linear terms, the squares, then the products."""
        return [*self.linear, *self.squares, *self.products]

    def terms_with(self, factor: Variable) -> list[Term]:
        """The factor's linear term, its square, and its products with the others."""
        return [term for term in self.terms if {factor, _squared(factor)} & set(term.variables)]

    def expanded(self, design: Design) -> Design:
        """The design with the whole quadratic. Covariates come first, so sequential tests adjust for them."""
        return replace(design, terms=(*self.covariates, *self.terms))


def _squared(factor: Variable) -> Variable:
    (node,) = factor.nodes
    name = factor.name if isinstance(node, Column) or factor.name.endswith(")") else f"({factor.name})"
    return Variable(f"I({name}^2)", (call("^", node, Number(2.0)),))
