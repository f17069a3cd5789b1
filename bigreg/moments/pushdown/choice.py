"""Whether to sum in the database or to fetch the rows."""

import math
from typing import NamedTuple

import numpy as np

from bigreg.errors import DataError, ModelError, quoted, warn
from bigreg.formula.design import Variable
from bigreg.formula.nodes import Column, inputs_of
from bigreg.moments.pushdown.assembly import Assembly, UnusableRows, ranges
from bigreg.moments.pushdown.query import MAX_GROUPS, Group, SumQuery
from bigreg.moments.reducer import FoldSums
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import is_safe
from bigreg.passes.plan import Plan
from bigreg.passes.rows import UsedRows
from bigreg.passes.rules import columns_read
from bigreg.sources.database.source import DatabaseSource

PILOT_ROWS = 5000
WIDEST_SUMMED = 10
SAFE_ERROR = 1e-9
WORST_ERROR = 1e-4
_ILL_CONDITIONED = "the columns are too nearly collinear for sums of products"
_MANY_GROUPS = f"there are more than {MAX_GROUPS:,} combinations of levels or of gaps"


class Outcome(NamedTuple):
    """The sums, if the database made them, and the notes that say which way was taken."""

    totals: FoldSums | None
    """None if the rows are to be streamed."""

    notes: tuple[str, ...]


def pushed_down(plan: Plan, source: DatabaseSource) -> Outcome:
    """Sum in the database if that is possible, accurate and faster, or else say why the rows are streamed."""
    if plan.pushdown is False:
        return _streamed(plan, source, "pushdown=False")
    if obstacle := _obstacle(plan):
        return _streamed(plan, source, obstacle)
    if not plan.pushdown and not source.is_remote:
        return _streamed(plan, source, "that is faster on the same machine")
    if not plan.pushdown and len(plan.design.products) > WIDEST_SUMMED:
        return _streamed(plan, source, "that is faster for so many columns")
    first = source.gathered(source.selecting(plan.columns, PILOT_ROWS))
    if not plan.pushdown and first.height < PILOT_ROWS:
        return _streamed(plan, source, "they are few")
    # The database would hold a set of sums for each value of an identifier before any limit applied.
    keys = map(first.get_column, columns_read(*plan.design.categoricals.values()))
    if len(set(zip(*keys, strict=True))) > MAX_GROUPS:
        return _streamed(plan, source, _MANY_GROUPS)
    pilot = plan.reader.fitted(plan.reader.read(first, 0))[0] if first.height else None
    shift = _medians(pilot) if pilot else np.zeros(len(plan.design.products))
    if not plan.pushdown and pilot and not _looks_safe(pilot, shift):
        return _streamed(plan, source, _ILL_CONDITIONED)
    try:
        return _summed(plan, source, shift, may_retry=bool(plan.pushdown))
    except UnusableRows:
        return Outcome(None, (_streaming_note(source, "SQL could not evaluate every row"),))


def _summed(plan: Plan, source: DatabaseSource, shift: Floats, may_retry: bool) -> Outcome:
    query = SumQuery(plan, source, shift)
    if len(query.select.items) > source.most_items:
        return _streamed(plan, source, "the model is too wide for one query")
    try:
        groups = query.run()
    except DataError as error:
        # SQLite limits columns and depth, and PostgreSQL stops at an overflow or underflow on any row.
        # If the fault lies in the rows themselves, streaming meets it again and reports it.
        raise UnusableRows from error
    if len(groups) > MAX_GROUPS:
        return _streamed(plan, source, _MANY_GROUPS)
    assembly = Assembly(plan, shift)
    totals = assembly.totals(groups)
    notes = [f"Pushed down: {source.dialect.name} computed the sums."]
    if assembly.error > SAFE_ERROR or assembly.is_singular:
        if may_retry and (better := _better_shift(groups, shift)) is not None:
            return _summed(plan, source, better, may_retry=False)
        if not plan.pushdown or assembly.error > WORST_ERROR:
            return _streamed(plan, source, _ILL_CONDITIONED)
        notes.append(_caution(assembly))
        warn(notes[-1])
    return Outcome(totals, tuple(notes))


def _caution(assembly: Assembly) -> str:
    risk = (
        "cannot tell nearly collinear columns from aliased ones, nor a near-perfect fit from a perfect one"
        if assembly.is_singular
        else f"may leave these estimates only {math.floor(-math.log10(assembly.error))} correct digits"
    )
    return f"Sums in SQL {risk}. For full accuracy, pass pushdown=False."


def _streamed(plan: Plan, source: DatabaseSource, reason: str) -> Outcome:
    if plan.pushdown:
        raise ModelError(
            f"pushdown=True cannot be honoured: {reason}. Leave it out, so that the rows are streamed."
        )
    return Outcome(None, (_streaming_note(source, reason),))


def _streaming_note(source: DatabaseSource, reason: str) -> str:
    return f"Streamed the rows from {source.dialect.name}, as {reason}."


def _obstacle(plan: Plan) -> str | None:
    rules = plan.rules
    if isinstance(rules.folds, int):
        return "a count of folds needs row numbers"
    if rules.fit_on and not rules.fit_on.is_sql:
        return "fit_on= is a Polars expression"
    variables: list[Variable] = [*plan.design.variables, *rules.variables]
    for variable in variables:
        if not all(isinstance(one, Column) for one in inputs_of(*variable.nodes)) or (
            variable.categorical and not isinstance(variable.nodes[0], Column)
        ):
            return f"SQL cannot express {quoted(variable.name)}"
    return None


def _medians(pilot: UsedRows) -> Floats:
    """Values that occur, so that a constant column is shifted to exactly 0."""
    present = (np.sort(part[~np.isnan(part)]) for part in pilot.rows.products)
    return np.array([values[len(values) // 2] if len(values) else 0.0 for values in present])


def _looks_safe(pilot: UsedRows, shift: Floats) -> bool:
    values = np.array(pilot.rows.products)
    if len(pilot.gaps) or pilot.rows.size < 10 * len(values):
        return True
    values -= shift[:, None]
    centred = values - values.mean(axis=1, keepdims=True)
    return is_safe(centred @ centred.T, np.sum(values**2, axis=1))


def _better_shift(groups: list[Group], shift: Floats) -> Floats | None:
    """The means, if the first rows were far from them."""
    chosen = [group for group in groups if group.chosen and group.summed]
    weight = np.maximum(sum(group.products[0, 0] * ~group.gaps for group in chosen), 1e-300)
    products = np.sum([group.products for group in chosen], axis=0)
    if not chosen or not (products[0, 1:] ** 2 > 0.9 * weight * products.diagonal()[1:]).any():
        return None
    low, high = ranges(chosen)
    return np.where(low == high, low, shift + products[0, 1:] / weight)
