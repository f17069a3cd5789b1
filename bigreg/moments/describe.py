"""Descriptive statistics, correlations, and the account of the rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bigreg.errors import quoted
from bigreg.moments.pairs import Pairs
from bigreg.numerics.arrays import table
from bigreg.numerics.distributions import t_two_sided
from bigreg.passes.rows import Counts
from bigreg.passes.rules import RowRules


def descriptives(pairs: Pairs, names: Sequence[str]) -> pl.DataFrame:
    """A table of each column's mean, standard deviation and number of cases."""
    cases = pairs.cases.diagonal()
    mean = np.where(cases > 0, pairs.mean.diagonal(), np.nan)
    return table({"term": names}, mean=mean, std=pairs.deviations, n=cases)


def correlations(pairs: Pairs, names: Sequence[str]) -> pl.DataFrame:
    """A table of each pair's correlation, its two-sided p value, its cases and its covariance."""
    r, cases = pairs.correlations, pairs.cases
    with np.errstate(all="ignore"):
        p_value = np.where(cases > 2, t_two_sided(r * np.sqrt((cases - 2) / (1 - r * r)), cases - 2), np.nan)
        covariance = np.where(cases > 1, pairs.products / (cases - 1), np.nan)
    np.fill_diagonal(p_value, np.nan)
    return table(
        every_pair(names),
        r=r.ravel(),
        p_value=p_value.ravel(),
        n=cases.ravel(),
        covariance=covariance.ravel(),
    )


def every_pair(names: Sequence[str]) -> dict[str, pl.Series]:
    """The label columns `term` and `other` for a square matrix that is listed row by row."""
    labels, positions = pl.Series(names, dtype=pl.String), np.arange(len(names))
    return {
        "term": labels.gather(np.repeat(positions, len(names))),
        "other": labels.gather(np.tile(positions, len(names))),
    }


def count_of(number: float, noun: str) -> str:
    """A number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def row_notes(counts: Counts, rules: RowRules) -> list[str]:
    """Sentences that say how many rows were held out or dropped, and why."""
    notes = []
    if counts.held_out and rules.fit_on:
        notes.append(f"{count_of(counts.held_out, 'row')} held out, outside {rules.fit_on.shown}.")
    if counts.weightless:
        notes.append(f"{count_of(counts.weightless, 'row')} dropped for a zero or missing weight.")
    if counts.missing:
        worst = sorted(counts.missing.items(), key=lambda item: -item[1])
        where = ", ".join(f"{quoted(name)} ({count:,})" for name, count in worst[:10])
        where += f" and {len(worst) - 10:,} more" if len(worst) > 10 else ""
        treatment = {
            "listwise": f"{count_of(counts.incomplete, 'row')} dropped for missing values",
            "pairwise": "Each pair of columns uses the rows that have both. Missing values",
            "mean": "Means stand in for missing values",
        }
        notes.append(f"{treatment[rules.missing]}: {where}.")
    return notes
