"""Polynomials that are orthogonal over weighted values, learnt from a summary that can be merged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigreg.numerics.arrays import Floats


class Points(NamedTuple):
    """Values with their weights."""

    values: Floats
    weights: Floats

    def joined(self, other: Points) -> Points:
        """The points of both."""
        return Points(np.append(self.values, other.values), np.append(self.weights, other.weights))

    def condensed(self, degree: int) -> Points:
        """At most `degree` + 1 points with the same polynomials up to that degree: Gauss's quadrature rule.

        Sums of powers would hold the same, but lose most of their digits to cancellation.
        """
        if len(self.values) <= degree + 1:
            return self
        centres, norms = self.recurrence(degree + 1)
        links = np.diag(norms[1 : len(centres)], -1)
        values, vectors = np.linalg.eigh(np.diag(centres - centres[0]) + links)
        return Points(values + centres[0], self.weights.sum() * vectors[0] ** 2)

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """The a and b of `polynomials`, by Lanczos's method. They are fewer if the values allow no more."""
        total = self.weights.sum()
        origin = self.values[0] + self.weights @ (self.values - self.values[0]) / total
        x, basis = self.values - origin, np.empty((degree + 1, len(self.values)))
        basis[0] = np.sqrt(self.weights / total)
        centres, norms = [], [np.sqrt(total)]
        for j in range(degree):
            following, known = x * basis[j], basis[: j + 1]
            centres.append(origin + following @ basis[j])
            size = np.linalg.norm(following)
            for _ in range(2):
                following -= (known @ following) @ known
            norms.append(np.linalg.norm(following))
            if norms[-1] <= 1e-14 * size:
                break
            basis[j + 1] = following / norms[-1]
        return np.array(centres), np.array(norms)


def polynomials(x: Floats, centres: Sequence[float], norms: Sequence[float]) -> list[Floats]:
    """p₁, p₂, …, where p₀ = 1 / b₀ and bⱼ₊₁pⱼ₊₁ = (x − aⱼ)pⱼ − bⱼpⱼ₋₁, for the centres a and the norms b."""
    found: list[Any] = [0.0, 1 / norms[0]]
    for j, centre in enumerate(centres):
        found.append(((x - centre) * found[-1] - norms[j] * found[-2]) / norms[j + 1])
    return found[2:]
