"""How a model's predictions follow from its linear predictors, with the derivatives that margins need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.design.regressors import Regressor, regressors_of
from bigreg.design.rows import Rows
from bigreg.formula.derivatives import derivative
from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import Call, Node, columns_of, key_of
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Linear, Predictor
from bigreg.scoring.rescan import Scorable
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.inference.estimates import Estimates


class Nudged(NamedTuple):
    """A model's predictors with a parameter that is no coefficient of X, such as a scale, moved each way."""

    position: int
    """In the θ of its estimates."""

    distance: float
    low: Predictor
    high: Predictor


class LinearModel(Scorable, Protocol):
    """A model whose terms enter through linear predictors."""

    @property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance."""

    @property
    def confidence(self) -> float:
        """The level of every limit."""

    @property
    def is_survey(self) -> bool:
        """Whether its regression weights are sampling weights."""

    def lifted(self, rows: Floats) -> Floats:
        """Turn weights for X's columns into weights for the θ of `estimates`."""

    def nudged(self) -> list[Nudged]:
        """One for each further parameter on which `pred` may depend."""


class Local(NamedTuple):
    """The predictions on some rows, and how they change there. The rows are the last axis."""

    means: Floats
    """By outcome."""

    slopes: Floats
    """By outcome and linear predictor."""

    bend: Callable[[Floats], Floats]
    """The derivative of `slopes` as the linear predictors move at the given rates."""


class Response:
    """That of one linear predictor, from the formulas `pred` and `slope`. A model with several extends it."""

    outcomes: Sequence[str] = ()
    """The levels whose probabilities are predicted, if there are several."""

    predictors: Sequence[str] = ()
    """The names of the linear predictors, if there are several."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor

    @cached_property
    def weights(self) -> Floats:
        """A column of coefficients of X for each linear predictor."""
        form = self.predictor.form("deviation")
        assert isinstance(form, Linear)
        return form.weights[:, None]

    @property
    def is_linear(self) -> bool:
        """Whether the prediction is the linear predictor plus something that does not depend on it."""
        return not self.outcomes and self.predictor.formulas.get("slope", ("1",)) == ("1",)

    def at(self, variables: RowVariables, shift: Floats | None = None) -> Local:
        """The predictions of the rows, after `shift` is added to each linear predictor."""
        if shift is not None:
            variables = variables.supposing(deviation=variables["deviation"] + shift[0])
        means = variables["pred"][None]
        if self.is_linear:
            return Local(means, np.ones_like(means)[None], lambda rates: np.zeros_like(means)[None])
        curvature: list[Floats] = []

        def bend(rates: Floats) -> Floats:
            if not curvature:
                curvature.append(self._rate(variables, "slope") * np.ones_like(means))
            return (curvature[0] * rates)[None]

        return Local(means, variables["slope"][None, None], bend)

    def lifted(self, model: LinearModel, rows: Floats) -> Floats:
        """Turn weights by row, linear predictor and column of X into rows of weights for the estimates' θ."""
        return model.lifted(rows[:, 0])

    def _rate(self, variables: RowVariables, name: str) -> Any:
        """The derivative of a variable by the linear predictor."""
        if name not in self.predictor.formulas:
            return float(name == "deviation")
        tree = self.predictor.trees(name)[0]
        rates = {inner: self._rate(variables, inner) for inner in columns_of(tree)}
        return sum(
            evaluate(derivative(tree, inner), lambda leaf: variables[leaf.name]) * rate
            for inner, rate in rates.items()
            if np.any(rate)
        )


def response_of(model: LinearModel) -> Response:
    """The model's own, or else that of its formulas."""
    return model.predictor.response or Response(model.predictor)


def needed(predictor: Predictor) -> tuple[dict[str, Node], list[Node]]:
    """The roles, by the key of their products or levels, and the keys on which the prediction depends."""
    design = predictor.coding.design
    roles = {key_of(n): n for name, v in design.roles.items() if name in predictor.needs for n in v.nodes}
    for key, product in design.products.items():
        node = product.nodes[0]
        if (
            isinstance(node, Call)
            and node.function == "*"
            and all(key_of(a) in roles for a in node.arguments)
        ):
            roles[key] = node
    return roles, [v.nodes[0] for name, v in design.keys.items() if name in predictor.needs]


def regressors(model: LinearModel) -> list[Regressor]:
    """The inputs of the model's terms."""
    (roles, keys), origin = needed(model.predictor), model.moments.origin
    return regressors_of(model.predictor.coding, [*roles.values()], keys, origin and origin.source.schema)


def averaging_weights(rows: Rows, is_survey: bool) -> Floats:
    """How much of the population each row stands for. A regression weight says nothing of that."""
    weights = rows.weight if is_survey else rows.case_weight
    return np.ones(rows.size) if weights is None else weights


def invented(predictor: Predictor, design_rows: Floats, products: dict[str, Any]) -> RowVariables:
    """The variables of rows of X that no source holds. `products` has their roles."""
    size = len(design_rows)
    values = [np.broadcast_to(own, size) for own in products.values()]
    rows = Rows(range(size), {key: j for j, key in enumerate(products)}, values, {})
    block = DesignBlock(rows, np.full(size, np.nan), design_rows.T)
    return RowVariables(predictor, block, np.zeros(size, np.bool_))
