"""Which group each row is in."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bigreg.design.values import Codes, codes_of, combine, series_of
from bigreg.errors import ModelError, quoted
from bigreg.formula.design import Variable
from bigreg.formula.nodes import Column, Native
from bigreg.numerics.arrays import Indices
from bigreg.passes.rules import columns_read
from bigreg.sources.base import Source

Key = tuple[Hashable, ...]
"""A group's value of each `by` column."""


def group_keys(by: Sequence[Variable], batch: pl.DataFrame) -> tuple[Indices, list[Key]]:
    """On each row, an index into the keys that occur. A missing value is the key None."""
    columns = []
    for variable in by:
        node = variable.nodes[0]
        assert isinstance(node, Column | Native)
        index, levels = codes_of(node, batch, as_stored=True)
        if (series := series_of(node, batch)).dtype.is_temporal():
            times = series.unique().drop_nulls()
            # Python's times would make one key of two that differ only there.
            if getattr(times.dtype, "time_unit", None) == "ns" and (times.to_physical() % 1000).max():
                raise ModelError(f"by= cannot hold the nanoseconds of {quoted(variable.name)}. Round them.")
            levels = list(map(dict(zip(times.dt.to_string(), times, strict=True)).__getitem__, levels))
        columns.append(Codes(index + 1, [None, *levels]))  # type: ignore[list-item]
    return combine(columns)  # type: ignore[return-value]


@dataclass
class GroupSource(Source):
    """The rows of one group, for the later passes of its fit."""

    source: Source
    by: Sequence[Variable]
    key: Key

    def __post_init__(self) -> None:
        source = self.source
        self.name, self.ordered, self.files, self.hidden = (
            source.name,
            source.ordered,
            source.files,
            source.hidden,
        )

    @property
    def schema(self) -> pl.Schema:
        return self.source.schema

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for batch in self.source.batches(list(dict.fromkeys([*columns, *columns_read(*self.by)]))):
            index, keys = group_keys(self.by, batch)
            if self.key in keys:
                yield batch[list(columns)].filter(index == keys.index(self.key))

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        return replace(self, source=self.source.resolve_types(columns, text))

    def with_lossless_types(self) -> Source:
        return replace(self, source=self.source.with_lossless_types())

    def verbatim(self, columns: Collection[str]) -> Source:
        keys = columns_read(*self.by)
        return replace(self, source=self.source.verbatim([name for name in columns if name not in keys]))

    def with_condition(self, sql: str) -> tuple[Source, pl.Expr]:
        source, condition = self.source.with_condition(sql)
        return replace(self, source=source), condition

    def fingerprint(self) -> Hashable:
        return self.source.fingerprint()

    def may_have_changed(self) -> bool:
        return self.source.may_have_changed()

    def require_another_pass(self) -> None:
        self.source.require_another_pass()

    def underlying(self) -> Source:
        return self.source
