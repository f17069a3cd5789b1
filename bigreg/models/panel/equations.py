"""The normal equations of the dummies alone, solved on the weights of levels and of pairs of levels.

The factor with the most levels is eliminated, as its own block is diagonal. Conjugate gradients solve what
is left. That is singular, which does them no harm until the residual is only rounding.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bigreg.errors import ModelError
from bigreg.numerics.arrays import Floats, Indices

Pairs = Mapping[tuple[int, int], Any]
"""For two factors, the one with more levels first, a sparse table of the weight of each pair of levels."""

ROUNDING = 1e-13
"""A residual that is this small beside its column's norm cannot be reduced."""

PRODUCTS_AT_ONCE = 8_000_000
MOST_PRODUCTS_PER_PAIR = 40
"""Beyond this, to form the reduced matrix takes longer than the steps that it would make quicker."""


def by_size(sizes: Sequence[int]) -> list[int]:
    """The factors' positions, from the most levels to the fewest."""
    return sorted(range(len(sizes)), key=lambda j: -sizes[j])


def connected_sets(pairs: Pairs) -> tuple[int, Indices, Indices]:
    """How many sets the rows link the first two factors' levels into, and the set of each level of each."""
    table = pairs[0, 1] if (0, 1) in pairs else pairs[1, 0]
    rows, size = table.shape[0], sum(table.shape)
    starts = np.pad(table.indptr, (0, size - rows), mode="edge")
    graph = sparse.csr_array((table.data, table.indices + rows, starts), shape=(size, size))
    count, sets = connected_components(graph, directed=False)
    return (count, sets[:rows], sets[rows:]) if (0, 1) in pairs else (count, sets[rows:], sets[:rows])


class Equations:
    """DᵀWD·a = b, where D has a dummy for every level. `steps` counts those of conjugate gradients."""

    def __init__(self, weights: Sequence[Floats], pairs: Pairs, most_steps: int, tolerance: float) -> None:
        self._most_steps, self._tolerance, self.steps = most_steps, tolerance, 0
        self._first, *self._rest = by_size([len(own) for own in weights])
        self._inverse = 1 / weights[self._first][:, None]
        self._links = [pairs[self._first, j] for j in self._rest]
        if not self._rest:
            return
        self._weights = np.concatenate([weights[j] for j in self._rest])
        self._cuts = np.cumsum([len(weights[j]) for j in self._rest])[:-1]

        def block(i: int, j: int) -> Any:
            return (
                sparse.diags_array(weights[i])
                if i == j
                else pairs[i, j]
                if (i, j) in pairs
                else pairs[j, i].T
            )

        self._own = sparse.block_array([[block(i, j) for j in self._rest] for i in self._rest], format="csr")
        self._reduced = self._formed()
        if self._reduced is None:
            taken = np.concatenate([link.power(2).T @ self._inverse[:, 0] for link in self._links])
        diagonal = self._weights - taken if self._reduced is None else self._reduced.diagonal()
        # A level that the first factor reproduces, such as a firm that nobody joins or leaves, stays at 0.
        self._jacobi = 1 / np.where(diagonal > 1e-12 * self._weights, diagonal, np.inf)[:, None]

    def solve(self, sums: Sequence[Floats], norms: Floats) -> tuple[list[Floats], Floats]:
        """The effects that fit some columns, and the cross-products that those explain.

        `sums` has, for each factor, a row of weighted sums for each level. `norms` are the columns' own.
        """
        # Laid out by level, as a product or a look-up would otherwise copy the whole array.
        means = np.multiply(sums[self._first], self._inverse, order="C")
        explained, effects = sums[self._first].T @ means, {self._first: means}
        if self._rest:
            right = np.subtract(np.vstack([sums[j] for j in self._rest]), self._gathered(means), order="C")
            solved = self._iterated(right, norms)
            # In this form, what error is left in the effects enters only squared.
            explained += right.T @ solved + solved.T @ (right - self._times(solved))
            means -= self._spread(solved)
            effects |= dict(zip(self._rest, np.split(solved, self._cuts), strict=True))
        return [effects[j] for j in sorted(effects)], (explained + explained.T) / 2

    def _formed(self) -> Any:
        """The reduced matrix, or None if it would be much larger or dearer than the tables."""
        degrees = sum(np.diff(link.indptr) for link in self._links)
        products, pairs = np.cumsum(np.square(degrees, dtype=np.float64)), sum(one.nnz for one in self._links)
        if products[-1] > max(MOST_PRODUCTS_PER_PAIR * pairs, PRODUCTS_AT_ONCE):
            return None
        cuts = np.searchsorted(products, np.arange(0, products[-1], PRODUCTS_AT_ONCE)).tolist()
        reduced = self._own
        for start, stop in itertools.pairwise([*cuts, len(products)]):
            part = sparse.hstack([link[start:stop] for link in self._links], format="csr")
            part.data *= np.repeat(np.sqrt(self._inverse[start:stop, 0]), np.diff(part.indptr))
            reduced = reduced - part.T.tocsr() @ part
            if reduced.nnz > max(self._own.nnz + pairs, PRODUCTS_AT_ONCE):
                return None
        return reduced

    def _spread(self, values: Floats) -> Floats:
        """For each level of the first factor, its rows' mean of the other factors' values."""
        parts = zip(self._links, np.split(values, self._cuts), strict=True)
        total = np.zeros((len(self._inverse), values.shape[1]))
        for link, part in parts:
            total += link @ part
        total *= self._inverse
        return total

    def _gathered(self, values: Floats) -> Floats:
        """For each level of the other factors, its rows' sum of the first factor's values."""
        return np.vstack([link.T @ values for link in self._links])

    def _times(self, values: Floats) -> Any:
        if self._reduced is None:
            return self._own @ values - self._gathered(self._spread(values))
        return self._reduced @ values

    def _iterated(self, right: Floats, norms: Floats) -> Floats:
        solved, columns = np.zeros_like(right), np.arange(right.shape[1])
        residual = np.where(self._jacobi > 0, right, 0)
        direction = self._jacobi * residual
        size = _dot(residual, direction)
        target, floor = self._tolerance**2 * size, (ROUNDING * norms) ** 2
        for step in itertools.count():
            going = (size > target[columns]) & (
                _dot(residual, residual / self._weights[:, None]) > floor[columns]
            )
            if not going.any():
                self.steps += step
                break
            if step == self._most_steps:
                raise ModelError(
                    f"the absorbed effects have not converged after {step:,} steps, as when few rows link "
                    "the levels. Raise max_iterations=, or absorb coarser factors."
                )
            if not going.all():
                columns, size = columns[going], size[going]
                residual, direction = residual.compress(going, 1), direction.compress(going, 1)
            image = self._times(direction) * (self._jacobi > 0)
            length = size / _dot(direction, image)
            solved[:, columns] += length * direction
            residual -= length * image
            scaled, before = self._jacobi * residual, size
            size = _dot(residual, scaled)
            direction = scaled + size / before * direction
        return solved


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->j", first, second)
    return products
