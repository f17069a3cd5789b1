"""The public Moments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigreg.arrays import Floats
from bigreg.errors import DataError, quoted
from bigreg.formula.coding import code
from bigreg.formula.design import Cell, Design, Level
from bigreg.formula.saving import dump_design, read_design
from bigreg.moments import describe, matrices
from bigreg.moments.archive import write_archive
from bigreg.moments.block import gap_cell
from bigreg.moments.merging import merged_design
from bigreg.moments.pairs import Pairs
from bigreg.moments.plan import Origin
from bigreg.moments.rows import LARGEST
from bigreg.moments.rules import Rules
from bigreg.moments.saving import dump_rules, dump_totals, read_rules, read_totals
from bigreg.moments.substitution import observed_means, substituted
from bigreg.moments.sums import Sums
from bigreg.moments.tally import Totals
from bigreg.sources.paths import PathLike, file_at
from bigreg.sources.storage import File, StorageOptions
from bigreg.sources.writing import check_target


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
    _storage: StorageOptions | None = None
    """Serves later s3:// paths too. It is never saved or pickled."""

    @classmethod
    def from_correlations(
        cls,
        matrix: Any,
        *,
        n: float | None = None,
        names: Sequence[str] | None = None,
        means: matrices.Vector | None = None,
        std: matrices.Vector | None = None,
    ) -> Moments:
        """From the correlations of `n` cases: a frame, or rows with `names`. The lower triangle is enough.

        Without `means` and `std` the columns are taken as standardised.
        """
        design, totals, remarks = matrices.from_correlations(matrix, names, n, means, std)
        return cls(design, Rules(), totals, remarks)

    @classmethod
    def from_sscp(
        cls,
        matrix: Any,
        *,
        n: float | None = None,
        names: Sequence[str] | None = None,
        means: matrices.Vector | None = None,
        centered: bool = False,
    ) -> Moments:
        """From sums of squares and cross-products, or from the output of the SQL macro `bigreg_moments`.

        A matrix needs `n` and `means`, unless it is uncentred and has a row and column called "Intercept".
        """
        design, totals, remarks = matrices.from_sscp(matrix, names, n, means, centered)
        return cls(design, Rules(), totals, remarks)

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write versioned JSON, all or nothing, which `br.load` opens."""
        write_archive(self._target(path, storage_options), {"moments": self._dump()})

    def _dump(self) -> dict[str, Any]:
        return {
            "design": dump_design(self._design),
            "rules": dump_rules(self._rules),
            "totals": dump_totals(self._totals),
            "notes": list(self._remarks),
        }

    @classmethod
    def _read(cls, data: dict[str, Any], storage: StorageOptions | None) -> Moments:
        design, rules = read_design(data["design"]), read_rules(data["rules"])
        return cls(design, rules, read_totals(data["totals"]), tuple(data["notes"]), None, storage)

    def _target(self, path: PathLike, storage: StorageOptions | None, read: Sequence[File] = ()) -> File:
        """A file to write, which is none of those that were or are being read."""
        file = file_at(path, storage or self._storage)
        check_target(file, [*read, *(self._origin.source.files if self._origin else ())])
        return file

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        design = merged_design(
            self._design, self._rules, self._totals, other._design, other._rules, other._totals
        )
        remarks = tuple(dict.fromkeys(self._remarks + other._remarks))
        return Moments(
            design, self._rules, self._totals + other._totals, remarks, None, self._storage or other._storage
        )

    def __radd__(self, other: int) -> Moments:
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        """Moments travel between processes without their source, which may be large or a connection."""
        return Moments, (self._design, self._rules, self._totals, self._remarks)

    def __repr__(self) -> str:
        rows = describe.count_of(self._totals.counts.used, "row")
        return f"<Moments of {quoted(self._design.formula().lstrip(' ~'))}: {rows}>"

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
        return Moments(design, self._rules, totals, self._remarks, None, self._storage)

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
