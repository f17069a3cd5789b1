"""Sandwich standard errors, summed in coordinates where M is the identity."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from bigreg.design.values import codes_of
from bigreg.errors import DataError, ModelError, listed, quoted
from bigreg.formula.design import Level, Variable
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.solution import SandwichCovariance
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import root_of, triangular
from bigreg.passes.rules import columns_read, single_variable
from bigreg.scoring.reading import Reading
from bigreg.scoring.variables import RowVariables

_ROOM_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}


def with_robust_errors(reading: Reading, kind: str, cluster: str | pl.Expr | None) -> LeastSquaresFit:
    model = reading.model
    solution = model.solution
    if not isinstance(kind, str) or (kind := kind.upper()) not in _ROOM_POWERS:
        raise ModelError(f"kind is one of {listed(_ROOM_POWERS)}, not {quoted(kind)}.")
    reading.require_all_fitted("robust_errors")
    if solution.df_residual <= 0:
        raise ModelError("robust errors need residual degrees of freedom, and the fit has none.")
    if cluster is None:
        factor, df = _heteroskedastic(reading, kind), solution.df_residual
        description = f"robust to unequal variances ({kind})"
    elif kind != "HC1":
        raise ModelError(f"clustered errors have the correction of HC1 only, not {kind}.")
    else:
        variable = single_variable(cluster, "cluster=", reading.source.schema, categorical=True)
        factor, clusters = _clustered(reading, variable)
        description, df = f"clustered by {quoted(variable.name)} ({clusters:,} clusters)", clusters - 1
    robust = SandwichCovariance(description, solution.root @ factor.T * bool(solution.sse), df)
    return replace(model, solution=replace(solution, robust=robust))


def _heteroskedastic(reading: Reading, kind: str) -> Floats:
    solution = reading.model.solution

    def meat(scored: RowVariables, _: pl.DataFrame) -> Floats:
        scale = np.sqrt(scored.cases) * scored["g"] * scored["resid"]
        if power := _ROOM_POWERS[kind]:
            if (exact := scored.fitted & np.isnan(scored["room"])).any():
                raise ModelError(
                    f"{kind} divides by 1 − leverage, which is not above 0 at row "
                    f"{scored.rows.numbers[int(exact.argmax())]:,}, counted from 0. Use HC1."
                )
            scale = scale / scored["room"] ** (power / 2)
        scores = scored.whitened * np.where(scored.fitted, scale, 0.0)
        return scores @ scores.T

    factor = root_of(sum(reading.map(meat), np.zeros((solution.rank, solution.rank))))
    assert factor is not None
    return factor * math.sqrt(solution.problem.cases / solution.df_residual if kind == "HC1" else 1)


def _clustered(reading: Reading, cluster: Variable) -> tuple[Floats, int]:
    solution = reading.model.solution
    reading.including(cluster)

    def cluster_sums(scored: RowVariables, batch: pl.DataFrame) -> tuple[list[Level], Floats]:
        index, levels = codes_of(cluster.nodes[0], batch)
        index, fitted = index[scored.fitted], scored.fitted
        if (index < 0).any():
            raise DataError(f"the cluster column {quoted(cluster.name)} is missing on a fitted row.")
        scores = (scored.whitened * (scored.cases * scored["g"] * scored["resid"]))[:, fitted]
        present = np.flatnonzero(np.bincount(index))
        sums = np.array([np.bincount(index, row)[present] for row in scores]).reshape(
            len(scores), len(present)
        )
        return [levels[code] for code in present], sums.T.astype(np.float64)

    positions: dict[Level, int] = {}
    totals = np.zeros((0, solution.rank))
    for levels, sums in reading.map(cluster_sums, columns_read(cluster)):
        rows = [positions.setdefault(level, len(positions)) for level in levels]
        if len(positions) > len(totals):
            totals = np.pad(totals, ((0, len(positions) // 2 + len(positions) - len(totals)), (0, 0)))
        totals[rows] += sums
    count = len(positions)
    if count < 2:
        raise ModelError(f"clustered errors need at least two clusters, but {quoted(cluster.name)} has one.")
    correction = count / (count - 1) * (solution.problem.cases - 1) / solution.df_residual
    return triangular(totals[:count]) * math.sqrt(correction), count
