"""Mean substitution, as a linear map of moments.

A pass sums each column with 0 for its missing values, and beside it their indicator.
The column with its mean m substituted is the first plus m times the second.
"""

from collections.abc import Sequence

import numpy as np

from bigreg.arrays import Floats
from bigreg.formula.design import Cell
from bigreg.moments.block import gap_cell
from bigreg.moments.sums import Sums


def observed_means(sums: Sums, cells: Sequence[Cell]) -> Floats:
    values, gaps = sums.select(cells).location, sums.select([gap_cell(cell.part) for cell in cells]).location
    present = (1 - gaps.mean) - gaps.remainder
    means = np.divide(values.mean, present, out=np.zeros(len(cells)), where=values.minimum <= values.maximum)
    return np.where(values.minimum == values.maximum, values.minimum, means)


def substituted(sums: Sums, cells: Sequence[Cell], means: Floats) -> Sums:
    values, gaps = sums.select(cells), sums.select([gap_cell(cell.part) for cell in cells])
    location = values.location._replace(mean=values.location.mean + means * gaps.location.mean)
    return Sums(values.cells, location, values.factor + means * gaps.factor)
