"""The pass that sums the scores for a sandwich covariance.

A model supplies two variables: `score`, which times a row of the design is the gradient for one of its
cases, and for HC2 and HC3 `room`, which is 1 − leverage.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bigreg.design.block import Basis, Packing
from bigreg.design.values import codes_of
from bigreg.errors import DataError, ModelError, listed, quoted
from bigreg.formula.design import Variable
from bigreg.inference.sandwich import KINDS, SandwichCovariance, clustered, factor_of_rows, heteroskedastic
from bigreg.numerics.arrays import Floats
from bigreg.passes.keyed import KeyedSums
from bigreg.passes.reducers import Sum
from bigreg.passes.rules import columns_read, single_variable
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.variables import RowVariables


def sandwich(
    rescan: Rescan[Scorable], basis: Basis, df: float, kind: str, cluster: str | pl.Expr | None
) -> SandwichCovariance:
    """Run the pass for the robust covariance that a user's `kind` and `cluster=` ask for.

    `basis` is that of the model's information matrix, and `df` is n − k.
    """
    if not isinstance(kind, str) or kind.upper() not in KINDS:
        column = quoted(kind if str(kind) in rescan.source.schema else "column")
        hint = f" For clustered errors, write robust_errors(cluster={column})."
        raise ModelError(f"kind is one of {listed(KINDS)}, not {quoted(kind)}.{hint}")
    kind, cases = kind.upper(), df + basis.root.shape[1]
    rescan.require_all_fitted("robust_errors")
    if df <= 0:
        raise ModelError("robust errors need residual degrees of freedom, and the fit has none.")
    if cluster is None:
        # HC2 and HC3 name a row of leverage 1, and only an ordered pass has true row numbers on Spark.
        (meat,) = rescan.scan(basis.is_rotated).reduce(Sum(_Meat(basis, kind), in_order=KINDS[kind] > 0))
        return heteroskedastic(kind, basis.root, basis.whitened(basis.whitened(meat).T), cases, df)
    if kind != "HC1":
        raise ModelError(f"clustered errors have the correction of HC1 only, not {kind}.")
    variable = single_variable(cluster, "cluster=", rescan.source.schema, categorical=True)
    rescan.prepare_for(variable)
    packing = None if basis.is_rotated else rescan.model.predictor.coding.packing
    scan = replace(rescan.scan(basis.is_rotated), keyed=True).including(columns_read(variable))
    (sums,) = scan.reduce(_ClusterScores(variable, basis, packing))
    scores = packing.gathered(sums.values.T).T if packing else sums.values
    return clustered(
        variable.name, basis.root, basis.whitened(factor_of_rows(scores).T).T, len(sums), cases, df
    )


@dataclass(frozen=True)
class _Meat:
    """Gives the cross-products of a block's scores, which sum to the middle of the sandwich."""

    basis: Basis
    kind: str

    def __call__(self, variables: RowVariables) -> Floats:
        scale = variables["score"]
        if variables.rows.case_weight is not None:
            scale = scale * np.sqrt(variables.cases)
        if power := KINDS[self.kind]:
            if (exact := variables.fitted & np.isnan(variables["room"])).any():
                raise ModelError(
                    f"{self.kind} divides by 1 − leverage, which is not above 0 at row "
                    f"{variables.rows.numbers[int(exact.argmax())]:,}, counted from 0. Use HC1."
                )
            scale = scale / variables["room"] ** (power / 2)
        return self.basis.of(variables.block).cross_products(variables.on_fitted(scale))


@dataclass(frozen=True)
class _ClusterScores:
    """The reducer that sums the scores within each cluster."""

    cluster: Variable
    basis: Basis
    packing: Packing | None
    in_order = False

    def empty(self) -> KeyedSums:
        columns, rank = self.basis.root.shape
        return KeyedSums(rank if self.basis.is_rotated else self.packing.size if self.packing else columns)

    def add(self, sums: KeyedSums, variables: RowVariables, /) -> KeyedSums:
        index, levels = codes_of(self.cluster.nodes[0], variables.batch)
        if (index[variables.fitted] < 0).any():
            raise DataError(f"the cluster column {quoted(self.cluster.name)} is missing on a fitted row.")
        used = np.bincount(index[variables.fitted], minlength=len(levels)) > 0
        if not used.any():
            return sums
        targets = sums.positions(levels[code] for code in np.flatnonzero(used).tolist())
        # A row that was not fitted scores 0, so it may go to any cluster.
        index = np.maximum(np.cumsum(used) - 1, 0)[index]
        scores = variables.on_fitted(variables.cases * variables["score"])
        self.basis.of(variables.block).add_sums_by(sums.values, targets, index, scores)
        return sums

    def merge(self, sums: KeyedSums, other: KeyedSums, /) -> KeyedSums:
        return sums.merge(other)
