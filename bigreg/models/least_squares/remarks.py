"""What a user should know about a model, in words."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from bigreg.design.columns import label_of, observed_levels
from bigreg.errors import listed, quoted
from bigreg.formula.design import Level, Term
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution
from bigreg.moments.describe import count_of

FEW_DIGITS = 6
ILL_CONDITIONED = 100
"""The factor by which the other columns must inflate some standard error: the root of a VIF."""


def problem_notes(problem: Problem, terms: Iterable[Term] | None = None) -> Iterator[str]:
    """Notes on the rows and the coding. `terms` are those of the model, by default every candidate."""
    yield from problem.moments.notes
    design = problem.design
    if not design.categoricals:
        return
    levels = observed_levels(design, problem.moments.column_keys)
    present = set(design.terms if terms is None else terms)
    column_keys = [column.column_key for column in problem.columns if column.term in present]
    references = [
        f"{quoted(label_of(levels[key][0], design.levels[key]))} for {quoted(categorical.name)}"
        for key, categorical in design.categoricals.items()
        if any(key in column_key.column_set.categoricals for column_key in column_keys)
        and not any(column_key.levels == ((key, levels[key][0]),) for column_key in column_keys)
    ]
    if references:
        yield f"Reference levels: {', '.join(references)}."
    for key, categorical in design.categoricals.items():
        if alike := _alike(levels[key]):
            name = quoted(categorical.name)
            yield f"{name} has levels spelt nearly alike, and kept apart: {listed(alike)}."
    observed = Counter(column_key.column_set for column_key in problem.moments.column_keys)
    for term in design.terms:
        column_set = term.pieces[0].column_set
        if column_set.categoricals and (
            empty := math.prod(len(levels[key]) for key in column_set.categoricals) - observed[column_set]
        ):
            combinations = count_of(empty, "combination")
            yield f"{quoted(term.name)} has {combinations} of levels that no fitted row has."


def _alike(levels: Iterable[Level]) -> list[str]:
    """Those that differ from another only in case, padding, a final dot or the encoding of a letter."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[unicodedata.normalize("NFKC", level).casefold().strip().rstrip(".")].append(level)
    return [level for group in spellings.values() if len(group) > 1 for level in group]


def problem_warnings(problem: Problem) -> Iterator[str]:
    """What is doubtful in the data whatever the model, such as a categorical with one level."""
    design, moments = problem.design, problem.moments
    if design.categoricals:
        for key, levels in observed_levels(design, moments.column_keys).items():
            if len(levels) == 1:
                name, level = quoted(design.categoricals[key].name), quoted(levels[0])
                yield f"{name} has the one level {level} on the fitted rows, so it explains nothing."
    counts = moments.counts
    if design is not moments.design and counts.incomplete:
        whole = moments.design
        used = {whole.products[key].name for key in design.products} | {
            whole.categoricals[key].name for key in design.categoricals
        }
        unused = [name for name in counts.missing if name not in used]
        # If one of the model's own columns accounts for every dropped row, the others cost none.
        if unused and max((counts.missing.get(name, 0) for name in used), default=0) < counts.incomplete:
            yield (
                f"The moments dropped rows that lack {listed(unused)}, which this model leaves out. "
                "A fit to the data may use more rows."
            )


def aliasing_warnings(problem: Problem, aliased: list[int]) -> Iterator[str]:
    """The warning that names the aliased columns, if there are any."""
    if aliased:
        names, verb = listed(problem.names[j] for j in aliased), "is" if len(aliased) == 1 else "are"
        yield f"{names} {verb} aliased: a linear combination of earlier terms, with no estimate."


def solution_warnings(solution: Solution) -> Iterator[str]:
    """What is doubtful in a solved model, such as aliased terms or no residual degrees of freedom."""
    problem = solution.problem
    yield from aliasing_warnings(problem, solution.aliased)
    if solution.df_residual <= 0:
        yield (
            f"No residual degrees of freedom are left ({count_of(solution.rank, 'coefficient')}, "
            f"{problem.cases:,.10g} cases), so there are no standard errors."
        )
    elif not solution.total:
        yield f"The response {quoted(problem.names[problem.y])} is constant, so R² is undefined."
    elif not solution.sse:
        yield "The fit is perfect: the residuals are only rounding, so there are no tests."


def accuracy_notes(solution: Solution) -> Iterator[str]:
    """Whether the estimates were refined, or else which of them need it."""
    problem = solution.problem
    if solution.refined:
        yield "The estimates were refined to the digits that the input holds."
        return
    if problem.factor is None or not np.any(solution.sensitivities * solution.norms > ILL_CONDITIONED):
        return
    spreads = np.sqrt(problem.squares)
    errors, sizes = solution.rounding_errors(spreads), np.abs(solution.estimates.values)
    # An estimate of 0 has no digits to lose, so it is judged by one that would explain the whole response.
    sizes = np.where(sizes > 10 * errors, sizes, np.maximum(sizes, spreads[problem.y] / solution.norms))
    if solution.total and len(doubtful := np.flatnonzero(errors > 10.0**-FEW_DIGITS * sizes)):
        yield (
            f"The columns are ill-conditioned, so rounding may leave fewer than {FEW_DIGITS} correct digits "
            f"in {listed(solution.names[j] for j in doubtful)}. refine() rereads the rows to recover them."
        )


def robust_warnings(solution: Solution) -> Iterator[str]:
    """What is doubtful or missing among a fit's robust errors."""
    if not solution.robust:
        return
    yield from solution.robust.warnings
    if lost := [
        name
        for name, error in zip(solution.names, solution.estimates.errors, strict=True)
        if math.isnan(error)
    ]:
        cause = "the clusters leave" if solution.robust.is_clustered else "the residuals leave"
        cause = "the survey design leaves" if solution.is_survey else cause
        yield f"{listed(lost)} can have no standard error or test, as {cause} no variation to judge it by."
