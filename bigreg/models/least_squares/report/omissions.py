"""Which rows and terms a fit left out, and why, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.findings import prediction_shift
from bigreg.report.phrases import Finding, named, p_is, series, share

MANY_INCOMPLETE = 0.1
MOST_EXPLAINED = 5


def left_out(model: LeastSquaresFit) -> Iterator[Finding]:
    """How many rows were fitted, why each candidate is outside the model, and the fit's notes."""
    yield _rows_used(model)
    problem = model.problem
    inside = set(problem.units_of(model.solution.terms))
    outside = [unit.name for index, unit in enumerate(problem.units) if index not in inside]
    removed = {name for step in model.steps for name in step.removed}
    yield from _removals(model, [name for name in outside if name in removed])
    if never := [name for name in outside if name not in removed and name not in model.refused]:
        yield _not_entered(model, never)
    warnings = model.warnings
    for note in model.notes:
        yield Finding("", note, note in warnings)


def _rows_used(model: LeastSquaresFit) -> Finding:
    counts = model.problem.moments.counts
    if counts.used == counts.read:
        return Finding(f"All {counts.read:,} rows were fitted.")
    lead = f"{counts.used:,} of {counts.read:,} rows were fitted ({share(counts.used / counts.read)})."
    many = counts.incomplete > MANY_INCOMPLETE * counts.read
    return Finding(lead, "So many are incomplete that the rest may not be typical." if many else "", many)


def _were_removed(names: list[str]) -> str:
    return f"{series([named(name) for name in names])} {'was' if len(names) == 1 else 'were'} removed"


def _removals(model: LeastSquaresFit, names: list[str]) -> Iterator[Finding]:
    if not names:
        return
    steps = tables.steps(model.solution, model.steps).rows(named=True)
    last = {name: step["step"] for step in steps for name in step["removed"] if name in names}
    if len(numbers := sorted(set(last.values()))) > MOST_EXPLAINED:
        yield Finding(f"{_were_removed(names)}.", "The table of steps shows when, and at what cost.")
        return
    for step in (steps[number - 1] for number in numbers):
        lead = (
            f"{_were_removed([name for name in names if last[name] == step['step']])} at step {step['step']}."
        )
        if step["entered"]:
            yield Finding(lead, f"{series([named(name) for name in step['entered']])} came in instead.")
        elif step["p_change"] is None or any(
            name not in names or last[name] != step["step"] for name in step["removed"]
        ):
            # If another term left too and came back, the step's cost is not that of these alone.
            yield Finding(lead)
        else:
            change = abs(step["r_squared_change"])
            cost = f"That took {share(change)} from the variation explained"
            yield Finding(lead, cost + _test_and_size(model, step["p_change"], change, "moved"))


def _test_and_size(model: LeastSquaresFit, p_value: float, change: float, moves: str) -> str:
    errors = ", with ordinary errors" if model.solution.robust else ""
    return f" ({p_is(p_value)}{errors}), and {moves} the predictions by {prediction_shift(model, change)}."


def _not_entered(model: LeastSquaresFit, names: list[str]) -> Finding:
    lead = f"{series([named(name) for name in names])} did not enter."
    tested = [row for row in tables.excluded(model.solution).rows(named=True) if row["term"] in names]
    tested = [row for row in tested if row["partial"] is not None and row["p_value"] is not None]
    if not tested:
        return Finding(lead, "See the excluded terms.")
    best = min(tested, key=lambda row: (row["p_value"], -abs(row["partial"])))
    which = "It" if len(names) == 1 else f"The one with the least p value, {named(best['term'])},"
    change = best["partial"] ** 2 * model.solution.sse / model.solution.total
    gain = f"{which} would add {share(change)} to the variation explained"
    return Finding(lead, gain + _test_and_size(model, best["p_value"], change, "move"))
