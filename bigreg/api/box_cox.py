"""The verb that chooses a power of the response, and its result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from bigreg.api.intake import gathered
from bigreg.api.moments import Moments
from bigreg.errors import DataError, ModelError, quoted, warn
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.box_cox import Profile, power_grid, with_powers
from bigreg.models.least_squares.report.model_sections import box_cox_sections
from bigreg.moments.gather import require_responses
from bigreg.options import require_confidence
from bigreg.passes.options import Options, verb
from bigreg.passes.plan import make_plan
from bigreg.report.document import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BoxCox(Printable):
    """The likelihood of each power of the response, from `br.box_cox`."""

    _profile: Profile
    _formula: str

    @property
    def profile(self) -> pl.DataFrame:
        """A table of `power, log_likelihood, r_squared`, with a row for each λ of the grid."""
        return self._profile.table()

    @property
    def best(self) -> float:
        """The λ of greatest likelihood, which may lie between two of the grid."""
        return self._profile.peak.best

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The likelihood-ratio limits of λ. One that lies off the grid is None."""
        return self._profile.peak.low, self._profile.peak.high

    @property
    def notes(self) -> tuple[str, ...]:
        """What was detected, assumed or dropped, and why."""
        return (*remarks.problem_notes(self._profile.problem), *self._profile.warnings())

    def plot(self) -> Figure:
        """The profile with its best λ and interval, as a matplotlib Figure."""
        from bigreg.models.least_squares.plots.paths import box_cox_plot

        profile = self._profile
        return box_cox_plot(
            profile.powers,
            profile.log_likelihood(),
            best=self.best,
            interval=self.interval,
            confidence=profile.confidence,
        )

    def summary(self) -> Summary:
        """The best λ, its interval and the profile."""
        return Summary.of(box_cox_sections(self._profile, self._formula, self.notes))


@verb()
def box_cox(
    source: Any,
    formula: str | None = None,
    *,
    powers: Iterable[float] | None = None,
    confidence: float = 0.95,
    **options: Unpack[Options],
) -> BoxCox:
    """Find the power λ of a positive response that the terms fit best, reading the source once.

    The response y becomes (y^λ − 1)/λ, or ln y at λ = 0.

    Args:
        source: A path or glob, a Polars, pandas, Arrow or Spark frame, or `br.table(...)`.
        formula: The model, as in "price ~ log(cpu) + brand". A dot stands for every other column.
        powers: The grid of λ, by default −2 to 2 in steps of 0.1. A shorter one is quicker.
        confidence: The level of the interval for λ.

    Returns:
        A `BoxCox`, with the `best` λ, its `interval` and the `profile` of the likelihood.

    Example:
        >>> import bigreg as br
        >>> found = br.box_cox("data/trees.csv", "volume ~ girth + height")
        >>> round(found.best, 2)
        0.31
    """
    grid = power_grid(powers)
    require_confidence(confidence)
    if isinstance(source, Moments):
        raise ModelError("br.box_cox takes powers of each row's response, and moments have no rows.")
    plan = make_plan(source, formula, options)
    require_responses(plan.design, "br.box_cox")
    if plan.rules.missing != "listwise":
        raise ModelError('br.box_cox compares likelihoods of whole rows. Use missing="listwise".')
    design = with_powers(plan.design, grid, plan.rules.reg_weight)
    try:
        problem = gathered(plan, design)
    except DataError as error:
        if not str(error).startswith(quoted(design.responses[0].name)):
            raise
        raise DataError(f"{error} Box-Cox needs a response that is finite and above 0.") from None
    profile = Profile(problem, grid, confidence)
    for message in profile.warnings():
        warn(message)
    return BoxCox(profile, plan.design.formula())
