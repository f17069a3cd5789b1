"""The public members that the models beyond least squares share. Each class of result picks those it has."""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import polars as pl

from bigreg.errors import ModelError, warn
from bigreg.models.common.fitted import Fitted
from bigreg.models.common.saving import dump_fitted
from bigreg.models.margins import WithMargins
from bigreg.models.result import Result
from bigreg.numerics.arrays import Floats, figures, table
from bigreg.passes.survey import Survey
from bigreg.report.document import Field, Lines, Section, Summary, count
from bigreg.report.sections import estimates_table, figures_line, notes_section
from bigreg.report.suffix import require_html_name
from bigreg.saving.archive import write_archive
from bigreg.saving.moments import dump_moments
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.robust import Cluster, sandwich
from bigreg.scoring.survey import survey_covariance
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

F = TypeVar("F", bound=Fitted, covariant=True)
G = TypeVar("G", bound=Fitted)


class ModelResult(Result[F]):
    """A fitted model, with its figures, plots, report and saved file."""

    @property
    def stats(self) -> Any:
        """The counts of rows and cases, the degrees of freedom, and the model's own figures."""
        return self._model.stats

    def summary(self) -> Summary:
        """The main tables, as text that a notebook shows as HTML."""
        return Summary.of([*self._sections(), notes_section(self.notes)])

    def plot(
        self,
        kind: str | None = None,
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Figure:
        """A matplotlib Figure.

        Args:
            kind: The plot, if not the model's main one. The manual lists each model's, as does a wrong name.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        return self._presented(source, held_out, storage_options).figure(kind)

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
        require_html_name(path)
        shown = self._presented(source, held_out, storage_options)
        file = self._model.moments.target(path, storage_options, [shown.rescan.source])
        file.write_bytes(shown.page(self._sections()).html().encode())

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write the fit to a JSON file, whole or not at all. `br.load` opens it."""
        content = {"moments": dump_moments(self._model.moments), "model": dump_fitted(self._model)}
        write_archive(self._model.moments.target(path, storage_options), content, version=2)

    def _presented(self, source: Any, held_out: bool | None, storage: StorageOptions | None) -> Any:
        model = self._model
        return model.presentation()(model, lambda: Rescan.of(model, source, held_out, storage))

    def _sections(self) -> list[Section | None]:
        model, frame = self._model, self.coefficients
        frame = frame.with_columns(term=pl.Series(model.estimates.names, dtype=pl.String)).filter(model.shown)
        test = "z" if frame["df"].null_count() == frame.height else "t"
        others = {"df": Field("df", count)} if frame["df"].drop_nulls().n_unique() > 1 else {}
        return [
            Lines(
                model.title, [model.formula, *filter(None, (figures_line(*line) for line in model.figures))]
            ),
            estimates_table("Coefficients", frame.rename({"statistic": test}), model.confidence, others)
            if frame.height
            else None,
            *model.tables,
        ]


def surveyed(model: G, survey: Survey | None) -> G:
    """The model with the errors of its survey's design, if any. Plan it with `with_survey`."""
    if survey is None:
        return model
    robust = survey_covariance(model.for_scores(Rescan.of(model, None, None)), model.basis, survey)
    # Sampling weights give no likelihood, and so no AIC.
    lost: dict[str, Any] = {field.name: math.nan for field in fields(model) if field.name == "log_likelihood"}
    return replace(model, robust=robust, passes=model.passes + 2, **lost)


def result_of(kind: type[ModelResult[Any]], model: Fitted) -> Any:
    """The public result of a model that has just been fitted, after its warnings."""
    for message in model.warnings:
        warn(message)
    return kind(model)


class LinearResult(ModelResult[F], WithMargins[F]):
    """A model whose terms enter through a linear predictor."""

    def effects(self, type: int = 2) -> pl.DataFrame:
        """Wald's test of each term: `term, df, f, p_value`. F is Wald's χ² over `df`.

        Args:
            type: 1 adjusts a term for those before it, 2 for all that do not contain it, and 3 for all
                others, under sum-to-zero coding.
        """
        model, tested = self._model, self._model.hypotheses(type)
        df, _, f, p_value = np.reshape([model.estimates.wald(rows) for rows in tested.values()], (-1, 4)).T
        names = [model.solution.problem.design.term_names[term] for term in tested]
        return table({"term": names}, df=df, f=f, p_value=p_value)


class WithRatios(ModelResult[F]):
    """A model in which exp(estimate) may be a ratio. Its state has `ratio_rows`, which may refuse."""

    @property
    def ratios(self) -> pl.DataFrame:
        """exp(estimate) as an odds, rate, hazard or time ratio: `term, ratio, conf_low, conf_high`."""
        frame = self.coefficients.filter(self._model.ratio_rows())  # type: ignore[attr-defined]
        names = {"estimate": "ratio", "conf_low": "conf_low", "conf_high": "conf_high"}
        with np.errstate(over="ignore"):
            ratios = [figures(new, np.exp(frame[old].to_numpy())) for old, new in names.items()]
        return frame[:, : frame.columns.index("estimate")].with_columns(ratios)


class WithRobustErrors(ModelResult[F]):
    """A model whose predictor gives each row's scores."""

    def robust_errors(
        self,
        kind: str = "HC1",
        *,
        cluster: Cluster = None,
        lags: int | None = None,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Self:
        """The same fit with sandwich standard errors, in one pass.

        Args:
            kind: "HC0" or "HC1", which do not rely on the model's variance, or "HAC" for a time series.
            cluster: A column or expression, or a list of two. Rows that share a value may be correlated.
            lags: For "HAC": how many rows apart the errors may be correlated.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        model = self._model
        if model.is_survey:
            raise ModelError("robust_errors would lose the survey design, whose errors are already robust.")
        if np.isnan(model.root).any():
            raise ModelError("this fit has no standard errors, so it has no robust ones. Its notes say why.")

        def reported(root: Floats) -> Floats:
            shown = model.named(model.theta, root, None)
            return shown.uncentred(shown.root)

        rescan = model.for_scores(Rescan.of(model, source, held_out, storage_options))
        df, corrections = model.df_residual, replace(model.corrections, reported=reported)
        robust = sandwich(rescan, model.basis, df, kind, cluster, lags, corrections=corrections)
        for message in robust.warnings:
            warn(message)
        return type(self)(replace(model, robust=robust))
