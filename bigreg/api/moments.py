"""The public Moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from bigreg.errors import quoted
from bigreg.moments import describe, matrices
from bigreg.moments.accumulation import Accumulation
from bigreg.options import checked_members
from bigreg.passes.rules import RowRules
from bigreg.report.console import for_console
from bigreg.saving.archive import write_archive
from bigreg.saving.moments import dump_moments
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions


@checked_members
@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The weighted means and cross-products of some rows: all that a regression needs to know of them.

    Make them with `br.accumulate`, join them with `+`, and pass them to a verb in place of the data.
    """

    _held: Accumulation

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
        return cls(Accumulation(design, RowRules(), totals, remarks))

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
        return cls(Accumulation(design, RowRules(), totals, remarks))

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write versioned JSON, all or nothing, which `br.load` opens."""
        write_archive(self._held.target(path, storage_options), {"moments": dump_moments(self._held)})

    def __add__(self, other: Moments) -> Moments:
        return Moments(self._held + other._held) if isinstance(other, Moments) else NotImplemented

    def __radd__(self, other: int) -> Moments:
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        rows = describe.count_of(self._held.counts.used, "row")
        return for_console(f"<Moments of {quoted(self._held.design.formula().lstrip(' ~'))}: {rows}>")

    @property
    def descriptives(self) -> pl.DataFrame:
        """`term, mean, std, n` of the responses and each column of the design."""
        return describe.descriptives(*self._held.described(self._held.design))

    @property
    def correlations(self) -> pl.DataFrame:
        """`term, other, r, p_value, n, covariance` for every pair. The p values are two-sided."""
        return describe.correlations(*self._held.described(self._held.design))


def unwrapped(source: Any) -> Any:
    """What a verb works on: the accumulation within `Moments`, or any other source as it is."""
    return source._held if isinstance(source, Moments) else source  # noqa: SLF001
