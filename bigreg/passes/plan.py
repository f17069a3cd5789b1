"""A source and a user's options → what one pass is to read and sum."""

from __future__ import annotations

from collections.abc import Generator, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

import polars as pl

from bigreg.errors import BigregError, DataError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import Design, Level, Variable
from bigreg.formula.expressions import Selection
from bigreg.formula.request import Columns, Request, categorical_columns, check_types, design_on
from bigreg.passes.progress import with_progress
from bigreg.passes.rows import RowReader
from bigreg.passes.rules import Condition, Missing, RowRules, columns_read, single_variable
from bigreg.sources.base import Source
from bigreg.sources.database.source import DatabaseSource
from bigreg.sources.opening import open_source
from bigreg.sources.storage import StorageOptions


class Options(TypedDict, total=False):
    """The options that every verb takes. docs/api.md describes them."""

    y: Selection | None
    x: Selection | None
    intercept: bool | None
    levels: Mapping[str, Sequence[Level]] | None
    groups: Mapping[str, Sequence[str]] | None
    hierarchy: bool | None
    case_weight: str | pl.Expr | None
    reg_weight: str | pl.Expr | None
    fit_on: str | pl.Expr | None
    missing: Missing
    folds: str | pl.Expr | int | None
    seed: int
    progress: bool | None
    pushdown: bool | None
    storage_options: StorageOptions | None


def request_of(formula: str | None, options: Options) -> Request:
    for name in options:
        if name in ("weights", "weight", "sample_weight"):
            raise ModelError(
                f"{name}= does not say which kind. Use case_weight= if a row stands for that many cases, "
                "or reg_weight= if a row's variance is σ² over the weight."
            )
        if name not in Options.__annotations__:
            raise ModelError(
                f"there is no option {quoted(name)}. {suggestion(name, Options.__annotations__)}"
            )
    shaping: dict[str, Any] = {f.name: options.get(f.name) for f in fields(Request) if f.name != "formula"}
    return Request(formula, **shaping)


class Origin(NamedTuple):
    """Where the rows were read, and the state that they were in."""

    source: Source
    fingerprint: Hashable
    progress: bool | None

    def check(self) -> None:
        if self.source.fingerprint() != self.fingerprint:
            raise DataError(f"{self.source.name} has changed since the fit began to read it. Fit again.")


@dataclass(frozen=True)
class Plan:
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

    @property
    def design(self) -> Design:
        return self.reader.design

    @property
    def rules(self) -> RowRules:
        return self.reader.rules

    @property
    def columns(self) -> list[str]:
        return columns_read(*self.reader.variables, *self.rules.variables, *self.by)

    def batches(self) -> Generator[pl.DataFrame, None, None]:
        yield from with_progress(
            self.source.batches(self.columns), self.source, self.origin.progress, "Reading"
        )
        self.origin.check()

    @property
    def notes(self) -> list[str]:
        notes = list(self.source.notes)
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
    options: Options,
    by: Sequence[str | pl.Expr] = (),
    keep_holdout: bool = False,
) -> Plan:
    request, pushdown = request_of(formula, options), options.get("pushdown")
    if not isinstance(pushdown, bool | None):
        raise ModelError(f"pushdown= is True, False or None, not {quoted(pushdown)}.")
    source = open_source(data, options.get("storage_options"))
    if pushdown and not isinstance(source, DatabaseSource):
        raise ModelError(f"pushdown=True needs a database, and {source.name} is none.")
    fingerprint = source.fingerprint()
    rules = _rules(options, source.schema)
    keys = tuple(single_variable(key, "by=", source.schema, categorical=True) for key in by)
    tested = rules.fit_on.columns(source) if rules.fit_on else []
    roles = columns_read(*rules.variables, *keys)
    reserved = [*roles, *tested]

    def design(reserved: Sequence[str] = reserved) -> Design:
        unlisted = [*reserved, *source.row_labels]
        return design_on(request, Columns(source.schema, unlisted, source.nominal, source.labels))

    draft, before = design(), source.schema
    source = source.resolve_types([*columns_read(*draft.variables), *reserved])
    final = draft if source.schema == before else design()
    source = source.with_categoricals(*categorical_columns(request, final, keys))
    check_types([*final.variables, *rules.variables, *keys], source.schema)
    rules.check(final)
    passed_over: list[str] = []
    if unused := set(tested).difference(columns_read(*final.variables)):
        # The wider design is only for a note, so its faults must not stop the fit.
        with suppress(BigregError):
            passed_over = [name for name in columns_read(*design(roles).variables) if name in unused]
    extended, condition = rules.fit_on.on(source) if rules.fit_on else (source, None)
    origin = Origin(source, fingerprint, options.get("progress"))
    reader, keep_holdout = RowReader(final, rules, condition), keep_holdout and bool(condition)
    storage = options.get("storage_options")
    return Plan(origin, extended, reader, keys, keep_holdout, pushdown, storage, passed_over)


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
