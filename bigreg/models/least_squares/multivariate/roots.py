"""Exact null distributions of functions of the eigenvalues λ of E⁻¹H.

With θ = λ/(1 + λ), the s roots have a density proportional to Π θᵐ(1 − θ)ⁿ · Π|θᵢ − θⱼ|. By de Bruijn's
identity the mean of any product Π f(θᵢ) is then a ratio of Pfaffians of double integrals. An indicator
for f gives the distribution of the largest root; an exponential gives the Laplace transform of a sum
over the roots, which Euler summation inverts.

The integrals are over r = √log(1 + λ), in which the density is smooth for every m and n.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bigreg.numerics.arrays import Floats

RESOLUTION = 1e-7
"""The probabilities are right to within this, so a smaller one is only known to be small."""

NODES = 12
DAMPING = 20.0
"""Inversion errs by e to the minus this, and magnifies rounding by e to half of it."""

AVERAGED = 16


class Roots(NamedTuple):
    """The null distribution of s eigenvalues, with the parameters m and n of the density above."""

    s: int
    m: float
    n: float

    def largest_tail(self, root: float) -> float:
        """P(λ₁ > root)."""
        edge = math.sqrt(math.log1p(root))
        grid = _Grid(self, np.array([edge]))
        return 1 - grid.mean_product(grid.r < edge).real

    def sum_tail(self, total: float) -> float:
        """P(Σλ > total)."""
        return self._tail(total, np.expm1, np.log1p)

    def log_sum_tail(self, total: float) -> float:
        """P(Σ log(1 + λ) > total)."""
        return self._tail(total, np.positive, np.positive)

    def _tail(self, total: float, of_log: Callable[[Any], Any], to_log: Callable[[Any], Any]) -> float:
        """For the sum of a function of log(1 + λ), given with its inverse."""
        if total <= 0:
            return 1.0
        # The narrower the distribution is for its mean, the later its transform dies away.
        count = 30 + AVERAGED + int(3 * math.sqrt(self.s * (self.s + 2 * self.m + 1)))
        # A root above the total cannot count, so the waves need resolving only a little past it.
        grid = _Grid(self, np.sqrt(to_log(np.linspace(0, 2 * total, 2 * count))))
        shares = of_log(np.minimum(grid.r**2, to_log(3 * total))) / total
        points = DAMPING / 2 + 1j * math.pi * np.arange(count)
        terms = np.array([(grid.mean_product(np.exp(-z * shares) * (shares < 2)) / z).real for z in points])
        terms[0] /= 2
        sums = np.cumsum(terms * (-1) ** np.arange(count))[-AVERAGED - 1 :]
        binomial = np.array([math.comb(AVERAGED, j) for j in range(AVERAGED + 1)]) / 2**AVERAGED
        return 1 - math.exp(DAMPING / 2) * float(binomial @ sums)


class _Grid:
    """Gauss-Legendre panels in r, with orthonormal functions that span the density times θ⁰ … θˢ⁻¹."""

    def __init__(self, roots: Roots, edges: Floats) -> None:
        s, m, n = roots
        end = _reach(roots)
        edges = np.union1d(np.linspace(0, end, 100 + 8 * s), edges[edges < end])
        nodes, self._weights = legendre.leggauss(NODES)
        self._half_widths = np.diff(edges)[:, None] / 2
        self.r = edges[:-1, None] + self._half_widths * (nodes + 1)
        integrals = legendre.legval(nodes, legendre.legint(np.eye(NODES), lbnd=-1))
        self._partial = np.linalg.solve(legendre.legvander(nodes, NODES - 1).T, integrals)
        theta = -np.expm1(-(self.r**2))
        log_density = m * np.log(theta) - (n + 1) * self.r**2 + np.log(self.r)
        self._basis = self._orthonormal(np.exp(log_density - log_density.max()), theta, s)
        self._whole = _log_pfaffian(self._skew(np.ones_like(self.r)))

    def _orthonormal(self, start: Floats, theta: Floats, count: int) -> Floats:
        """By Arnoldi's process, as the plain powers are too nearly dependent."""
        measure = (self._half_widths * self._weights).ravel()
        basis, function = np.zeros((count, start.size)), start.ravel()
        for degree in range(count):
            for _ in range(2):
                function = function - (basis @ (measure * function)) @ basis
            basis[degree] = function / math.sqrt(measure @ function**2)
            function = basis[degree] * theta.ravel()
        return basis.reshape(count, *start.shape)

    def _skew(self, factor: Any) -> Any:
        """∬ sign(y − x)·φᵢ(x)·φⱼ(y), for φ the basis times the factor; bordered by ∫φ if s is odd."""
        values = self._basis * (factor * self._half_widths)
        panels, count = values @ self._weights, len(values)
        running = values @ self._partial + (np.cumsum(panels, axis=1) - panels)[:, :, None]
        ordered = running.reshape(count, -1) @ (values * self._weights).reshape(count, -1).T
        if count % 2:
            ordered = np.pad(ordered, (0, 1))
            ordered[:-1, -1] = panels.sum(axis=1)
        return ordered - ordered.T

    def mean_product(self, factor: Any) -> complex:
        """The mean of Π f(rᵢ), given f on the grid."""
        return complex(np.exp(_log_pfaffian(self._skew(factor)) - self._whole))


def _reach(roots: Roots) -> float:
    """An r that the largest root all but never passes."""
    s, m, n = roots
    largest_of_h = (math.sqrt(s) + math.sqrt(s + 2 * m + 1) + 9) ** 2
    many_cases = largest_of_h / (2 * (n + 1))
    few_cases = math.log1p(largest_of_h * s) + 40 / (n + 1)
    return math.sqrt(min(many_cases, few_cases))


def _log_pfaffian(skew: Any) -> complex:
    """By elimination of two rows and columns at a time, with pivoting."""
    skew, total = skew.astype(np.complex128), 0j
    while len(skew):
        pivot = 1 + int(np.argmax(np.abs(skew[0, 1:])))
        if abs(skew[0, pivot]) < 1e-150:
            return complex(-math.inf)
        total += np.log(skew[0, pivot] * (1 if pivot % 2 else -1))
        rest = np.delete(np.arange(1, len(skew)), pivot - 1)
        update = np.outer(skew[pivot, rest], skew[0, rest] / skew[0, pivot])
        skew = skew[np.ix_(rest, rest)] + update - update.T
    return total
