"""The test of proportional hazards: the score test of each term times the rank of time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.errors import ModelError
from bigreg.models.survival.cox_state import CoxState
from bigreg.models.survival.later_passes import passes_over
from bigreg.models.survival.partial_likelihood import derivatives
from bigreg.models.survival.risk_sets import basis_with_ones
from bigreg.models.survival.tallies import ByPosition
from bigreg.models.survival.timeline import Timeline
from bigreg.numerics.arrays import Floats, Indices, table
from bigreg.numerics.distributions import f_tail
from bigreg.scoring.rescan import Rescan


def proportionality(rescan: Rescan[CoxState]) -> pl.DataFrame:
    """A row for each term, and a last for all of them together."""
    model, reduce = rescan.model, passes_over(rescan)
    if model.is_survey:
        raise ModelError("the test of proportional hazards does not hold under survey=.")
    rescan.require_all_fitted("proportionality")
    timeline, solution = model.timeline, model.solution
    counts = reduce(ByPosition(partial(_among, timeline), 2 * len(timeline.times) + 1))
    ranks = ((np.cumsum(counts) - counts / 2)[1::2] / counts.sum())[timeline.ranks]
    ranks = (ranks - ranks.min()) / (np.ptp(ranks) or 1)
    basis = basis_with_ones(solution)
    found = derivatives(replace(model.risks, basis=basis), reduce, [ranks, ranks * ranks])
    # All is taken to coordinates in which the design is orthonormal.
    into, whitened = np.linalg.inv(basis.root), basis.whitened
    root, (score, timed, _) = into @ model.root, whitened(found.gradients.T).T
    mixed = root.T @ whitened(whitened(found.informations[1]).T)
    gradient = timed - mixed.T @ (root.T @ score)
    information = whitened(whitened(found.informations[2]).T) - mixed.T @ mixed
    owners = [None, *(solution.problem.columns[j].term for j in solution.kept)]
    usable = [j for j in range(1, len(owners)) if j not in model.idle]
    tests = []
    for columns in [*([j for j in usable if owners[j] == term] for term in solution.terms), usable]:
        directions = np.linalg.qr(into[:, columns])[0]
        values, vectors = np.linalg.eigh(directions.T @ information @ directions)
        kept = values > 1e-9 * timeline.events.sum() / solution.problem.stats.weight
        scores = (directions @ vectors[:, kept]).T @ gradient
        tests.append((scores**2 @ (1 / values[kept]) if kept.any() else np.nan, kept.sum()))
    statistic, df = np.array(tests).T
    names = [*(solution.problem.design.term_names[term] for term in solution.terms), "All terms"]
    p_value = [float(f_tail(value / max(n, 1), max(n, 1), np.inf)) for value, n in tests]
    return table({"term": names}, statistic=statistic, df=df, p_value=p_value)


def _among(timeline: Timeline, block: DesignBlock) -> tuple[Indices, Floats | float]:
    """Each row's position: 2j + 1 at the jth event time, and 2j just before it."""
    passed, cases = timeline.passed(block.y), block.rows.case_weight
    return 2 * passed - (
        (passed > 0) & (timeline.times[passed - 1] == block.y)
    ), 1.0 if cases is None else cases
