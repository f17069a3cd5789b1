"""What a user should know about a model, in words."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from bigreg.errors import listed, quoted
from bigreg.formula.coding import label_of, observed_levels
from bigreg.formula.design import Level, Term
from bigreg.linear.problem import Problem
from bigreg.linear.solution import Solution
from bigreg.moments.describe import count_of


def problem_notes(problem: Problem, terms: Iterable[Term] | None = None) -> Iterator[str]:
    """`terms` are those of the model, by default every candidate."""
    yield from problem.moments._notes
    design = problem.design
    if not design.factors:
        return
    levels = observed_levels(design, problem.moments._cells)
    present = set(design.terms if terms is None else terms)
    cells = [column.cell for column in problem.columns if column.term in present]
    references = [
        f"{quoted(label_of(levels[key][0], design.levels[key]))} for {quoted(factor.name)}"
        for key, factor in design.factors.items()
        if any(key in cell.family.factors for cell in cells)
        and not any(cell.levels == ((key, levels[key][0]),) for cell in cells)
    ]
    if references:
        yield f"Reference levels: {', '.join(references)}."
    for key, factor in design.factors.items():
        if alike := _alike(levels[key]):
            yield f"{quoted(factor.name)} has levels spelt nearly alike, and kept apart: {listed(alike)}."
    observed = Counter(cell.family for cell in problem.moments._cells)
    for term in design.terms:
        family = term.pieces[0].family
        if family.factors and (
            empty := math.prod(len(levels[key]) for key in family.factors) - observed[family]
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
    design, moments = problem.design, problem.moments
    if design.factors:
        for key, levels in observed_levels(design, moments._cells).items():
            if len(levels) == 1:
                name, level = quoted(design.factors[key].name), quoted(levels[0])
                yield f"{name} has the one level {level} on the fitted rows, so it explains nothing."
    counts = moments._totals.counts
    if design is not moments._design and counts.incomplete:
        whole = moments._design
        used = {whole.parts[key].name for key in design.parts} | {
            whole.factors[key].name for key in design.factors
        }
        unused = [name for name in counts.missing if name not in used]
        # If one of the model's own columns accounts for every dropped row, the others cost none.
        if unused and max((counts.missing.get(name, 0) for name in used), default=0) < counts.incomplete:
            yield (
                f"The moments dropped rows that lack {listed(unused)}, which this model leaves out. "
                "A fit to the data may use more rows."
            )


def aliasing_warnings(problem: Problem, aliased: list[int]) -> Iterator[str]:
    if aliased:
        names, verb = listed(problem.names[j] for j in aliased), "is" if len(aliased) == 1 else "are"
        yield f"{names} {verb} aliased: a linear combination of earlier terms, with no estimate."


def solution_warnings(solution: Solution) -> Iterator[str]:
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
