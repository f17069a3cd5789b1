"""What the plots put on their axes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from bigreg.design.columns import label_of, observed_levels
from bigreg.design.values import numbers_of
from bigreg.formula.design import Level, Variable
from bigreg.formula.nodes import Column, Learnt, Node, key_of
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.importance import ranked_terms
from bigreg.numerics.arrays import Floats
from bigreg.report.plots.canvas import plain
from bigreg.report.plots.quantity import Quantity, of_variable
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables

MOST_LEVELS = 30


def _product(place: int, variables: RowVariables) -> Floats:
    return variables.rows.products[place]


def _computed(node: Node, variables: RowVariables) -> Floats:
    return numbers_of(node, variables.batch)


def _level_places(key: str, places: Mapping[Level, int], variables: RowVariables) -> Floats:
    codes = variables.rows.codes[key]
    return np.array([*(places.get(level, np.nan) for level in codes.levels), np.nan])[codes.index]


def _partial_predictor(place: int, unit: float, variables: RowVariables) -> Floats:
    return variables["pull"][place] * unit


def _partial_response(place: int, unit: float, variables: RowVariables) -> Floats:
    return variables["pull"][place] * unit + variables["resid"]


def _slope_change(place: int, variables: RowVariables) -> Floats:
    return variables["dfbeta"][place]


class Quantities:
    """The per-row values of a least-squares fit that a plot can put on an axis."""

    def __init__(self, rescan: Rescan[LeastSquaresFit]) -> None:
        self.rescan, self.model, self.solution = rescan, rescan.model, rescan.model.solution
        problem = self.model.problem
        self.response = plain(problem.names[problem.y], 24)
        self.weighted = problem.moments.rules.reg_weight is not None
        # The residuals of an exact fit are rounding, whose pattern means nothing.
        real = 1 if self.solution.sse or rescan.held_out else 0
        self.observed = of_variable(f"Observed {self.response}", "y")
        self.predicted = of_variable(f"Predicted {self.response}", "explained")
        self.raw_residual = of_variable("Residual", "resid", real)
        self.residual = (
            of_variable("Residual × √weight", "scaled", real) if self.weighted else self.raw_residual
        )
        mean = problem.stats.mean[problem.y]
        self.centred_fit = of_variable("Fit − mean", "explained", less=mean)
        self._unit_errors = np.linalg.norm(self.solution.estimates.uncentred(self.solution.root), axis=1)

    def predictors(self) -> dict[str, Quantity]:
        """The predictors by name, the most important first. A categorical or a polynomial counts as one."""
        design = self.rescan.reader.design
        places = {key: place for place, key in enumerate(design.products)}
        found: dict[tuple[str, bool], tuple[str, Quantity]] = {}
        for term in ranked_terms(self.solution):
            node = term.pieces[0].node
            if isinstance(node, Learnt) and node.function in ("ns", "bs", "poly"):
                # The first column of a curve would be a strange axis.
                x = node.arguments[0]
                key = key_of(x)
                name = x.name if isinstance(x, Column) else key.replace("`", "")
                found.setdefault(
                    (key, False), (name, Quantity(f"part {key}", plain(name, 34), partial(_computed, x)))
                )
            elif (key := term.pieces[0].column_set.product) and (key, False) not in found:
                name = design.products[key].name
                found[key, False] = (
                    name,
                    Quantity(f"part {key}", plain(name, 34), partial(_product, places[key])),
                )
            for categorical in term.categoricals:
                if (categorical.key, True) not in found:
                    found[categorical.key, True] = categorical.name, self._categorical(categorical)
        named: dict[str, Quantity] = {}
        for name, quantity in found.values():
            named[f"{name} (again)" if name in named else name] = quantity
        return named

    def _categorical(self, categorical: Variable) -> Quantity:
        problem = self.model.problem
        levels = observed_levels(problem.design, problem.moments.column_keys)[categorical.key]
        values = partial(_level_places, categorical.key, {level: place for place, level in enumerate(levels)})
        key = f"levels of {categorical.key}"
        if len(levels) > MOST_LEVELS:
            return Quantity(key, f"{plain(categorical.name, 20)} ({len(levels):,} levels, in order)", values)
        labels = tuple(label_of(level, problem.design.levels[categorical.key]) for level in levels)
        return Quantity(key, plain(categorical.name, 34), values, labels)

    def influence_on(self, slope: int) -> Quantity:
        """DFBETA: how much each row changes the slope at this position."""
        return Quantity(f"dfbeta {slope}", "DFBETA", partial(_slope_change, slope + self.solution.intercept))

    def partial_axes(self, slope: int) -> tuple[Quantity, Quantity]:
        """A predictor and the response, each less what the other predictors explain of it."""
        place, coefficient = slope + self.solution.intercept, self.solution.slopes[slope]
        unit = self._unit_errors[place] ** -2
        name = plain(self.solution.names[place], 28)
        across, up = (
            partial(_partial_predictor, place, unit),
            partial(_partial_response, place, unit * coefficient),
        )
        return (
            Quantity(f"partial x {slope}", f"{name} | others", across),
            Quantity(f"partial y {slope}", f"{self.response} | others", up),
        )
