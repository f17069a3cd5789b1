"""Whether two sets of moments describe the same model, so that they may be added."""

import re
from dataclasses import replace

from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Design, Level, Levels, Variable
from bigreg.formula.levels import as_level, single_precision
from bigreg.formula.nodes import Learnt, walk
from bigreg.moments.reducer import FoldSums
from bigreg.passes.rules import Condition, RowRules, columns_read


def merged_design(
    design: Design,
    rules: RowRules,
    totals: FoldSums,
    other: Design,
    other_rules: RowRules,
    other_totals: FoldSums,
) -> Design:
    """The design of the sum of two sets of moments. It is an error if they describe different models."""
    ours_learnt, theirs_learnt = _learnt(design), _learnt(other)
    if apart := [name for name, own in ours_learnt.items() if theirs_learnt.get(name, own) != own]:
        raise ModelError(
            f"these moments cannot be added: each part learnt its own knots, breaks or centre for "
            f"{listed(apart)}. State them, as with knots=, or use poly(..., raw=True) or I()."
        )
    if set(design.responses) != set(other.responses):
        names = [listed(response.name for response in side.responses) for side in (design, other)]
        raise _differ(f"the response is {names[0]} in one and {names[1]} in the other")
    for name in {v.name for v in design.categoricals.values()} ^ {
        v.name for v in other.categoricals.values()
    }:
        if all(name in [variable.name for variable in side.variables] for side in (design, other)):
            raise _differ(f"{quoted(name)} is categorical in only one")
    if odd := set(design.terms) ^ set(other.terms):
        raise _differ(f"only one has the term {listed(sorted(term.name for term in odd))}")
    if design.roles.get("offset") != other.roles.get("offset"):
        raise _differ("their offsets differ")
    if design.intercept != other.intercept:
        raise _differ("only one has an intercept")
    for option in ("case_weight", "reg_weight", "missing", "fit_on", "folds"):
        first, second = getattr(rules, option), getattr(other_rules, option)
        if first != second:
            raise _differ(f"{option}= is {_shown(first)} in one and {_shown(second)} in the other")
    for key, categorical in design.categoricals.items():
        ours, theirs = _seen(totals, key), _seen(other_totals, key)
        if len({isinstance(level, str) for level in (*ours, *theirs)}) > 1:
            raise _differ(
                f"the levels of {quoted(categorical.name)} are text in one and numbers in the other"
            )
        if pair := _alike_in_single_precision(ours, theirs) or _alike_in_single_precision(theirs, ours):
            raise _differ(
                f"{quoted(categorical.name)} has the levels {pair[0]!r} and {pair[1]!r}, which may be one "
                "number in single and in double precision. Round the column, or cast it to one type"
            )
        timed = any(
            side.kinds.get(n) == "time" for side in (design, other) for n in columns_read(categorical)
        )
        if timed and ours and theirs and _time_format(ours[0]) != _time_format(theirs[0]):
            raise _differ(
                f"the times in {quoted(categorical.name)} have different types: "
                f"{listed([ours[0], theirs[0]])}"
            )
    levels = {
        key: _levels(design.categoricals[key].name, own, other.levels[key])
        for key, own in design.levels.items()
    }
    return replace(design, levels=levels, kinds=dict(design.kinds.items() & other.kinds.items()))


def _learnt(design: Design) -> dict[str, set[Learnt]]:
    found = {v.name: {n for n in walk(*v.nodes) if isinstance(n, Learnt)} for v in design.variables}
    return {name: nodes for name, nodes in found.items() if nodes}


def _seen(totals: FoldSums, key: str) -> list[Level]:
    column_keys = (column_key for sums in totals.folds.values() for column_key in sums.column_keys)
    return [
        level for column_key in column_keys for categorical, level in column_key.levels if categorical == key
    ]


def _alike_in_single_precision(ours: list[Level], theirs: list[Level]) -> tuple[float, float] | None:
    """A level of ours, and one of theirs that is the same but for having lost digits, as a third does."""
    own, other = set(ours), set(theirs)
    for level in ours:
        if isinstance(level, float) and level not in other:
            rounded = as_level(single_precision(level))
            if isinstance(rounded, float) and rounded in other and rounded not in own:
                return level, rounded
    return None


def _time_format(level: Level) -> int | None:
    """A time is a level by its text, whose length shows its type: date or time, unit, zone."""
    return len(str(level)) if re.match(r"\d{4}-\d\d-\d\d", str(level)) else None


def _levels(name: str, first: Levels, second: Levels) -> Levels:
    """What either part declares holds for both."""
    references = {s.order[0] if s.closed and s.reference is None else s.reference for s in (first, second)}
    if len(references - {None}) > 1:
        raise _differ(f"they have different reference levels of {quoted(name)}")
    for code, label in first.labels.items():
        if second.labels.get(code, label) != label:
            raise _differ(
                f"the code {code} of {quoted(name)} is labelled {listed([label, second.labels[code]])}"
            )
    order = tuple(dict.fromkeys(first.order + second.order))
    # pandas declares the levels that a part happens to hold, sorted; their union should be sorted too.
    both_sorted = all(list(side.order) == sorted(side.order, key=str) for side in (first, second))
    return Levels(
        tuple(sorted(order, key=str)) if both_sorted and not first.closed and not second.closed else order,
        first.closed and second.closed,
        second.reference if first.reference is None else first.reference,
        {**first.labels, **second.labels},
    )


def _shown(option: object) -> str:
    if option is None:
        return "not given"
    return quoted(
        option.name
        if isinstance(option, Variable)
        else option.shown
        if isinstance(option, Condition)
        else option
    )


def _differ(difference: str) -> ModelError:
    return ModelError(f"these moments cannot be added: {difference}. Accumulate every part in the same way.")
