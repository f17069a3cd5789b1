"""The public base of every fitted model: the members that need nothing but the engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from bigreg.inference.equations import refusing_overflow
from bigreg.inference.estimates import Estimates
from bigreg.numerics.arrays import Floats, table
from bigreg.report.document import Printable, Summary
from bigreg.report.sections import estimates_table, notes_section
from bigreg.scoring.augment import augmented, write_rows
from bigreg.scoring.predictor import Variables
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.sources.base import Source
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions
from bigreg.sql.dialects import TableName, dialect_named


class FittedModel(Scorable, Protocol):
    """What a model hands to its `Result`, beside its `moments` and its `predictor`."""

    @property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance."""
        ...

    @property
    def confidence(self) -> float:
        """The level of every limit."""
        ...

    @property
    def notes(self) -> Sequence[str]:
        """What was detected, assumed or dropped, and why."""
        ...


M = TypeVar("M", bound=FittedModel, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable, Generic[M]):
    """A fitted model. It never changes. Its tables are Polars DataFrames, with null for what is undefined.

    Members that take `source` read rows, by default the model's own. Given a source, they also need
    `held_out`: False for rows that were fitted, True for new ones. `storage_options` holds the keys for s3://
    paths, by default those that the model was fitted with.
    """

    _model: M

    @property
    def coefficients(self) -> pl.DataFrame:
        """The estimates with their tests and limits.

        The columns are `term, estimate, std_error, statistic, df, p_value, conf_low, conf_high`. For a z
        statistic, `df` is null.
        """
        estimates = self._model.estimates
        return table({"term": estimates.names}, **self._with_df(estimates.figures(self._model.confidence)))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was detected, assumed or dropped, and why."""
        return tuple(self._model.notes)

    def summary(self) -> Summary:
        """The main tables, as text that a notebook shows as HTML."""
        frame = self.coefficients.rename({"statistic": "t" if np.isfinite(self._model.estimates.df) else "z"})
        return Summary.of(
            [estimates_table("Coefficients", frame, self._model.confidence, {}), notes_section(self.notes)]
        )

    def vcov(self) -> Floats:
        """The covariance matrix of the estimates, in the order of `coefficients`; NaN where undefined."""
        return self._model.estimates.covariance()

    def test(self, hypothesis: str) -> pl.DataFrame:
        """Wald's test of linear equations in the coefficients, as in "a = 0, b = 2 * c"."""
        estimates = self._model.estimates
        with refusing_overflow(hypothesis):
            return table(**estimates.wald(*estimates.hypothesis(hypothesis))._asdict())

    def estimate(self, combination: str) -> pl.DataFrame:
        """A linear combination of the coefficients, as in "Intercept + 15 * girth", with its limits."""
        return table(**self._with_df(self._model.estimates.estimate(combination, self._model.confidence)))

    def predict(self, source: Any, *, storage_options: StorageOptions | None = None) -> pl.LazyFrame:
        """The rows of `source` plus the prediction `pred`, and its standard error and limits if it has them.

        A row that lacks a predictor gets nulls. For a Spark DataFrame, the result is one too.

        Example:
            >>> import bigreg as br
            >>> import polars as pl
            >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
            >>> new = pl.DataFrame({"girth": [15.0], "height": [80.0]})
            >>> fit.predict(new).collect()["pred"].round(1).to_list()
            [39.8]
        """
        predictor, rescan = self._model.predictor, Rescan.for_prediction(self._model, source, storage_options)
        return augmented(rescan, predictor.outputs(predictor.predictions)).frame()

    def augment(
        self,
        source: Any = None,
        *,
        variables: Variables = None,
        prefix: str = "",
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.LazyFrame:
        """The rows in their order, plus the model's variables, such as `pred` and `resid`.

        Nothing is read until the result is collected, and then only what the query uses.

        Args:
            source: The rows to score, if not the model's own.
            variables: The variables to add, if not the usual ones.
            prefix: Put before each new column's name, to avoid a clash.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys for an s3:// source.

        Example:
            >>> import bigreg as br
            >>> fit = br.fit("data/trees.csv", "volume ~ girth + height")
            >>> fit.augment(variables=["pred", "cook"]).collect().columns
            ['girth', 'height', 'volume', 'pred', 'cook']
        """
        rescan = Rescan.of(self._model, source, held_out, storage_options)
        return augmented(rescan, self._model.predictor.outputs(variables, prefix)).frame()

    def write(
        self,
        target: PathLike | Source,
        *,
        variables: Variables = None,
        prefix: str = "",
        escape_formulas: bool = True,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Stream what `augment` gives to a Parquet, CSV, TSV or Arrow IPC file, or to `br.table(...)`.

        Args:
            target: A path or a table. It is written whole or not at all, and may not be something read.
            variables: The variables to add, if not the usual ones.
            prefix: Put before each new column's name, to avoid a clash.
            escape_formulas: Whether, in CSV and TSV, text that a spreadsheet would run gets a leading `'`.
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        rescan = Rescan.of(self._model, source, held_out, storage_options)
        write_rows(
            rescan, self._model.predictor.outputs(variables, prefix), target, storage_options, escape_formulas
        )

    def to_sql(
        self,
        table: TableName = "data",
        *,
        variables: Variables = ("pred",),
        dialect: str = "duckdb",
        held_out: bool = False,
    ) -> str:
        """A SELECT that scores a table inside its database: the table's columns plus the `variables`.

        Args:
            table: The table's name, which may start with a schema, as in "shop.sales".
            variables: The variables to add.
            dialect: "duckdb", "postgresql" or "sqlite".
            held_out: Whether the table's rows are new, and not those that were fitted.
        """
        from bigreg.scoring.select import scoring_select

        outputs = self._model.predictor.outputs(variables)
        return scoring_select(self._model, outputs, table, dialect_named(dialect), held_out)

    def _with_df(self, figures: dict[str, Floats]) -> dict[str, Floats]:
        estimate, error, statistic, *_ = figures.values()
        leading = {"estimate": estimate, "std_error": error, "statistic": statistic}
        leading["df"] = np.where(np.isnan(estimate), np.nan, figures.get("df", self._model.estimates.df))
        return leading | {name: figures[name] for name in ("p_value", "conf_low", "conf_high")}


def model_of(result: Result[M]) -> M:
    """The fitted model within a result, for other parts of the package."""
    return result._model  # noqa: SLF001
