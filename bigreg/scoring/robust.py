"""The pass that sums the scores for a sandwich covariance.

A model supplies `Predictor.scores`, and for HC2 and HC3 the variable `room`, which is 1 − leverage.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigreg.design.block import Basis, DesignBlock, Packing
from bigreg.design.values import codes_of
from bigreg.errors import DataError, ModelError, listed, quoted
from bigreg.formula.design import Variable
from bigreg.inference.sandwich import KINDS, SandwichCovariance, clustered, factor_of_rows, heteroskedastic
from bigreg.numerics.arrays import Floats
from bigreg.passes.keyed import KeyedSums
from bigreg.passes.reducers import Sum
from bigreg.passes.rules import columns_read, single_variable
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.variables import RowVariables

_Sums = tuple[KeyedSums, Packing | None]


@dataclass(frozen=True)
class Corrections:
    """Where a model's sandwich departs from that of least squares."""

    z: bool = False
    """Whether its statistics are z, so that errors which are not clustered keep infinite df."""

    small_sample: bool = True
    """Without it, neither n/(n − k) nor G/(G − 1)·(n − 1)/(n − k) is applied."""

    clustered_k: Callable[[Sequence[Variable]], float] | None = None
    """Gives the k of clustered errors from the cluster variables, if it depends on them."""

    cases: float | None = None
    """n, if it is not the number of cases in the model's moments."""


USUAL = Corrections()


def sandwich(
    rescan: Rescan[Scorable],
    basis: Basis,
    df: float,
    kind: str,
    cluster: str | pl.Expr | None,
    lags: int | None = None,
    *,
    corrections: Corrections = USUAL,
) -> SandwichCovariance:
    """Run the pass for the robust covariance that a user's `kind`, `cluster=` and `lags=` ask for.

    `basis` holds a root of the model's inverse information, and `df` is n − k.
    """
    if not isinstance(kind, str) or kind.upper() not in KINDS:
        column = quoted(kind if str(kind) in rescan.source.schema else "column")
        hint = f" For clustered errors, write robust_errors(cluster={column})."
        raise ModelError(f"kind is one of {listed(KINDS)}, not {quoted(kind)}.{hint}")
    kind, predictor = kind.upper(), rescan.model.predictor
    if KINDS[kind] and "room" not in predictor.formulas:
        raise ModelError(f"{kind} needs each row's leverage, which this model does not have. Use HC1.")
    rescan.require_all_fitted("robust_errors")
    if df <= 0:
        raise ModelError("robust errors need residual degrees of freedom, and the fit has none.")
    cases = corrections.cases or rescan.model.moments.sums.stats.cases
    scan = rescan.scan(basis.is_rotated or type(predictor).scores is not Predictor.scores)
    if cluster is None:
        # HC2 and HC3 name a row of leverage 1, and only an ordered pass has true row numbers on Spark.
        (meat,) = scan.reduce(Sum(_Meat(predictor, basis, kind), in_order=KINDS[kind] > 0))
        correction = cases / df if kind == "HC1" and corrections.small_sample else 1
        meat = basis.whitened(basis.whitened(meat).T)
        return heteroskedastic(kind, basis.root, meat, correction, math.inf if corrections.z else df)
    if kind != "HC1":
        raise ModelError(f"clustered errors have the correction of HC1 only, not {kind}.")
    variable = single_variable(cluster, "cluster=", rescan.source.schema, categorical=True)
    rescan.prepare_for(variable)
    scan = replace(scan, source=rescan.source, keyed=True).including(columns_read(variable))
    ((sums, packing),) = scan.reduce(_ClusterScores(predictor, basis, variable))
    if (count := len(sums)) < 2:
        raise ModelError(f"clustered errors need at least two clusters, but {quoted(variable.name)} has one.")
    scores = packing.gathered(sums.values.T).T if packing else sums.values
    df = cases - corrections.clustered_k([variable]) if corrections.clustered_k else df
    correction = count / (count - 1) * (cases - 1) / df if corrections.small_sample else 1
    return clustered(variable.name, basis.root, basis.whitened(factor_of_rows(scores).T).T, count, correction)


def _scores(predictor: Predictor, basis: Basis, variables: RowVariables) -> tuple[DesignBlock, Floats]:
    block, scale = predictor.scores(variables)
    if block is not variables.block:
        block = replace(block, dense=variables.on_fitted(block.dense))
    return basis.of(block), variables.on_fitted(scale)


@dataclass(frozen=True)
class _Meat:
    """Gives the cross-products of a block's scores, which sum to the middle of the sandwich."""

    predictor: Predictor
    basis: Basis
    kind: str

    def __call__(self, variables: RowVariables) -> Floats:
        block, scale = _scores(self.predictor, self.basis, variables)
        if variables.rows.case_weight is not None:
            scale = scale * np.sqrt(variables.cases)
        if power := KINDS[self.kind]:
            if (exact := variables.fitted & np.isnan(variables["room"])).any():
                raise ModelError(
                    f"{self.kind} divides by 1 − leverage, which is not above 0 at row "
                    f"{variables.rows.numbers[int(exact.argmax())]:,}, counted from 0. Use HC1."
                )
            scale = scale / variables["room"] ** (power / 2)
        return block.cross_products(variables.on_fitted(scale))


@dataclass(frozen=True)
class _ClusterScores:
    """The reducer that sums the scores within each cluster."""

    predictor: Predictor
    basis: Basis
    cluster: Variable
    in_order = False

    def empty(self) -> _Sums | None:
        return None

    def add(self, state: _Sums | None, variables: RowVariables, /) -> _Sums | None:
        index, levels = codes_of(self.cluster.nodes[0], variables.batch)
        if (index[variables.fitted] < 0).any():
            raise DataError(f"the cluster column {quoted(self.cluster.name)} is missing on a fitted row.")
        used = np.bincount(index[variables.fitted], minlength=len(levels)) > 0
        if not used.any():
            return state
        block, scale = _scores(self.predictor, self.basis, variables)
        sums, _ = state = state or (KeyedSums(block.width), block.packing)
        targets = sums.positions(levels[code] for code in np.flatnonzero(used).tolist())
        # A row that was not fitted scores 0, so it may go to any cluster.
        index = np.maximum(np.cumsum(used) - 1, 0)[index]
        block.add_sums_by(sums.values, targets, index, variables.cases * scale)
        return state

    def merge(self, state: _Sums | None, other: _Sums | None, /) -> _Sums | None:
        return (state[0].merge(other[0]), state[1]) if state and other else state or other
