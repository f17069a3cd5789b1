"""The verb for best subsets."""

from collections.abc import Iterable
from typing import Any, Unpack

import polars as pl

from bigreg.api.intake import problem_for
from bigreg.errors import warn
from bigreg.formula.design import Design
from bigreg.formula.expressions import as_list
from bigreg.models.least_squares.search.subsets import (
    SubsetCriterion,
    Wanted,
    best_subsets,
    forced_terms,
    subset_warnings,
)
from bigreg.passes.options import Options, verb


@verb()
def subsets(
    source: Any,
    formula: str | None = None,
    *,
    criterion: SubsetCriterion = "cp",
    best: int = 10,
    sizes: int | Iterable[int] | None = None,
    include: str | Iterable[str] = (),
    **options: Unpack[Options],
) -> pl.DataFrame:
    """Find the best subsets of the terms by an exact search, reading the source once.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The response and the candidate terms, as in "price ~ cpu + ram + brand".
        criterion: What ranks the subsets: "cp", "adj_r_squared", "aic", "sbc" or "r_squared".
        best: How many subsets to give. With "r_squared", how many of each size.
        sizes: The numbers of terms to consider. By default, all.
        include: The terms that every subset holds. There may be at most 40 other candidates.

    Returns:
        A table of `size, terms, r_squared, adj_r_squared, cp, aic, aicc, sbc, sse`, best first.

    Example:
        >>> import bigreg as br
        >>> found = br.subsets("data/computers.csv", "price ~ cpu + ram + harddisk + monitor", sizes=2)
        >>> found["terms"].to_list()[0]
        ['cpu', 'ram']
    """
    wanted = Wanted.of(criterion, best, sizes)
    names = as_list(include)

    def checked(design: Design) -> Design:
        forced_terms(design, names)
        return design

    problem = problem_for(source, formula, options, "br.subsets", checked)
    frame = best_subsets(problem, wanted, forced_terms(problem.design, names), options.get("progress"))
    for message in subset_warnings(problem):
        warn(message)
    return frame
