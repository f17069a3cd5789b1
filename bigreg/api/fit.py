"""The public `Fit` and `Diagnostics`, whose members hand the work to the least-squares model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import polars as pl

from bigreg.api.moments import Moments
from bigreg.errors import ModelError, warn
from bigreg.formula.expressions import as_list
from bigreg.models.least_squares import hypotheses, remarks, tables
from bigreg.models.least_squares.effects import effects
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.refinement import refine
from bigreg.models.least_squares.report import sections
from bigreg.models.least_squares.residuals.diagnose import Diagnosis, diagnose
from bigreg.models.least_squares.residuals.pure_error import lack_of_fit
from bigreg.models.least_squares.saving import dump_model, version_of
from bigreg.models.margins import WithMargins
from bigreg.moments import describe
from bigreg.numerics.arrays import table
from bigreg.report.document import Printable, Summary
from bigreg.report.suffix import require_html_name
from bigreg.saving.archive import write_archive
from bigreg.saving.moments import dump_moments
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.robust import Cluster, Corrections, sandwich
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Printable, Diagnosis):
    """What `Fit.diagnose` found. Print it for the tables, which are Polars DataFrames.

    Attributes:
        durbin_watson: Durbin and Watson's statistic, of the residuals in the order of the source.
        autocorrelation: The correlation of each residual with the one before it.
        press: The sum of the squared errors of predicting each case from all the others.
        residual_stats: The range, mean and standard deviation of each residual variable.
        normality: Tests of the skewness and the kurtosis of the studentised residuals.
        heteroskedasticity: Koenker's form of the Breusch-Pagan test of equal variances.
        outliers: The most extreme rows by each of several measures. Rows are counted from 0.
        flags: How many rows pass each cut-off, beside the share expected by chance.
        holdout: How well the held-out rows are predicted: `n, mean_error, rmse, r`.
        notes: What was assumed or left out, and why.
    """

    _robust: bool = False

    def summary(self) -> Summary:
        """The figures and tables, as text that a notebook shows as HTML."""
        return Summary.of(sections.diagnostic_sections(self, self._robust))


@dataclass(frozen=True, eq=False, repr=False)
class Fit(WithMargins[LeastSquaresFit]):
    """A least-squares regression, from `br.fit`. It never changes.

    Its tables are Polars DataFrames, in which an undefined figure is null. `augment` and `write` add SPSS's
    19 residual variables, and `predict` adds `pred, sepred, lmcin, umcin, licin, uicin`.

    Members that take `source` read rows, by default the fit's own. Given a source, they also need
    `held_out`: False for rows that were fitted, True for new ones.
    """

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
        """The analysis of variance: `source, df, sum_sq, mean_sq, f, p_value`."""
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

    def collinearity(self, centered: bool = False) -> pl.DataFrame:
        """Eigenvalues, condition indices and variance proportions.

        They are those of the cross-products scaled to a unit diagonal, or if `centered`, of the predictors'
        correlations.
        """
        return tables.collinearity(self._model.solution, centered)

    @property
    def descriptives(self) -> pl.DataFrame:
        """The mean and standard deviation of the response and of every candidate."""
        return describe.descriptives(*self._model.moments.described(self._model.problem.design))

    @property
    def correlations(self) -> pl.DataFrame:
        """The correlations among the response and all the candidates, with two-sided p values."""
        return describe.correlations(*self._model.moments.described(self._model.problem.design))

    @property
    def moments(self) -> Moments:
        """The moments of the fitted rows, from which other models can be fitted without a pass."""
        return Moments(self._model.moments)

    def summary(self) -> Summary:
        """The main tables, as text that a notebook shows as HTML."""
        return Summary.of(sections.fit_sections(self._model))

    def add(self, *terms: str | Iterable[str]) -> Fit:
        """The fit with more terms, which must be among those that were accumulated. It reads no rows."""
        return _warned(self._model.adding(_flat(terms)))

    def drop(self, *terms: str | Iterable[str]) -> Fit:
        """The fit without these terms, on the same rows. It reads no rows."""
        return _warned(self._model.dropping(_flat(terms)))

    def test(self, hypothesis: str) -> pl.DataFrame:
        """The F test of linear equations in the coefficients, as in "a = 0, b = 2 * c".

        Example:
            >>> import bigreg as br
            >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
            >>> fit.test("height = 0")["p_value"].round(4).to_list()
            [0.0145]
        """
        return hypotheses.test(self._model.solution, hypothesis)

    def estimate(self, combination: str) -> pl.DataFrame:
        """A linear combination of the coefficients, as in "Intercept + 15 * girth", with its limits."""
        return table(**self._model.estimates.estimate(combination, self._model.confidence))

    def restrict(self, restrictions: str) -> Fit:
        """The least-squares fit under linear equations, as in "a + b = 1". It reads no rows."""
        return _warned(hypotheses.restrict(self._model, restrictions))

    def effects(self, type: int = 2) -> pl.DataFrame:
        """The F test of each term, by sums of squares of Type 1, 2 or 3.

        Under robust or survey errors, F is Wald's test of the same hypothesis.

        Args:
            type: 1 adjusts a term for those before it, 2 for all that do not contain it, and 3 for all
                others, under sum-to-zero coding.
        """
        return effects(self._model, type)

    def diagnose(
        self,
        *,
        top: int = 10,
        cutoffs: Mapping[str, float] | None = None,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Diagnostics:
        """Check the residuals in one pass: Durbin-Watson, PRESS, tests of the assumptions and outlying rows.

        Args:
            top: How many of the most extreme rows to list for each measure.
            cutoffs: Sizes past which a row is flagged, in place of the usual ones, as in {"sdresid": 3}.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.

        Example:
            >>> import bigreg as br
            >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
            >>> round(fit.diagnose().durbin_watson, 2)
            1.27
        """
        found = diagnose(Rescan.of(self._model, source, held_out, storage_options), top, cutoffs)
        return Diagnostics(**vars(found), _robust=bool(self._model.solution.robust))

    def robust_errors(
        self,
        kind: str = "HC1",
        *,
        cluster: Cluster = None,
        lags: int | None = None,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Fit:
        """The same fit with sandwich standard errors, in one pass.

        Args:
            kind: "HC0", "HC1", "HC2" or "HC3", which allow for unequal variances; or "HAC", Newey and
                West's, which also allows for correlation between nearby rows.
            cluster: A column or expression, or a list of two. The errors of rows that share a value of
                either may be correlated. It needs the kind "HC1".
            lags: For "HAC", the greatest distance at which rows may be correlated.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.

        Example:
            >>> import bigreg as br
            >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
            >>> fit.robust_errors("HC3").coefficients["std_error"].round(2).to_list()
            [11.96, 0.34, 0.15]
        """
        if (solution := self._model.solution).is_survey:
            raise ModelError("robust_errors would lose the survey design, whose errors are already robust.")
        rescan = Rescan.of(self._model, source, held_out, storage_options)
        corrections = Corrections(reported=solution.estimates.uncentred)
        errors = sandwich(
            rescan, solution.basis, solution.df_residual, kind, cluster, lags, corrections=corrections
        )
        model = self._model.with_errors(errors)
        for message in remarks.robust_warnings(model.solution):
            warn(message)
        return Fit(model)

    def refine(
        self,
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Fit:
        """The same fit with estimates that are right to the digits that the input holds.

        It reads the rows until the estimates settle, usually twice. Standard errors and sums of squares stay
        as they were. The result refuses `add`, `drop`, `restrict` and `at_step`, so call those first.
        """
        return Fit(refine(Rescan.of(self._model, source, held_out, storage_options)))

    def lack_of_fit(
        self,
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.DataFrame:
        """Test the model against the variation among rows with identical predictors, in one pass.

        Args:
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        return lack_of_fit(Rescan.of(self._model, source, held_out, storage_options))

    def plot(
        self,
        kind: str = "panel",
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Figure:
        """A matplotlib Figure that shows every row.

        Args:
            kind: "panel", or one of its plots: "residuals", "studentised", "leverage", "qq", "observed",
                "cook", "histogram" or "spread". There are also "order", "predictors", "partial", "fit" and
                "effects", and "coefficients", "criteria" and "cp", which read no rows.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        from bigreg.models.least_squares.plots.kinds import plot

        return plot(self._model, kind, lambda: Rescan.of(self._model, source, held_out, storage_options))

    def report(
        self,
        path: PathLike,
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Write one self-contained HTML page of findings in plain words, tables and plots.

        Args:
            path: The file to write. Its name ends in .html or .htm, or has no suffix.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        from bigreg.models.least_squares.report.page import page

        require_html_name(path)
        rescan = Rescan.of(self._model, source, held_out, storage_options)
        self._model.moments.target(path, storage_options, [rescan.source]).write_bytes(page(rescan).encode())

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write the fit to a JSON file, whole or not at all. It holds no rows, and `br.load` opens it."""
        content = {"moments": dump_moments(self._model.moments), "fit": dump_model(self._model)}
        write_archive(self._model.moments.target(path, storage_options), content, version_of(self._model))


def _flat(terms: Iterable[str | Iterable[str]]) -> list[str]:
    return [name for item in terms for name in as_list(item)]


def _warned(model: LeastSquaresFit) -> Fit:
    for message in remarks.solution_warnings(model.solution):
        warn(message)
    return Fit(model)
