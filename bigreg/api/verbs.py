"""Accumulate and fit."""

from typing import Any, Unpack

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments, unwrapped
from bigreg.errors import ModelError, warn
from bigreg.formula.parser import OffsetParser
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.methods import Methods, blocks_of, wants_holdout
from bigreg.moments.gather import moments_for
from bigreg.options import require_confidence
from bigreg.passes.options import Options, verb
from bigreg.passes.survey import Survey, with_survey
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.survey import survey_covariance


@verb()
def accumulate(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Moments:
    """Read the source once, and keep what any regression on these terms needs.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: Every term that later models may use, as in "price ~ cpu * ram". A dot stands for every other
            column. There may be several responses, as in "a + b ~ x".

    Returns:
        `Moments`. Pass them to a verb in place of the data, add others to them, or save them.

    Example:
        >>> import bigreg as br
        >>> moments = br.accumulate("data/trees.csv", "volume ~ girth + height")
        >>> round(br.fit(moments, "volume ~ girth").stats.r_squared, 3)
        0.935
    """
    moments, design = moments_for(unwrapped(source), formula, options, keep_holdout=True, parser=OffsetParser)
    return Moments(moments.narrowed(design))


@verb()
def fit(
    source: Any,
    formula: str | None = None,
    *,
    method: Methods = None,
    confidence: float = 0.95,
    survey: Survey | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit a linear regression by least squares, reading the source once.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; `br.table(...)`; or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.
        method: How to choose among the terms: a name such as "forward", "backward" or "stepwise", an object
            such as `br.Stepwise(p_in=0.01)`, or a list of those, run in turn. None keeps every term.
        confidence: The level of every confidence and prediction limit.
        survey: The design of a complex sample, as `br.Survey(...)`. Its standard errors take two more passes.

    Returns:
        A `Fit`. Print it for the main tables.

    Example:
        >>> import bigreg as br
        >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
        >>> fit.coefficients["estimate"].round(3).to_list()
        [-57.988, 4.708, 0.339]
    """
    blocks = blocks_of(method)
    require_confidence(confidence)
    if survey is not None:
        if isinstance(source, Moments):
            raise ModelError("survey= needs the rows, and moments have none. Pass the data.")
        if blocks is not None:
            raise ModelError("method= chooses terms by ordinary tests, which do not hold under survey=.")
        options = with_survey(options, survey)
    moments, design = moments_for(
        unwrapped(source), formula, options, wants_holdout(blocks), "br.fit", OffsetParser
    )
    model = LeastSquaresFit.of(Problem.of(moments, design), blocks, confidence)
    if survey is not None:
        errors = survey_covariance(Rescan.of(model, None, None), model.solution.basis, survey)
        model = model.with_errors(errors)
    for message in model.warnings:
        warn(message)
    return Fit(model)
