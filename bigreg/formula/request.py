"""What a user asked for, and the design that it makes on given columns."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Integral

import numpy as np
import polars as pl

from bigreg.errors import DataError, FormulaError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import MAX_COLUMNS, Design, Level, Levels, Term, Variable, too_many_columns
from bigreg.formula.expressions import Selection, as_list, dtype_of, is_number, is_text, variables_of
from bigreg.formula.levels import as_level
from bigreg.formula.nodes import (
    DATE_PARTS,
    Call,
    Column,
    Node,
    Reading,
    as_written,
    columns_of,
    inputs_of,
    is_cut,
    leaves,
    walk,
)
from bigreg.formula.parser import Formula, Parser, Scope, columns_in, parse_terms


@dataclass(frozen=True)
class Request:
    """The options that shape a design. None stands for one that was not given."""

    formula: str | None = None
    y: Selection | None = None
    x: Selection | None = None
    intercept: bool | None = None
    levels: Mapping[str, Sequence[Level]] | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    hierarchy: bool | None = None
    parser: type[Parser] = Parser

    def __post_init__(self) -> None:
        if self.formula is not None and not isinstance(self.formula, str):
            raise FormulaError(f'a formula is text, as in "y ~ a + b", not {type(self.formula).__name__}.')
        if self.formula is not None and (self.y is not None or self.x is not None):
            raise FormulaError("give either a formula or y= and x=, not both.")
        for name, option in (("levels", self.levels), ("groups", self.groups)):
            if option is not None and (
                not isinstance(option, Mapping)
                or any(isinstance(v, str) or not isinstance(v, Collection) for v in option.values())
            ):
                raise ModelError(f'{name}= maps each name to a list, as in {{"name": ["a", "b"]}}.')
        for name in ("intercept", "hierarchy"):
            if (switch := getattr(self, name)) is not None:
                if not isinstance(switch, Integral | np.bool_) or switch not in (0, 1):
                    raise ModelError(f"{name}= is True or False, not {quoted(switch)}.")
                object.__setattr__(self, name, bool(switch))
        for name in ("x", "y"):
            # A generator would be spent by the first of two readings.
            if isinstance(given := getattr(self, name), Iterable) and not isinstance(given, str | pl.Expr):
                object.__setattr__(self, name, list(given))


@dataclass(frozen=True)
class Columns:
    """What a source tells of its columns."""

    schema: pl.Schema
    reserved: Collection[str] = ()
    """Those with another role, such as a weight."""

    nominal: Collection[str] = ()
    """Those that hold numbers, but that the source declares to be categories."""

    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    """The value labels of a column, as SPSS, Stata and SAS files have them."""

    learnt: Mapping[Node, Node] = field(default_factory=dict)
    """For each node that has learnt from the rows, that node with its state."""


def design_on(request: Request, columns: Columns) -> Design:
    """The design that a request makes on a source's columns. Their types are left to `check_types`."""
    schema = columns.schema
    if request.formula is None and request.y is None:
        raise FormulaError('give a formula, as in "y ~ a + b", or the response as y=.')
    categorical = {name for name, dtype in schema.items() if is_text(dtype)}
    scope = Scope(schema, categorical | set(columns.nominal) | set(request.levels or ()))
    others = [Term((scope.variable(name),)) for name in schema if name not in columns.reserved]
    zoned = {
        Reading(part, name): Reading(part, name, dtype.time_zone)
        for name, dtype in schema.items()
        if isinstance(dtype, pl.Datetime) and dtype.time_zone
        for part in DATE_PARTS
    }
    scope = replace(scope, others=others, settled=dict([*zoned.items(), *columns.learnt.items()]))
    formula = _formula(request, scope, schema, columns.reserved)
    design = Design(tuple(formula.responses), tuple(formula.terms), roles=formula.roles)
    known = {key: _known_levels(variable, columns) for key, variable in design.categoricals.items()}
    read = [
        *columns_of(*(node for v in (*design.variables, *formula.keys.values()) for node in v.nodes)),
        *columns.reserved,
    ]
    kinds = {name: kind for name in read if (kind := _kind(schema[name]))}
    bare = (node.name for v in design.categoricals.values() if isinstance(node := v.nodes[0], Column))
    kinds |= {name: "number" for name in bare if schema[name].is_numeric()}
    return _completed(request, formula, replace(design, levels=known, kinds=kinds))


def categorical_columns(
    request: Request, design: Design, keys: Sequence[Variable]
) -> tuple[list[str], list[str]]:
    """The columns that the user asked to have as categories, and those that are categories by their type."""
    asked = {*(request.levels or ()), *(key.name for key in keys)}
    variables = [*(variable for term in design.terms for variable in term.variables), *keys]
    bare = [(v, v.nodes[0].name) for v in variables if v.categorical and isinstance(v.nodes[0], Column)]
    declared = dict.fromkeys(name for v, name in bare if v.declared or v.name in asked)
    return list(declared), list(dict.fromkeys(name for _, name in bare if name not in declared))


def _kind(dtype: pl.DataType) -> str | None:
    return "boolean" if dtype == pl.Boolean else "time" if dtype.is_temporal() else None


def design_within(request: Request, whole: Design) -> Design:
    """The design that a request makes on moments, whose own design `whole` must hold every term."""
    scope = scope_of(whole)
    schema = pl.Schema(
        {name: pl.String if name in scope.categorical else pl.Float64 for name in scope.columns}
    )
    if request.formula is None and request.y is None and not whole.responses:
        raise FormulaError(
            'a matrix does not say which column is the response. Give a formula, as in "y ~ .".'
        )
    if request.formula is None and request.y is None and request.x is None:
        formula = Formula(list(whole.responses), list(whole.terms), whole.intercept, {})
        if request.intercept is not None:
            formula = formula._replace(intercept=None)
    else:
        formula = _formula(request, scope, schema, (), whole)
    if request.formula is None and request.y is None:
        if "offset" in whole.roles and not request.parser.takes_offset:
            raise FormulaError("these moments have an offset, and this kind of model takes none.")
        formula = formula._replace(roles=whole.roles)
    design = _completed(request, formula, whole)
    available = set(whole.column_sets)
    for term in design.all_terms:
        if not available.issuperset(piece.column_set for piece in term.pieces):
            raise FormulaError(
                f"the moments do not hold {quoted(term.name)}. They hold "
                f"{listed(term.name for term in whole.all_terms)}. Accumulate again with that term."
            )
    return design


def scope_of(design: Design) -> Scope:
    """What names stand for in a formula that refers to a design's terms."""
    bare = [(v.nodes[0].name, v.categorical) for v in design.variables if isinstance(v.nodes[0], Column)]
    categorical = {name for name, kind in bare if kind} - {name for name, kind in bare if not kind}
    names = dict.fromkeys(name for term in design.all_terms for name in columns_in(term))
    nodes = walk(*(node for variable in design.variables for node in variable.nodes))
    settled = {as_written(node): node for node in nodes if as_written(node) != node}
    return Scope(names, categorical, design.terms, settled)


def find_terms(design: Design, names: str | Iterable[str], role: str) -> list[Term]:
    """The design's terms, by their names, a group's name, or any spelling that a formula allows."""
    known = {name: [term] for term, name in design.term_names.items()}
    known |= {name: list(terms) for name, terms in design.groups.items()}
    own = {term: term for term in design.terms}
    found: list[Term] = []
    for name in as_list(names):
        if not isinstance(name, str):
            raise ModelError(f"{role} takes the names of terms, not {type(name).__name__}.")
        try:
            terms = known.get(name) or parse_terms(name, scope_of(design))
        except FormulaError:
            terms = []
        if not terms or any(term not in own for term in terms):
            raise ModelError(f"{role} names {quoted(name)}, which is not a term. {suggestion(name, known)}")
        found += (own[term] for term in terms)
    return list(dict.fromkeys(found))


def _formula(
    request: Request, scope: Scope, schema: pl.Schema, reserved: Collection[str], whole: Design | None = None
) -> Formula:
    if request.formula is not None:
        formula = request.parser(request.formula, scope).formula()
        if not (named := request.parser.outside_dot(formula)):
            return formula
        # A dot leaves out the columns of an offset or a key even where it stands before them.
        return request.parser(request.formula, replace(scope, others=scope.terms_beside(named))).formula()
    if request.y is not None:
        chosen = variables_of(request.y, "y=", scope, schema, reserved)
        responses = [request.parser.as_response(variable) for variable in chosen]
    else:
        responses = list(whole.responses if whole else ())
    if not responses:
        raise FormulaError("y= selects no column.")
    if request.x is None:
        return Formula(responses, scope.terms_beside(responses), None, {})
    taken = {*reserved, *columns_of(*(response.nodes[0] for response in responses))}
    terms = [Term((variable,)) for variable in variables_of(request.x, "x=", scope, schema, taken)]
    if not terms and any(isinstance(item, pl.Expr) for item in as_list(request.x)):
        raise FormulaError("x= selects no column. For the intercept alone, pass x=[].")
    return Formula(responses, list(dict.fromkeys(terms)), None, {})


def _completed(request: Request, formula: Formula, base: Design) -> Design:
    if formula.intercept and request.intercept is False:
        raise FormulaError('the formula asks for an intercept with "+ 1", but intercept=False.')
    terms = tuple(sorted(formula.terms, key=lambda term: len(term.variables)))
    if sum(math.prod(len(variable.nodes) for variable in term.variables) for term in terms) > MAX_COLUMNS:
        raise too_many_columns("the formula has too many terms.")
    for response in formula.responses:
        if any(len(term.variables) == 1 and term.variables[0].key == response.key for term in terms):
            raise FormulaError(f"{quoted(response.name)} is both the response and a predictor.")
    design = Design(
        responses=tuple(dict.fromkeys(formula.responses)),
        terms=terms,
        intercept=formula.intercept is not False and request.intercept is not False,
        hierarchy=base.hierarchy if request.hierarchy is None else request.hierarchy,
        kinds=base.kinds,
        roles=dict(formula.roles),
        keys=dict(formula.keys),
        settings=dict(formula.settings),
    )
    design = replace(design, levels=_levels(request, formula, design, base.levels))
    if request.groups is None:
        kept = {name: tuple(t for t in members if t in terms) for name, members in base.groups.items()}
        return replace(design, groups={name: members for name, members in kept.items() if members})
    return replace(design, groups=_groups(request.groups, design))


def _levels(
    request: Request, formula: Formula, design: Design, known: Mapping[str, Levels]
) -> dict[str, Levels]:
    levels = {key: known.get(key, Levels()) for key in design.categoricals}
    keys = {variable.name: key for key, variable in design.categoricals.items()}
    for name, order in (request.levels or {}).items():
        if name not in keys:
            hint = suggestion(name, keys)
            raise ModelError(f"levels= names {quoted(name)}, which is no categorical of the model. {hint}")
        given = [_code(level, levels[keys[name]]) for level in order]
        if len(set(given)) < len(given) or not given:
            raise ModelError(f"levels= must list each level of {quoted(name)} once.")
        levels[keys[name]] = replace(levels[keys[name]], order=tuple(given), closed=True, reference=None)
    for key, reference in formula.references.items():
        if key in levels:
            levels[key] = replace(levels[key], reference=_code(reference, levels[key]))
    return levels


def _code(level: Level, levels: Levels) -> Level:
    """A level as the data hold it, given that or its label."""
    if hasattr(level, "item"):
        level = level.item()
    level = as_level(level) if isinstance(level, Level | Decimal) else str(level)
    return next((code for code, label in levels.labels.items() if label == level), level)


def _groups(given: Mapping[str, Sequence[str]], design: Design) -> dict[str, tuple[Term, ...]]:
    groups = {str(name): tuple(find_terms(design, members, "groups=")) for name, members in given.items()}
    seen: set[Term] = set()
    for name, members in groups.items():
        if not members:
            raise ModelError(f"the group {quoted(name)} is empty.")
        if any(design.term_names[term] == name for term in design.terms):
            raise ModelError(f"the group {quoted(name)} has the name of a term. Give it another.")
        if repeated := seen.intersection(members):
            raise ModelError(f"{listed(term.name for term in repeated)} cannot be in two groups.")
        seen.update(members)
    return groups


def _known_levels(variable: Variable, columns: Columns) -> Levels:
    node = variable.nodes[0]
    if isinstance(node, Column) and node.name in columns.labels:
        labels = columns.labels[node.name]
        return Levels(labels={as_level(code): label for code, label in labels.items()})
    if is_cut(node):
        from bigreg.formula.curves import interval_labels

        return Levels(labels=interval_labels(node))
    leaf = next(leaves(node))
    dtype = dtype_of(leaf, columns.schema)
    return Levels(order=tuple(dtype.categories)) if leaf is node and isinstance(dtype, pl.Enum) else Levels()


def check_types(variables: Iterable[Variable], schema: pl.Schema) -> None:
    """Refuse a variable whose columns cannot serve as its numbers or its levels."""
    for variable in variables:
        for node in variable.nodes:
            _check_node(variable, node, schema)


def _check_reading(reading: Reading, dtype: pl.DataType) -> None:
    if is_text(dtype) or dtype == pl.Null:
        return
    name = quoted(reading.column)
    if reading.function == "==":
        raise DataError(f"{name} is {dtype}, not text, so it cannot equal the text {quoted(reading.text)}.")
    if dtype not in (pl.Datetime, pl.Time if reading.function == "hour" else pl.Date):
        raise DataError(f"{name} is {dtype}, which has no {reading.function}.")


def _check_node(variable: Variable, node: Node, schema: pl.Schema) -> None:
    as_levels = variable.categorical and not isinstance(node, Call)
    for leaf in inputs_of(node):
        if isinstance(leaf, Reading):
            _check_reading(leaf, schema[leaf.column])
            continue
        dtype = dtype_of(leaf, schema)
        if is_number(dtype) or (as_levels and (is_text(dtype) or dtype.is_temporal())):
            continue
        name = quoted(leaf.name if isinstance(leaf, Column) else variable.name)
        if dtype.is_temporal():
            unit = "dt.total_seconds()" if isinstance(dtype, pl.Duration) else 'dt.epoch("d")'
            raise DataError(
                f"{name} holds {dtype.base_type()} values, which have no one unit. Make numbers of them, "
                f"as with pl.col({name}).{unit} in x=; take a part, as with year() or month(); "
                "treat them as categories with C(); or leave them out."
            )
        if is_text(dtype):
            raise DataError(f"{name} holds text, but numbers are needed for {quoted(variable.name)}.")
        raise DataError(f"{name} has the type {dtype}, which cannot be part of a model. Leave it out.")
