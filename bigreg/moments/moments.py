"""The public Moments."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigreg.arrays import Floats
from bigreg.errors import DataError, quoted
from bigreg.formula.coding import code
from bigreg.formula.design import Cell, Design, Level
from bigreg.moments import describe
from bigreg.moments.block import gap_cell
from bigreg.moments.merging import merged_design
from bigreg.moments.pairs import Pairs
from bigreg.moments.plan import Origin
from bigreg.moments.rows import LARGEST
from bigreg.moments.rules import Rules
from bigreg.moments.substitution import observed_means, substituted
from bigreg.moments.sums import Sums
from bigreg.moments.tally import Totals


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The weighted means and cross-products of some rows: all that a regression needs to know of them.

    Make them with `br.accumulate`, join them with `+`, and pass them to a verb in place of the data.
    """

    _design: Design
    _rules: Rules
    _totals: Totals
    _remarks: tuple[str, ...] = ()
    _origin: Origin | None = None

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        design = merged_design(
            self._design, self._rules, self._totals, other._design, other._rules, other._totals
        )
        remarks = tuple(dict.fromkeys(self._remarks + other._remarks))
        return Moments(design, self._rules, self._totals + other._totals, remarks)

    def __radd__(self, other: int) -> Moments:
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        """Moments travel between processes without their source, which may be large or a connection."""
        return Moments, (self._design, self._rules, self._totals, self._remarks)

    def __repr__(self) -> str:
        return f"<Moments of {quoted(self._design.formula())}: {describe.count_of(self._totals.counts.used, 'row')}>"

    @property
    def descriptives(self) -> pl.DataFrame:
        """`term, mean, std, n` of the responses and each column of the design."""
        return describe.descriptives(*self._described(self._design))

    @property
    def correlations(self) -> pl.DataFrame:
        """`term, other, r, p_value, n, covariance` for every pair. The p values are two-sided."""
        return describe.correlations(*self._described(self._design))

    def _narrowed(self, design: Design) -> Moments:
        """The same rows, with only the terms of a design that picks among these."""
        if design is self._design:
            return self
        families = {*design.families, *(gap_cell(key).family for key in design.parts)}
        totals = self._totals.keeping(lambda cell: cell.family in families)
        # The source is left behind, as the narrower design could not tell which of its rows were fitted.
        return Moments(design, self._rules, totals, self._remarks)

    def _described(self, design: Design) -> tuple[Pairs, list[str]]:
        self._require_rows()
        columns = code(design, self._cells)
        cells = [Cell(response.key) for response in design.responses] + [column.cell for column in columns]
        names = [response.name for response in design.responses] + [column.name for column in columns]
        pairs = self._totals.pairs
        return pairs.select(cells) if pairs else Pairs.of_sums(self._sums.select(cells)), names

    @property
    def _notes(self) -> list[str]:
        return [*self._remarks, *describe.row_notes(self._totals.counts, self._rules)]

    @property
    def _cells(self) -> tuple[Cell, ...]:
        return (self._totals.pairs or self._sums).cells

    @cached_property
    def _raw_sums(self) -> Sums:
        return sum(self._totals.folds.values(), Sums.empty())

    @cached_property
    def _sums(self) -> Sums:
        return self._filled(self._raw_sums)

    @property
    def _folds(self) -> Mapping[Level | None, Sums]:
        if self._rules.folds is None:
            return {}
        return {key: self._filled(sums) for key, sums in self._totals.folds.items()}

    @property
    def _holdout(self) -> Sums | None:
        holdout = self._totals.holdout
        return self._filled(holdout) if holdout and holdout.location.rows else None

    @cached_property
    def _substitutes(self) -> Floats:
        """What stands in for a missing value of each of the design's parts."""
        return observed_means(self._raw_sums, [Cell(key) for key in self._design.parts])

    def _filled(self, sums: Sums) -> Sums:
        if self._rules.missing != "mean":
            return sums
        return substituted(sums, [Cell(key) for key in self._design.parts], self._substitutes)

    def _require_rows(self) -> None:
        counts = self._totals.counts
        if not counts.used:
            causes = " ".join(describe.row_notes(counts, self._rules))
            raise DataError(
                f"no row can be fitted: {describe.count_of(counts.read, 'row')} read. {causes}".strip()
            )
        for name, missing in counts.missing.items():
            if self._rules.missing != "listwise" and missing == counts.used:
                raise DataError(f"{quoted(name)} is missing on all {missing:,} rows read. Leave it out.")
        ranges = self._totals.pairs or self._sums.location
        size = np.maximum(np.abs(ranges.minimum), np.abs(ranges.maximum))
        for position in np.flatnonzero((size > 0) & (size < 1 / LARGEST)):
            name = self._design.parts[self._cells[position].part].name
            raise DataError(f"{quoted(name)} is below {1 / LARGEST:g} on every row. Rescale it.")
