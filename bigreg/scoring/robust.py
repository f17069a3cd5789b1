"""The sandwich covariance that `robust_errors` asks for.

A model supplies `Predictor.scores`, and for HC2 and HC3 the variable `room`, which is 1 − leverage.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bigreg.design.block import Basis
from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Variable
from bigreg.inference.sandwich import (
    KINDS,
    SandwichCovariance,
    clustered,
    heteroskedastic,
    serial,
    twice_clustered,
)
from bigreg.numerics.arrays import Floats
from bigreg.options import require_count
from bigreg.passes.reducers import Sum
from bigreg.passes.rules import single_variable
from bigreg.scoring.clusters import one_way, two_way
from bigreg.scoring.newey_west import NeweyWest
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.scores import Scores
from bigreg.scoring.variables import RowVariables

Cluster = str | pl.Expr | Sequence[str | pl.Expr] | None


@dataclass(frozen=True)
class Corrections:
    """What a sandwich must know of a model, beside its scores and its information."""

    z: bool = False
    """Whether its statistics are z, so that errors which are not clustered keep infinite df."""

    small_sample: bool = True
    """Without it, neither n/(n − k) nor G/(G − 1)·(n − 1)/(n − k) is applied."""

    small_sample_clusters: bool = True
    """Without it, only the second of those is left out."""

    clustered_k: Callable[[Sequence[Variable]], Any] | None = None
    """If k depends on the cluster variables, gives a reducer for the same pass, whose `k` reads its state."""

    cases: float | None = None
    """n, if it is not the number of cases in the model's moments."""

    reported: Callable[[Floats], Floats] = np.asarray
    """Turns a root of the covariance into that of the coefficients that users see, for a two-way repair."""


USUAL = Corrections()


def sandwich(
    rescan: Rescan[Scorable],
    basis: Basis,
    df: float,
    kind: str,
    cluster: Cluster,
    lags: int | None = None,
    *,
    corrections: Corrections = USUAL,
) -> SandwichCovariance:
    """Run the pass for the robust covariance that a user's `kind`, `cluster=` and `lags=` ask for.

    `basis` holds a root of the model's inverse information, and `df` is n − k.
    """
    schema = rescan.source.schema
    kind, given = checked_request(kind, cluster, lags, schema)
    by = tuple(single_variable(one, "cluster=", schema, categorical=True) for one in given)
    scores = Scores(rescan.model.predictor, basis)
    if KINDS.get(kind) and "room" not in scores.predictor.formulas:
        raise ModelError(f"{kind} needs each row's leverage, which this model does not have. Use HC1.")
    rescan.require_all_fitted("robust_errors")
    if df <= 0:
        raise ModelError("robust errors need residual degrees of freedom, and the fit has none.")
    cases = corrections.cases or rescan.model.moments.sums.stats.cases
    if by:
        return _clustered(rescan, scores, by, cases, df, corrections)
    correction = cases / df if kind in ("HC1", "HAC") and corrections.small_sample else 1
    df = math.inf if corrections.z else df
    if lags is None:
        # HC2 and HC3 name a row of leverage 1, and only an ordered pass has true row numbers on Spark.
        (meat,) = scores.scan(rescan).reduce(Sum(_Meat(scores, kind), in_order=KINDS[kind] > 0))
        return heteroskedastic(kind, basis.root, scores.whitened(meat), correction, df)
    if not rescan.source.ordered:
        raise ModelError(
            f"HAC errors depend on the order of the rows, which {rescan.source.name} does not assure. "
            "Read them from a file, or from a query with ORDER BY."
        )
    if lags >= cases:
        raise ModelError(f"lags= must be less than the number of cases, {cases:,.10g}, not {lags:,}.")
    (whole,) = rescan.scan().reduce(NeweyWest(scores, int(lags)))
    return serial(int(lags), basis.root, scores.whitened(whole.meat), correction, df)


def checked_request(
    kind: str, cluster: Cluster, lags: int | None, columns: Collection[str] = ()
) -> tuple[str, list[Any]]:
    """The kind in capitals and a list of the clusters, if the three options go together."""
    if not isinstance(kind, str) or kind.upper() not in (*KINDS, "HAC"):
        column = quoted(kind if str(kind) in columns else "column")
        hint = f" For clustered errors, write robust_errors(cluster={column})."
        raise ModelError(f"kind is one of {listed([*KINDS, 'HAC'])}, not {quoted(kind)}.{hint}")
    kind = kind.upper()
    if cluster is not None and kind != "HC1":
        raise ModelError(f"clustered errors have the correction of HC1 only, not {kind}.")
    if kind == "HAC" and lags is None:
        raise ModelError("HAC errors need lags=, the greatest distance at which rows may be correlated.")
    if lags is not None:
        require_count("lags", lags)
        if kind != "HAC":
            raise ModelError(f'lags= is for the kind "HAC", not {kind}.')
    if cluster is None:
        return kind, []
    given = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if len(given) not in (1, 2):
        raise ModelError(f"cluster= takes one column or two, not {len(given)}.")
    return kind, given


def _clustered(
    rescan: Rescan[Scorable],
    scores: Scores,
    by: tuple[Variable, ...],
    cases: float,
    df: float,
    corrections: Corrections,
) -> SandwichCovariance:
    scan, bread = scores.scan(rescan, *by), scores.basis.root
    riders = [corrections.clustered_k(by)] if corrections.clustered_k else []
    if len(by) == 1:
        factor, count, states = one_way(scan, scores, by[0], *riders)
        counts = [count]
    else:
        factor, shared, counts, states = two_way(scan, scores, by, *riders)
    if (count := min(counts)) < 2:
        name = quoted(by[counts.index(count)].name)
        raise ModelError(f"clustered errors need at least two clusters, but {name} has one.")
    df = cases - riders[0].k(*states) if riders else df
    corrected = corrections.small_sample and corrections.small_sample_clusters
    correction = count / (count - 1) * (cases - 1) / df if corrected else 1
    if len(by) == 1:
        return clustered(by[0].name, bread, factor, count, correction)
    named = [(variable.name, count) for variable, count in zip(by, counts, strict=True)]
    return twice_clustered(named, bread, factor, shared, correction, corrections.reported)


@dataclass(frozen=True)
class _Meat:
    """Gives the cross-products of a block's scores, which sum to the middle of the sandwich."""

    scores: Scores
    kind: str

    def __call__(self, variables: RowVariables) -> Floats:
        block, scale = self.scores.of(variables)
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
