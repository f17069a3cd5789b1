"""The passes in which terms such as `ns(x, 4)` and `scale(x)` learn their state from the fitted rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.design.rows import Rows
from bigreg.errors import DataError, listed, quoted
from bigreg.formula.curves import are_knots
from bigreg.formula.design import Design, Term, Variable
from bigreg.formula.nodes import Learnt, Node, inputs_of, key_of, unlearnt_in
from bigreg.numerics.arrays import Floats
from bigreg.numerics.orthogonal import Points
from bigreg.passes.quantiles import Quantiles, Weighted, find, quantiles_of
from bigreg.passes.reducers import Named, Reducer, Sum
from bigreg.passes.rows import Counts, RowReader
from bigreg.passes.rules import RowRules
from bigreg.passes.sample import Sample
from bigreg.passes.scan import Origin, Scan
from bigreg.sources.base import Source

_GLANCE = 1000


class Lesson(NamedTuple):
    """What was learnt."""

    settled: dict[Node, Node]
    """Each node that had to learn, and that node with its state."""

    notes: list[str]
    passes: int = 0


def learn(origin: Origin, source: Source, reader: RowReader, grouped: bool) -> Lesson:
    """Learn every term of the reader's design: in one pass, and in those that exact quantiles then need."""
    design = reader.design
    names = {n: v.name for v in (*design.keys.values(), *design.variables) for n in unlearnt_in(*v.nodes)}
    if not names:
        return Lesson({}, [])
    terms = {node: name for node, name in names.items() if not node.column}
    arguments = _Arguments(reader, terms)
    scan = Scan(origin, source, arguments.columns, arguments.read, len(design.products), label="Learning")
    shares = {term: inner for term in terms if len(inner := _inner_shares(term))}
    sample = Sample(arguments.reader)
    found, *drawn = scan.reduce(Sum(arguments.summarise), *[sample] * bool(shares))
    counts = found["counts"] if found else Counts()
    _require_another_pass(source, terms)
    for term, name in terms.items():
        if not counts.used or _key(term) not in found:
            raise _no_rows(name, replace(scan, read=arguments.probe.read), arguments.probe)
        _require_values(term, name, found[_key(term)])

    passes, inner_knots = 1, {}
    if shares:
        rows = sample.rows(drawn[0])
        if rows.size == counts.used:
            inner_knots = {t: quantiles_of(*_present(_key(t), rows), p) for t, p in shares.items()}
        else:
            if counts.used == counts.read:
                # No row is left out, so the other columns need not be read again.
                scan = replace(scan, columns=arguments.reader.columns, read=arguments.reader.read)
            inner_knots, more = _quantiles(scan, arguments.reader, rows, shares, found)
            passes += more
    states = {
        term: _state(term, name, found[_key(term)], inner_knots.get(term, np.zeros(0)))
        for term, name in terms.items()
    }
    cost = "one more pass" if passes == 1 else f"{passes} more passes"
    whose = "the fitted rows of all the groups together" if grouped else "the fitted rows"
    note = f"Learning {listed(dict.fromkeys(terms.values()))} from {whose} took {cost}."
    return Lesson(
        {node: replace(node, state=states[replace(node, column=0)]) for node in names}, [note], passes
    )


def knot_notes(design: Design) -> list[str]:
    """Where each spline has its knots, learnt or stated."""
    notes = []
    for variable in design.variables:
        if isinstance(node := variable.nodes[0], Learnt) and node.function in ("ns", "bs"):
            low, *inner, high = (f"{knot:.10g}" for knot in node.state)
            within = f"inner ones at {', '.join(inner)}" if inner else "no inner ones"
            notes.append(f"{quoted(variable.name)} has its outer knots at {low} and {high}, and {within}.")
    return notes


def _key(term: Learnt) -> str:
    return key_of(term.arguments[0])


def _inner_shares(term: Learnt) -> Floats:
    """The probabilities of the quantiles at which a spline has its inner knots."""
    pieces = {"ns": term.size, "bs": term.size - 2}.get(term.function, 1)
    return np.arange(1, pieces) / pieces


@dataclass(frozen=True)
class _Spread:
    """What is known of one argument's values."""

    least: float
    most: float
    distinct: Floats
    """Some of them: `enough`, if there are as many."""

    points: Points
    enough: int
    degree: int

    @classmethod
    def of(cls, values: Floats, cases: Floats | None, enough: int, degree: int) -> _Spread:
        if len(distinct := np.unique(values[:_GLANCE])) < enough:
            distinct = np.unique(values)
        points = Points(np.zeros(0), np.zeros(0))
        if degree:
            points = Points(values, np.ones_like(values) if cases is None else cases).condensed(degree)
        return cls(float(values.min()), float(values.max()), distinct[:enough], points, enough, degree)

    def __add__(self, other: _Spread) -> _Spread:
        return replace(
            self,
            least=min(self.least, other.least),
            most=max(self.most, other.most),
            distinct=np.union1d(self.distinct, other.distinct)[: self.enough],
            points=self.points.joined(other.points).condensed(self.degree),
        )


class _Arguments:
    """Reads the arguments of the terms as `Rows`, in which the rows that will be fitted are `chosen`."""

    def __init__(self, whole: RowReader, terms: Mapping[Learnt, str]) -> None:
        rules, design = whole.rules, whole.design
        own = {Variable(name, term.arguments): None for term, name in terms.items()}
        self.reader = RowReader(
            _design_of(list(own)), RowRules(rules.case_weight, missing=rules.missing), None
        )
        # A variable is missing where one of its inputs is, which can be told before it has learnt anything.
        stand_ins = [
            stand_in
            for variable in (*design.variables, *design.keys.values())
            for stand_in in (
                [Variable(variable.name, (one,)) for one in inputs_of(*variable.nodes)]
                if unlearnt_in(*variable.nodes) or not variable.categorical
                else [variable] * (variable in design.variables)
            )
        ]
        keys = {name: key for name, key in design.keys.items() if not unlearnt_in(*key.nodes)}
        probe = replace(_design_of(stand_ins), keys=keys)
        self.probe = RowReader(probe, replace(rules, folds=None), whole.condition)
        self.columns = self.probe.columns
        self._needs: dict[str, tuple[int, int]] = {}
        for term in terms:
            enough, degree = self._needs.get(_key(term), (0, 0))
            wanted = term.size if term.function in ("poly", "scale", "center") else 0
            self._needs[_key(term)] = max(enough, term.size + 1), max(degree, wanted)

    def read(self, batch: pl.DataFrame, start: int) -> Rows:
        rows = self.probe.read(batch, start)
        keep, _ = self.probe.mask(rows, np.flatnonzero([np.isnan(values.min()) for values in rows.products]))
        own = pl.DataFrame([batch.get_column(name) for name in self.reader.columns])
        return self.reader.read(own, start)._replace(chosen=keep)

    def summarise(self, rows: Rows) -> Named:
        used, counts = self.reader.fitted(rows)
        found = Named(counts=counts)
        if not used:
            return found
        for key, needs in self._needs.items():
            values, cases = _present(key, used.rows)
            if len(values):
                found[key] = _Spread.of(values, cases, *needs)
        return found


def _design_of(variables: Sequence[Variable]) -> Design:
    return Design((), tuple(Term((variable,)) for variable in variables))


def _present(key: str, rows: Rows) -> Weighted:
    """An argument's values and their cases. Unless deletion is listwise, a fitted row may lack it."""
    values, cases = rows.product(key), rows.case_weight
    if not np.isnan(values.min(initial=0)):
        return values, cases
    present = ~np.isnan(values)
    return values[present], None if cases is None else cases[present]


def _quantiles(
    scan: Scan[Rows], reader: RowReader, sample: Rows, shares: Mapping[Learnt, Floats], found: Named
) -> tuple[dict[Learnt, Floats], int]:
    """The inner knots of each spline, and how many passes they took."""
    fitted = replace(scan, read=partial(_fitted, scan.read, reader))
    searches, passes = {}, []
    for term, probabilities in shares.items():
        drawn = _present(_key(term), sample)
        like = drawn if len(drawn[0]) else (found[_key(term)].distinct, None)
        searches[term] = Quantiles(partial(_present, _key(term)), like, probabilities)

    def reduce(*reducers: Reducer[Rows, Any]) -> list[Any]:
        passes.append(fitted)
        return fitted.reduce(*reducers)

    find(reduce, list(searches.values()))
    return {term: search.result for term, search in searches.items()}, len(passes)


def _fitted(
    read: Callable[[pl.DataFrame, int], Rows], reader: RowReader, batch: pl.DataFrame, start: int
) -> Rows:
    return reader.complete(read(batch, start))


def _require_another_pass(source: Source, terms: Mapping[Learnt, str]) -> None:
    try:
        source.require_another_pass()
    except DataError:
        raise DataError(
            f"{listed(dict.fromkeys(terms.values()))} must learn from the rows before the fit, but "
            f"{source.name} can be read only once. Write the rows to a file first, or state what is to be "
            "learnt, as with knots=."
        ) from None


def _no_rows(name: str, scan: Scan[Rows], probe: RowReader) -> DataError:
    counts = scan.reduce(Sum(lambda rows: probe.mask(rows, np.arange(len(rows.products)))[1]))[0] or Counts()
    causes = {"outside fit_on": counts.held_out, "without weight": counts.weightless}
    causes |= {f"missing {quoted(variable)}": count for variable, count in counts.missing.items()}
    told = "".join(f", {count:,} {cause}" for cause, count in causes.items() if count)
    return DataError(f"{quoted(name)} has no row to learn from: {counts.read:,} read{told}.")


def _require_values(term: Learnt, name: str, spread: _Spread) -> None:
    least = {"center": 1, "cut": 2, "s": 3}.get(term.function, term.size + 1)
    if len(spread.distinct) < least:
        raise DataError(
            f"{quoted(name)} needs at least {least} distinct values, and the fitted rows have "
            f"{len(spread.distinct)}. Use a simpler term, or C() for categories."
        )


def _state(term: Learnt, name: str, spread: _Spread, inner_knots: Floats) -> tuple[float, ...]:
    """As `Learnt.state` describes it."""
    low, high = spread.least, spread.most
    if term.function in ("ns", "bs"):
        return _knots(name, low, inner_knots, high)
    if term.function == "s":
        margin = (high - low) / 1000
        knots = np.linspace(low - margin, high + margin, term.size - 1)
        if not (np.diff(knots) > 0).all():
            raise DataError(f"{quoted(name)} has values too nearly equal to hold its knots. Rescale it.")
        return tuple(knots.tolist())
    if term.function == "cut":
        margin = (high - low) / 1000
        first = min(low - margin, math.nextafter(low, -math.inf))
        return (first, *np.linspace(low, high, term.size + 1)[1:-1].tolist(), high + margin)
    centres, norms = (part.tolist() for part in spread.points.recurrence(term.size))
    if term.function == "center":
        return (centres[0], 1.0)
    cases = float(spread.points.weights.sum())
    if len(centres) < term.size or not norms[-1] or (term.function == "scale" and cases <= 1):
        raise DataError(f"{quoted(name)} has too few cases, or values too nearly equal. Use a simpler term.")
    if term.function == "scale":
        return (centres[0], norms[1] * math.sqrt(cases / (cases - 1)))
    return (*centres, *norms)


def _knots(name: str, low: float, inner: Floats, high: float) -> tuple[float, ...]:
    """An inner knot that falls on an outer one moves an eighth of the way to the next."""
    for end in (low, high):
        if len(others := inner[inner != end]):
            inner = np.where(inner == end, end + (others[np.abs(others - end).argmin()] - end) / 8, inner)
    knots = (low, *inner.tolist(), high)
    if not are_knots(knots):
        raise DataError(
            f"{quoted(name)} has so many tied values that its knots coincide, at "
            f"{', '.join(f'{knot:g}' for knot in knots)}. Lower the df, or state them with knots=."
        )
    return knots
