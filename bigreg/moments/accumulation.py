"""What the first pass keeps of the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigreg.design.columns import code
from bigreg.errors import DataError, quoted
from bigreg.formula.design import ColumnKey, Design, Level
from bigreg.moments import describe
from bigreg.moments.block import gap_key
from bigreg.moments.merging import merged_design
from bigreg.moments.pairs import Pairs
from bigreg.moments.reducer import FoldSums
from bigreg.moments.substitution import observed_means, substituted
from bigreg.moments.sums import Sums
from bigreg.numerics.arrays import Floats
from bigreg.passes.rows import LARGEST, Counts
from bigreg.passes.rules import RowRules
from bigreg.passes.scan import Origin
from bigreg.sources.base import Source
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import File, StorageOptions
from bigreg.sources.writing import target_file


@dataclass(frozen=True, eq=False, repr=False)
class Accumulation:
    """The weighted means and cross-products of some rows, with the design and the rules that made them."""

    design: Design
    rules: RowRules
    totals: FoldSums
    remarks: tuple[str, ...] = ()
    origin: Origin | None = None
    storage: StorageOptions | None = None
    """Serves later s3:// paths too. It is never saved or pickled."""

    def target(self, path: PathLike, storage: StorageOptions | None, read: Sequence[Source] = ()) -> File:
        """A file to write, which is none of those that were or are being read."""
        own = [self.origin.source] if self.origin else []
        return target_file(path, [*read, *own], storage or self.storage)

    def __add__(self, other: Accumulation) -> Accumulation:
        design = merged_design(self.design, self.rules, self.totals, other.design, other.rules, other.totals)
        remarks = tuple(dict.fromkeys(self.remarks + other.remarks))
        return Accumulation(
            design, self.rules, self.totals + other.totals, remarks, None, self.storage or other.storage
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels between processes without its source, which may be large or a connection."""
        return Accumulation, (self.design, self.rules, self.totals, self.remarks)

    @property
    def counts(self) -> Counts:
        """How many rows were read, used, held out and dropped."""
        return self.totals.counts

    def narrowed(self, design: Design) -> Accumulation:
        """The same rows, with only the terms of a design that picks among these."""
        if design is self.design:
            return self
        column_sets = {*design.column_sets, *(gap_key(key).column_set for key in design.products)}
        totals = self.totals.keeping(lambda column_key: column_key.column_set in column_sets)
        # The source is left behind, as the narrower design could not tell which of its rows were fitted.
        return Accumulation(design, self.rules, totals, self.remarks, None, self.storage)

    def described(self, design: Design) -> tuple[Pairs, list[str]]:
        """The pairwise moments of a design's responses and coded columns, and the names of those."""
        self.require_rows()
        columns = code(design, self.column_keys)
        column_keys = [ColumnKey(response.key) for response in design.responses] + [
            column.column_key for column in columns
        ]
        names = [response.name for response in design.responses] + [column.name for column in columns]
        pairs = self.totals.pairs
        return pairs.select(column_keys) if pairs else Pairs.of_sums(self.sums.select(column_keys)), names

    def marginals(self, columns: Sequence[ColumnKey]) -> tuple[Floats, Floats, Floats]:
        """Of each column, the weight of the rows that have it, its mean, and its spread about that."""
        if pairs := self.totals.pairs:
            pairs = pairs.select(columns)
            weight, mean, squares = (m.diagonal() for m in (pairs.weight, pairs.mean, pairs.squares))
        else:
            sums = self.sums.select(columns)
            weight, mean = np.full(len(columns), sums.stats.weight), sums.stats.mean
            squares = np.einsum("ij,ij->j", sums.factor, sums.factor)
        return weight, mean, np.sqrt(squares / weight)

    @property
    def notes(self) -> list[str]:
        """What was detected in reading, and which rows were dropped and why."""
        return [*self.remarks, *describe.row_notes(self.totals.counts, self.rules)]

    @property
    def column_keys(self) -> tuple[ColumnKey, ...]:
        """The keys of the columns whose moments are held."""
        return (self.totals.pairs or self.sums).column_keys

    @cached_property
    def _raw_sums(self) -> Sums:
        return sum(self.totals.folds.values(), Sums.empty())

    @cached_property
    def sums(self) -> Sums:
        """The sums of all the fitted rows, after any mean substitution."""
        return self._filled(self._raw_sums)

    @property
    def folds(self) -> Mapping[Level | None, Sums]:
        """The sums of each fold. There are none unless `folds=` was given."""
        if self.rules.folds is None:
            return {}
        return {key: self._filled(sums) for key, sums in self.totals.folds.items()}

    @property
    def holdout(self) -> Sums | None:
        """The sums of the rows outside `fit_on`, or None if none were kept."""
        holdout = self.totals.holdout
        return self._filled(holdout) if holdout and holdout.stats.rows else None

    @cached_property
    def substitutes(self) -> Floats:
        """What stands in for a missing value of each of the design's products."""
        return observed_means(self._raw_sums, [ColumnKey(key) for key in self.design.products])

    def _filled(self, sums: Sums) -> Sums:
        if self.rules.missing != "mean":
            return sums
        return substituted(sums, [ColumnKey(key) for key in self.design.products], self.substitutes)

    def require_rows(self) -> None:
        """Refuse moments in which no row can be fitted, and say why."""
        counts = self.totals.counts
        if not counts.used:
            causes = " ".join(describe.row_notes(counts, self.rules))
            raise DataError(
                f"no row can be fitted: {describe.count_of(counts.read, 'row')} read. {causes}".strip()
            )
        for name, missing in counts.missing.items():
            if self.rules.missing != "listwise" and missing == counts.used:
                raise DataError(f"{quoted(name)} is missing on all {missing:,} rows read. Leave it out.")
        ranges = self.totals.pairs or self.sums.stats
        size = np.maximum(np.abs(ranges.minimum), np.abs(ranges.maximum))
        tiny = (size > 0) & (size < 1 / LARGEST)
        if not self.totals.pairs:
            # A number crossed with levels has no range, so it is refused where its squares would underflow.
            crossed = [j for j, key in enumerate(self.column_keys) if key.product and key.levels]
            spread = np.abs(self.sums.factor[:, crossed]).max(axis=0, initial=0)
            tiny[crossed] = (spread > 0) & (spread < LARGEST**-1.5)
        for position in np.flatnonzero(tiny):
            name = self.design.products[self.column_keys[position].product].name
            raise DataError(f"{quoted(name)} is below {1 / LARGEST:g} on every row. Rescale it.")
