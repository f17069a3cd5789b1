"""Works out from a source and a user's options what the first pass is to read."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, cast

import polars as pl

from bigreg.design.rows import Rows
from bigreg.errors import BigregError, ModelError, listed, quoted
from bigreg.formula.design import Design, Variable
from bigreg.formula.nodes import Learnt, Node, walk
from bigreg.formula.parser import Parser
from bigreg.formula.request import Columns, categorical_columns, check_types, design_on
from bigreg.passes.options import Options, RowOptions, request_of
from bigreg.passes.rows import RowReader
from bigreg.passes.rules import Condition, RowRules, columns_read, single_variable
from bigreg.passes.scan import Origin, Scan
from bigreg.passes.survey import survey_variables
from bigreg.sources.base import Source
from bigreg.sources.database.source import DatabaseSource
from bigreg.sources.opening import open_source
from bigreg.sources.storage import StorageOptions


@dataclass(frozen=True)
class Plan:
    """What a fit is to read: the source, the design on its columns, and the rules for its rows."""

    origin: Origin
    source: Source
    """The origin's source, with whatever `fit_on` added to it."""

    reader: RowReader
    by: tuple[Variable, ...]
    keep_holdout: bool
    pushdown: bool | None
    storage: StorageOptions | None = field(repr=False)
    passed_over: Sequence[str] = ()
    """Columns that would be predictors if `fit_on` did not test them."""

    lessons: Sequence[str] = ()
    """The notes on what terms such as splines learnt."""

    passes: int = 0
    """How many that took."""

    @property
    def design(self) -> Design:
        return self.reader.design

    @property
    def rules(self) -> RowRules:
        return self.reader.rules

    @property
    def columns(self) -> list[str]:
        """The columns of the source that the pass reads, each once."""
        return list(dict.fromkeys([*self.reader.columns, *columns_read(*self.by)]))

    def scan(self) -> Scan[Rows]:
        """The first pass. It gives every row, fitted or not; a later pass needs the proof of a `Rescan`."""
        width, numbered = len(self.design.products), isinstance(self.rules.folds, int)
        keyed = bool(self.design.categoricals or self.by or self.rules.folds)
        read = self.reader.read
        return Scan(self.origin, self.source, self.columns, read, width, numbered=numbered, keyed=keyed)

    @property
    def notes(self) -> list[str]:
        """What was detected in the source, and what was assumed in planning."""
        notes = [*self.source.notes, *self.lessons]
        if self.passed_over:
            notes.append(
                f"Columns that fit_on tests are predictors only if named, so {listed(self.passed_over)} "
                f"{'is' if len(self.passed_over) == 1 else 'are'} left out."
            )
        if isinstance(self.rules.folds, int) and not self.source.ordered:
            notes.append(
                "The source has no assured row order, so the folds may differ from run to run. "
                "For repeatable folds, name a column in folds=."
            )
        return notes


def make_plan(
    data: Any,
    formula: str | None,
    given: RowOptions,
    by: Sequence[str | pl.Expr] = (),
    keep_holdout: bool = False,
    parser: type[Parser] = Parser,
) -> Plan:
    """Open the data and check the formula and the options against its columns.

    It reads rows only for terms that must learn from them, such as `ns(x, 4)`.
    """
    options = cast(Options, given)
    request, pushdown = request_of(formula, options, parser), options.get("pushdown")
    if not isinstance(pushdown, bool | None):
        raise ModelError(f"pushdown= is True, False or None, not {quoted(pushdown)}.")
    source = open_source(data, options.get("storage_options"))
    if pushdown and not isinstance(source, DatabaseSource):
        raise ModelError(f"pushdown=True needs a database, and {source.name} is none.")
    fingerprint = source.fingerprint()
    rules, survey = _rules(options, source.schema), survey_variables(options, source.schema)
    if survey:
        rules = replace(rules, reg_weight=survey.weight)
    keys = tuple(single_variable(key, "by=", source.schema, categorical=True) for key in by)
    tested = rules.fit_on.columns(source) if rules.fit_on else []
    roles = columns_read(*rules.variables, *keys, *survey or ())
    reserved = [*roles, *tested]

    learnt: dict[Node, Node] = {}

    def design(reserved: Sequence[str] = reserved) -> Design:
        unlisted = [*reserved, *source.row_labels]
        return design_on(request, Columns(source.schema, unlisted, source.nominal, source.labels, learnt))

    draft, before = design(), source.schema
    source = source.resolve_types([*columns_read(*draft.variables, *draft.keys.values()), *reserved])
    final = draft if source.schema == before else design()
    source = source.with_categoricals(*categorical_columns(request, final, [*keys, *final.keys.values()]))
    check_types([*final.variables, *final.keys.values(), *rules.variables, *keys], source.schema)
    rules.check(final)
    passed_over: list[str] = []
    if unused := set(tested).difference(columns_read(*final.variables)):
        # The wider design is only for a note, so its faults must not stop the fit.
        with suppress(BigregError):
            passed_over = [name for name in columns_read(*design(roles).variables) if name in unused]
    extended, condition = rules.fit_on.on(source) if rules.fit_on else (source, None)
    origin = Origin(source, fingerprint, options.get("progress"))
    lessons, passes = list[str](), 0
    if any(
        isinstance(node, Learnt) for v in (*final.variables, *final.keys.values()) for node in walk(*v.nodes)
    ):
        from bigreg.passes.learning import knot_notes, learn

        found, lessons, passes = learn(
            origin, extended, RowReader(final, rules, condition), grouped=bool(keys)
        )
        learnt.update(found)
        final = design()
        lessons += knot_notes(final)
    reader, keep_holdout = RowReader(final, rules, condition), keep_holdout and bool(condition)
    storage = options.get("storage_options")
    return Plan(origin, extended, reader, keys, keep_holdout, pushdown, storage, passed_over, lessons, passes)


def _rules(options: Options, schema: pl.Schema) -> RowRules:
    case, reg, fit_on = options.get("case_weight"), options.get("reg_weight"), options.get("fit_on")
    folds: Any = options.get("folds")
    if folds is not None:
        folds = int(folds) if isinstance(folds, Integral) else single_variable(folds, "folds=", schema, True)
    return RowRules(
        None if case is None else single_variable(case, "case_weight=", schema),
        None if reg is None else single_variable(reg, "reg_weight=", schema),
        None if fit_on is None else Condition.of(fit_on),
        options.get("missing", "listwise"),
        folds,
        options.get("seed", 0),
    )
