"""Accumulate and fit."""

from typing import Any, Unpack

from bigreg.api.results import Fit
from bigreg.errors import warn
from bigreg.linear.methods import Methods, blocks_of, require_confidence, wants_holdout
from bigreg.linear.model import Model
from bigreg.linear.problem import Problem
from bigreg.moments.gather import moments_for
from bigreg.moments.moments import Moments
from bigreg.moments.plan import Options


def accumulate(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Moments:
    """Read the source once, and keep what any regression on these terms needs."""
    moments, design = moments_for(source, formula, options, keep_holdout=True)
    return moments._narrowed(design)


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
    moments, design = moments_for(source, formula, options, wants_holdout(blocks), single="br.fit")
    model = Model.of(Problem.of(moments, design), blocks, confidence)
    for message in model.warnings:
        warn(message)
    return Fit(model)
