"""Says what predicts the response perfectly: the terms in a refusal, and the levels in a warning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.design.columns import label_of
from bigreg.design.values import combine
from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import ColumnSet
from bigreg.models.common.likelihood import Separated
from bigreg.models.common.observations import Observations
from bigreg.models.glm.likelihood import Outcome
from bigreg.models.glm.request import GlmRequest
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Mask
from bigreg.passes.reducers import Named

MOST_NAMED = 8


@contextmanager
def separation_refused(solution: Solution, sets: int, family: str) -> Iterator[None]:
    """Turn complete separation into a refusal that names its terms."""
    try:
        yield
    except Separated as separated:
        slopes = separated.direction[: sets * solution.rank].reshape(-1, solution.rank)
        sizes = (np.abs(slopes).max(axis=0) * solution.norms)[solution.intercept :]
        columns = [solution.problem.columns[j] for j in np.array(solution.kept)[sizes > 0.1 * sizes.max()]]
        terms = listed(dict.fromkeys(column.term.name for column in columns))
        advice = "Use firth=True, or leave" if family == "binomial" else "Leave"
        raise ModelError(
            f"{quoted(solution.problem.design.responses[0].name)} is predicted perfectly by {terms}, "
            f"so no estimate is finite. {advice} out a term that gives the answer away."
        ) from None


def pure_levels(
    data: Observations, solution: Solution, request: GlmRequest, outcome: Outcome
) -> tuple[str, ...]:
    """A sentence for each level of a categorical term whose own responses send its estimate to infinity."""
    design, coding = data.plan.design, solution.coding
    sets = [own for own in coding.column_sets if own.categoricals and not own.product]
    if not sets:
        return ()
    outcomes = coding.outcomes if request.family != "binomial" else []
    labels = [quoted(label_of(level, design.levels[design.responses[0].key])) for level in outcomes]
    counts = data.sum(partial(_counts, sets, outcome, len(labels)), coding=coding, label="Separation")
    found: dict[frozenset[object], str] = {}
    for cell in sorted(counts, key=lambda cell: (len(cell), str(cell))):
        lack = _lack(counts[cell] > 0, labels, request)
        # A combination of levels is no news if one of them has been named.
        if lack and not any(named < set(cell) for named in found):
            words = " with ".join(
                f"level {quoted(label_of(level, design.levels[key]))} "
                f"of {quoted(design.categoricals[key].name)}"
                for key, level in cell
            )
            found[frozenset(cell)] = f"The {words} {lack}."
    sentences, more = [*found.values()][:MOST_NAMED], len(found) - MOST_NAMED
    return (*sentences, *([f"So it is with {more:,} more."] if more > 0 else []))


def _counts(sets: Sequence[ColumnSet], outcome: Outcome, levels: int, block: DesignBlock) -> Named:
    """By combination of levels, the rows of each outcome; for a number, those above 0 and those below 1."""
    y = outcome.of(block)[0]
    kinds = y == np.arange(levels)[:, None] if levels else np.array([y > 0, y < 1])
    counts = Named()
    for keys in (column_set.categoricals for column_set in sets):
        index, cells = combine([block.rows.codes[key] for key in keys])
        table = np.array([np.bincount(index, kind, len(cells)) for kind in kinds]).T
        for j in np.flatnonzero(table.any(axis=1)).tolist():
            counts[tuple(zip(keys, cells[j], strict=True))] = table[j]
    return counts


def _lack(seen: Mask, labels: list[str], request: GlmRequest) -> str | None:
    if request.family == "multinomial":
        missing = " or ".join(label for label, has in zip(labels, seen, strict=True) if not has)
        return f"never has the outcome {missing}" if missing else None
    if request.family == "ordinal":
        is_extreme = seen.sum() == 1 and (seen[0] or seen[-1])
        return f"always has the outcome {labels[int(seen.argmax())]}" if is_extreme else None
    if request.family == "binomial":
        return "has no events" if not seen[0] else None if seen[1] else "has only events"
    return None if seen[0] else "has only zeros"
