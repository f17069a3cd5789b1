"""Which cells become a model's columns, and what they are called.

Every column of a treatment-coded model is one cell, so coding only selects. A term keeps a cell unless
the categoricals on which the cell departs from the reference are covered by an earlier term with the
same numeric part. That gives R's columns, less any that R would then report as not estimable by design.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bigreg.errors import DataError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import ColumnKey, ColumnSet, Design, Level, Levels, Piece, Term
from bigreg.formula.nodes import backticked


class Coded(NamedTuple):
    column_key: ColumnKey
    name: str
    term: Term


def label_of(level: Level, levels: Levels) -> str:
    return levels.labels.get(level) or str(level)


def observed_levels(design: Design, column_keys: Iterable[ColumnKey]) -> dict[str, list[Level]]:
    """The levels that each categorical has in these cells, the reference first."""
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


def code(design: Design, column_keys: Sequence[ColumnKey], first: Iterable[Term] = ()) -> list[Coded]:
    """The columns of the design's terms, in order. Those in `first` are coded as if none preceded them."""
    levels = observed_levels(design, column_keys)
    ranks = {key: {level: rank for rank, level in enumerate(found)} for key, found in levels.items()}
    members: dict[ColumnSet, list[ColumnKey]] = defaultdict(list)
    for column_key in column_keys:
        members[column_key.column_set].append(column_key)
    covered: dict[str, list[frozenset[str]]] = defaultdict(list)
    if design.intercept:
        covered[""].append(frozenset())
    leading = set(first)
    by_term: dict[Term, list[Coded]] = {}
    for term in sorted(design.terms, key=lambda term: term not in leading):
        by_term[term] = []
        for piece in term.pieces:
            earlier = covered[piece.column_set.product]
            for column_key in _in_level_order(term, members[piece.column_set], ranks):
                departs = {
                    categorical for categorical, level in column_key.levels if ranks[categorical][level]
                }
                if not any(departs <= factors for factors in earlier):
                    by_term[term].append(Coded(column_key, _name(design, term, piece, column_key), term))
            earlier.append(frozenset(piece.column_set.categoricals))
    return _distinct([column for term in design.terms for column in by_term[term]])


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
