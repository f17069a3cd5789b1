"""The input rows with new columns: as a lazy frame, a Spark DataFrame, a file or a table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import polars as pl

from bigreg.errors import DataError, listed, quoted, warn
from bigreg.numerics.arrays import Floats, figures
from bigreg.passes.scan import Scan
from bigreg.scoring.predictor import Output
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.variables import RowVariables
from bigreg.sources.base import Source
from bigreg.sources.distributed import DistributedSource
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions
from bigreg.sources.writing import Writer, lazy_frame, open_writer


class _Block(Protocol):
    """Any block of a pass that still has the batch that it was made from."""

    @property
    def batch(self) -> pl.DataFrame: ...


B = TypeVar("B", bound=_Block)


@dataclass(frozen=True)
class Augmented(Generic[B]):
    """The rows of a pass, with the columns `names`, which `values(block, name)` computes."""

    scan: Scan[B]
    names: Collection[str]
    values: Callable[[B, str], Floats]
    own: bool
    """Whether the rows are the fit's own, which must not have changed."""

    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each column of text, the labels among which its values are positions."""

    def __post_init__(self) -> None:
        if clashes := [name for name in self.names if name in self.scan.source.schema]:
            raise DataError(
                f"{self.scan.source.name} already has {listed(clashes)}. "
                'Rename what is there, or use augment or write with a prefix, as in prefix="fit_".'
            )

    def frame(self) -> Any:
        """A LazyFrame, or for Spark's rows a Spark DataFrame."""
        scan, source = self.scan, self.scan.source
        if isinstance(source, DistributedSource):
            columns = list(scan.columns) or list(source.schema)[:1]
            return source.extended(
                columns, lambda batch: self._columns(scan.read(batch, 0), self.names), self._added
            )
        # A bar would break into whatever the user's query prints.
        quiet = replace(
            scan, source=source.with_lossless_types(), origin=scan.origin._replace(progress=False)
        )
        return self._lazily(quiet, may_stop_early=self.own)

    def store(self, writer: Writer) -> None:
        """Stream the rows to a writer that was opened on the scan's source."""
        writer.store(self._lazily(replace(self.scan, source=writer.source), may_stop_early=False))

    @property
    def _added(self) -> pl.Schema:
        return pl.Schema({name: pl.String if name in self.labels else pl.Float64 for name in self.names})

    def _columns(self, block: B, names: Collection[str]) -> pl.DataFrame:
        return pl.DataFrame({n: self._column(block, n) if n in self.names else block.batch[n] for n in names})

    def _column(self, block: B, name: str) -> pl.Series:
        values = figures(name, self.values(block, name))
        return pl.Series(self.labels[name]).gather(values.cast(pl.UInt32)) if name in self.labels else values

    def _lazily(self, scan: Scan[B], may_stop_early: bool) -> pl.LazyFrame:
        def batches(names: Sequence[str]) -> Iterator[pl.DataFrame]:
            if may_stop_early and scan.source.may_have_changed():
                # A query such as `head` would end before the proof does.
                scan.reduce()
            widened = scan.including(name for name in names if name not in self.names)
            return widened.map(lambda block: self._columns(block, names))

        shown = {name: dtype for name, dtype in scan.source.schema.items() if name not in scan.source.hidden}
        return lazy_frame(batches, pl.Schema(shown | self._added), scan.source)


def augmented(rescan: Rescan[Scorable], outputs: Mapping[str, Output]) -> Augmented[RowVariables]:
    """A model's variables beside the rows."""
    warn_if_unweighted(rescan, outputs)
    scan = rescan.scan(wide=any(output.coefficient is not None for output in outputs.values()))
    labels = {name: output.labels for name, output in outputs.items() if output.labels}
    return Augmented(scan, outputs, lambda rows, name: rows.column(outputs[name]), rescan.own, labels)


def write_rows(
    rescan: Rescan[Scorable],
    outputs: Mapping[str, Output],
    target: PathLike | Source,
    storage: StorageOptions | None,
    escape_formulas: bool,
) -> None:
    """Store the augmented rows, all or nothing, anywhere but in their source or in the model's."""
    rows, moments = augmented(rescan, outputs), rescan.model.moments
    read = [moments.origin.source] if moments.origin else []
    rows.store(
        open_writer(
            target, rescan.source, rescan.reader.columns, read, storage or moments.storage, escape_formulas
        )
    )


def warn_if_unweighted(rescan: Rescan[Scorable], outputs: Mapping[str, Output]) -> None:
    """Limits for one case need its regression weight, which new rows may lack."""
    weight, limits = rescan.model.moments.rules.reg_weight, rescan.model.predictor.for_one_case
    if weight and not rescan.reader.rules.reg_weight and any(o.variable in limits for o in outputs.values()):
        warn(
            f"{rescan.source.name} lacks the regression weight {quoted(weight.name)}, so the limits for one "
            "case are for a weight of 1. Add that column to get each row's own."
        )
