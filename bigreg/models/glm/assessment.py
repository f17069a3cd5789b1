"""How well a binomial model's probabilities rank and match the outcomes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bigreg.errors import DataError, quoted
from bigreg.models.glm.links import LINKS, Link
from bigreg.models.glm.ranking import Ranked, ranked
from bigreg.numerics.arrays import Floats, Mask, figure, table
from bigreg.numerics.distributions import chi_squared_tail, t_quantile
from bigreg.report.document import (
    Field,
    Lines,
    Printable,
    Summary,
    Table,
    count,
    fraction,
    number,
    p_value,
    statistic,
)
from bigreg.report.sections import figures_line, notes_section
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.glm.state import GlmState

GROUPS = 10
_ROC_STEPS = 500
_CERTAIN = 300.0
"""Rows beyond this linear predictor are tied, as separated ones must be."""


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Printable):
    """What `assess` found. Rows count by their weights and trials, and an undefined figure is None.

    Attributes:
        n: The number of trials.
        events: How many of them were events.
        auc: The chance that an event has a higher prediction than a non-event, with a tie as half.
        brier: The mean squared difference between an outcome and its probability.
        log_loss: Minus the mean logarithm of the probability of what happened.
        hosmer_lemeshow: The test that the groups of `calibration` fit: `chi_squared, df, p_value`.
        calibration: For each tenth of the predictions: `group, n, predicted, observed, conf_low, conf_high`.
        roc: Up to about 1,000 points of the curve: `threshold, sensitivity, specificity`.
        notes: What was left out, and why.
    """

    n: float
    events: float
    auc: float | None
    brier: float
    log_loss: float | None
    hosmer_lemeshow: pl.DataFrame
    calibration: pl.DataFrame
    roc: pl.DataFrame
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The figures and the table of calibration, as text that a notebook shows as HTML."""
        chi_squared, df, p = self.hosmer_lemeshow.row(0)
        lines = [
            figures_line(("Trials", self.n, count), ("Events", self.events, count)),
            figures_line(
                ("AUC", self.auc, fraction),
                ("Brier", self.brier, number),
                ("Log loss", self.log_loss, number),
            ),
            figures_line(
                ("Hosmer-Lemeshow χ²", chi_squared, statistic), ("df", df, count), ("p", p, p_value)
            ),
        ]
        fields = {"group": Field("Group", count), "n": Field("Trials", count)}
        shares = {"predicted": "Predicted", "observed": "Observed", "conf_low": "Low", "conf_high": "High"}
        fields |= {name: Field(heading, fraction) for name, heading in shares.items()}
        return Summary.of(
            [
                Lines("Assessment", [line for line in lines if line]),
                Table.of("Calibration", self.calibration, fields),
                notes_section(self.notes),
            ]
        )


def ranked_trials(rescan: Rescan[GlmState]) -> Ranked:
    """Sums of the trials, the events, their expected number and its variance, and the two losses."""
    model = rescan.model
    return ranked(
        rescan, partial(_measure, LINKS[model.link], model.outcome.trials is not None, model.response)
    )


def assessment(model: GlmState, bins: Ranked, held_out: bool) -> Assessment:
    """The figures of those sums."""
    trials, events, _, _, squares, loss = bins.sums
    others, n = np.maximum(trials - events, 0), float(trials.sum())
    pairs = float(events.sum() * others.sum())
    groups = bins.grouped(GROUPS)
    notes = {
        f"Rows left out for want of a known outcome, predictor or weight: {bins.skipped:,}.": bins.skipped,
        "Every outcome is the same, so there is no ROC curve.": not pairs,
        "An outcome with the probability 0 happened, so the log loss is infinite.": np.isinf(loss.sum()),
        "The Hosmer-Lemeshow test and the limits do not hold under survey=.": model.is_survey,
    }
    dispersion = math.nan if model.is_survey else model.scale**2
    return Assessment(
        n=n,
        events=float(events.sum()),
        auc=float(events @ (np.cumsum(others) - others / 2)) / pairs if pairs else None,
        brier=float(squares.sum()) / n,
        log_loss=figure(loss.sum() / n),
        hosmer_lemeshow=_hosmer_lemeshow(groups, dispersion, held_out),
        calibration=_calibration(groups, dispersion, model.confidence),
        roc=_roc(_chances(LINKS[model.link], bins.low)[::-1], events[::-1], others[::-1]),
        notes=tuple(note for note, holds in notes.items() if holds),
    )


def _measure(
    link: Link, grouped: bool, name: str, variables: RowVariables, chosen: Mask
) -> tuple[Floats, Floats]:
    assert link.tails
    y, eta, weight = (
        values[chosen] for values in (variables["outcome"], variables["eta"], variables["prior"])
    )
    if (wrong := (y < 0) | (y > 1) | (weight < 0) if grouped else (y != 0) & (y != 1)).any():
        fault = "a count in cbind() is negative" if grouped else f"{quoted(name)} is neither 0 nor 1"
        raise DataError(
            f"{fault} at row {np.asarray(variables.rows.numbers)[chosen][wrong][0]:,}, counted from 0."
        )
    # The log link can give a new row a probability above 1.
    eta = np.minimum(eta, 0) if link.name == "log" else eta
    log_p, log_q = link.tails(eta)[:2]
    p, q = np.exp(log_p), np.exp(log_q)
    loss = -np.where(y > 0, y * log_p, 0) - np.where(y < 1, (1 - y) * log_q, 0)
    loss[~np.isfinite(variables["linear"][chosen]) & (loss > 0)] = np.inf
    values = np.array([np.ones_like(y), y, p, p * q, y * q * q + (1 - y) * p * p, loss])
    return eta.clip(-_CERTAIN, _CERTAIN), values * (weight * variables.cases[chosen])


def _chances(link: Link, eta: Floats) -> Floats:
    assert link.tails
    with np.errstate(all="ignore"):
        return np.where(eta > -_CERTAIN, np.exp(link.tails(eta).log_p), 0.0)


def _hosmer_lemeshow(groups: Floats, dispersion: float, held_out: bool) -> pl.DataFrame:
    n, events, expected = groups[:3]
    variance = expected * np.maximum(1 - expected / n, 0)
    # A group that was predicted with certainty, and rightly, tests nothing.
    told = (variance > 0) | (np.abs(events - expected) > 1e-9 * n)
    df = told.sum() - (0 if held_out else 2)
    df = df if df > 0 and dispersion > 0 else math.nan
    with np.errstate(all="ignore"):
        chi_squared = ((events - expected)[told] ** 2 / variance[told]).sum() / dispersion if df > 0 else df
    return table(chi_squared=[chi_squared], df=[df], p_value=[chi_squared_tail(chi_squared, df)])


def _calibration(groups: Floats, dispersion: float, confidence: float) -> pl.DataFrame:
    """The limits of each observed share are Wilson's."""
    n, events, expected = groups[:3]
    share, pull = (events / n).clip(0, 1), t_quantile(confidence, math.inf) ** 2 * dispersion / n
    middle, reach = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = (((middle + side * reach) / (1 + pull)).clip(0, 1) for side in (-1, 1))
    number = pl.Series(range(1, len(n) + 1), dtype=pl.Int64)
    return table({"group": number}, n=n, predicted=expected / n, observed=share, conf_low=low, conf_high=high)


def _roc(thresholds: Floats, events: Floats, others: Floats) -> pl.DataFrame:
    """A row calls an event whatever has at least its threshold. The first, with none, calls nothing."""
    if not events.any() or not others.any():
        return table(threshold=[], sensitivity=[], specificity=[])
    hits, alarms = (np.append(0, total / total[-1]) for total in (np.cumsum(events), np.cumsum(others)))
    kept = np.diff(np.floor((hits + alarms) * _ROC_STEPS + 1e-9), prepend=-1) > 0
    return table(
        threshold=np.append(np.nan, thresholds)[kept], sensitivity=hits[kept], specificity=1 - alarms[kept]
    )
