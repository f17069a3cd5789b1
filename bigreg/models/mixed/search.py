"""Finds the variances that maximise the profiled likelihood, and how uncertain they leave β's covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bigreg.errors import ModelError, listed, quoted
from bigreg.models.mixed.elimination import Profile
from bigreg.models.mixed.equations import Equations
from bigreg.models.mixed.terms import Grouping
from bigreg.numerics.arrays import Floats
from bigreg.numerics.newton import Newton, Point

LEAST_KEPT = 1e-11
"""If the elimination leaves less of a sum of squares than this share, rounding rules what is left."""

_MOST_UPDATES = 16

_STEP, _ZERO, _FLAT = 2e-4, 1e-5, 1e-6
"""In the parameters' natural units: a finite difference, what counts as 0, and information that is none."""


class _Block(NamedTuple):
    """Effects that may correlate. Their Λ is `axes` times a lower triangle, whose entries are the parameters.

    The axes are the principal ones of a recent estimate, scaled so that each parameter's natural unit is 1.
    A sign is free, so a variance of 0 or a correlation of ±1 is a smooth maximum at which an entry is 0.
    """

    factor: int
    span: slice
    axes: Floats
    diagonal: Floats
    """The triangle that gives that estimate is diagonal."""


class Search:
    """Maximises the likelihood of some equations. It reads no rows."""

    def __init__(
        self,
        equations: Equations,
        groupings: Sequence[Grouping],
        levels: Sequence[int],
        cases: float,
        reml: bool,
    ) -> None:
        self._groupings, self._levels, self._cases = groupings, levels, cases
        self._profile = partial(Profile, equations, cases=cases, reml=reml)
        self._spans = [(f, span) for f, grouping in enumerate(groupings) for span in grouping.blocks]

    def maximum(self, newton: Newton) -> tuple[Profile, Floats]:
        """The best model, and the `swings` of its estimates."""
        near = self._near(newton)
        # At 0 the gradient vanishes whether or not that is the maximum, so the climb starts away from it.
        blocks = self._blocks(near.roots)
        start = _packed([np.diag(np.maximum(block.diagonal, 0.1)) for block in blocks])
        evaluate = partial(self._point, blocks, 0.01 * self._cases / near.kept)
        del near
        blocks = self._blocks(self._roots(blocks, newton.maximise(evaluate, start)[0]))
        at = _packed([np.diag(block.diagonal * (block.diagonal > _ZERO)) for block in blocks])
        best = self._checked(self._roots(blocks, at))
        return best, self._swings(blocks, at, best)

    def _near(self, newton: Newton) -> Profile:
        """A start from Fellner and Schall's updates, which find a variance's magnitude in a few steps."""
        profile = self._checked([np.eye(len(grouping.names)) for grouping in self._groupings])
        for f, (root, (trace, _)) in enumerate(zip(profile.roots, profile.pulls, strict=True)):
            # These are the degrees of freedom that the effects take up.
            if min(np.linalg.eigvalsh((root.T @ trace)[s, s])[0] for s in self._groupings[f].blocks) < _FLAT:
                raise ModelError(
                    f"the fixed terms already hold the effects of {quoted(self._groupings[f].name)}, so "
                    "their variance cannot be estimated. Make it either fixed or random."
                )
        while newton.iterations < min(newton.max_iterations, _MOST_UPDATES):
            roots, ratios = [root.copy() for root in profile.roots], []
            for f, span in self._spans:
                trace, squares = ((profile.roots[f].T @ pull)[span, span] for pull in profile.pulls[f])
                values, vectors = np.linalg.eigh(trace)
                halving = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
                values, vectors = np.linalg.eigh(halving @ squares @ halving)
                roots[f][span, span] = roots[f][span, span] @ vectors * np.sqrt(np.clip(values, 0.1, 1e3))
                ratios += values.tolist()
            before = profile.deviance
            del profile  # With crossed factors it holds several large matrices.
            profile = self._checked(roots)
            newton.iterations += 1
            # Near a boundary the updates crawl or go round in circles, and Newton's method does better.
            stalled = newton.iterations >= 8 and profile.deviance > before - 1
            if stalled or 0.98 < min(ratios) <= max(ratios) < 1.02:
                break
        return profile

    def _checked(self, roots: Sequence[Floats]) -> Profile:
        try:
            if (profile := self._profile(roots)).kept > LEAST_KEPT:
                return profile
        except np.linalg.LinAlgError:
            pass
        raise ModelError(
            "the random effects reproduce the response exactly, or too nearly to estimate the residual "
            "variance. If it is constant within each level, fit one row for each level with br.fit."
        )

    def _blocks(self, roots: Sequence[Floats]) -> list[_Block]:
        blocks = []
        for f, span in self._spans:
            axes, spreads, _ = np.linalg.svd(roots[f][span, span])
            # A variance starts to matter once it is near that of a level's mean.
            units = np.sqrt(spreads**2 + self._levels[f] / self._cases)
            blocks.append(_Block(f, span, axes * units, spreads / units))
        return blocks

    def _roots(self, blocks: Sequence[_Block], at: Floats) -> list[Floats]:
        roots, start = [np.zeros((len(grouping.names),) * 2) for grouping in self._groupings], 0
        for f, span, axes, _ in blocks:
            triangle, places = np.zeros_like(axes), np.tril_indices(len(axes))
            triangle[places] = at[start : (start := start + len(places[0]))]
            roots[f][span, span] = axes @ triangle
        return roots

    def _gradient(self, blocks: Sequence[_Block], at: Floats) -> tuple[Floats, float, Floats]:
        """The log-likelihood's gradient and value, and the covariance of β."""
        profile = self._profile(self._roots(blocks, at))
        slopes = [squares - trace for trace, squares in profile.pulls]
        gradient = _packed([axes.T @ slopes[f][span, span] for f, span, axes, _ in blocks])
        return gradient, -profile.deviance / 2, profile.variance * profile.root @ profile.root.T

    def _point(self, blocks: Sequence[_Block], size: float, at: Floats) -> Point:
        """The value is lowered by `size`, that of the sums behind it, by which the driver judges rounding."""
        try:
            gradient, value, _ = self._gradient(blocks, at)
            moved = np.array([self._gradient(blocks, at + step)[0] for step in _STEP * np.eye(len(at))])
        except np.linalg.LinAlgError:
            return Point(-math.inf, at, np.eye(len(at)))
        information = (gradient - moved) / _STEP
        return Point(value - size, gradient, (information + information.T) / 2)

    def _swings(self, blocks: Sequence[_Block], at: Floats, best: Profile) -> Floats:
        """How β's covariance moves with independent errors in the variances, and lastly with that in σ²."""
        whitening = np.linalg.inv(best.root) / math.sqrt(best.variance)
        information, slopes = np.zeros((len(at),) * 2), np.zeros((len(at), *best.root.shape))
        # The more digits the elimination loses, the longer a difference must be.
        length = max(_STEP, (1e-16 / best.kept) ** (1 / 3))
        for j, step in enumerate(length * np.eye(len(at))):
            above, below = self._gradient(blocks, at + step), self._gradient(blocks, at - step)
            information[j] = (below[0] - above[0]) / (2 * length)
            slopes[j] = whitening @ (above[2] - below[2]) @ whitening.T / (2 * length)
        units = np.sqrt(np.abs(information.diagonal()) + 1)
        values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(units, units))
        if values[0] < _FLAT:
            owners = _packed([np.full(block.axes.shape, block.factor) for block in blocks])
            names = {self._groupings[int(f)].name: None for f in owners[np.abs(vectors[:, 0]) > 0.1]}
            raise ModelError(
                f"these data do not determine every variance and correlation of {listed(names)}. Two "
                "factors may group the rows alike, or the levels may have too few rows or values for a "
                "slope. Simplify the random terms."
            )
        swings = np.tensordot((vectors / np.sqrt(values)).T / units, slopes, 1)
        return np.concatenate([swings, [math.sqrt(2 / best.df) * np.eye(len(whitening))]])


def _packed(matrices: Sequence[Floats]) -> Floats:
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])
