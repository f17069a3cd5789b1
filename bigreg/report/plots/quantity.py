"""What a plot puts on an axis. A plotted model has the variables `sresid`, `hat` and `cook`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bigreg.numerics.arrays import Floats
from bigreg.scoring.variables import RowVariables


@dataclass(frozen=True)
class Quantity:
    """A value for each row, such as its residual or a predictor, with the label of its axis."""

    key: str
    """Tells it from the others, even in another process; users' names could make two labels the same."""

    label: str
    values: Callable[[RowVariables], Floats] = field(compare=False)
    """A module's function or a `partial` of one: it is pickled, and a closure would bring the source."""

    levels: tuple[str, ...] = ()
    """The names of a categorical's values, which are 0, 1, 2 and so on."""


def _values(name: str, variables: RowVariables, *, less: float = 0, times: float = 1) -> Floats:
    return variables[name] if (less, times) == (0, 1) else (variables[name] - less) * times


def _row_numbers(variables: RowVariables) -> Floats:
    return np.arange(variables.rows.size, dtype=np.float64) + variables.rows.numbers[0]


def _cases(variables: RowVariables) -> Floats:
    return variables.cases


def of_variable(label: str, name: str, times: float = 1, less: float = 0) -> Quantity:
    """One of a model's variables, shifted and scaled."""
    return Quantity(name, label, partial(_values, name, times=times, less=less))


ROW = Quantity("row", "Row", _row_numbers)
CASES = Quantity("cases", "Cases", _cases)
STUDENTISED = of_variable("Studentised residual", "sresid")
LEVERAGE = of_variable("Leverage", "hat")
COOK = of_variable("Cook's distance", "cook")
