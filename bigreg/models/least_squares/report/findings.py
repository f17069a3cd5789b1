"""What a fit shows, in plain words: how much it explains, and how well it predicts."""

from __future__ import annotations

import math
from collections.abc import Iterator

from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.diagnose import Diagnosis
from bigreg.report.document import count
from bigreg.report.phrases import Finding, amount, named, p_is, share


def typical_error(model: LeastSquaresFit) -> float:
    """The root mean square error, for a row of the mean regression weight."""
    at = model.problem.stats
    return math.sqrt(model.solution.variance * at.cases / at.weight)


def prediction_shift(model: LeastSquaresFit, r_squared_change: float) -> str:
    """In the response's units, how far the predictions move when a term that changes R² so much is added."""
    shift = math.sqrt(abs(r_squared_change) * model.solution.total / model.problem.stats.weight)
    return f"{amount(shift, 2)} (root mean square)"


def overall(model: LeastSquaresFit, diagnostics: Diagnosis) -> Iterator[Finding]:
    """How much of the response the model explains, and its error on fitted and on held-out rows."""
    solution, problem = model.solution, model.problem
    stats, response = tables.stats(solution), named(problem.names[problem.y])
    error = amount(typical_error(model)) if solution.df_residual > 0 else ""
    about = "" if solution.intercept else " about zero"
    if stats.r_squared is None:
        yield Finding(f"{response} does not vary, so there is nothing to explain.", doubt=True)
    elif solution.df_residual <= 0:
        yield Finding("The model has a coefficient for every case.", "It would fit any data exactly.", True)
    elif not solution.sse:
        yield Finding(
            "The fit is perfect.", f"Check whether {response} was computed from the predictors.", True
        )
    elif not solution.kept:
        level = amount(solution.theta[0], 5) if solution.intercept else "0"
        yield Finding(
            "The model has no predictors.", f"It predicts {level} for every row, typically {error} off."
        )
    elif stats.r_squared < 0:
        yield Finding("The restricted model fits worse than one without predictors.", doubt=True)
    else:
        spread = math.sqrt(solution.total / problem.stats.weight * stats.n / (stats.n - solution.intercept))
        detail = f"A prediction is typically {error} off, against {amount(spread)} without the predictors."
        weighted = ", for a row of the mean weight" if problem.moments.rules.reg_weight else ""
        detail += f" Both are root mean squares{weighted}."
        if not solution.intercept:
            detail += " With no intercept, this share cannot be compared with the usual R²."
        if by_chance := stats.p_value is not None and stats.p_value > 1 - model.confidence:
            detail += f" The data do not rule out that this is chance ({p_is(stats.p_value or 0)})."
        if stats.p_value is None and solution.robust:
            detail += " With these errors, the model as a whole cannot be tested."
        lead = f"The model explains {share(stats.r_squared)} of the variation in {response}{about}."
        yield Finding(lead, detail, by_chance)
    if error and diagnostics.holdout["n"][0]:
        yield _held_out(model, *diagnostics.holdout.row(0)[:3])


def _held_out(model: LeastSquaresFit, cases: float, bias: float, rmse: float) -> Finding:
    lead = f"On {count(cases)} held-out case{'' if cases == 1 else 's'} it is typically {amount(rmse)} off."
    detail = f"On average it predicts {amount(abs(bias))} too {'low' if bias > 0 else 'high'}."
    # The held-out error is unweighted, so a weighted one is no yardstick for it.
    if model.problem.moments.rules.reg_weight:
        return Finding(lead, detail)
    error = typical_error(model)
    worse = rmse > error * (1.2 + 2 / math.sqrt(cases))
    return Finding(lead, f"That compares with {amount(error)} on the fitted rows. {detail}", worse)
