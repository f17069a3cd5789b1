"""How small a residual can be before it is only rounding."""

from collections.abc import Sequence

import numpy as np

from bigreg.arrays import Floats
from bigreg.linear.problem import Problem
from bigreg.linear.solution import EXACT


def residual_rounding(problem: Problem, slopes: Floats, columns: Sequence[int]) -> Floats:
    """The norm of the residual that rounding alone may leave, for each row of slopes on these columns."""
    return EXACT * (problem.sizes[problem.y] + np.abs(slopes) @ problem.sizes[list(columns)])
