"""What both models say and predict when estimates run off to infinity."""

from __future__ import annotations

import numpy as np

from bigreg.errors import listed
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Linear


def terms_along(direction: Floats, solution: Solution) -> str:
    """The names of the terms that make up most of a direction of the coefficients."""
    sizes = (np.abs(direction[: solution.rank]) * solution.norms)[solution.intercept :]
    columns = np.array(solution.kept, np.intp)[sizes > 0.1 * sizes.max(initial=0)]
    return listed(dict.fromkeys(solution.problem.columns[j].term.name for j in columns))


def take_limits(predictor: LinearPredictor, runaway: Floats, exponential: bool) -> None:
    """Make null what is infinite along `runaway`. An `exponential` prediction may instead be 0."""
    predictor.forms["runaway"] = Linear(runaway)
    pred = predictor.formulas["pred"][0]
    predictor.define(
        finite="positive(abs(runaway) < 1e-6)",
        linear="eta * finite",
        error="known * sqrt(variance) * finite",
        pred=f"({pred}) * " + ("(runaway > -1e-6) * positive(runaway < 1e-6)" if exponential else "finite"),
    )
