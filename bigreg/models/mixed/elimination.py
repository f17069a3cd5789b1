"""The profiled likelihood and its gradient, by eliminating the random effects from the cross-products.

A factor's effects have the covariance σ²ΛΛᵀ. For one of its levels, A holds the products of its columns with
one another, and B those with all later columns. With K = Λ(I + ΛᵀAΛ)⁻¹Λᵀ, eliminating the level takes BᵀKB
from the later columns' products. Going back through the same steps gives the effects, and the entries of the
equations' inverse where they have products. The gradient needs no more.

Stacks of small matrices have the levels along their last axis.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bigreg.models.mixed.equations import Equations, Stage
from bigreg.numerics.arrays import Floats, Indices


def _times(left: Floats, right: Floats) -> Floats:
    return np.einsum("abl,bcl->acl", left, right)


def _turned(stack: Floats) -> Floats:
    return stack.swapaxes(0, 1)


class _Step:
    """The elimination of every level of one factor of the chain."""

    def __init__(self, stage: Stage, sums: Floats, root: Floats) -> None:
        size = len(root)
        self.stage, self.a, self.b = stage, sums[:, :size], sums[:, size:]
        system = np.tensordot(root.T, root.T @ self.a, 1) + np.eye(size)[..., None]
        self.whitening = np.repeat(root.T[..., None], sums.shape[2], axis=2)
        """H, with K = HᵀH."""

        self.log_determinant = 0.0
        for j in range(size):
            self.log_determinant += float(np.log(system[j, j]).sum())
            pivot = np.sqrt(system[j, j])
            column = system[j + 1 :, j] / pivot
            self.whitening[j] /= pivot
            self.whitening[j + 1 :] -= column[:, None] * self.whitening[j]
            system[j + 1 :, j + 1 :] -= column[:, None] * column
        self.k = _times(_turned(self.whitening), self.whitening)

    def outer(self, stacks: Sequence[Floats]) -> Iterator[tuple[slice, Indices, Floats]]:
        """Given a stack for each later stage: its columns in B, the levels that hold these, and the stack."""
        start = 0
        for levels, stack in zip(self.stage.outer, stacks, strict=True):
            yield slice(start, start := start + len(stack)), levels, stack

    def eliminate(self, later: Sequence[Floats], corner: Floats) -> None:
        """Take BᵀKB from the later stages' sums and from the corner."""
        whitened, first = _times(self.whitening, self.b), sum(map(len, later))
        for own, levels, sums in self.outer(later):
            products = _times(_turned(whitened[:, own]), whitened[:, own.start :])
            for place in np.ndindex(products.shape[:2]):
                sums[place] -= np.bincount(levels, products[place], sums.shape[2])
        width = self.b.shape[1] - first
        corner[-width:, -width:] -= sum(rows @ rows.T for rows in whitened[:, first:])
        if self.stage.links:
            self.stage.links.eliminate(corner, self.whitening, whitened)

    def effects(self, later: Sequence[Floats], tail: Floats) -> tuple[Floats, Floats]:
        """The effects and their scores, given the later stages' effects and the corner's as (−b, −β, 1)."""
        links, first = self.stage.links, sum(map(len, later))
        left = tail[first - self.b.shape[1] :] @ self.b[:, first:]
        for own, levels, effects in self.outer(later):
            left -= np.einsum("abl,bl->al", self.b[:, own], effects[:, levels])
        if links:
            left += links.times(tail[: links.size])
        effects = np.einsum("abl,bl->al", self.k, left)
        return effects, left - np.einsum("abl,bl->al", self.a, effects)

    def through(self, later: Sequence[Floats], inverse: Floats) -> tuple[Floats, Floats]:
        """BT and BTBᵀ, where T is the inverse for the later columns. The links' own form is left out."""
        links, first = self.stage.links, sum(map(len, later))
        width = self.b.shape[1] - first
        product = inverse[-width:, -width:] @ self.b[:, first:]
        product = np.pad(product, ((0, 0), (first, 0), (0, 0))) if first else product
        for own, levels, rows in self.outer(later):
            held = rows[..., levels]
            product[:, own.start :] += _times(self.b[:, own], held)
            product[:, own] += _times(self.b[:, own.stop :], _turned(held[:, len(held) :]))
        forms = _times(product, _turned(self.b))
        if links:
            mixed = _times(links.times(inverse[: links.size, links.size :]), _turned(self.b))
            forms += mixed + _turned(mixed)
        return product, forms

    def variances(self, forms: Floats) -> Floats:
        """The inverse for this factor's own columns."""
        return self.k + _times(self.k, _times(forms, self.k))

    def trace(self, forms: Floats, inverse: Floats) -> Floats:
        """P, the derivative in ΛΛᵀ of the log determinants."""
        left, links = np.eye(len(self.a))[..., None] - _times(self.a, self.k), self.stage.links
        trace = np.einsum("abl,bcl->ac", left, self.a - _times(forms, _turned(left)))
        return trace - links.summed_forms(left, inverse[: links.size, : links.size]) if links else trace


class Profile:
    """The model at given `roots` Λ, one for each factor, with β and σ at their best."""

    def __init__(self, equations: Equations, roots: Sequence[Floats], cases: float, reml: bool) -> None:
        self._equations, self.roots, self._reml = equations, roots, reml
        stages, corner = equations.stages, equations.corner.copy()
        sums = [stages[0].sums, *(stage.sums.copy() for stage in stages[1:])]
        self._steps = []
        for k, stage in enumerate(stages):
            self._steps.append(step := _Step(stage, sums[k], roots[stage.factor]))
            step.eliminate(sums[k + 1 :], corner)
        log_determinant, self._crossed = sum(step.log_determinant for step in self._steps), None
        if equations.crossed:
            from bigreg.models.mixed.crossed import CrossedStep

            self._crossed = CrossedStep(corner, equations.crossed, roots)
            corner, log_determinant = self._crossed.rest, log_determinant + self._crossed.log_determinant
        lower = np.linalg.cholesky(corner)
        self.root = np.linalg.inv(lower[:-1, :-1]).T
        """Times its transpose and σ², this is the covariance of `beta`."""

        self.beta = self.root @ lower[-1, :-1]
        self.kept = float(np.min(lower.diagonal() ** 2 / equations.corner.diagonal()[-len(lower) :]))
        """The least share of a sum of squares that the elimination left. Rounding grows as its inverse."""

        self.df = cases - reml * len(self.beta)
        self.variance = float(lower[-1, -1] ** 2 / self.df)
        log_determinant += reml * 2 * float(np.log(lower.diagonal()[:-1]).sum())
        self.deviance = log_determinant + self.df * (1 + math.log(2 * math.pi * self.variance))

    @cached_property
    def effects(self) -> dict[int, tuple[Floats, Floats]]:
        """For each factor, the conditional means of its effects, and their scores ZᵀV⁻¹(y − Xβ)."""
        tail, found = np.append(-self.beta, 1), {}
        if self._crossed:
            effects, scores = self._crossed.effects(tail)
            found = {f: (effects[places], scores[places]) for f, places in self._equations.crossed.items()}
            tail = np.append(-effects, tail)
        later: list[Floats] = []
        for step in reversed(self._steps):
            found[step.stage.factor] = step.effects(later, tail)
            later.insert(0, found[step.stage.factor][0])
        return found

    @cached_property
    def pulls(self) -> list[tuple[Floats, Floats]]:
        """For each factor, PΛ and NΛ, where P − N is the deviance's derivative in ΛΛᵀ.

        P comes from the determinants, and N from the residual sum of squares.
        """
        fixed = np.pad(self._reml * self.root @ self.root.T, (0, 1))
        traces = self._crossed.traces(fixed) if self._crossed else {}
        inverse = self._crossed.extended(fixed) if self._crossed else fixed
        for step, forms in self._backwards(inverse):
            traces[step.stage.factor] = step.trace(forms, inverse) @ self.roots[step.stage.factor]
        scores = [self.effects[f][1] for f in range(len(self.roots))]
        return [(traces[f], u @ u.T @ self.roots[f] / self.variance) for f, u in enumerate(scores)]

    def conditional_variances(self) -> dict[int, Floats]:
        """For each factor, each level's covariance of its effects over σ², given the data and β."""
        inverse, found = np.zeros((len(self.beta) + 1,) * 2), {}
        if self._crossed:
            inverse = self._crossed.extended(inverse)
            found = {f: inverse[places[:, None], places] for f, places in self._equations.crossed.items()}
        for step, forms in self._backwards(inverse):
            if links := step.stage.links:
                forms += links.forms(inverse[: links.size, : links.size])
            found[step.stage.factor] = step.variances(forms)
        return found

    def _backwards(self, inverse: Floats) -> Iterator[tuple[_Step, Floats]]:
        """Each step with its BTBᵀ, given the inverse for the corner."""
        later: list[Floats] = []
        for step in reversed(self._steps):
            product, forms = step.through(later, inverse)
            yield step, forms
            if step is not self._steps[0]:
                later.insert(0, np.concatenate([step.variances(forms), -_times(step.k, product)], axis=1))
