"""Every diagnostic of the residuals, in one pass."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.errors import ModelError, quoted, suggestion
from bigreg.models.least_squares.residuals.normality import normality
from bigreg.models.least_squares.tables import ratio
from bigreg.numerics.arrays import Floats, Mask, figure, table
from bigreg.numerics.distributions import chi_squared_tail, t_two_sided
from bigreg.options import require_count, require_number
from bigreg.scoring.reading import Reading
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
    variable: str
    value: float


class Diagnoser:
    """Describes the fitted rows, or all the rows if they are held out.

    `summarise` may run in any thread; its results go to `add` in the order of the rows.
    """

    def __init__(self, reading: Reading, top: int = 10, cutoffs: Mapping[str, float] | None = None) -> None:
        require_count("top", top)
        self._reading, self._top = reading, top
        self._solution = reading.model.solution
        self._cutoffs = self._chosen_cutoffs(cutoffs or {})
        self._totals: dict[str, Any] = {}

    def _chosen_cutoffs(self, given: Mapping[str, float]) -> list[Cutoff]:
        n, k = self._solution.problem.cases, self._solution.rank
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
        return [
            *(Cutoff(*item) for item in {**usual, **given}.items()),
            Cutoff("cook", 1.0),
            Cutoff("hat", 0.5),
        ]

    def summarise(self, scored: RowVariables) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return self._summarise(scored)

    def _summarise(self, scored: RowVariables) -> dict[str, Any]:
        held_out = ~scored.fitted & (scored.cases > 0)
        described = held_out if self._reading.held_out else scored.fitted
        rows = _rows(described)
        cases = scored.cases[rows]
        parts: dict[str, Any] = {
            name: Spread.of(scored[name][rows], cases, 4 if name == "sresid" else 2) for name in _DESCRIBED
        }
        usable = _rows(described & ~np.isnan(scored["scaled"]))
        parts["serial"] = Serial.of(scored["scaled"][usable], scored.cases[usable])
        parts["press"] = (scored["g"] * scored["dresid"] ** 2)[usable] @ scored.cases[usable]
        parts["variance"] = self._variance_products(scored, usable)
        parts["flags"] = np.array([self._flagged(scored, cutoff, rows) for cutoff in self._cutoffs])
        shown = [
            np.arange(scored.rows.size)[rows] + scored.rows.numbers[0],
            *(scored[name][rows] for name in _SHOWN),
        ]
        parts |= {f"top {name}": Top.of(self._top, np.abs(scored[name][rows]), shown) for name in _RANKINGS}
        tested = held_out & ~np.isnan(scored["scaled"])
        weights = scored.cases[tested]
        parts |= {f"held {name}": Spread.of(scored[name][tested], weights) for name in ("y", "pred", "resid")}
        parts["held cases"] = scored.cases[tested].sum()
        return parts

    def _variance_products(self, scored: RowVariables, rows: Mask | slice) -> Floats:
        """Cross-products of 1, the whitened predictors and the squared residual, for Breusch-Pagan."""
        whitened = scored.whitened[:, rows]
        stacked = np.empty((len(whitened) + 2, whitened.shape[1]))
        stacked[0], stacked[1:-1] = 1, whitened
        stacked[-1] = scored["scaled"][rows] ** 2 / self._solution.variance - 1
        if scored.rows.case_weight is not None:
            stacked *= np.sqrt(scored.cases[rows])
        return stacked @ stacked.T

    def _flagged(self, scored: RowVariables, cutoff: Cutoff, rows: Mask | slice) -> tuple[float, float]:
        """The cases past the cut-off, and those on which the variable is defined."""
        values = scored[cutoff.variable]
        if cutoff.variable == "sdbeta":
            values = np.fmax.reduce(np.abs(values), axis=0, initial=np.nan)
        sizes = np.abs(values[rows] - (cutoff.variable == "covratio"))
        cases = scored.cases[rows]
        return float((sizes > cutoff.value) @ cases), float(np.isfinite(sizes) @ cases)

    def add(self, parts: dict[str, Any]) -> None:
        with np.errstate(all="ignore"):
            self._totals = {k: self._totals[k] + part for k, part in parts.items()} if self._totals else parts

    def findings(self) -> Diagnosis:
        totals = self._totals
        if not totals:
            raise ModelError(f"{self._reading.source.name} has no rows to diagnose.")
        serial: Serial = totals["serial"]
        # The residuals of an exact fit are rounding, whose pattern means nothing.
        squares = serial.squares if self._solution.sse or self._reading.held_out else 0.0
        unordered = "The source has no assured row order, on which Durbin-Watson and row numbers depend."
        return Diagnosis(
            durbin_watson=figure(ratio(serial.differences, squares)),
            autocorrelation=figure(ratio(serial.products, squares)),
            press=figure(totals["press"]) if serial.ends else None,
            residual_stats=_residual_stats([totals[name] for name in _DESCRIBED]),
            normality=normality(totals["sresid"]),
            heteroskedasticity=_breusch_pagan(totals["variance"]),
            outliers=pl.concat(_outliers(name, totals[f"top {name}"]) for name in _RANKINGS),
            flags=self._flags(totals["flags"]),
            holdout=_holdout(
                totals["held cases"], totals["held y"], totals["held pred"], totals["held resid"]
            ),
            notes=() if self._reading.source.ordered else (unordered,),
        )

    def _flags(self, counts: Floats) -> pl.DataFrame:
        cutoffs = np.array([cutoff.value for cutoff in self._cutoffs], np.float64)
        flagged = np.where(np.isnan(cutoffs) | (counts[:, 1] == 0), np.nan, counts[:, 0])
        expected = np.full(len(cutoffs), np.nan)
        expected[0] = t_two_sided(cutoffs[0], self._solution.df_residual - (not self._reading.held_out))
        return table(
            {"variable": [cutoff.variable for cutoff in self._cutoffs]},
            cutoff=cutoffs,
            count=flagged,
            share=flagged / np.where(counts[:, 1] > 0, counts[:, 1], np.nan),
            expected_share=expected,
        )


def diagnose(reading: Reading, top: int, cutoffs: Mapping[str, float] | None) -> Diagnosis:
    diagnoser = Diagnoser(reading, top, cutoffs)
    for parts in reading.map(lambda scored, _: diagnoser.summarise(scored)):
        diagnoser.add(parts)
    return diagnoser.findings()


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


def _breusch_pagan(products: Floats) -> pl.DataFrame:
    """Koenker's form: the number of cases times the R² of the squared residuals on the predictors."""
    n, r_squared, df = products[0, 0], math.nan, math.nan
    if n > 0 and np.isfinite(products).all():
        norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))[1:]
        centred = (products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / n) / np.outer(norms, norms)
        values, vectors = np.linalg.eigh(centred[:-1, :-1])
        if (varying := values > 1e-11).any() and centred[-1, -1] > 1e-11:
            explained = np.sum((centred[-1, :-1] @ vectors[:, varying]) ** 2 / values[varying])
            r_squared, df = explained / centred[-1, -1], int(varying.sum())
    statistic = n * r_squared
    return table(
        {"test": ["breusch_pagan"]},
        value=r_squared,
        statistic=statistic,
        df=df,
        p_value=chi_squared_tail(statistic, df),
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
