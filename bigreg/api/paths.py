"""The verbs that trace coefficient paths, and their result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from bigreg.api.intake import problem_for
from bigreg.errors import ModelError, warn
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.paths.components import partial_least_squares, principal_components
from bigreg.models.least_squares.paths.least_angle import least_angle
from bigreg.models.least_squares.paths.ridge import ridge_constants, ridge_trace
from bigreg.models.least_squares.paths.traced import Traced, Tracer
from bigreg.models.least_squares.report.model_sections import path_sections
from bigreg.passes.options import Options, verb
from bigreg.report.document import Printable, Summary
from bigreg.scoring.augment import augmented
from bigreg.scoring.rescan import Rescan
from bigreg.sources.storage import StorageOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Path(Printable):
    """A sequence of models, from `br.lar`, `br.lasso`, `br.ridge`, `br.pcr` or `br.pls`.

    Each model is a step of the path. Print it for the steps and the coefficients of the best one.
    """

    _traced: Traced
    _title: str

    @property
    def steps(self) -> pl.DataFrame:
        """A row for each step, counted from 0, with its `sigma`, R², `cv` and information criteria."""
        return self._traced.steps()

    @property
    def coefficients(self) -> pl.DataFrame:
        """A table of `step, term, estimate`, in the data's units. Ridge regression adds `vif`."""
        return self._traced.coefficients()

    @property
    def chosen(self) -> int:
        """The best step: by cross-validation if there are folds, else by SBC."""
        return self._traced.chosen

    @property
    def notes(self) -> tuple[str, ...]:
        """What was detected, assumed or dropped, and why."""
        return (*remarks.problem_notes(self._traced.problem), *self._traced.warnings())

    def predict(
        self, source: Any, step: int | None = None, *, storage_options: StorageOptions | None = None
    ) -> pl.LazyFrame:
        """The rows of `source` plus the prediction `pred` of one `step`, by default the chosen one."""
        model = self._traced.predictor(self.chosen if step is None else step)
        return augmented(
            Rescan.for_prediction(model, source, storage_options), model.predictor.outputs("pred")
        ).frame()

    def plot(self) -> Figure:
        """The standardised coefficients along the path, as a matplotlib Figure."""
        from bigreg.models.least_squares.plots.paths import path_plot

        coefficients = self._traced.coefficients(with_beta=True)
        return path_plot(coefficients, title=self._title, chosen=self.chosen, k=self._traced.trace.k)

    def summary(self) -> Summary:
        """The steps, and the coefficients of the chosen one."""
        return Summary.of(path_sections(self._traced, self._title, self.notes))


@verb()
def lar(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Path:
    """Least angle regression on standardised predictors. Each step brings in one more column.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.

    Returns:
        A `Path`, whose step 0 is the intercept alone. Each column moves alone, so `groups` is refused.

    Example:
        >>> import bigreg as br
        >>> path = br.lar("data/trees.csv", "volume ~ girth + height")
        >>> path.steps["df_model"].cast(int).to_list()
        [0, 1, 2]
    """
    return _path(
        source, formula, options, "br.lar", "Least angle regression", partial(least_angle, lasso=False)
    )


@verb()
def lasso(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Path:
    """The whole LASSO path on standardised predictors, with a step wherever a column enters or leaves.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.

    Returns:
        A `Path`, whose step 0 is the intercept alone. Each column moves alone, so `groups` is refused.

    Example:
        >>> import bigreg as br
        >>> path = br.lasso("data/trees.csv", "volume ~ girth + height")
        >>> path.coefficients.filter(step=path.chosen)["estimate"].round(3).to_list()
        [-57.988, 4.708, 0.339]
    """
    return _path(source, formula, options, "br.lasso", "LASSO", partial(least_angle, lasso=True))


@verb()
def ridge(
    source: Any, formula: str | None = None, *, k: float | Iterable[float], **options: Unpack[Options]
) -> Path:
    """Ridge regression, with a step for each `k` that is added to the diagonal of the correlations.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.
        k: The ridge constant, or several. 0 gives least squares, and larger ones shrink the slopes more.

    Returns:
        A `Path`, whose coefficients come with their VIFs. Each column moves alone, so `groups` is refused.

    Example:
        >>> import bigreg as br
        >>> path = br.ridge("data/trees.csv", "volume ~ girth + height", k=[0, 0.1])
        >>> path.coefficients.filter(term="girth")["estimate"].round(2).to_list()
        [4.71, 4.2]
    """
    tracer = partial(ridge_trace, k=ridge_constants(k))
    return _path(source, formula, options, "br.ridge", "Ridge regression", tracer)


@verb()
def pcr(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Path:
    """Regression on the principal components of the standardised predictors. Step j has the first j.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.

    Returns:
        A `Path`, whose step 0 is the intercept alone. Each column moves alone, so `groups` is refused.

    Example:
        >>> import bigreg as br
        >>> path = br.pcr("data/trees.csv", "volume ~ girth + height")
        >>> path.steps["r_squared"].round(2).to_list()
        [0.0, 0.81, 0.95]
    """
    return _path(source, formula, options, "br.pcr", "Principal components regression", principal_components)


@verb()
def pls(source: Any, formula: str | None = None, **options: Unpack[Options]) -> Path:
    """Partial least squares for one response, on standardised predictors. Step j has j components.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.

    Returns:
        A `Path`, whose step 0 is the intercept alone. Each column moves alone, so `groups` is refused.

    Example:
        >>> import bigreg as br
        >>> path = br.pls("data/trees.csv", "volume ~ girth + height")
        >>> path.steps["r_squared"].round(2).to_list()
        [0.0, 0.88, 0.95]
    """
    return _path(source, formula, options, "br.pls", "Partial least squares", partial_least_squares)


def _path(source: Any, formula: str | None, options: Options, name: str, title: str, tracer: Tracer) -> Path:
    if options.get("groups"):
        raise ModelError(
            f"{name} treats each column alone, so it takes no groups=. Use br.fit or br.subsets."
        )
    traced = Traced.of(problem_for(source, formula, options, name, lambda design: design), tracer)
    for message in traced.warnings():
        warn(message)
    return Path(traced, title)
