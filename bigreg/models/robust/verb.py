"""`br.robust` and its result."""

from __future__ import annotations

from typing import Any, Unpack

import polars as pl

from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.parser import OffsetParser
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRobustErrors, result_of
from bigreg.models.robust.fitting import RobustFitter
from bigreg.models.robust.losses import M_LOSSES
from bigreg.models.robust.state import RobustState
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb
from bigreg.passes.workers import one_blas_thread

ESTIMATORS = ("mm", "m", "s", "lts")


class RobustFit(LinearResult[RobustState], WithRobustErrors[RobustState]):
    """A robust regression, from `br.robust`. It never changes.

    `augment` adds `pred, resid, robust_weight, outlier`.
    """

    @property
    def outliers(self) -> pl.DataFrame:
        """The fitted rows that are over three scales from the fit, furthest first: `row, y, pred, resid`.

        It lists at most 1,000. `stats.outliers` counts them all, and `augment` marks them all.
        """
        return self._model.listed.clone()


KINDS = {"single": (RobustState, RobustFit)}


@verb(IterationOptions)
def robust(
    source: Any,
    formula: str | None = None,
    *,
    estimator: str = "mm",
    psi: str | None = None,
    confidence: float = 0.95,
    **options: Unpack[IterationOptions],
) -> RobustFit:
    """Fit the bulk of the rows, giving outliers little or no weight.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "price ~ area + region".
        estimator: "mm" withstands almost half the rows being bad, and loses little on good data. "s" and
            "lts" withstand as many, but are less precise. "m" withstands only bad responses.
        psi: For "m": "huber", the default, caps an outlier's pull, and "bisquare" takes it away.
        confidence: The level of every confidence limit.

    Returns:
        A `Result` that also has `outliers`, `effects`, `robust_errors`, `plot`, `report` and `save`.

    Example:
        >>> import bigreg as br
        >>> import polars as pl
        >>> trees = pl.read_csv("data/trees.csv")
        >>> trees[4, "volume"] = 188.0
        >>> br.robust(trees, "log(volume) ~ log(girth) + log(height)").outliers["row"].to_list()
        [4]
    """
    if not isinstance(estimator, str) or estimator.lower() not in ESTIMATORS:
        raise ModelError(f"estimator= is one of {listed(ESTIMATORS)}, not {quoted(estimator)}.")
    estimator = estimator.lower()
    if psi is not None and psi not in tuple(M_LOSSES):
        raise ModelError(f"psi= is one of {listed(M_LOSSES)}, not {quoted(psi)}.")
    if psi and estimator != "m" and (psi != "bisquare" or estimator == "lts"):
        raise ModelError(f'psi={quoted(psi)} is for estimator="m", not {quoted(estimator)}.')
    require_confidence(confidence)
    plan = plan_for("br.robust", source, formula, options, OffsetParser)
    with observed(plan, options) as data, one_blas_thread():
        fitter = RobustFitter(data, estimator, psi or ("huber" if estimator == "m" else "bisquare"))
        model = fitter.fit(formula=formula or plan.design.formula(), confidence=confidence)
    return result_of(RobustFit, model)
