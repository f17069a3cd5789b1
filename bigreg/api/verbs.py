"""Accumulate and fit."""

from typing import Any, Unpack

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments, unwrapped
from bigreg.errors import warn
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.methods import Methods, blocks_of, wants_holdout
from bigreg.moments.gather import moments_for
from bigreg.options import require_confidence
from bigreg.passes.plan import Options


def accumulate(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Moments:
    """Read the source once, and keep what any regression on these terms needs."""
    moments, design = moments_for(unwrapped(source), formula, options, keep_holdout=True)
    return Moments(moments.narrowed(design))


def fit(
    source: Any,
    formula: str | None = None,
    *,
    method: Methods = None,
    confidence: float = 0.95,
    **options: Unpack[Options],
) -> Fit:
    """Fit a linear regression, reading the source once.

    `source` is a path, glob, frame, Arrow data, database table or `Moments`. `method` is None, which keeps
    every term, a name such as "stepwise", an object such as `Stepwise(p_in=0.01)`, or a list of blocks.
    """
    blocks = blocks_of(method)
    require_confidence(confidence)
    moments, design = moments_for(unwrapped(source), formula, options, wants_holdout(blocks), single="br.fit")
    model = LeastSquaresFit.of(Problem.of(moments, design), blocks, confidence)
    for message in model.warnings:
        warn(message)
    return Fit(model)
