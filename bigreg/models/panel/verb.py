"""`br.panel`, `br.iv` and their results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import polars as pl

from bigreg.errors import DataError, FormulaError
from bigreg.models.common.lookup import WithLevels
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRobustErrors, result_of
from bigreg.models.panel.levels import TallyLevels, WithoutSingletons, drop_singletons, factors_left
from bigreg.models.panel.stages import Stages, columns_of
from bigreg.models.panel.state import IvState, PanelState
from bigreg.models.panel.syntax import IvParser, PanelParser, absorbed_in, terms_in
from bigreg.models.panel.within import Within
from bigreg.options import require_confidence
from bigreg.passes.options import DEFAULTS, IterationOptions, verb
from bigreg.passes.plan import Plan

MOST_STEPS = 10_000
"""In solving for the effects. A step reads no rows."""


class PanelFit(LinearResult[PanelState], WithRobustErrors[PanelState], WithLevels[PanelState]):
    """A linear model with absorbed effects, from `br.panel`. It never changes.

    `augment` adds `pred`, which includes the effects, and `resid`. Both are null for a level that was not
    fitted. A saved file holds the name of every level.
    """

    @property
    def absorbed(self) -> pl.DataFrame:
        """The effect of every level: `factor, level, estimate`, with the level as text.

        The first factor's effects include the intercept. Those of each other factor average 0 over the rows.
        """
        return self._model.absorbed


class IvFit(PanelFit):
    """Two-stage least squares, from `br.iv`. It never changes.

    `pred` and `resid` use the endogenous predictors as they are, and not as the instruments predict them.
    """

    _model: IvState

    @property
    def tests(self) -> pl.DataFrame:
        """`test, term, statistic, df1, df2, p_value`. They assume independent errors of equal variance.

        `weak_instruments` is the first stage's F for each endogenous term. `wu_hausman` asks whether least
        squares would differ. `sargan`, a χ², asks whether any spare instruments agree.
        """
        return self._model.tests

    @property
    def first_stage(self) -> Mapping[str, PanelFit]:
        """The fit of each numeric endogenous term to the instruments, the other terms and the effects."""
        return {name: PanelFit(model) for name, model in self._model.first_stage.items()}


KINDS = {"panel": (PanelState, PanelFit), "iv": (IvState, IvFit)}


@verb(IterationOptions, max_iterations=MOST_STEPS)
def panel(
    source: Any,
    formula: str | None = None,
    *,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> PanelFit:
    """Fit a linear model with a fixed effect for every level of some factors, which may have millions.

    The estimates are those with a dummy for each level. A row that is alone in a level is dropped.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, with the factors after a bar, as in "wage ~ tenure | worker + state:year".
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `absorbed`, `robust_errors`, `margins`, `plot`, `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> fit = br.panel("data/workers.csv", "log(wage) ~ hours | worker + firm + year")
        >>> fit.absorbed["factor"].unique(maintain_order=True).to_list()
        ['worker', 'firm', 'year']
    """
    plan = _planned("br.panel", source, formula, options, PanelParser)
    if not plan.design.keys:
        raise FormulaError('name the factors to absorb after a bar, as in "y ~ x | firm + year".')
    fit: PanelFit = result_of(PanelFit, _fitted(plan, formula, confidence, options))
    return fit


@verb(IterationOptions, max_iterations=MOST_STEPS)
def iv(
    source: Any,
    formula: str | None = None,
    *,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> IvFit:
    """Fit a linear model by two-stage least squares, with or without absorbed effects.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "y ~ x | d ~ z1 + z2", where z1 and z2 are instruments for d. Factors to
            absorb come between, as in "y ~ x | firm | d ~ z". Write 1 for x if there is no other predictor.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` with the members of `br.panel`'s, and `tests` and `first_stage`.

    Example:
        >>> import bigreg as br
        >>> fit = br.iv("data/workers.csv", "log(wage) ~ hours | training ~ voucher + distance")
        >>> fit.tests["test"].to_list()
        ['weak_instruments', 'wu_hausman', 'sargan']
    """
    plan = _planned("br.iv", source, formula, options, IvParser)
    if not terms_in(plan.design, "endogenous"):
        raise FormulaError('name the endogenous terms and their instruments, as in "y ~ x | d ~ z".')
    fit: IvFit = result_of(IvFit, _fitted(plan, formula, confidence, options))
    return fit


def _planned(name: str, source: Any, formula: str | None, options: Any, parser: type[PanelParser]) -> Plan:
    plan = plan_for(name, source, formula, options, parser)
    if plan.design.keys and not plan.design.intercept:
        raise FormulaError("the absorbed effects include the intercept, so it cannot be left out.")
    return plan


def _fitted(plan: Plan, formula: str | None, confidence: float, options: Any) -> PanelState:
    require_confidence(confidence)
    design, named = plan.design, absorbed_in(plan.design)
    endogenous, instruments = terms_in(design, "endogenous"), terms_in(design, "instruments")
    riders = [TallyLevels(plan.reader, [keys for _, keys in named])] if named else []
    # With nothing to absorb there is one pass, and nothing to keep for another.
    options = options if named else {**options, "cache": False}
    with observed(plan, options, *riders) as data:
        tallies = data.shared.pop() if named else []
        singletons, factors = drop_singletons(tallies), factors_left(tallies, named)
        del tallies
        if singletons == data.moments.counts.used:
            raise DataError(
                "no row is left, as each is alone in a level of an absorbed factor. Absorb coarser ones."
            )
        if singletons:
            data = data.narrowed(WithoutSingletons(plan.reader, factors), singletons)
        solution = data.solution_of([term for term in design.terms if term not in instruments])
        first = (
            data.solution_of([term for term in design.terms if term not in endogenous])
            if endogenous
            else None
        )
        columns = dict.fromkeys([*(first.coding.columns if first else ()), *columns_of(solution)])
        within, steps = Within.pooled(data.moments, list(columns)), 0
        if named:
            from bigreg.models.panel.absorbing import absorb

            # The error in the effects is the solver's residual times a factor that grows as links get fewer.
            tolerance = options.get("convergence", DEFAULTS["convergence"]) / 1000
            within, steps = absorb(
                data, within, factors, options.get("max_iterations", MOST_STEPS), tolerance
            )
    stages = Stages(replace(within, singletons=singletons), solution, first)
    fields: dict[str, Any] = stages.fields() | {
        "formula": formula,
        "confidence": confidence,
        "iterations": steps,
        "passes": data.passes,
    }
    return IvState(**fields, instrument_tests=tuple(stages.tests())) if first else PanelState(**fields)
