"""The input rows with new columns, lazily."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from bigreg.errors import DataError, listed
from bigreg.models.least_squares.residuals.formulas import Output
from bigreg.numerics.arrays import Floats, figures
from bigreg.scoring.reading import Reading
from bigreg.scoring.variables import RowVariables
from bigreg.sources.base import Source
from bigreg.sources.distributed import DistributedSource
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions
from bigreg.sources.writing import lazy_frame, open_writer


def augmented(reading: Reading, outputs: Mapping[str, Output]) -> Any:
    """A LazyFrame, or for Spark's rows a Spark DataFrame."""
    source = reading.source
    if not isinstance(source, DistributedSource):
        reading.source = source.with_lossless_types()
        return _lazily(reading, outputs, quiet=True)
    check_names(source, outputs)

    def added(batch: pl.DataFrame) -> pl.DataFrame:
        scored = reading.score(batch, 0)
        return pl.DataFrame([figures(name, values_of(scored, output)) for name, output in outputs.items()])

    return source.extended(reading.columns or list(source.schema)[:1], added, list(outputs))


def _lazily(reading: Reading, outputs: Mapping[str, Output], quiet: bool) -> pl.LazyFrame:
    check_names(reading.source, outputs)

    def batches(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        def work(scored: RowVariables, batch: pl.DataFrame) -> pl.DataFrame:
            return pl.DataFrame(
                {n: figures(n, values_of(scored, outputs[n])) if n in outputs else batch[n] for n in columns}
            )

        return reading.map(work, [name for name in columns if name not in outputs], quiet)

    return lazy_frame(batches, augmented_schema(reading.source, outputs))


def write_augmented(
    reading: Reading,
    outputs: Mapping[str, Output],
    target: PathLike | Source,
    storage: StorageOptions | None,
    escape_formulas: bool = True,
) -> None:
    moments = reading.model.problem.moments
    read = [moments.origin.source] if moments.origin else []
    reading.source, store = open_writer(
        target, reading.source, reading.columns, read, storage or moments.storage, escape_formulas
    )
    store(_lazily(reading, outputs, quiet=False))


def check_names(source: Source, outputs: Mapping[str, object]) -> None:
    if clashes := [name for name in outputs if name in source.schema]:
        raise DataError(
            f"{source.name} already has {listed(clashes)}. "
            'Pass prefix= to augment or write, as in prefix="fit_", or rename what is there.'
        )


def augmented_schema(source: Source, outputs: Mapping[str, object]) -> pl.Schema:
    shown = {name: dtype for name, dtype in source.schema.items() if name not in source.hidden}
    return pl.Schema(shown | dict.fromkeys(outputs, pl.Float64()))


def values_of(scored: RowVariables, output: Output) -> Floats:
    if output.coefficient is None:
        return scored[output.variable]
    if output.coefficient < 0:
        return np.full(scored.rows.size, np.nan)
    return scored[output.variable][output.coefficient]
