"""What a fitted model tells the engine so that its rows can be scored, in NumPy or in SQL."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

from bigreg.design.block import DesignBlock, QuadraticForm
from bigreg.design.coding import Coding
from bigreg.design.rows import Rows
from bigreg.errors import ModelError, quoted, suggestion
from bigreg.formula.arithmetic import TRANSFORMS, parse_arithmetic
from bigreg.formula.expressions import as_list
from bigreg.formula.nodes import Node
from bigreg.numerics.arrays import Floats, Mask

if TYPE_CHECKING:
    from bigreg.scoring.in_sql import VariablesInSql
    from bigreg.scoring.response import Response
    from bigreg.scoring.variables import RowVariables
    from bigreg.sql.compiler import Value

Variables = str | Iterable[str] | None


class Linear(NamedTuple):
    """x·b for a row x of the design. With a column of weights for each coefficient, it has as many values."""

    weights: Floats


class Quadratic(NamedTuple):
    """xᵀKKᵀx for a row x of the design."""

    root: Floats


class Computed(NamedTuple):
    """A variable that no formula gives, such as one that is looked up by a key."""

    values: Callable[[RowVariables], Floats]
    sql: Callable[[VariablesInSql], Value] | None = None
    """Without this, `to_sql` refuses it."""


class Checksum(NamedTuple):
    """A variable whose weighted norm over the fitted rows is known, so that changed rows are noticed."""

    variable: str
    description: str
    norm: float
    slack: float


class Output(NamedTuple):
    """A column of `augment`: a variable, and its coefficient if it has a value for each."""

    variable: str
    coefficient: int | None = None
    """Its position among the estimates; -1 for an aliased one, whose column is null."""

    labels: tuple[str, ...] = ()
    """If there are any, the column holds text: the label at the position that the variable gives."""


class Predictor(ABC):
    """A model's per-row variables, as formulas that NumPy evaluates and SQL compiles.

    A formula may use other formulas, the `constants`, the forms, the design's roles, `y` and the regression
    weight `g`.
    `positive(v)` is v if that is above 0, and otherwise null.
    """

    coding: Coding
    formulas: Mapping[str, tuple[str, ...]]
    """One text serves all rows. Of two, the first is for fitted rows and the second for held-out ones."""

    constants: Mapping[str, float]
    default: Sequence[str] = ("pred", "resid")
    """The variables that `augment` adds unless told otherwise."""

    predictions: Sequence[str] = ("pred",)
    """The variables that `predict` adds."""

    per_coefficient: Collection[str] = ()
    """The names that have a value for each coefficient."""

    for_one_case: Collection[str] = ()
    """The limits that depend on a new row's regression weight."""

    needs: Collection[str] = ("offset",)
    """The roles and keys of the design without which a new row has no prediction."""

    text_columns: Collection[str] = ()
    """The columns of keys whose fitted levels are text, even where new rows hold only digits."""

    checksum: Checksum | None = None

    response: Response | None = None
    """For margins and means, if the model has several linear predictors or predicts several outcomes."""

    @abstractmethod
    def form(self, name: str) -> Linear | Quadratic | Computed:
        """The function of a design's row that formulas know by this name. All have a linear `deviation`."""

    @cached_property
    def has_level(self) -> bool:
        """Whether X and the offset alone give a typical row's prediction, with no effect looked up by key."""
        return not any(name in self.needs for name in self.coding.design.keys)

    @property
    def offered(self) -> Mapping[str, Mapping[str, Output]]:
        """The columns that each variable stands for."""
        return {name: {name: Output(name)} for name in (*self.default, *self.predictions)}

    def admits(self, rows: Rows) -> Mask | None:
        """Which rows pass a rule of the model's own for being fitted, beside the usual ones; None for all."""
        return None

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        """A block and a scale: a row of the one times the other is the gradient for one case of that row.

        A model whose parameters are not the columns of X gives a matrix with a row for each parameter, as
        `replace(variables.block, dense=matrix, indicators=(), packing=None)`. Only fitted rows are looked at.
        """
        return variables.block, variables["score"]

    def trees(self, name: str) -> list[Node]:
        """The parsed formulas of a variable."""
        return [_parsed(text) for text in self.formulas[name]]

    def prepared(self, name: str) -> Linear | QuadraticForm | Computed:
        """A form made ready for blocks, once."""
        if name not in self._prepared:
            form = self.form(name)
            self._prepared[name] = (
                QuadraticForm(form.root, self.coding.packing) if isinstance(form, Quadratic) else form
            )
        return self._prepared[name]

    @cached_property
    def _prepared(self) -> dict[str, Linear | QuadraticForm | Computed]:
        return {}

    def outputs(self, variables: Variables, prefix: str = "") -> dict[str, Output]:
        """The columns that a user's `variables=` gives, by name."""
        return outputs_of_each([self], variables, prefix)[0]


@cache
def _parsed(text: str) -> Node:
    return parse_arithmetic(text, (*TRANSFORMS, "positive", "greatest", "normal_cdf"))


def outputs_of_each(
    predictors: Sequence[Predictor], variables: Variables, prefix: str
) -> list[dict[str, Output]]:
    """The `outputs` of each of several models. A variable such as `dfbeta_cpu` need only be in one."""
    offers = [predictor.offered for predictor in predictors]
    if not isinstance(prefix, str):
        raise ModelError(f"prefix= takes text, not {type(prefix).__name__}.")
    chosen = as_list(predictors[0].default if variables is None else variables)
    for variable in chosen:
        if not isinstance(variable, str) or not any(variable in offer for offer in offers):
            raise ModelError(f"there is no variable {quoted(variable)}. {suggestion(variable, offers[0])}")
    return [
        {f"{prefix}{name}": output for variable in chosen for name, output in offer.get(variable, {}).items()}
        for offer in offers
    ]
