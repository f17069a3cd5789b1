"""The parts of the elimination that only crossed factors need, and SciPy with them.

The letters are those of `elimination`.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bigreg.numerics.arrays import Floats, Indices

_CHUNK_VALUES = 2_000_000


def _inner(first: Floats, second: Floats) -> float:
    """Unlike `np.vdot`, it copies neither."""
    return float(np.einsum("ij,ij->", first, second))


class Links:
    """The sparse part of B: the products of the largest factor's columns with those of crossed effects."""

    def __init__(
        self, entries: Sequence[tuple[Indices, Indices, Indices, Floats]], levels: int, size: int
    ) -> None:
        """An entry has a crossed factor's places, and then its pairs with the largest factor."""
        rows = np.concatenate([np.tile(own, len(places)) for places, own, _, _ in entries])
        columns = np.concatenate([places[:, others].ravel() for places, _, others, _ in entries])
        order = np.argsort(rows * size + columns)
        self.size, self._counts = size, np.bincount(rows, minlength=levels)
        self._values = np.hstack([sums.reshape(len(sums), -1) for *_, sums in entries])[:, order]
        self._pattern = columns[order], np.append(0, np.cumsum(self._counts))

    def matrices(self, left: Floats | None = None) -> list[sparse.csr_array]:
        """A matrix of levels by crossed effects for each row of B, or of `left` times B."""
        values = self._values
        if left is not None:
            values = np.einsum("abn,bn->an", np.repeat(left, self._counts, axis=2), values)
        return [sparse.csr_array((own, *self._pattern), (len(self._counts), self.size)) for own in values]

    def times(self, matrix: Floats) -> Floats:
        """B times a vector or a matrix, with the levels along the last axis."""
        return np.array([(own @ matrix).T for own in self.matrices()])

    def eliminate(self, corner: Floats, whitening: Floats, dense: Floats) -> None:
        """Take from the corner all of BᵀKB that has a sparse part. `dense` is the rest of B, whitened."""
        size = self.size
        for own, rest in zip(self.matrices(whitening), dense, strict=True):
            corner[:size, :size] -= (own.T @ own).T.toarray()
            corner[:size, size:] -= own.T @ rest.T
        corner[size:, :size] = corner[:size, size:].T

    def summed_forms(self, left: Floats, inverse: Floats) -> Floats:
        """The sum over the levels of (left·B)·inverse·(left·B)ᵀ."""
        matrices, total = self.matrices(left), np.zeros((len(left),) * 2)
        for a, b in combinations_with_replacement(range(len(left)), 2):
            total[a, b] = total[b, a] = _inner((matrices[a].T @ matrices[b]).T.toarray(), inverse)
        return total

    def forms(self, inverse: Floats) -> Floats:
        """Each level's B·inverse·Bᵀ, which costs much more than their sum."""
        matrices, step = self.matrices(), _CHUNK_VALUES // self.size
        forms, inverse = (
            np.zeros((len(matrices), len(matrices), len(self._counts))),
            np.ascontiguousarray(inverse),
        )
        for start in range(0, len(self._counts), step):
            chunks = [own[start : start + step] for own in matrices]
            for a, product in enumerate(chunk @ inverse for chunk in chunks):
                forms[a, :, start : start + step] = [chunk.multiply(product).sum(axis=1) for chunk in chunks]
        return forms


class CrossedStep:
    """The elimination of all the crossed effects at once, by a dense Cholesky factor."""

    def __init__(self, corner: Floats, places: dict[int, Indices], roots: Sequence[Floats]) -> None:
        self._places, size = places, sum(own.size for own in places.values())
        root = sparse.block_diag(
            [sparse.kron(roots[f], sparse.eye_array(own.shape[1])) for f, own in places.items()], "csr"
        )
        self._a, self._b = corner[:size, :size], corner[:size, size:]
        self._scaled = root.T @ self._a
        system = root.T @ self._scaled.T
        system[np.diag_indices(size)] += 1
        lower, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_determinant = 2 * float(np.log(lower.diagonal()).sum())
        whitened = lapack.dtrtrs(lower, root.T @ self._b, lower=True)[0]
        self.rest = corner[size:, size:] - whitened.T @ whitened
        """What is left of the cross-products of X and y."""

        self._inverse = lapack.dpotri(lower, lower=True, overwrite_c=True)[0].T
        self._inverse += np.triu(self._inverse, 1).T
        self._kb = root @ (self._inverse @ (root.T @ self._b))
        self._root, self._roots = root, roots

    def effects(self, tail: Floats) -> tuple[Floats, Floats]:
        """The crossed effects and their scores, given (−β, 1)."""
        effects = self._kb @ tail
        return effects, self._b @ tail - self._a @ effects

    def extended(self, inverse: Floats) -> Floats:
        """Extend the inverse from X and y to the whole corner."""
        side = -self._kb @ inverse
        own = self._root @ (self._root @ self._inverse).T
        own -= side @ self._kb.T
        return np.block([[own, side], [side.T, inverse]])

    def traces(self, inverse: Floats) -> dict[int, Floats]:
        """PΛ for each crossed factor, given the inverse for X and y."""
        left, traces = self._b - self._a @ self._kb, {}
        for f, places in self._places.items():
            spans = [slice(own[0], own[-1] + 1) for own in places]
            whole = [[_inner(self._scaled[:, a], self._inverse[:, b]) for b in spans] for a in spans]
            fixed = np.einsum("alx,blx->ab", left[places] @ inverse, left[places])
            traces[f] = np.array(whole) - fixed @ self._roots[f]
        return traces
