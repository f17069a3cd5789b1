"""Which rows to look at, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigreg.models.least_squares.report.assumptions import SELDOM
from bigreg.models.least_squares.residuals.diagnose import Diagnosis
from bigreg.numerics.distributions import t_two_sided
from bigreg.report.document import digits_to_tell
from bigreg.report.phrases import Finding, amount, series
from bigreg.report.plots.data import PlotData
from bigreg.report.plots.quantity import COOK, LEVERAGE, ROW, STUDENTISED
from bigreg.report.plots.reductions import EXTREMES

INFLUENTIAL = 0.5
"""A Cook's distance."""

SLIGHT_PULL = 0.5
"""A change in an estimate, in its standard errors."""

MOST_ROWS = 5


def rows_to_see(data: PlotData, diagnostics: Diagnosis) -> Iterator[Finding]:
    """The findings on rows that are outlying or influential."""
    solution, held_out = data.rescan.model.solution, data.rescan.held_out
    if not solution.sse:
        return
    cases = diagnostics.residual_stats.filter(variable="resid")["n"][0]
    df = solution.df_residual - (not held_out)
    candidates = diagnostics.outliers.unique("row", keep="first", maintain_order=True)
    odd = []
    for row in candidates.iter_rows(named=True):
        # A row has Cook's distance but no deleted residual if the other residuals are nothing beside its own.
        size = math.inf if row["sdresid"] is None else abs(row["sdresid"])
        outlying = bool(df > 0 and cases * t_two_sided(size, df) < SELDOM)
        if outlying or (row["cook"] or 0) > INFLUENTIAL:
            odd.append((row, size, outlying))
    # The most influential and the worst fitted take turns, so that neither kind crowds out the other.
    cooks, sizes = [row["cook"] or 0 for row, _, _ in odd], [size for _, size, _ in odd]
    odd.sort(key=lambda item: min(_above(cooks, item[0]["cook"] or 0), _above(sizes, item[1])))
    for row, size, outlying in odd[:MOST_ROWS]:
        yield _odd_row(row, size, outlying, held_out)
    if len(odd) > MOST_ROWS:
        yield Finding("More rows stand out.", "The tables of diagnostics list the most extreme.")
    if odd and (harmless := _harmless(data)):
        yield harmless
    pull = math.sqrt(solution.rank * max(cooks, default=0))
    if not held_out and (pull >= SLIGHT_PULL or sum(outlying for *_, outlying in odd) > MOST_ROWS):
        yield Finding(
            "Outliers may be moving the fit.",
            "Check them for mistakes. br.robust fits the bulk of the rows, and shows how far that differs.",
        )
    alone = None if held_out else _leverage_one(data)
    if alone:
        yield alone
    if not odd and candidates.height:
        row = candidates.row(0, named=True)
        detail = "No residual is larger than chance would give." if df > 0 else ""
        if row["cook"] is not None:
            detail += f" The most influential is row {row['row']:,}: {_cook(row['cook'])}."
        yield Finding(f"No {'other ' if alone else ''}row stands out.", detail)


def _above(values: list[float], value: float) -> int:
    return sum(other > value for other in values)


def _cook(value: float) -> str:
    return f"Cook's distance is {amount(value, 2) if value >= 0.001 else 'under 0.001'}"


def _odd_row(row: dict[str, Any], size: float, outlying: bool, held_out: bool) -> Finding:
    faults = ["lies far from the fit"] if outlying else []
    if (row["cook"] or 0) > INFLUENTIAL:
        faults.append(f"{'would have' if held_out else 'has'} a strong pull on the estimates")
    digits = max(4, digits_to_tell(row["y"], row["pred"]))
    detail = f"It has {amount(row['y'], digits)} where the model predicts {amount(row['pred'], digits)}"
    if math.isfinite(size):
        detail += f", a gap of {amount(size, 2)} standard errors"
    if row["cook"] is not None:
        detail += f". {_cook(row['cook'])}"
    return Finding(f"Row {row['row']:,} {' and '.join(faults)}.", f"{detail}.", doubt=True)


def _harmless(data: PlotData) -> Finding | None:
    """Deleting a row moves no estimate by more than √(k·D) ordinary standard errors."""
    rescan, top = data.rescan, data.extremes["cook"][COOK]
    solution, moments = rescan.model.solution, rescan.model.problem.moments
    whole = data.rows == moments.counts.used and not rescan.held_out and not moments.totals.pairs
    if not whole or not len(top) or data.by_cases or solution.robust or _leverage_one(data):
        return None
    bound = math.ceil(100 * math.sqrt(solution.rank * top[0])) / 100
    if bound >= SLIGHT_PULL:
        return None
    return Finding(
        "No single row sways the estimates.",
        f"Leaving any one out moves none of them by more than {bound:.2f} of its standard error.",
    )


def _leverage_one(data: PlotData) -> Finding | None:
    top = data.extremes["leverage"]
    rows = np.sort(top[ROW][np.isnan(top[STUDENTISED]) & (top[LEVERAGE] > 0.999)])
    if not len(rows):
        return None
    numbers = [f"{row:,.0f}" for row in rows] + ["perhaps more"] * (len(rows) == EXTREMES)
    lead = f"Row {numbers[0]} has" if len(rows) == 1 else f"Rows {series(numbers, EXTREMES)} have"
    return Finding(
        f"{lead} leverage 1.",
        "The fit passes through such a row whatever its value, as it does for a level that occurs once.",
        doubt=True,
    )
