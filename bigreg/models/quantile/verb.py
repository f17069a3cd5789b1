"""`br.quantile` and its results."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from bigreg.errors import ModelError, warn
from bigreg.formula.parser import OffsetParser
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRobustErrors
from bigreg.models.quantile.fitting import QuantileFitter
from bigreg.models.quantile.state import QuantileState
from bigreg.models.result import model_of
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb
from bigreg.report.document import Lines, Printable, Section, Summary, number
from bigreg.report.sections import estimates_table, figures_line, notes_section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileFit(LinearResult[QuantileState], WithRobustErrors[QuantileState]):
    """A quantile regression, from `br.quantile`. It never changes. `augment` adds `pred` and `resid`."""


class QuantileFits(Printable, Mapping[float, QuantileFit]):
    """The fits at several quantiles, by τ."""

    def __init__(self, models: Iterable[QuantileState]) -> None:
        self._fits = {model.tau: QuantileFit(model) for model in models}

    def __getitem__(self, tau: float) -> QuantileFit:
        return self._fits[tau]

    def __iter__(self) -> Iterator[float]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def coefficients(self) -> pl.DataFrame:
        """Every fit's coefficients, one table under another, with `tau` as the first column."""
        return pl.concat(
            fit.coefficients.select(pl.lit(tau).alias("tau"), pl.all()) for tau, fit in self.items()
        )

    def summary(self) -> Summary:
        """The main tables of each fit, as text that a notebook shows as HTML."""
        notes = list(dict.fromkeys(note for fit in self.values() for note in fit.notes))
        sections: list[Section | None] = []
        for model, fit in ((model_of(fit), fit) for fit in self.values()):
            sections = sections or [
                Lines(
                    f"Quantile regression of {model.response}",
                    [model.formula, figures_line(*model.figures[0])],
                )
            ]
            title, frame = f"τ = {model.tau:g}, with a loss of {number(model.loss, 7)}", fit.coefficients
            sections.append(estimates_table(title, frame.rename({"statistic": "t"}), model.confidence, {}))
        return Summary.of([*sections, notes_section(notes)])

    def plot(self) -> Figure:
        """A matplotlib Figure of each coefficient against τ, with its limits and that of least squares."""
        from bigreg.models.quantile.presentation import against_tau

        return against_tau([model_of(fit) for fit in self.values()])


KINDS = {"single": (QuantileState, QuantileFit)}


@verb(IterationOptions)
def quantile(
    source: Any,
    formula: str | None = None,
    *,
    tau: float | Sequence[float] = 0.5,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> QuantileFit | QuantileFits:
    """Fit the median or another quantile of the response, exactly, on all the rows.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "days ~ distance + carrier".
        tau: The quantile, between 0 and 1, or a list of several. 0.9 is the level that a tenth exceed.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `effects`, `robust_errors`, `margins`, `plot`, `report` and `save`. For a
        list, a mapping from each τ to its result, with stacked `coefficients` and a `plot()` against τ.

    Example:
        >>> import bigreg as br
        >>> fits = br.quantile("data/trees.csv", "volume ~ girth", tau=[0.25, 0.75])
        >>> fits.coefficients.filter(term="girth")["estimate"].round(2).to_list()
        [4.22, 5.29]
    """
    several = isinstance(tau, Iterable) and not isinstance(tau, str)
    taus: list[Any] = list(tau) if several else [tau]  # type: ignore[arg-type]
    if not taus or not all(isinstance(one, Real) and 0 < float(one) < 1 for one in taus):
        raise ModelError(f"tau= must be between 0 and 1, as in 0.9, or a list of such numbers, not {tau!r}.")
    require_confidence(confidence)
    plan = plan_for("br.quantile", source, formula, options, OffsetParser)
    with observed(plan, options) as data:
        fitter = QuantileFitter(data, formula=formula or plan.design.formula(), confidence=confidence)
        models = fitter.fit(list(dict.fromkeys(map(float, taus))))
    for message in dict.fromkeys(message for model in models for message in model.warnings):
        warn(message)
    return QuantileFits(models) if several else QuantileFit(models[0])
