"""Regression on principal components, and partial least squares. Step j has j components."""

import numpy as np

from bigreg.models.least_squares.paths.standardised import Standardised, Trace
from bigreg.numerics.arrays import Floats

TIED = 1e-9


def principal_components(data: Standardised) -> Trace:
    """Regress on the principal components, adding them in order of falling variance."""
    values, axes, response = data.spectrum
    trace = _accumulated(data, axes * (response / values)[:, None])
    tied = np.flatnonzero(-np.diff(values) <= TIED * values[:-1]) + 1
    if not len(tied):
        return trace
    warning = (
        f"Components {tied[0]} and {tied[0] + 1} have the same variance, so a step that takes only some "
        "of the tied components is arbitrary."
    )
    return trace._replace(warnings=(warning,))


def partial_least_squares(data: Standardised) -> Trace:
    """NIPALS in the basis of the principal components, where no direction lacks variance."""
    values, axes, y = data.spectrum
    x, floor = np.diag(values), np.finfo(np.float64).eps * np.linalg.norm(y)
    rotations, loadings, moves = np.zeros((3, len(values), len(values)))
    for step in range(len(values)):
        if np.linalg.norm(y) <= floor:
            break  # This is least squares already, and further components change nothing.
        weights = y @ x
        weights /= np.linalg.norm(x @ weights)
        scores = x @ weights
        rotations[step] = weights - (loadings @ weights) @ rotations
        loadings[step], reach = scores @ x, scores @ y
        moves[step] = reach * rotations[step]
        x, y = x - np.outer(scores, loadings[step]), y - reach * scores
    return _accumulated(data, moves @ axes)


def _accumulated(data: Standardised, moves: Floats) -> Trace:
    path = np.cumsum(np.pad(moves, ((1, 0), (0, 0))), axis=0)
    return Trace(data.slopes(path), np.arange(len(path), dtype=np.float64))
