"""Every diagnostic of the residuals, in one pass."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.errors import ModelError, quoted, suggestion
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.breusch_pagan import BreuschPagan
from bigreg.models.least_squares.residuals.normality import normality
from bigreg.models.least_squares.solution import Solution
from bigreg.models.least_squares.tables import ratio
from bigreg.numerics.arrays import Floats, Mask, figure, table
from bigreg.numerics.distributions import t_two_sided
from bigreg.options import require_count, require_number
from bigreg.passes.reducers import Named, Sum
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.summaries import Serial, Spread, Top
from bigreg.scoring.variables import RowVariables

_DESCRIBED = (
    *("pred", "zpred", "sepred", "adjpred", "resid", "zresid", "sresid", "dresid", "sdresid"),
    *("mahal", "cook", "lever", "hat", "dffit", "sdfit", "covratio"),
)
_SHOWN = ("y", "pred", "resid", "sdresid", "hat", "cook")
_RANKINGS = ("cook", "sdresid")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The figures and tables of `Fit.diagnose`."""

    durbin_watson: float | None
    autocorrelation: float | None
    press: float | None
    residual_stats: pl.DataFrame
    normality: pl.DataFrame
    heteroskedasticity: pl.DataFrame
    outliers: pl.DataFrame
    flags: pl.DataFrame
    holdout: pl.DataFrame
    notes: tuple[str, ...]


class Cutoff(NamedTuple):
    """A row is flagged if the size of this variable is above the value."""

    variable: str
    value: float


def cutoffs_for(solution: Solution, given: Mapping[str, float]) -> list[Cutoff]:
    """The customary cut-offs past which a row is flagged, but for those that a user replaces."""
    n, k = solution.problem.cases, solution.rank
    usual = {
        "sdresid": 2.0,
        "hat": 2 * k / n,
        "cook": 8 / (n - 2 * k) if n > 2 * k else math.nan,
        "sdfit": 2 * math.sqrt(k / n),
        "sdbeta": 2 / math.sqrt(n),
        "covratio": 3 * k / (n - k) if n > k else math.nan,
    }
    if not isinstance(given, Mapping):
        raise ModelError('cutoffs= maps a variable to a number, as in {"sdresid": 3}.')
    for name, value in given.items():
        if name not in usual:
            raise ModelError(f"there is no cut-off for {quoted(name)}. {suggestion(name, usual)}")
        require_number(f"the cut-off {name}", value, 0, math.inf)
    return [*(Cutoff(*item) for item in {**usual, **given}.items()), Cutoff("cook", 1.0), Cutoff("hat", 0.5)]


class Diagnoser:
    """Works out the diagnostics of the fitted rows, or of all the rows if they are held out."""

    def __init__(
        self, rescan: Rescan[LeastSquaresFit], top: int = 10, cutoffs: Mapping[str, float] | None = None
    ) -> None:
        require_count("top", top)
        self._solution, self._top, self._held_out = rescan.model.solution, top, rescan.held_out
        self._source_name, self._ordered = rescan.source.name, rescan.source.ordered
        self._cutoffs = cutoffs_for(self._solution, cutoffs or {})
        self._variance_test = BreuschPagan(self._solution, rescan.own)

    @property
    def reducer(self) -> Sum[RowVariables]:
        """The reducer that sums all that the diagnostics need. It may share a pass with others."""
        return Sum(self._summarise, in_order=True)

    @np.errstate(all="ignore")
    def _summarise(self, variables: RowVariables) -> Named:
        held_out = ~variables.fitted & (variables.cases > 0)
        described = held_out if self._held_out else variables.fitted
        rows, usable = _rows(described), described & ~np.isnan(variables["scaled"])
        cases = None if variables.rows.case_weight is None else variables.cases[rows]
        parts = Named(
            {n: Spread.of(variables[n][rows], cases, 4 if n == "sresid" else 2) for n in _DESCRIBED}
        )
        parts["variance"] = self._variance_test.sums(variables, usable)
        some = _rows(usable)
        parts["serial"] = Serial.of(variables["scaled"][some], variables.cases[some])
        parts["press"] = (variables["g"] * variables["dresid"] ** 2)[some] @ variables.cases[some]
        parts["flags"] = np.array([_flagged(variables, cutoff, rows, cases) for cutoff in self._cutoffs])
        numbers = np.arange(variables.rows.size)[rows] + variables.rows.numbers[0]
        shown = [numbers, variables["observed"][rows], *(variables[name][rows] for name in _SHOWN[1:])]
        parts |= {f"top {n}": Top.of(self._top, np.abs(variables[n][rows]), shown) for n in _RANKINGS}
        tested = np.flatnonzero(held_out & ~np.isnan(variables["scaled"]))
        weights = variables.cases[tested]
        parts |= {
            f"held {name}": Spread.of(variables[name][tested], weights)
            for name in ("observed", "pred", "resid")
        }
        parts["held cases"] = weights.sum()
        return parts

    def diagnosis(self, totals: Named | None) -> Diagnosis:
        """The figures and tables, from the final state of `reducer`."""
        if not totals:
            raise ModelError(f"{self._source_name} has no rows to diagnose.")
        serial: Serial = totals["serial"]
        # The residuals of an exact fit are rounding, whose pattern means nothing.
        squares = serial.squares if self._solution.sse or self._held_out else 0.0
        unordered = "The source has no assured row order, on which Durbin-Watson and row numbers depend."
        return Diagnosis(
            durbin_watson=figure(ratio(serial.differences, squares)),
            autocorrelation=figure(ratio(serial.products, squares)),
            press=figure(totals["press"]) if serial.ends else None,
            residual_stats=_residual_stats([totals[name] for name in _DESCRIBED]),
            normality=normality(totals["sresid"]),
            heteroskedasticity=self._variance_test.table(totals["variance"]),
            outliers=pl.concat(_outliers(name, totals[f"top {name}"]) for name in _RANKINGS),
            flags=self._flags(totals["flags"]),
            holdout=_holdout(
                totals["held cases"], totals["held observed"], totals["held pred"], totals["held resid"]
            ),
            notes=() if self._ordered else (unordered,),
        )

    def _flags(self, counts: Floats) -> pl.DataFrame:
        cutoffs = np.array([cutoff.value for cutoff in self._cutoffs], np.float64)
        flagged = np.where(np.isnan(cutoffs) | (counts[:, 1] == 0), np.nan, counts[:, 0])
        expected = np.full(len(cutoffs), np.nan)
        expected[0] = t_two_sided(cutoffs[0], self._solution.df_residual - (not self._held_out))
        return table(
            {"variable": [cutoff.variable for cutoff in self._cutoffs]},
            cutoff=cutoffs,
            count=flagged,
            share=flagged / np.where(counts[:, 1] > 0, counts[:, 1], np.nan),
            expected_share=expected,
        )


def diagnose(rescan: Rescan[LeastSquaresFit], top: int, cutoffs: Mapping[str, float] | None) -> Diagnosis:
    """Run the pass of `Fit.diagnose`, and give what it found."""
    diagnoser = Diagnoser(rescan, top, cutoffs)
    return diagnoser.diagnosis(*rescan.scan().reduce(diagnoser.reducer))


def _flagged(
    variables: RowVariables, cutoff: Cutoff, rows: Mask | slice, cases: Floats | None
) -> list[float]:
    """The cases past the cut-off, and those on which the variable is defined."""
    if cutoff.variable == "sdbeta":
        # The greatest of a row's sdbetas, without a division for each coefficient.
        pulls, none = variables["unit_pull"], 0 if variables.block.width else np.nan
        pulls = np.maximum(pulls.max(axis=0, initial=none), -pulls.min(axis=0, initial=none))
        values = (pulls * variables["influence"])[rows]
    else:
        values = variables[cutoff.variable][rows]
    sizes = np.abs(values - 1 if cutoff.variable == "covratio" else values)
    marks = sizes > cutoff.value, np.isfinite(sizes)
    return [float(np.count_nonzero(mark) if cases is None else mark @ cases) for mark in marks]


def _rows(mask: Mask) -> Mask | slice:
    """A slice, where it can be one, selects without copying."""
    return slice(None) if mask.all() else mask


def _residual_stats(spreads: list[Spread]) -> pl.DataFrame:
    return table(
        {"variable": _DESCRIBED},
        min=[spread.minimum for spread in spreads],
        max=[spread.maximum for spread in spreads],
        mean=[spread.mean if spread.n else math.nan for spread in spreads],
        std=[spread.std for spread in spreads],
        n=[spread.n for spread in spreads],
    )


def _outliers(ranked_by: str, top: Top) -> pl.DataFrame:
    rows, *columns = top.records
    labels = {"ranked_by": [ranked_by] * len(rows), "row": pl.Series(rows.astype(np.int64))}
    return table(labels, **dict(zip(_SHOWN, columns, strict=True)))


def _holdout(cases: float, y: Spread, pred: Spread, resid: Spread) -> pl.DataFrame:
    if not cases:
        return table(n=[0], mean_error=math.nan, rmse=math.nan, r=math.nan)
    products = (y.powers[0] + pred.powers[0] - resid.powers[0]) / 2
    varying = y.minimum < y.maximum and pred.minimum < pred.maximum
    r = np.clip(products / math.sqrt(y.powers[0] * pred.powers[0]), -1, 1) if varying else math.nan
    return table(
        n=cases, mean_error=resid.mean, rmse=math.sqrt(resid.powers[0] / resid.n + resid.mean**2), r=r
    )
