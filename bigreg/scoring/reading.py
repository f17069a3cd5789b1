"""A pass over rows with a solved model."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bigreg.errors import DataError, ModelError, printable, quoted, suggestion, warn
from bigreg.formula.design import Design, Variable
from bigreg.formula.expressions import is_text
from bigreg.formula.nodes import Column
from bigreg.formula.request import check_types
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.numerics.arrays import Mask
from bigreg.passes.plan import Origin
from bigreg.passes.progress import with_progress
from bigreg.passes.rows import RowReader, Rows
from bigreg.passes.rules import RowRules, columns_read
from bigreg.passes.workers import in_order, worker_count
from bigreg.scoring.audit import Audit
from bigreg.scoring.predictors import PredictorBuilder
from bigreg.scoring.variables import RowVariables, Scorer
from bigreg.sources.base import Source
from bigreg.sources.distributed import DistributedSource
from bigreg.sources.opening import open_source
from bigreg.sources.storage import StorageOptions

SLICE_VALUES = 700_000
T = TypeVar("T")


class Reading:
    """The rows to score: the fit's own, some that were fitted, or new ones."""

    def __init__(
        self, model: LeastSquaresFit, origin: Origin, own: bool, held_out: bool, with_response: bool = True
    ) -> None:
        self.model, self.origin, self.own, self.held_out = model, origin, own, held_out
        moments, source = model.problem.moments, origin.source
        design, rules = moments.design, moments.rules
        if held_out:
            design, rules = _for_new_rows(model, source.schema, with_response)
        if not own:
            source = _settled(source, [*design.variables, *rules.weights], model)
        self.source, condition = rules.fit_on.on(source) if rules.fit_on else (source, None)
        self._reader = RowReader(design, rules, condition)
        self._builder = PredictorBuilder(model.problem, model.solution.terms, model.solution.kept, design)
        self._scorer = Scorer(model)
        self._warned = self._must_be_all = False
        self.slice_rows = max(256, SLICE_VALUES // max(len(model.solution.kept), 8))

    @classmethod
    def of(
        cls, model: LeastSquaresFit, data: Any, held_out: bool | None, storage: StorageOptions | None = None
    ) -> Reading:
        """For the `source=` and `held_out=` that a user gave."""
        moments = model.problem.moments
        origin = chosen_rows(moments.origin, data, held_out, storage or moments.storage)
        return cls(model, origin, own=data is None, held_out=bool(held_out))

    @classmethod
    def for_prediction(
        cls, model: LeastSquaresFit, data: Any, storage: StorageOptions | None = None
    ) -> Reading:
        moments = model.problem.moments
        origin = _origin_of(data, moments.origin, storage or moments.storage)
        return cls(model, origin, own=False, held_out=True, with_response=False)

    @property
    def columns(self) -> list[str]:
        return self._reader.columns

    def including(self, variable: Variable) -> None:
        """Get ready to read the columns of a variable that is no part of the model."""
        self.source = self.source.resolve_types(columns_read(variable))
        check_types([variable], self.source.schema)

    def require_all_fitted(self, member: str) -> None:
        """For figures that are sums over exactly the fitted rows."""
        if self.held_out:
            raise ModelError(f"{member} describes the fitted rows, so held_out must be False.")
        if self.model.problem.moments.totals.pairs:
            raise ModelError(f'{member} needs whole rows. Fit with missing="listwise" or "mean".')
        self._must_be_all = True

    def score(self, batch: pl.DataFrame, start: int) -> RowVariables:
        rows = self._reader.read(batch, start)
        counted = self._counted(rows)
        rows = self._substituted(rows, counted)
        predictors = self._builder.build(rows)
        if predictors.unseen:
            self._meet_unseen(predictors.unseen, predictors.complete, counted)
        position = list(self._reader.design.products).index(key) if (key := self._response_key) else None
        y = np.full(rows.size, np.nan) if position is None else rows.products[position]
        if not counted.all():
            y = np.where(np.isfinite(y), y, np.nan)
        return RowVariables(self._scorer, rows, predictors, y, counted)

    @property
    def _response_key(self) -> str | None:
        key = self.model.problem.design.responses[0].key
        return key if key in self._reader.design.products else None

    def _counted(self, rows: Rows) -> Mask:
        if self.held_out:
            return np.zeros(rows.size, np.bool_)
        keep, _ = self._reader.mask(rows, np.flatnonzero([np.isnan(part.min()) for part in rows.products]))
        return np.ones(rows.size, np.bool_) if keep is None else keep

    def _substituted(self, rows: Rows, counted: Mask) -> Rows:
        moments = self.model.problem.moments
        if moments.rules.missing != "mean":
            return rows
        means = dict(zip(moments.design.products, moments.substitutes, strict=True))
        parts = [
            # A mean stands in for the response only where the fit made it do so.
            np.where(np.isnan(part) & (counted if key == self._response_key else True), means[key], part)
            for key, part in zip(self._reader.design.products, rows.products, strict=True)
        ]
        return rows._replace(products=parts)

    def _meet_unseen(self, unseen: str, complete: Mask | None, counted: Mask) -> None:
        if self.held_out or (complete is not None and (counted & ~complete).any()):
            raise DataError(
                f"{self.source.name} has {unseen}, which no fitted row had. Filter out or recode those rows."
            )
        if not self._warned:
            self._warned = True
            warn(f"Rows that were not fitted have {unseen}, which has no estimate. Their variables are null.")

    def map(
        self, work: Callable[[RowVariables, pl.DataFrame], T], extra: Sequence[str] = (), quiet: bool = False
    ) -> Iterator[T]:
        """`work` on each run of rows, in order. Reaching the end proves that they were the right rows."""
        solution = self.model.solution

        def audited(batch: pl.DataFrame, start: int) -> tuple[T, Audit]:
            scored = self.score(batch, start)
            return work(scored, batch), Audit() if self.held_out else Audit.of(scored, solution)

        self.origin.check()
        if quiet and self.own and self.source.may_have_changed():
            # A lazy reader may stop early, before the proof.
            deque(self.map(lambda *_: None), maxlen=0)
        columns = list(dict.fromkeys([*self.columns, *extra])) or list(self.source.schema)[:1]

        def results(
            batches: Iterable[pl.DataFrame], start: int, workers: int = 1
        ) -> Iterator[tuple[T, Audit]]:
            slices = (piece for batch in batches for piece in batch.iter_slices(self.slice_rows))
            return in_order(slices, [audited] * workers, start)

        audit = Audit()
        with ExitStack() as opened:
            if isinstance(self.source, DistributedSource):
                audited_results = self.source.each(columns, results)
            else:
                progress = False if quiet else self.origin.progress
                batches = with_progress(self.source.batches(columns), self.source, progress, "Scoring")
                opened.callback(batches.close)
                audited_results = results(batches, 0, worker_count(len(solution.kept)))
            for result, part in audited_results:
                audit += part
                yield result
        self.origin.check()
        self.verify(audit)

    def verify(self, audit: Audit) -> None:
        counts = self.model.problem.moments.counts
        if self.held_out or (audit.used < counts.used and not self.own and not self._must_be_all):
            return
        difference = audit.difference(self.model.solution)
        if self.own and audit.read != counts.read:
            difference = f"it has {audit.read:,} rows, and had {counts.read:,}"
        if difference:
            advice = "Fit again." if self.own else "For new rows, pass held_out=True."
            raise DataError(
                f"{self.source.name} is not the data that were fitted: {printable(difference)}. {advice}"
            )


def chosen_rows(
    own: Origin | None, data: Any, held_out: bool | None, storage: StorageOptions | None
) -> Origin:
    if data is not None:
        if not isinstance(held_out, bool):
            raise ModelError(
                "with source=, say which rows these are: held_out=False for rows that were fitted, "
                "held_out=True for new ones. Their deletion statistics differ."
            )
        return _origin_of(data, own, storage)
    if own is None:
        raise ModelError("a loaded or merged fit has no rows of its own. Pass source= and held_out=.")
    if held_out:
        raise ModelError("held_out=True is for new rows. Pass them as source=.")
    own.source.require_another_pass()
    own.check()
    return own


def _origin_of(data: Any, own: Origin | None, storage: StorageOptions | None) -> Origin:
    source = open_source(data, storage)
    source.require_another_pass()
    return Origin(source, source.fingerprint(), own.progress if own else None)


def require_columns(source: Source, columns: Sequence[str]) -> None:
    schema = source.schema
    for name in columns:
        if name not in schema:
            hint = suggestion(name, schema)
            raise DataError(f"{source.name} lacks the column {quoted(name)}, which the model needs. {hint}")


def _for_new_rows(model: LeastSquaresFit, schema: pl.Schema, with_response: bool) -> tuple[Design, RowRules]:
    """New rows need only the model's predictors. The response and the weights count if they are there."""

    def present(variable: Variable | None) -> Variable | None:
        return variable if set(columns_read(variable)) <= set(schema) else None

    design, rules = model.problem.design, model.problem.moments.rules
    responses = design.responses if with_response and present(design.responses[0]) else ()
    weights = RowRules(present(rules.case_weight) if with_response else None, present(rules.reg_weight))
    return replace(design, responses=responses, terms=model.solution.terms), weights


def _settled(source: Source, variables: Sequence[Variable], model: LeastSquaresFit) -> Source:
    columns = columns_read(*variables)
    require_columns(source, columns)
    worded = {
        key
        for column_key in model.problem.moments.column_keys
        for key, level in column_key.levels
        if isinstance(level, str)
    }
    factors = [(v, v.nodes[0].name) for v in variables if v.categorical and isinstance(v.nodes[0], Column)]
    text = [name for v, name in factors if v.key in worded and not source.schema[name].is_temporal()]
    source = source.resolve_types(columns, text)
    check_types(variables, source.schema)
    for variable, name in factors:
        dtype = source.schema[name]
        if dtype != pl.Null and (is_text(dtype) or dtype.is_temporal()) != (variable.key in worded):
            kind = "text" if variable.key in worded else "numbers"
            raise DataError(f"{quoted(name)} is {dtype} in {source.name}, but its fitted levels are {kind}.")
    return source
