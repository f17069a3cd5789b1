"""A fit for each group."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import polars as pl

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments
from bigreg.design.columns import label_of, observed_levels
from bigreg.errors import BigregError, DataError, ModelError, listed, quoted, warn
from bigreg.formula.design import Design, Level, Variable
from bigreg.formula.expressions import Selection, as_list, dtype_of
from bigreg.formula.nodes import Column, Native
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.residuals.by_group import augmented_by_group
from bigreg.models.least_squares.search.methods import Method, Methods, blocks_of, wants_holdout
from bigreg.models.least_squares.tables import coefficient_figures
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.describe import count_of
from bigreg.moments.gather import require_responses
from bigreg.moments.groups import gather_groups
from bigreg.numerics.arrays import table
from bigreg.options import require_confidence
from bigreg.passes.groups import Key
from bigreg.passes.options import Options, verb
from bigreg.passes.plan import Plan, make_plan
from bigreg.report.document import MAX_ROWS, Field, Lines, Printable, Summary, Table, count, fraction, short
from bigreg.scoring.predictor import Variables
from bigreg.scoring.rescan import chosen_rows
from bigreg.sources.storage import StorageOptions

_SHOWN = {
    "rows_used": Field("Rows", count),
    "r_squared": Field("R²", fraction),
    "sigma": Field("Sigma", short),
}


class GroupFits(Printable, Mapping[Any, Fit | None]):
    """From each group's key to its `Fit`, or to None if it cannot be fitted. The keys are sorted."""

    def __init__(
        self,
        plan: Plan,
        moments: Mapping[Key, Accumulation],
        models: Mapping[Key, LeastSquaresFit | str],
        single: bool,
    ) -> None:
        self._plan, self._moments, self._models = plan, moments, models
        fits = (Fit(model) if isinstance(model, LeastSquaresFit) else None for model in models.values())
        self._fits = {key[0] if single else key: fit for key, fit in zip(models, fits, strict=True)}

    def __getitem__(self, key: Any) -> Fit | None:
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """Each group's `Fit.coefficients`, after its key. One that cannot be fitted has nulls."""
        models = [model if isinstance(model, LeastSquaresFit) else None for model in self._models.values()]
        names = [model.solution.names_of(model.solution.columns) if model else None for model in models]
        every = list(dict.fromkeys(name for own in names for name in own or ()))
        terms = [every if own is None else own for own in names]
        figures = [coefficient_figures(model.solution, model.confidence) if model else {} for model in models]
        blank = np.full(len(every), np.nan)
        columns = {
            name: np.concatenate([own.get(name, blank) for own in figures]) for name in max(figures, key=len)
        }
        body = table({"term": [name for own in terms for name in own]}, **columns)
        return self._keyed(body, [len(own) for own in terms])

    @cached_property
    def stats(self) -> pl.DataFrame:
        """A row of `Fit.stats` for each group, after its key."""
        counts = (moments.counts for moments in self._moments.values())
        rows = [
            vars(fit.stats) if fit else {"rows_read": own.read, "rows_used": own.used}
            for fit, own in zip(self.values(), counts, strict=True)
        ]
        schema = next(fit for fit in self.values() if fit).stats.to_frame().schema
        return self._keyed(pl.DataFrame(rows, schema), [1] * len(rows))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was detected in reading, and what befell single groups. Each `Fit` has its own too."""
        return (*self._plan.notes, *_warnings(self._plan.design, self._models))

    def augment(
        self,
        source: Any = None,
        *,
        variables: Variables = None,
        prefix: str = "",
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.LazyFrame:
        """As `Fit.augment`, with each row scored by its own group's model."""
        origin = chosen_rows(self._plan.origin, source, held_out, storage_options or self._plan.storage)
        models = {
            key: model if isinstance(model, LeastSquaresFit) else None for key, model in self._models.items()
        }
        return augmented_by_group(
            models, self._plan.by, origin, source is None, bool(held_out), variables, prefix
        ).frame()

    def summary(self) -> Summary:
        keys = {name: Field(name) for name in self.stats.columns[: len(self._plan.by)]}
        title = f"{self._plan.design.formula()}, in {count_of(len(self), 'group')}"
        notes = Lines("Notes", self.notes[:MAX_ROWS], "- ") if self.notes else None
        return Summary.of([Table.of(title, self.stats, keys | _SHOWN, most=MAX_ROWS), notes])

    def _keyed(self, body: pl.DataFrame, heights: Sequence[int]) -> pl.DataFrame:
        rows = np.repeat(np.arange(len(heights)), heights)
        keys = [
            self._key_column(by, values).alias(f"by_{by.name}" if by.name in body.columns else by.name)
            for by, values in zip(self._plan.by, zip(*self._models, strict=True), strict=True)
        ]
        return pl.DataFrame([*(key.gather(rows) for key in keys), *body])

    def _key_column(self, by: Variable, values: Sequence[Any]) -> pl.Series:
        """With the type that it has in the source, so that the table joins back onto it."""
        node = by.nodes[0]
        assert isinstance(node, Column | Native)
        dtype = dtype_of(node, self._plan.source.schema)
        if dtype.is_float():
            return pl.Series([value if value is None else float(value) for value in values], dtype=dtype)
        return pl.Series(values, strict=False).cast(dtype)


@verb()
def fit_by(
    source: Any,
    formula: str | None = None,
    *,
    by: Selection,
    method: Methods = None,
    confidence: float = 0.95,
    **options: Unpack[Options],
) -> GroupFits:
    """Fit the model to each group of rows, reading the source once. The rows may come in any order.

    A key is the value of `by`, or a tuple of them if `by` is a list. Missing values form the group None.
    """
    blocks = blocks_of(method)
    require_confidence(confidence)
    single = isinstance(by, str | pl.Expr) or not isinstance(by, Iterable)
    keys = as_list(by)
    if isinstance(source, Moments) or not keys:
        raise ModelError("br.fit_by needs rows, and at least one column in by=.")
    plan = make_plan(source, formula, options, keys, wants_holdout(blocks))
    if len({key.name for key in plan.by}) < len(plan.by):
        raise ModelError(f"by= names a column twice: {listed(key.name for key in plan.by)}.")
    require_responses(plan.design, "br.fit_by")
    moments = gather_groups(plan)
    outcomes = {key: _solved(part, blocks, confidence) for key, part in moments.items()}
    if not any(isinstance(outcome, LeastSquaresFit) for outcome in outcomes.values()):
        errors = [outcome for outcome in outcomes.values() if isinstance(outcome, BigregError)]
        error = max(errors, key=lambda e: isinstance(e, ModelError), default=DataError("0 rows were read."))
        raise type(error)(f"no group can be fitted: {error}")
    models = {
        key: o if isinstance(o, LeastSquaresFit) else f"Not fitted, as {o}" for key, o in outcomes.items()
    }
    if messages := _warnings(plan.design, models):
        warn(messages[0] + (f" {len(messages) - 1:,} more such notes are in .notes." if messages[1:] else ""))
    return GroupFits(plan, moments, models, single)


def _solved(
    moments: Accumulation, blocks: Sequence[Method] | None, confidence: float
) -> LeastSquaresFit | BigregError:
    try:
        if moments.counts.used == 1:
            raise DataError("one row is too few.")
        return LeastSquaresFit.of(Problem.of(moments, moments.design), blocks, confidence)
    except BigregError as error:
        return error


def _warnings(design: Design, models: Mapping[Key, LeastSquaresFit | str]) -> list[str]:
    fitted = (model for model in models.values() if isinstance(model, LeastSquaresFit))
    levels = observed_levels(design, (column for model in fitted for column in model.moments.column_keys))
    return [
        f"Group {listed(key)}: {message}"
        for key, model in models.items()
        for message in (
            [model] if isinstance(model, str) else [*model.warnings, *_other_references(model, levels)]
        )
    ]


def _other_references(model: LeastSquaresFit, levels: Mapping[str, Sequence[Level]]) -> Iterator[str]:
    """A coefficient of one name means something else in a group that lacks the common reference level."""
    design = model.moments.design
    for key, own in observed_levels(design, model.moments.column_keys).items() if levels else ():
        if len(own) > 1 and own[0] != levels[key][0]:
            common, used = (quoted(label_of(level, design.levels[key])) for level in (levels[key][0], own[0]))
            yield (
                f"It lacks the reference level {common} of {quoted(design.categoricals[key].name)}, so its "
                f"coefficients compare with {used}, unlike other groups'. "
                "Choose one that all have with C(..., ref=)."
            )
