"""The verb for several responses."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, Unpack

import polars as pl

from bigreg.api.intake import problem_for
from bigreg.errors import ModelError, warn
from bigreg.formula.design import Design
from bigreg.inference.equations import refusing_overflow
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
    """Test terms against several responses at once, by Wilks', Pillai's, Hotelling-Lawley and Roy's tests.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The responses and the terms, as in "y1 + y2 ~ a + b".
        hypothesis: A term's name, or equations in the coefficients, as in "a = 0, b = c", that are to hold
            for every response. By default each term is tested as Type 3.
        transform: Combinations of the responses to test in their place, as in "y1 - y2, y2 - y3".
        exact: Whether exact p values replace those of the F approximations. Pillai's is then Muller's
            approximation.

    Returns:
        A table of `term, test, value, f, df1, df2, p_value`, with four rows for each hypothesis.

    Example:
        >>> import bigreg as br
        >>> tests = br.manova("data/skulls.csv", "basal + occ + max ~ location")
        >>> tests.filter(test="wilks")["value"].round(4).to_list()
        [0.6014]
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
    with refusing_overflow(typed) if (typed := equations or combinations) else nullcontext():
        frame = analysis.table(equations, exact)
    for message in analysis.warnings():
        warn(message)
    return frame
