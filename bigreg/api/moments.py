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
from bigreg.saving.design import design_version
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
        """Make moments from a matrix of correlations, such as a published one.

        Args:
            matrix: A frame, or a sequence of rows. The lower triangle is enough.
            n: The number of cases.
            names: The names of the columns, if the matrix is not a frame.
            means: The mean of each column.
            std: The standard deviation of each. Without `means` and `std` the columns count as standardised.

        Example:
            >>> import bigreg as br
            >>> moments = br.Moments.from_correlations([[1], [0.6, 1]], names=["y", "x"], n=120)
            >>> round(br.fit(moments, "y ~ x").stats.r_squared, 2)
            0.36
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
        """Make moments from sums of squares and cross-products, or from the SQL macro `bigreg_moments`.

        A matrix needs `n` and `means`, unless it is uncentred and has a row and column called "Intercept".

        Args:
            matrix: A frame, a sequence of rows, or the output of the macro.
            n: The number of cases.
            names: The names of the columns, if the matrix is not a frame.
            means: The mean of each column.
            centered: Whether the products are taken about the means, and not about 0.
        """
        design, totals, remarks = matrices.from_sscp(matrix, names, n, means, centered)
        return cls(Accumulation(design, RowRules(), totals, remarks))

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write the moments to a JSON file, whole or not at all. `br.load` opens it."""
        content, version = {"moments": dump_moments(self._held)}, design_version(self._held.design)
        write_archive(self._held.target(path, storage_options), content, version)

    def __add__(self, other: Moments) -> Moments:
        """The moments of both sets of rows together."""
        return Moments(self._held + other._held) if isinstance(other, Moments) else NotImplemented

    def __radd__(self, other: int) -> Moments:
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        rows = describe.count_of(self._held.counts.used, "row")
        return for_console(f"<Moments of {quoted(self._held.design.formula().lstrip(' ~'))}: {rows}>")

    @property
    def descriptives(self) -> pl.DataFrame:
        """A table of `term, mean, std, n` for the responses and each column of the design."""
        return describe.descriptives(*self._held.described(self._held.design))

    @property
    def correlations(self) -> pl.DataFrame:
        """A table of `term, other, r, p_value, n, covariance` for every pair. The p values are two-sided."""
        return describe.correlations(*self._held.described(self._held.design))


def unwrapped(source: Any) -> Any:
    """What a verb works on: the accumulation within `Moments`, or any other source as it is."""
    return source._held if isinstance(source, Moments) else source  # noqa: SLF001
