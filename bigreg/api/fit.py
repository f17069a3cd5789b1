"""The public Fit and Diagnostics. They only hand over to the stages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import polars as pl

from bigreg.api.moments import Moments
from bigreg.errors import warn
from bigreg.formula.expressions import as_list
from bigreg.models.least_squares import hypotheses, remarks, tables
from bigreg.models.least_squares.effects import effects
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report import sections
from bigreg.models.least_squares.residuals.diagnose import Diagnosis, diagnose
from bigreg.models.least_squares.residuals.formulas import PREDICTIONS, outputs
from bigreg.models.least_squares.residuals.pure_error import lack_of_fit
from bigreg.models.least_squares.residuals.robust import with_robust_errors
from bigreg.models.least_squares.saving import dump_model
from bigreg.moments import describe
from bigreg.numerics.arrays import Floats
from bigreg.report.document import Printable, Summary
from bigreg.report.suffix import require_html_name
from bigreg.saving.archive import write_archive
from bigreg.saving.moments import dump_moments
from bigreg.scoring.augment import augmented, write_augmented
from bigreg.scoring.reading import Reading
from bigreg.sources.base import Source
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions
from bigreg.sql.dialects import TableName, dialect_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Variables = str | Iterable[str] | None


class RowOptions(TypedDict, total=False):
    """What goes with `source=`."""

    held_out: bool | None
    storage_options: StorageOptions | None


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Printable, Diagnosis):
    """What `Fit.diagnose` found: three figures, and tables as Polars DataFrames."""

    _robust: bool = False

    def summary(self) -> Summary:
        return Summary.of(sections.diagnostic_sections(self, self._robust))


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """A fitted regression. Its tables are Polars DataFrames, in which an undefined figure is null.

    Members that take `source=` read rows, by default the fit's own. With `source=` they also need
    `held_out=`: False for rows that were fitted, True for new ones.
    """

    _model: LeastSquaresFit

    @property
    def coefficients(self) -> pl.DataFrame:
        """Estimates with their tests, limits, standardised forms and VIFs. An aliased term has nulls."""
        return tables.coefficients(self._model.solution, self._model.confidence)

    @cached_property
    def stats(self) -> tables.Stats:
        """Counts, R², the overall F test and the information criteria."""
        return tables.stats(self._model.solution)

    @property
    def anova(self) -> pl.DataFrame:
        return tables.anova(self._model.solution)

    @property
    def steps(self) -> pl.DataFrame:
        """A row for each Enter or Remove block, and for each move of a search."""
        return tables.steps(self._model.solution, self._model.steps)

    def at_step(self, k: int) -> Fit:
        """The fit after step k, counted from 1."""
        return Fit(self._model.at_step(k))

    @property
    def excluded(self) -> pl.DataFrame:
        """What each candidate outside the model would bring if it entered next."""
        return tables.excluded(self._model.solution)

    @property
    def covariance(self) -> pl.DataFrame:
        """The covariance and correlation of each pair of estimates."""
        return tables.covariance(self._model.solution)

    def vcov(self) -> Floats:
        """The covariance matrix of the estimates, in the order of `coefficients`; NaN if undefined."""
        return tables.covariance_matrix(self._model.solution)

    def collinearity(self, centered: bool = False) -> pl.DataFrame:
        """Eigenvalues, condition indices and variance proportions."""
        return tables.collinearity(self._model.solution, centered)

    @property
    def descriptives(self) -> pl.DataFrame:
        """The mean and standard deviation of the response and of every candidate."""
        return describe.descriptives(*self._model.problem.moments.described(self._model.problem.design))

    @property
    def correlations(self) -> pl.DataFrame:
        """Those of the response and every candidate, with two-sided p values."""
        return describe.correlations(*self._model.problem.moments.described(self._model.problem.design))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was detected, assumed or dropped, and why."""
        return tuple(self._model.notes)

    @property
    def moments(self) -> Moments:
        return Moments(self._model.problem.moments)

    def summary(self) -> Summary:
        """The main tables, as text that a notebook shows as HTML."""
        return Summary.of(sections.fit_sections(self._model))

    def add(self, *terms: str | Iterable[str]) -> Fit:
        """The fit with more of the accumulated terms. Reads no rows."""
        return _warned(self._model.adding(_flat(terms)))

    def drop(self, *terms: str | Iterable[str]) -> Fit:
        """The fit without these terms, on the same rows. Reads no rows."""
        return _warned(self._model.dropping(_flat(terms)))

    def test(self, hypothesis: str) -> pl.DataFrame:
        """The F test of linear equations in the coefficients, as in "a = 0, b = 2 * c"."""
        return hypotheses.test(self._model, hypothesis)

    def estimate(self, combination: str) -> pl.DataFrame:
        """A linear combination of the coefficients, as in "Intercept + 15 * girth", with its limits."""
        return hypotheses.estimate(self._model, combination)

    def restrict(self, restrictions: str) -> Fit:
        """The least-squares fit under linear equations, as in "a + b = 1". Reads no rows."""
        return _warned(hypotheses.restrict(self._model, restrictions))

    def effects(self, type: int = 2) -> pl.DataFrame:
        """The F test of each term, by sums of squares of Type 1, 2 or 3."""
        return effects(self._model, type)

    def augment(
        self, source: Any = None, *, variables: Variables = None, prefix: str = "", **rows: Unpack[RowOptions]
    ) -> pl.LazyFrame:
        """The rows in their order, plus the 19 residual variables or those named."""
        return augmented(self._reading(source, **rows), outputs(self._model, variables, prefix))

    def write(
        self,
        target: PathLike | Source,
        *,
        variables: Variables = None,
        prefix: str = "",
        escape_formulas: bool = True,
        source: Any = None,
        **rows: Unpack[RowOptions],
    ) -> None:
        """Stream `augment` to a Parquet, CSV or Arrow IPC file, or to `br.table(...)`. All or nothing.

        In CSV and TSV, text that a spreadsheet would run gets a leading `'`, unless `escape_formulas=False`.
        """
        reading, storage = self._reading(source, **rows), rows.get("storage_options")
        write_augmented(reading, outputs(self._model, variables, prefix), target, storage, escape_formulas)

    def predict(self, source: Any, *, storage_options: StorageOptions | None = None) -> pl.LazyFrame:
        """The rows plus `pred`, `sepred`, and the limits for the mean and for an individual."""
        reading = Reading.for_prediction(self._model, source, storage_options)
        return augmented(reading, outputs(self._model, PREDICTIONS))

    def diagnose(
        self,
        *,
        top: int = 10,
        cutoffs: Mapping[str, float] | None = None,
        source: Any = None,
        **rows: Unpack[RowOptions],
    ) -> Diagnostics:
        """Durbin-Watson, PRESS, tests of the assumptions, and the `top` outlying rows, in one pass."""
        found = diagnose(self._reading(source, **rows), top, cutoffs)
        return Diagnostics(**vars(found), _robust=self._model.solution.robust is not None)

    def robust_errors(
        self,
        kind: str = "HC1",
        *,
        cluster: str | pl.Expr | None = None,
        source: Any = None,
        **rows: Unpack[RowOptions],
    ) -> Fit:
        """The fit with HC0, HC1, HC2, HC3 or clustered standard errors, in one pass."""
        return Fit(with_robust_errors(self._reading(source, **rows), kind, cluster))

    def lack_of_fit(self, *, source: Any = None, **rows: Unpack[RowOptions]) -> pl.DataFrame:
        """Split the residual into lack of fit and pure error, in one pass."""
        return lack_of_fit(self._reading(source, **rows))

    def to_sql(
        self,
        table: TableName = "data",
        *,
        variables: Variables = ("pred",),
        dialect: str = "duckdb",
        held_out: bool = False,
    ) -> str:
        """A SELECT of the table plus the variables, for "duckdb", "postgresql" or "sqlite"."""
        from bigreg.scoring.select import scoring_select

        chosen = outputs(self._model, variables)
        return scoring_select(self._model, chosen, table, dialect_named(dialect), held_out)

    def plot(self, kind: str = "panel", *, source: Any = None, **rows: Unpack[RowOptions]) -> Figure:
        """A matplotlib Figure. docs/plots.md lists the kinds."""
        from bigreg.models.least_squares.plots.kinds import plot

        return plot(self._model, kind, lambda: self._reading(source, **rows))

    def report(self, path: PathLike, *, source: Any = None, **rows: Unpack[RowOptions]) -> None:
        """Write one self-contained HTML page of findings, tables and plots."""
        from bigreg.models.least_squares.report.page import page

        require_html_name(path)
        reading = self._reading(source, **rows)
        target = self._model.problem.moments.target(path, rows.get("storage_options"), [reading.source])
        target.write_bytes(page(reading).encode())

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write versioned JSON, all or nothing, which `br.load` opens. It holds no rows."""
        content = {"moments": dump_moments(self._model.problem.moments), "fit": dump_model(self._model)}
        write_archive(self._model.problem.moments.target(path, storage_options), content)

    def _reading(
        self, source: Any, *, held_out: bool | None = None, storage_options: StorageOptions | None = None
    ) -> Reading:
        return Reading.of(self._model, source, held_out, storage_options)


def _flat(terms: Iterable[str | Iterable[str]]) -> list[str]:
    return [name for item in terms for name in as_list(item)]


def _warned(model: LeastSquaresFit) -> Fit:
    for message in remarks.solution_warnings(model.solution):
        warn(message)
    return Fit(model)
