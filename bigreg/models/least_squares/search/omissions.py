"""What leaving columns out of a model must cost, for many models at once.

With z the t-like ratios of the estimates and C their correlations, leaving out a set D raises SSE by
z_Dᵀ·C_DD⁻¹·z_D. For any α that is at least Σ_j (2α·z_j² − α²·Σ_i z_i·z_j·C_ij), both sums over D.
Giving each j its worst companions makes the bound a plain sum, which the cheapest j make least.
"""

from typing import NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats, Indices

RIDGE = 1e-12
MAX_INFLATION = 1e4
SLACK = 1e-5
"""Up to MAX_INFLATION, RIDGE and rounding move z by less than this share of the response's norm."""


class Omissions(NamedTuple):
    """The fits of many models, from which the cost of leaving out columns is bounded."""

    slopes: Floats
    inverse: Floats
    squares: Floats
    """Of the response."""

    @classmethod
    def of(cls, factor: Floats) -> "Omissions":
        """From a factor for each model, of columns no longer than 1 and then the response."""
        products = factor.mT @ factor
        inverse = np.asarray(
            np.linalg.inv(products[:, :-1, :-1] + RIDGE * np.eye(factor.shape[2] - 1)), np.float64
        )
        return cls((inverse @ products[:, :-1, -1:])[:, :, 0], inverse, products[:, -1, -1])

    @property
    def inflations(self) -> Floats:
        """The diagonal of each inverse, which is large where columns are nearly collinear."""
        return np.abs(np.einsum("nii->ni", self.inverse))

    def singly(self) -> Floats:
        """About how much SSE would rise without each column."""
        return self.slopes**2 / self.inflations

    def at_least(self, columns: Indices) -> Floats:
        """For d from 0 to all but one, a lower bound on the rise without any d of these columns."""
        count, inflations = len(columns), self.inflations
        singly, weights = self.singly()[:, columns], (self.slopes / inflations)[:, columns]
        pairs = self.inverse[:, columns[:, None], columns] * weights[:, :, None] * weights[:, None, :]
        pairs[:, np.arange(count), np.arange(count)] = np.inf
        pairs = np.sort(pairs, axis=2)[:, :, ::-1]
        pairs[:, :, 0] = singly
        # By model, then d − 1, then column: the column's own square, and its d − 1 worst companions.
        crowded = np.cumsum(pairs, axis=2).mT[:, :-1]
        order, smallest = np.argsort(singly, axis=1), np.tri(count - 1, count)
        own = np.take_along_axis(singly, order, axis=1)
        gains = np.cumsum(own, axis=1)[:, :-1]
        losses = np.sum(np.take_along_axis(crowded, order[:, None, :], axis=2) * smallest, axis=2)
        alpha = (gains / np.maximum(losses, gains / 1e3 + np.finfo(np.float64).tiny))[:, :, None]
        sums = np.sum(np.sort(alpha * (2 * singly[:, None, :] - alpha * crowded), axis=2) * smallest, axis=2)
        # A set also costs at least what its dearest column does.
        rise = np.sqrt(np.maximum(sums, own[:, :-1])) - SLACK * np.sqrt(self.squares)[:, None]
        trusted = inflations.max(axis=1) <= MAX_INFLATION
        return np.pad(np.where(trusted[:, None] & (rise > 0), rise**2, 0), ((0, 0), (1, 0)))
