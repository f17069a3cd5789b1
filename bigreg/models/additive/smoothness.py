"""Chooses the weight of each smooth's penalty by REML, on the cross-products of a linear model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from bigreg.models.additive.terms import smooths_of
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import back_substituted, triangular
from bigreg.numerics.newton import Newton, NotConverged, Point

STARTS = (-9.0, -3.0, 3.0)
"""Log weights, relative to those at which a penalty is as large as its columns' cross-products."""

_PULL = 1e-6
"""A straight line has its best weight at infinity. So slight a pull makes that finite, and changes no fit."""


class Working(NamedTuple):
    """A linear model whose sum of squares is |`target` − `factor`·θ|² + `rest`."""

    factor: Floats
    target: Floats
    rest: float
    cases: float | None
    """n if the dispersion is unknown, and None if it is 1."""


class Penalties:
    """The penalties of a solution's smooths, which are diagonal after one rotation of its θ."""

    def __init__(self, solution: Solution) -> None:
        smooths = smooths_of(solution.problem)
        self._rotation, self._diagonals = np.eye(solution.rank), np.zeros((len(smooths), solution.rank))
        for diagonal, smooth in zip(self._diagonals, smooths, strict=True):
            own, places = smooth.kept(solution)
            if places:
                _, sizes, right = np.linalg.svd(smooth.differences[:, own])
                self._rotation[np.ix_(places, places)] = right.T
                diagonal[places[: len(sizes)]] = sizes**2
        self._diagonals = self._diagonals[self._diagonals.any(axis=1)]
        self._ranks = np.count_nonzero(self._diagonals, axis=1)

    def root(self, log_weights: Floats) -> Floats:
        """E, such that the whole penalty is |Eθ|²."""
        return np.sqrt(np.exp(log_weights) @ self._diagonals)[:, None] * self._rotation.T

    def choose(self, working: Working, near: Floats | None = None) -> Floats:
        """The best log weights that a search finds from `near`, or else from several starts."""
        working = working._replace(factor=working.factor @ self._rotation)
        sizes = (self._diagonals > 0) @ np.sum(working.factor**2, axis=0)
        usual = np.log(np.maximum(sizes, 1e-200) / self._diagonals.sum(axis=1))
        criterion, found = partial(self._criterion, working, usual), []
        for start in [usual + shift for shift in STARTS] if near is None else [near]:
            with suppress(NotConverged):
                found.append(Newton(200).maximise(criterion, start))
        if not found:
            raise NotConverged("REML found no smoothness that is best. Try fewer smooths, or a lower k=.")
        return max(found, key=lambda pair: pair[1].value)[0]

    def fit(self, working: Working, log_weights: Floats) -> tuple[Floats, Floats]:
        """θ, and a root of the inverse of the penalised cross-products."""
        rotated = working._replace(factor=working.factor @ self._rotation)
        theta, root, _ = self._solved(rotated, np.exp(log_weights) @ self._diagonals)
        return self._rotation @ theta, self._rotation @ root

    @staticmethod
    def _solved(working: Working, diagonal: Floats) -> tuple[Floats, Floats, float]:
        penalty = np.eye(len(diagonal) + 1) * np.append(np.sqrt(diagonal), math.sqrt(working.rest))
        upper = triangular(penalty, np.column_stack([working.factor, working.target]))
        root = back_substituted(upper[:-1, :-1], np.eye(len(diagonal)))
        return root @ upper[:-1, -1], root, float(upper[-1, -1] ** 2)

    def _criterion(self, working: Working, usual: Floats, log_weights: Floats) -> Point:
        """The restricted log-likelihood, with its derivatives by the log weights."""
        gaps = log_weights - usual
        own = np.exp(usual + gaps.clip(-60, 60))[:, None] * self._diagonals
        theta, root, squares = self._solved(working, own.sum(axis=0))
        # Only its penalised part counts, and the rest may be too large to square.
        penalised = root * (self._diagonals.sum(axis=0) > 0)[:, None]
        inverse, pulls = penalised @ penalised.T, own * theta
        slopes = pulls @ theta
        bends = np.diag(slopes) - 2 * pulls @ inverse @ pulls.T
        if working.cases is not None:
            df = max(working.cases - len(theta) + self._ranks.sum(), 1)
            # An exact fit has only rounding left.
            squares += 1e-22 * float(working.target[1:] @ working.target[1:]) + 1e-300
            slopes, bends = (
                df * slopes / squares,
                df * (bends / squares - np.outer(slopes / squares, slopes / squares)),
            )
            squares = df * math.log(squares)
        traces = own @ inverse.diagonal()
        value = squares - 2 * np.log(np.abs(root.diagonal())).sum() - self._ranks @ log_weights
        gradient = slopes + traces - self._ranks + 2 * _PULL * gaps
        curvature = bends + np.diag(traces + 2 * _PULL) - own @ inverse**2 @ own.T
        # The criterion is flat far out, so steps are kept below about 3.
        curvature += np.diag(
            np.where(np.abs(gradient) > 3 * np.abs(curvature.diagonal()), np.abs(gradient), 0) / 2
        )
        return Point(-(value + _PULL * gaps @ gaps) / 2, -gradient / 2, curvature / 2)


def degrees_of_freedom(root: Floats, penalty: Floats) -> Sequence[Floats]:
    """The diagonals of F = (XᵀWX + S)⁻¹XᵀWX and of 2F − F², from roots of that inverse and of S."""
    lost = root @ (penalty @ root).T @ penalty
    return 1 - lost.diagonal(), 1 - np.sum(lost * lost.T, axis=1)
