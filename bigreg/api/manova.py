"""The verb for several responses."""

from collections.abc import Iterable
from typing import Any, Unpack

import polars as pl

from bigreg.api.intake import problem_for
from bigreg.errors import ModelError, warn
from bigreg.formula.design import Design
from bigreg.models.least_squares.multivariate.manova import Manova, one_text, transformation
from bigreg.passes.options import Options, verb


@verb()
def manova(
    source: Any,
    formula: str | None = None,
    *,
    hypothesis: str | Iterable[str] | None = None,
    transform: str | Iterable[str] | None = None,
    exact: bool = False,
    **options: Unpack[Options],
) -> pl.DataFrame:
    """Wilks', Pillai's, Hotelling and Lawley's and Roy's tests, by default of each term as Type 3.

    `hypothesis` is equations in the coefficients, as in "a = 0, b = c". `transform` is combinations of the
    responses to test in their place, as in "y1 - y2, y2 - y3". `exact` replaces the p values of the F
    approximations.
    """
    if not isinstance(exact, bool):
        raise ModelError(f"exact= is True or False, not {exact!r}.")
    equations, combinations = one_text("hypothesis", hypothesis), one_text("transform", transform)

    def checked(design: Design) -> Design:
        transformation(design, combinations)
        return design

    # Only a verb that takes one response gives its name.
    problem = problem_for(source, formula, options, None, checked)
    analysis = Manova(problem, transformation(problem.design, combinations))
    frame = analysis.table(equations, exact)
    for message in analysis.warnings():
        warn(message)
    return frame
