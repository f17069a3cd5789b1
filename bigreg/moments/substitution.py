"""Mean substitution, as a linear map of moments.

A pass sums each column with 0 for its missing values, and beside it their indicator.
The column with its mean m substituted is the first plus m times the second.
"""

from collections.abc import Sequence

import numpy as np

from bigreg.formula.design import ColumnKey
from bigreg.moments.block import gap_key
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Floats


def observed_means(sums: Sums, column_keys: Sequence[ColumnKey]) -> Floats:
    """The mean of each column, on the rows where it is not missing."""
    values, gaps = (
        sums.select(column_keys).stats,
        sums.select([gap_key(column_key.product) for column_key in column_keys]).stats,
    )
    present = (1 - gaps.mean) - gaps.remainder
    means = np.divide(
        values.mean, present, out=np.zeros(len(column_keys)), where=values.minimum <= values.maximum
    )
    return np.where(values.minimum == values.maximum, values.minimum, means)


def substituted(sums: Sums, column_keys: Sequence[ColumnKey], means: Floats) -> Sums:
    """The sums that these columns would have had with `means` in place of their missing values."""
    values, gaps = (
        sums.select(column_keys),
        sums.select([gap_key(column_key.product) for column_key in column_keys]),
    )
    stats = values.stats._replace(mean=values.stats.mean + means * gaps.stats.mean)
    return Sums(values.column_keys, stats, values.factor + means * gaps.factor)
