"""Which rows are fitted, and with what weight."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Literal, get_args

import polars as pl

from bigreg.errors import FormulaError, ModelError, listed, quoted
from bigreg.formula.design import Design, Variable
from bigreg.formula.expressions import dtype_of, readable, variables_of
from bigreg.formula.nodes import Column, Native, columns_of
from bigreg.formula.parser import Scope
from bigreg.sources.base import Source

Missing = Literal["listwise", "pairwise", "mean"]
MAX_FOLDS = 100

_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|--.*""")
_INNERMOST = re.compile(r"\(([^()]*)\)")
_CONNECTIVE = re.compile(r"[-<>=!@#]*[<>=][<>=@]*|,|\b(?:and|or|when|then|else|from|where|having)\b", re.I)


@dataclass(frozen=True)
class Condition:
    """The option `fit_on=`: a SQL condition or a Polars expression that picks the rows to fit."""

    text: str
    is_sql: bool
    expression: pl.Expr | None = None
    """None for SQL, and for an expression that was lost in saving."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Condition) or (self.text, self.is_sql) != (other.text, other.is_sql):
            return False
        # The text of an expression shortens long lists.
        return (
            self.expression is None or other.expression is None or self.expression.meta.eq(other.expression)
        )

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def shown(self) -> str:
        """The condition as a message shows it."""
        return self.text if self.is_sql else readable(self.text)

    @classmethod
    def of(cls, fit_on: str | pl.Expr) -> Condition:
        """Check the option as a user gave it."""
        if isinstance(fit_on, str):
            _refuse_chained_comparison(fit_on)
            return cls(fit_on, True)
        if isinstance(fit_on, pl.Expr):
            return cls(str(fit_on), False, fit_on)
        raise ModelError(
            f"fit_on= takes a Polars expression or a SQL condition, not {type(fit_on).__name__}."
        )

    def columns(self, source: Source) -> list[str]:
        """The source's columns that the condition tests."""
        if self.expression is None:
            return source.condition_columns(self.text)
        return columns_read(single_variable(self.expression, "fit_on=", source.schema))

    def on(self, source: Source) -> tuple[Source, Variable]:
        """The source to read, and the condition as a Boolean variable of it."""
        expression = self.expression
        if self.is_sql:
            source, expression = source.with_condition(self.text)
        if expression is None:
            raise ModelError(
                f"the rows were chosen by the Polars expression {quoted(self.shown)}, which a saved file "
                "cannot hold. Give fit_on= as a SQL condition, or pass held_out=True."
            )
        try:
            variable = single_variable(expression, "fit_on=", source.schema)
        except FormulaError as error:
            if self.is_sql and "date/datetime/time" in str(error):
                raise FormulaError(
                    f"fit_on= compares a date or time with text in {quoted(self.text)}. "
                    "Write it as DATE '2025-01-31' or TIMESTAMP '2025-01-31 12:00:00'."
                ) from None
            raise
        node = variable.nodes[0]
        assert isinstance(node, Column | Native)
        if dtype_of(node, source.schema) != pl.Boolean:
            raise FormulaError(f"fit_on= must be true or false on each row, but {quoted(self.shown)} is not.")
        return source, variable


def _refuse_chained_comparison(sql: str) -> None:
    """Polars and SQLite read `2 < a < 4` as `(2 < a) < 4`, which is true on every row."""
    rest, found = f"({_QUOTED_OR_COMMENT.sub(' ', sql)})", 1
    while found:
        for level in _INNERMOST.findall(rest):
            signs = [sign.removesuffix("=") for sign in _CONNECTIVE.findall(level)]
            if any(first == second in ("<", ">") for first, second in pairwise(signs)):
                raise FormulaError(
                    f"fit_on= chains comparisons in {quoted(sql)}, which SQL does not read as a range. "
                    'Join them with AND, as in "2 < a AND a < 4".'
                )
        rest, found = _INNERMOST.subn(" ", rest)


@dataclass(frozen=True)
class RowRules:
    """The options that act on rows: the weights, `fit_on`, the treatment of missing values and the folds."""

    case_weight: Variable | None = None
    reg_weight: Variable | None = None
    fit_on: Condition | None = None
    missing: Missing = "listwise"
    folds: Variable | int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.missing not in get_args(Missing):
            raise ModelError(f"missing= is one of {listed(get_args(Missing))}, not {quoted(self.missing)}.")
        if isinstance(self.folds, int) and not 2 <= self.folds <= MAX_FOLDS:
            raise ModelError(f"folds= must be from 2 to {MAX_FOLDS}, not {self.folds}.")
        if self.folds is not None and self.missing == "pairwise":
            raise ModelError('folds= needs whole rows. Use missing="listwise" or "mean".')
        if not isinstance(self.seed, Integral):
            raise ModelError(f"seed= must be a whole number, not {quoted(self.seed)}.")

    @property
    def weights(self) -> list[Variable]:
        """The case weight and the regression weight, or whichever were given."""
        return [weight for weight in (self.case_weight, self.reg_weight) if weight]

    @property
    def variables(self) -> list[Variable]:
        """The variables that the rules read: the weights, and any column of folds."""
        return [*self.weights, *([self.folds] if isinstance(self.folds, Variable) else [])]

    def check(self, design: Design) -> None:
        """Refuse pairwise deletion and mean substitution for a design that has categoricals or an offset."""
        if self.missing != "listwise" and "offset" in design.roles:
            raise ModelError('an offset needs whole rows. Use missing="listwise".')
        if self.missing != "listwise" and design.categoricals:
            raise ModelError(
                f'missing="{self.missing}" is for numeric terms, but '
                f"{listed(categorical.name for categorical in design.categoricals.values())} is categorical. "
                'Use missing="listwise", or fill its missing values first.'
            )


def single_variable(
    option: str | pl.Expr, role: str, schema: pl.Schema, categorical: bool = False
) -> Variable:
    """The variable for an option that takes one column or expression. `role` names the option in errors."""
    if not isinstance(option, str | pl.Expr):
        raise ModelError(f"{role} takes a column name or a Polars expression, not {type(option).__name__}.")
    variables = variables_of(option, role, Scope(schema), schema)
    if len(variables) != 1:
        raise ModelError(f"{role} must give one column, not {len(variables)}.")
    return Variable(variables[0].name, variables[0].nodes, categorical)


def columns_read(*variables: Variable | None) -> list[str]:
    """The columns of the source that these variables are computed from. A None is passed over."""
    return columns_of(*(node for variable in variables if variable for node in variable.nodes))
