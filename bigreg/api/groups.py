"""A fit for each group."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import polars as pl

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments
from bigreg.errors import ModelError, listed, warn
from bigreg.formula.design import Variable
from bigreg.formula.expressions import Selection, as_list, dtype_of
from bigreg.formula.nodes import Column, Native
from bigreg.formula.parser import OffsetParser
from bigreg.models.least_squares.groups import GROUP, GroupModels
from bigreg.models.least_squares.residuals.by_group import augmented_by_group
from bigreg.models.least_squares.search.methods import Methods, blocks_of, wants_holdout
from bigreg.moments.describe import count_of
from bigreg.moments.gather import require_responses
from bigreg.moments.groups import gather_groups
from bigreg.options import require_confidence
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

    def __init__(self, plan: Plan, models: GroupModels, single: bool) -> None:
        self._plan, self._models = plan, models
        self._keys = {key[0] if single else key: key for key in models}
        self._fits: dict[Any, Fit | None] = {}

    def __getitem__(self, key: Any) -> Fit | None:
        if key not in self._fits:
            self._fits[key] = Fit(model) if (model := self._models[self._keys[key]]) else None
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """Each group's `Fit.coefficients`, after its key. One that cannot be fitted has nulls."""
        return self._keyed(self._models.coefficients())

    @cached_property
    def stats(self) -> pl.DataFrame:
        """A row of `Fit.stats` for each group, after its key."""
        return self._keyed(self._models.stats())

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was detected in reading, and what befell single groups. Each `Fit` has its own too."""
        return (*self._plan.notes, *self._models.warnings)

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
        return augmented_by_group(
            self._models, self._plan.by, origin, source is None, bool(held_out), variables, prefix
        ).frame()

    def summary(self) -> Summary:
        keys = {name: Field(name) for name in self.stats.columns[: len(self._plan.by)]}
        title = f"{self._plan.design.formula()}, in {count_of(len(self), 'group')}"
        notes = Lines("Notes", self.notes[:MAX_ROWS], "- ") if self.notes else None
        return Summary.of([Table.of(title, self.stats, keys | _SHOWN, most=MAX_ROWS), notes])

    def _keyed(self, numbered: pl.DataFrame) -> pl.DataFrame:
        rows, body = numbered[GROUP], numbered.drop(GROUP)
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

    Args:
        source: Any source of rows that `br.fit` takes, but not `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand".
        by: The column whose values make the groups, or a list of columns, whose keys are then tuples.
            Missing values form the group None.
        method: How to choose among the terms, in each group apart, as for `br.fit`.
        confidence: The level of every confidence and prediction limit.

    Returns:
        A `GroupFits`, which maps each key to its `Fit`, and has the tables of all the groups together.

    Example:
        >>> import bigreg as br
        >>> import polars as pl
        >>> rows = pl.DataFrame({"shop": [*"aaabbb"], "x": [1, 2, 3] * 2, "y": [1, 3, 4, 2, 5, 9]})
        >>> fits = br.fit_by(rows, "y ~ x", by="shop")
        >>> fits.coefficients.filter(term="x")["estimate"].round(3).to_list()
        [1.5, 3.5]
    """
    blocks = blocks_of(method)
    require_confidence(confidence)
    single = isinstance(by, str | pl.Expr) or not isinstance(by, Iterable)
    keys = as_list(by)
    if isinstance(source, Moments) or not keys:
        raise ModelError("br.fit_by needs rows, and at least one column in by=.")
    plan = make_plan(source, formula, options, keys, wants_holdout(blocks), OffsetParser)
    if len({key.name for key in plan.by}) < len(plan.by):
        raise ModelError(f"by= names a column twice: {listed(key.name for key in plan.by)}.")
    require_responses(plan.design, "br.fit_by")
    models = GroupModels(gather_groups(plan), plan.design, blocks, confidence)
    if messages := models.warnings:
        warn(messages[0] + (f" {len(messages) - 1:,} more such notes are in .notes." if messages[1:] else ""))
    return GroupFits(plan, models, single)
