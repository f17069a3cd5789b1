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
    """The `best` subsets of the terms, exactly, best first. With "r_squared", the `best` of each size.

    Every subset holds the terms of `include`. `sizes` lists the numbers of terms to consider.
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
