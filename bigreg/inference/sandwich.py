"""Sandwich covariances, from the sums of each row's scores.

They are worked out in coordinates where the model's information is the identity. There the covariance is
the meat itself: the cross-products of the scores, summed within clusters first if there are any.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bigreg.errors import quoted
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import factor_of, is_safe, triangular

KINDS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
"""The power of 1 − leverage by which each divides a row's squared score."""

FEW_CLUSTERS = 30

# Saved files hold the kind of a covariance only in these words.
_SURVEY = "based on the survey design"
_SERIAL = "robust to unequal variances and autocorrelation"
_REPAIRED = ", without negative eigenvalues"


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
    def is_survey(self) -> bool:
        return self.kind.startswith(_SURVEY)

    @property
    def is_serial(self) -> bool:
        return self.kind.startswith(_SERIAL)

    @property
    def warnings(self) -> list[str]:
        """A warning if there are too few clusters to trust the errors, and one if they were repaired."""
        warnings = []
        if self.is_clustered and self.df + 1 < FEW_CLUSTERS:
            warnings.append(
                f"There are only {self.df + 1:.0f} clusters. With fewer than {FEW_CLUSTERS}, clustered "
                "errors are often too small, and their tests too ready to reject."
            )
        if self.kind.endswith(_REPAIRED):
            warnings.append(
                "The two-way covariance had negative eigenvalues, which were set to 0. The errors now depend "
                "on the predictors' units and origins."
            )
        return warnings


# In what follows, `bread` is a root of the inverse information, and meats and factors are in its coordinates.


def heteroskedastic(
    kind: str, bread: Floats, meat: Floats, correction: float, df: float
) -> SandwichCovariance:
    """The covariance HC0, HC1, HC2 or HC3."""
    root = bread @ factor_of_meat(meat, meat).T * math.sqrt(correction)
    return SandwichCovariance(f"robust to unequal variances ({kind})", root, df)


def serial(lags: int, bread: Floats, meat: Floats, correction: float, df: float) -> SandwichCovariance:
    """Newey and West's covariance."""
    root = bread @ factor_of_meat(meat, meat).T * math.sqrt(correction)
    return SandwichCovariance(f"{_SERIAL} (Newey-West, {lags:,} lag{'s' * (lags != 1)})", root, df)


def clustered(name: str, bread: Floats, factor: Floats, count: int, correction: float) -> SandwichCovariance:
    """The covariance for `count` clusters, from a factor of its meat."""
    kind = f"clustered by {quoted(name)} ({count:,} clusters)"
    return SandwichCovariance(kind, bread @ factor.T * math.sqrt(correction), count - 1)


def twice_clustered(
    counts: Sequence[tuple[str, int]],
    bread: Floats,
    added: Floats,
    shared: Floats,
    correction: float,
    reported: Callable[[Floats], Floats],
) -> SandwichCovariance:
    """The covariance whose meat is the cross-products of `added` less those of `shared`.

    `counts` are the two variables' names and numbers of clusters. `reported` turns a root into that of the
    coefficients that users see, whose covariance is the one that loses its negative eigenvalues.
    """
    kind = "clustered by " + " and ".join(f"{quoted(name)} ({count:,} clusters)" for name, count in counts)
    values, vectors = np.linalg.eigh(added.T @ added - shared.T @ shared)
    real = np.abs(values) > 1e-13 * (np.sum(added**2) + np.sum(shared**2))
    root, signs = bread @ vectors[:, real] * np.sqrt(np.abs(values[real]) * correction), np.sign(values[real])
    if (signs < 0).any():
        kind, root = kind + _REPAIRED, root @ _positive_part(reported(root), signs)
    return SandwichCovariance(kind, root, min(count for _, count in counts) - 1)


def _positive_part(root: Floats, signs: Floats) -> Floats:
    """T such that root·T is a root of root·diag(signs)·rootᵀ without its negative eigenvalues."""
    # Eigenvalues of very different sizes keep their digits if the matrix is graded, with the largest first.
    _, sizes, right = np.linalg.svd(root[np.argsort(-np.linalg.norm(root, axis=1))], full_matrices=False)
    graded = right.T * sizes
    values, vectors = np.linalg.eigh((graded.T * signs) @ graded)
    return signs[:, None] * graded @ vectors[:, values > 0] / np.sqrt(values[values > 0])


def surveyed(bread: Floats, factor: Floats, units: int, strata: int, clusters: bool) -> SandwichCovariance:
    """The covariance under a survey's design, from a factor of its meat."""
    size = f"{units:,} {'clusters' if clusters else 'rows'}" + f" in {strata:,} strata" * (strata > 1)
    return SandwichCovariance(f"{_SURVEY} ({size})", bread @ factor.T, units - strata)


def factor_of_meat(meat: Floats, summed: Floats) -> Floats:
    """A factor of a meat, whose rounding is that of the cross-products `summed`."""
    return factor_of(meat, np.full(len(meat), summed.diagonal().max(initial=0)))


def factor_of_rows(rows: Floats) -> Floats:
    """A factor of the rows' cross-products: by Cholesky's method where that is safe, as QR is slower."""
    if len(rows) > 2 * rows.shape[1] and is_safe(products := rows.T @ rows, products.diagonal()):
        return factor_of(products, products.diagonal(), rounding=None)
    return triangular(rows)
