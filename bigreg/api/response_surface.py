"""The verb that fits and analyses a full quadratic, and its result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import polars as pl

from bigreg.api.fit import Fit
from bigreg.api.intake import problem_for
from bigreg.api.moments import Moments, unwrapped
from bigreg.errors import FormulaError, ModelError, listed, warn
from bigreg.formula.design import Design
from bigreg.formula.expressions import as_list
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.report.model_sections import surface_sections
from bigreg.models.least_squares.surface.quadratic_design import Quadratic
from bigreg.models.least_squares.surface.surface import Surface
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import figures
from bigreg.options import require_confidence
from bigreg.passes.options import Options, verb
from bigreg.report.document import Printable, Summary


@dataclass(frozen=True, eq=False, repr=False)
class ResponseSurface(Printable):
    """A quadratic and its shape, from `br.response_surface`. Predictions hold covariates at their means."""

    _model: LeastSquaresFit
    _surface: Surface

    @property
    def fit(self) -> Fit:
        """The quadratic in the data's units, for `predict`, `lack_of_fit` and the rest."""
        return Fit(self._model)

    @property
    def coding(self) -> pl.DataFrame:
        """A table of `factor, midpoint, half_range`. A coded factor is (value − midpoint)/half_range."""
        return self._surface.coding()

    @property
    def coefficients(self) -> pl.DataFrame:
        """A table of `term, estimate, std_error, t, p_value` in the data's units, and `coded` estimates."""
        uncoded = self.fit.coefficients.select("term", "estimate", "std_error", "t", "p_value")
        return uncoded.with_columns(figures("coded", self._surface.coded_estimates()))

    @property
    def tests(self) -> pl.DataFrame:
        """F tests of what the linear, quadratic and cross-product terms add, in that order."""
        return self._surface.tests()

    @property
    def factor_tests(self) -> pl.DataFrame:
        """For each factor, the joint test of all the terms that hold it."""
        return self._surface.factor_tests()

    @property
    def stationary_point(self) -> pl.DataFrame:
        """The point at which the gradient is 0, as a table of `factor, coded, value`."""
        return self._surface.stationary_point()

    @property
    def stationary_response(self) -> float | None:
        """The prediction at the stationary point."""
        return self._surface.stationary_response()

    @property
    def shape(self) -> str | None:
        """One of "maximum", "minimum", "saddle" and "flat"; None if a term of the quadratic is aliased."""
        return self._surface.kind

    @property
    def eigen(self) -> pl.DataFrame:
        """The curvature along each principal axis, in coded units: `axis, factor, eigenvalue, loading`."""
        return self._surface.eigen()

    def ridge(
        self, goal: Literal["maximum", "minimum"] = "maximum", *, radii: float | Iterable[float] | None = None
    ) -> pl.DataFrame:
        """The best point at each coded distance from the factors' midpoints.

        Args:
            goal: Whether the best response is the "maximum" or the "minimum".
            radii: The distances, by default 0 to 1 in steps of 0.1.

        Returns:
            A table of `radius, pred, sepred, factor, coded, value`.
        """
        return self._surface.ridge(goal, radii)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was detected, assumed or dropped, and why."""
        return (*self._model.notes, *self._surface.notes())

    def summary(self) -> Summary:
        """The tests, the coefficients and the stationary point."""
        return Summary.of(surface_sections(self._model, self._surface, self.coefficients, self.notes))


@verb()
def response_surface(
    source: Any,
    formula: str | None = None,
    *,
    covariates: str | Iterable[str] = (),
    confidence: float = 0.95,
    **options: Unpack[Options],
) -> ResponseSurface:
    """Fit the full quadratic in some numeric factors and analyse its shape, as SAS's PROC RSREG does.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, `br.table(...)`, or `Moments`.
        formula: The response and the factors, as in "y ~ a + b". Their squares and products are added, so
            `Moments` must hold those already.
        covariates: Terms of the formula that enter as they are, without squares or products. Categoricals
            always do.
        confidence: The level of every confidence and prediction limit.

    Returns:
        A `ResponseSurface`. Print it for the tests, the coefficients and the stationary point.

    Example:
        >>> import bigreg as br
        >>> surface = br.response_surface("data/trees.csv", "volume ~ girth + height")
        >>> surface.shape
        'saddle'
    """
    require_confidence(confidence)
    names = as_list(covariates)
    missing = unwrapped(source).rules.missing if isinstance(source, Moments) else options.get("missing")
    if missing in ("pairwise", "mean"):
        raise ModelError('a factor and its square must come from whole rows. Use missing="listwise".')

    def expanded(design: Design) -> Design:
        full = Quadratic.of(design, names).expanded(design)
        if isinstance(source, Moments):
            _require_terms(unwrapped(source), full)
        return full

    problem = problem_for(source, formula, options, "br.response_surface", expanded)
    model = LeastSquaresFit.of(problem, None, confidence)
    surface = Surface(model.solution, Quadratic.of(problem.design, names))
    for message in (*model.warnings, *surface.warnings()):
        warn(message)
    return ResponseSurface(model, surface)


def _require_terms(moments: Accumulation, design: Design) -> None:
    held = set(moments.design.column_sets)
    if absent := [term.name for term in design.terms if term.pieces[0].column_set not in held]:
        raise FormulaError(
            f"the moments do not hold {listed(absent)}. Accumulate again with the full quadratic."
        )
