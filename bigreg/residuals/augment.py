"""The input rows with new columns, as a LazyFrame."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from bigreg.arrays import figures
from bigreg.errors import DataError, listed
from bigreg.residuals.formulas import Output
from bigreg.residuals.reading import Reading
from bigreg.residuals.scored import Scored
from bigreg.sources.base import Source
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions
from bigreg.sources.writing import lazy_frame, sink_for


def augmented(reading: Reading, outputs: Mapping[str, Output], quiet: bool = True) -> pl.LazyFrame:
    check_names(reading.source, outputs)
    reading.source = reading.source.whole()

    def batches(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        def work(scored: Scored, batch: pl.DataFrame) -> pl.DataFrame:
            return pl.DataFrame(
                [
                    column_of(scored, name, outputs[name]) if name in outputs else batch[name]
                    for name in columns
                ]
            )

        return reading.map(work, [name for name in columns if name not in outputs], quiet)

    return lazy_frame(batches, augmented_schema(reading.source, outputs))


def write_augmented(
    reading: Reading, outputs: Mapping[str, Output], target: PathLike | Source, storage: StorageOptions | None
) -> None:
    moments = reading.model.problem.moments
    if isinstance(target, Source):
        sink = target.sink([reading.origin.source, *([moments._origin.source] if moments._origin else [])])
    else:
        sink = sink_for(moments._target(target, storage, reading.source.files))
    sink(augmented(reading, outputs, quiet=False))


def check_names(source: Source, outputs: Mapping[str, object]) -> None:
    if clashes := [name for name in outputs if name in source.schema]:
        raise DataError(
            f"{source.name} already has {listed(clashes)}. "
            'Pass prefix= to augment or write, as in prefix="fit_", or rename what is there.'
        )


def augmented_schema(source: Source, outputs: Mapping[str, object]) -> pl.Schema:
    shown = {name: dtype for name, dtype in source.schema.items() if name not in source.hidden}
    return pl.Schema(shown | dict.fromkeys(outputs, pl.Float64()))


def column_of(scored: Scored, name: str, output: Output) -> pl.Series:
    if output.coefficient is None:
        return figures(name, scored[output.variable])
    if output.coefficient < 0:
        return figures(name, np.full(scored.rows.size, np.nan))
    return figures(name, scored[output.variable][output.coefficient])
