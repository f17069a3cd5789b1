"""What the plots put on their axes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from bigreg.design.columns import label_of, observed_levels
from bigreg.formula.design import Level, Variable
from bigreg.models.least_squares.report.importance import ranked_terms
from bigreg.models.least_squares.residuals.formulas import unit_errors
from bigreg.numerics.arrays import Floats
from bigreg.report.plots.canvas import plain
from bigreg.scoring.reading import Reading
from bigreg.scoring.variables import RowVariables

MOST_LEVELS = 30


@dataclass(frozen=True)
class Quantity:
    key: str
    """Tells it from the others, even in another process; users' names could make two labels the same."""

    label: str
    values: Callable[[RowVariables, pl.DataFrame], Floats] = field(compare=False)
    """A module's function or a `partial` of one: it is pickled, and a closure would bring the source."""

    levels: tuple[str, ...] = ()
    """The names of a categorical's values, which are 0, 1, 2 and so on."""


def _scored(name: str, scored: RowVariables, _: pl.DataFrame, *, less: float = 0, times: float = 1) -> Floats:
    return scored[name] if (less, times) == (0, 1) else (scored[name] - less) * times


def _row_numbers(scored: RowVariables, _: pl.DataFrame) -> Floats:
    return np.arange(scored.rows.size, dtype=np.float64) + scored.rows.numbers[0]


def _cases(scored: RowVariables, _: pl.DataFrame) -> Floats:
    return scored.cases


def _part(place: int, scored: RowVariables, _: pl.DataFrame) -> Floats:
    return scored.rows.products[place]


def _level_places(key: str, places: Mapping[Level, int], scored: RowVariables, _: pl.DataFrame) -> Floats:
    codes = scored.rows.codes[key]
    return np.array([*(places.get(level, np.nan) for level in codes.levels), np.nan])[codes.index]


def _partial_predictor(place: int, unit: float, scored: RowVariables, _: pl.DataFrame) -> Floats:
    return scored["pull"][place] * unit


def _partial_response(place: int, unit: float, scored: RowVariables, _: pl.DataFrame) -> Floats:
    return scored["pull"][place] * unit + scored["resid"]


def _slope_change(place: int, scored: RowVariables, _: pl.DataFrame) -> Floats:
    return scored["dfbeta"][place]


def _variable(label: str, name: str, times: float = 1) -> Quantity:
    return Quantity(name, label, partial(_scored, name, times=times))


ROW = Quantity("row", "Row", _row_numbers)
CASES = Quantity("cases", "Cases", _cases)
STUDENTISED = _variable("Studentised residual", "sresid")
LEVERAGE = _variable("Leverage", "hat")
COOK = _variable("Cook's distance", "cook")


class Quantities:
    """Those that depend on the model."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.model, self.solution = reading, reading.model, reading.model.solution
        problem = self.model.problem
        self.response = plain(problem.names[problem.y], 24)
        self.weighted = problem.moments.rules.reg_weight is not None
        # The residuals of an exact fit are rounding, whose pattern means nothing.
        real = 1 if self.solution.sse or reading.held_out else 0
        self.observed = _variable(f"Observed {self.response}", "y")
        self.predicted = _variable(f"Predicted {self.response}", "pred")
        self.raw_residual = _variable("Residual", "resid", real)
        self.residual = (
            _variable("Residual × √weight", "scaled", real) if self.weighted else self.raw_residual
        )
        mean = problem.stats.mean[problem.y]
        self.centred_fit = Quantity("centred", "Fit − mean", partial(_scored, "pred", less=mean))
        self._unit_errors = unit_errors(self.model)

    def predictors(self) -> dict[str, Quantity]:
        """By name, the most important first. A categorical is one predictor, and so is a polynomial."""
        design = self.reading._reader.design
        places = {key: place for place, key in enumerate(design.products)}
        found: dict[tuple[str, bool], tuple[str, Quantity]] = {}
        for term in ranked_terms(self.solution):
            if (key := term.pieces[0].column_set.product) and (key, False) not in found:
                name = design.products[key].name
                found[key, False] = (
                    name,
                    Quantity(f"part {key}", plain(name, 34), partial(_part, places[key])),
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
