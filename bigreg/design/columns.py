"""Treatment coding: which columns of the moments become a model's columns, and what they are called.

The moments hold a column for every observed combination of a term's levels, so coding only selects. A term
leaves out a column if the categoricals on which it departs from the reference all belong to one earlier term
with the same product of numbers. That gives R's columns, less any that R would then report as not estimable
by design. A term's columns thus depend on the terms before it, but what the terms span together does not.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bigreg.errors import DataError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import ColumnKey, ColumnSet, Design, Level, Levels, Piece, Term
from bigreg.formula.nodes import backticked


class Coded(NamedTuple):
    """A column of a model: its key in the moments, its coefficient's name, and its term."""

    column_key: ColumnKey
    name: str
    term: Term


def label_of(level: Level, levels: Levels) -> str:
    """How a level is shown: by its value label if the file has one."""
    return levels.labels.get(level) or str(level)


def observed_levels(design: Design, column_keys: Iterable[ColumnKey]) -> dict[str, list[Level]]:
    """The levels that each categorical has in these columns, the reference first."""
    seen: dict[str, set[Level]] = {key: set() for key in design.categoricals}
    for column_key in column_keys:
        for categorical, level in column_key.levels:
            if categorical in seen:
                seen[categorical].add(level)
    return {
        key: _ordered(design.categoricals[key].name, found, design.levels[key]) for key, found in seen.items()
    }


def _ordered(name: str, seen: set[Level], levels: Levels) -> list[Level]:
    strangers = sorted(seen.difference(levels.order), key=lambda level: (isinstance(level, str), level))
    if strangers and levels.closed:
        raise DataError(
            f"{quoted(name)} holds {listed(strangers)}, which levels= does not list. "
            "List every level, or choose just the reference with C(..., ref=)."
        )
    own = {level: level for level in seen}
    ordered = [own[level] for level in levels.order if level in seen] + strangers
    if levels.reference is None or not ordered:
        return ordered
    names = [label_of(level, levels) for level in ordered]
    wanted = levels.reference
    if wanted not in seen and str(wanted) not in names:
        raise ModelError(
            f"the reference level {quoted(wanted)} of {quoted(name)} is on no fitted row. "
            + suggestion(str(wanted), names)
        )
    reference = ordered.pop(ordered.index(wanted) if wanted in seen else names.index(str(wanted)))
    return [reference, *ordered]


class TreatmentCoding:
    """Codes any of a design's terms, after any others, on the levels that the columns of moments hold."""

    def __init__(self, design: Design, column_keys: Sequence[ColumnKey]) -> None:
        self._design = design
        levels = observed_levels(design, column_keys)
        self._ranks = {
            key: {level: rank for rank, level in enumerate(found)} for key, found in levels.items()
        }
        self._members: dict[ColumnSet, list[ColumnKey]] = defaultdict(list)
        for column_key in column_keys:
            self._members[column_key.column_set].append(column_key)

    def columns(self, terms: Iterable[Term], after: Iterable[Term] = ()) -> list[Coded]:
        """The columns of the terms, in order, in a model that starts with the terms `after`."""
        covered: dict[str, list[frozenset[str]]] = defaultdict(list)
        if self._design.intercept:
            covered[""].append(frozenset())
        for product, categoricals in (piece.column_set for term in after for piece in term.pieces):
            covered[product].append(frozenset(categoricals))
        columns = []
        for term, piece in ((each, piece) for each in terms for piece in each.pieces):
            earlier = covered[piece.column_set.product]
            for column_key in _in_level_order(term, self._members[piece.column_set], self._ranks):
                departs = {key for key, level in column_key.levels if self._ranks[key][level]}
                if not any(departs <= categoricals for categoricals in earlier):
                    columns.append(Coded(column_key, _name(self._design, term, piece, column_key), term))
            earlier.append(frozenset(piece.column_set.categoricals))
        return columns


def code(design: Design, column_keys: Sequence[ColumnKey], first: Iterable[Term] = ()) -> list[Coded]:
    """The columns of the design's terms, in order. Those in `first` are coded as if none preceded them."""
    leading, place = set(first), {term: position for position, term in enumerate(design.terms)}
    order = sorted(design.terms, key=lambda term: term not in leading)
    columns = TreatmentCoding(design, column_keys).columns(order)
    return _distinct(sorted(columns, key=lambda column: place[column.term]))


def _in_level_order(
    term: Term, column_keys: list[ColumnKey], ranks: Mapping[str, Mapping[Level, int]]
) -> list[ColumnKey]:
    """The first categorical varies fastest, as in R."""
    if len(column_keys) < 2:
        return column_keys
    keys = [categorical.key for categorical in reversed(term.categoricals)]
    return sorted(
        column_keys, key=lambda column_key: [ranks[key][dict(column_key.levels)[key]] for key in keys]
    )


def _name(design: Design, term: Term, piece: Piece, column_key: ColumnKey) -> str:
    levels = dict(column_key.levels)
    names = []
    for variable in term.variables:
        if variable.categorical:
            names.append(f"{variable.name}[{label_of(levels[variable.key], design.levels[variable.key])}]")
        elif len(variable.nodes) > 1:
            names.append(f"{variable.name}[{piece.choice[variable] + 1}]")
        else:
            names.append(design.term_names[term] if len(term.variables) == 1 else variable.shown_name)
    return ":".join(names)


def _distinct(columns: list[Coded]) -> list[Coded]:
    """Tell apart a column called `brand[Dell]` from that level, and two codes with one label."""
    counts = Counter(column.name for column in columns)
    renamed = []
    for column in columns:
        name = column.name
        if counts[name] > 1 and not column.column_key.levels:
            name = backticked(name)
        renamed.append(column._replace(name=name))
    counts = Counter(column.name for column in renamed)
    return [
        column._replace(
            name=f"{column.name} ({', '.join(str(level) for _, level in column.column_key.levels)})"
        )
        if counts[column.name] > 1
        else column
        for column in renamed
    ]
