"""Sandwich covariances, from the sums of each row's scores.

They are worked out in coordinates where the model's information is the identity. There the covariance is
the meat itself: the cross-products of the scores, summed within clusters first if there are any.
"""

import math
from typing import NamedTuple

import numpy as np

from bigreg.errors import quoted
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import factor_of, is_safe, triangular

KINDS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
"""The power of 1 − leverage by which each divides a row's squared score."""

FEW_CLUSTERS = 30


class SandwichCovariance(NamedTuple):
    """A covariance of estimates that does not rest on the model's own variance."""

    kind: str
    """In words that complete "Standard errors are"."""

    root: Floats
    """The covariance is its product with its transpose."""

    df: float

    @property
    def is_clustered(self) -> bool:
        return self.kind.startswith("clustered")

    @property
    def warnings(self) -> list[str]:
        """A warning if there are too few clusters to trust the errors."""
        if not self.is_clustered or self.df + 1 >= FEW_CLUSTERS:
            return []
        return [
            f"There are only {self.df + 1:.0f} clusters. With fewer than {FEW_CLUSTERS}, clustered errors "
            "are often too small, and their tests too ready to reject."
        ]


def heteroskedastic(
    kind: str, bread: Floats, meat: Floats, correction: float, df: float
) -> SandwichCovariance:
    """The covariance HC0, HC1, HC2 or HC3.

    `bread` is a root of the inverse information, and `meat` is in its coordinates.
    """
    factor = factor_of(meat, np.full(len(meat), meat.diagonal().max(initial=0)))
    return SandwichCovariance(
        f"robust to unequal variances ({kind})", bread @ factor.T * math.sqrt(correction), df
    )


def clustered(name: str, bread: Floats, factor: Floats, count: int, correction: float) -> SandwichCovariance:
    """The covariance for `count` clusters.

    `bread` is a root of the inverse information, and `factor` is a factor of the meat in its coordinates.
    """
    kind = f"clustered by {quoted(name)} ({count:,} clusters)"
    return SandwichCovariance(kind, bread @ factor.T * math.sqrt(correction), count - 1)


def factor_of_rows(rows: Floats) -> Floats:
    """A factor of the rows' cross-products: by Cholesky's method where that is safe, as QR is slower."""
    if len(rows) > 2 * rows.shape[1] and is_safe(products := rows.T @ rows, products.diagonal()):
        return factor_of(products, products.diagonal(), rounding=None)
    return triangular(rows)
