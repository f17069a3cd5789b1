"""Each row's residual variables, by the model of its own group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from bigreg.errors import DataError, listed
from bigreg.formula.design import Variable
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.formulas import Output, outputs_of_each
from bigreg.moments.groups import Key, group_keys
from bigreg.moments.reducer import sorted_runs
from bigreg.numerics.arrays import figures
from bigreg.passes.plan import Origin
from bigreg.passes.rules import columns_read
from bigreg.scoring.audit import Audit
from bigreg.scoring.augment import augmented_schema, check_names, values_of
from bigreg.scoring.reading import Reading, require_columns
from bigreg.sources.distributed import DistributedSource
from bigreg.sources.writing import lazy_frame

SCORED_VALUES = 12_000_000
"""Batches are joined up to this size, so that each group has enough rows to be worth a step in Python."""


class GroupScorer:
    def __init__(
        self,
        models: Mapping[Key, LeastSquaresFit | None],
        by: Sequence[Variable],
        origin: Origin,
        own: bool,
        held_out: bool,
    ) -> None:
        self._by, self._origin, self._own = by, origin, own
        self._readings: dict[Key, Reading | None] = dict.fromkeys(models)
        self._outputs: dict[Key, dict[str, Output]] = {}
        require_columns(origin.source, columns_read(*by))
        worded = [columns_read(v)[0] for i, v in enumerate(by) if any(isinstance(k[i], str) for k in models)]
        source = origin.source if own else origin.source.resolve_types(columns_read(*by), worded)
        needed = dict.fromkeys(columns_read(*by))
        for key, model in models.items():
            if model:
                reading = self._readings[key] = Reading(model, origin._replace(source=source), own, held_out)
                source = reading.source
                needed |= dict.fromkeys(reading.columns)
        self._source, self._needed = source.with_lossless_types(), list(needed)

    def augmented(self, variables: str | Iterable[str] | None, prefix: str) -> Any:
        models = {key: reading.model for key, reading in self._readings.items() if reading}
        self._outputs = dict(zip(models, outputs_of_each([*models.values()], variables, prefix), strict=True))
        names = dict.fromkeys(name for own in self._outputs.values() for name in own)
        check_names(self._source, names)
        if isinstance(self._source, DistributedSource):
            return self._source.extended(
                self._needed, lambda batch: self._scored(batch, [*names], None), [*names]
            )
        return lazy_frame(
            lambda columns: self._batches(columns, names), augmented_schema(self._source, names)
        )

    def _batches(self, columns: Sequence[str], names: Mapping[str, None]) -> Iterator[pl.DataFrame]:
        read = list(dict.fromkeys([*self._needed, *(name for name in columns if name not in names)]))
        wanted = [name for name in columns if name in names]
        audits: dict[Key, Audit] = defaultdict(Audit)
        rows = min(SCORED_VALUES // (len(read) + len(wanted)), 2000 * len(self._readings))
        self._origin.check()
        for batch in _joined(self._source.batches(read), rows):
            scored = self._scored(batch, wanted, audits)
            yield pl.DataFrame({name: (scored if name in names else batch)[name] for name in columns})
        self._origin.check()
        for key, reading in self._readings.items():
            if reading:
                reading.verify(audits[key])

    def _scored(
        self, batch: pl.DataFrame, names: Sequence[str], audits: dict[Key, Audit] | None
    ) -> pl.DataFrame:
        index, keys = group_keys(self._by, batch)
        order, spans = sorted_runs(index)
        ordered, values = batch[self._needed][order], np.full((len(names), batch.height), np.nan)
        for key, span in ((keys[code], span) for code, span in spans):
            if key not in self._readings:
                raise DataError(
                    f"{self._source.name} has the group {listed(key)}, which the fitted data did not. "
                    + ("Fit again." if self._own else "Filter out those rows.")
                )
            if not (reading := self._readings[key]):
                continue
            scored, own = reading.score(ordered[span], 0), self._outputs[key]
            for column, name in zip(values, names, strict=True):
                if name in own:
                    column[order[span]] = values_of(scored, own[name])
            if audits is not None and not reading.held_out:
                audits[key] += Audit.of(scored, reading.model.solution)
        return pl.DataFrame([figures(name, column) for name, column in zip(names, values, strict=True)])


def _joined(batches: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    waiting: list[pl.DataFrame] = []
    for batch in batches:
        waiting += [batch] if batch.height else []
        if sum(map(len, waiting)) >= max(rows, 1):
            yield pl.concat(waiting, rechunk=True)
            waiting = []
    if waiting:
        yield pl.concat(waiting, rechunk=True)
