"""Fits a mixed model: a pass for the cross-products, then a search on those alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from bigreg.errors import ModelError, listed, quoted
from bigreg.models.common.lookup import Factor
from bigreg.models.common.observations import Observations
from bigreg.models.mixed.equations import arranged, chain_of
from bigreg.models.mixed.search import LEAST_KEPT, Search
from bigreg.models.mixed.state import MixedState, RandomEffects
from bigreg.models.mixed.sums import SumCrossProducts
from bigreg.models.mixed.terms import Grouping, groupings_of
from bigreg.numerics.arrays import Floats
from bigreg.passes.numbering import Numbering

MOST_SUMS = 200_000_000
"""Of levels times random effects times columns. They take 1.6 GB, and a fit holds about four copies."""


def fit_mixed(data: Observations, numberings: Sequence[Numbering], reml: bool, **shown: Any) -> MixedState:
    """The model of these observations, whose factors have these levels. `shown` are further fields."""
    solution, groupings = data.solution, groupings_of(data.moments)
    if not solution.rank:
        raise ModelError("the model has no coefficient. Give it an intercept or a term.")
    factors = [
        Factor(g.name, g.keys, n.levels[n.order()]) for g, n in zip(groupings, numberings, strict=True)
    ]
    shown |= {"solution": solution, "reml": reml}
    if not solution.sse or solution.df_residual <= 0:
        return _without_residuals(groupings, factors, shown)
    names, cases = [factor.name for factor in factors], solution.problem.cases
    sizes = [len(factor) * len(grouping.names) for factor, grouping in zip(factors, groupings, strict=True)]
    _check(data, factors, sizes)
    (sums,) = data.reduce(SumCrossProducts(groupings, factors, solution.theta, solution.root))
    equations, log_weights = arranged(sums, chain_of(names, sizes, sums.is_nested)), sums.log_weights
    del sums
    newton = data.newton(advice="Raise max_iterations=, or try fewer random slopes.")
    best, swings = Search(equations, groupings, [*map(len, factors)], cases, reml).maximum(newton)
    sigma, variances, random = math.sqrt(best.variance), best.conditional_variances(), []
    for f, (factor, grouping) in enumerate(zip(factors, groupings, strict=True)):
        change = grouping.to_effects
        errors = np.sqrt(np.maximum(np.einsum("ab,ac,bcl->al", change, change, variances[f]), 0))
        random.append(
            RandomEffects(factor, sigma * change @ best.roots[f], change @ best.effects[f][0], sigma * errors)
        )
    # The search had an orthonormal X and rows times the roots of their weights.
    log_likelihood = (log_weights - best.deviance) / 2 + reml * np.linalg.slogdet(solution.root)[1]
    rough = ["The random effects dwarf the residuals, so only about three digits can be trusted."]
    return MixedState(
        **shown,
        theta=solution.theta + solution.root @ best.beta,
        root=solution.root @ best.root,
        scale=sigma,
        swings=swings,
        random=tuple(random),
        log_likelihood=float(log_likelihood),
        iterations=newton.iterations,
        passes=data.passes,
        cautions=tuple(rough * (best.kept < 100 * LEAST_KEPT)),
        remarks=tuple(
            note for pair in zip(groupings, best.roots, strict=True) for note in _boundaries(*pair)
        ),
    )


def _check(data: Observations, factors: Sequence[Factor], sizes: Sequence[int]) -> None:
    """Refuse what cannot be fitted, before the pass that would spend the memory."""
    for factor in factors:
        if len(factor) < 2:
            raise ModelError(
                f"{quoted(factor.name)} has one level on the fitted rows, so it has no variance."
            )
        if len(factor) >= data.solution.problem.cases:
            raise ModelError(
                f"{quoted(factor.name)} has as many levels as there are cases, so its effects cannot be told "
                "from the residuals. Leave it out."
            )
    if sum(sizes) * (columns := data.solution.rank + 2) > MOST_SUMS:
        raise ModelError(
            f"{sum(sizes):,} random effects by {columns:,} columns pass the limit of {MOST_SUMS:,} sums. "
            "Use fewer fixed terms, or make a categorical of many levels random."
        )
    sampled = cache(lambda f: factors[f].find(data.sample))

    def may_be_nested(inner: int, outer: int) -> bool:
        holders = np.zeros(len(factors[inner]), np.intp)
        holders[sampled(inner)] = sampled(outer)
        return (
            len(factors[inner]) >= len(factors[outer]) and (holders[sampled(inner)] == sampled(outer)).all()
        )

    chain_of([factor.name for factor in factors], sizes, may_be_nested)


def _without_residuals(
    groupings: Sequence[Grouping], factors: Sequence[Factor], shown: dict[str, Any]
) -> MixedState:
    """The fixed terms fit exactly, which leaves nothing to vary."""
    solution, random = shown["solution"], []
    sigma = math.sqrt(solution.variance)
    for grouping, factor in zip(groupings, factors, strict=True):
        effects = np.zeros((len(grouping.names), len(factor)))
        random.append(RandomEffects(factor, sigma * np.eye(len(effects)), effects, effects + sigma))
    exact = ("The fixed terms fit the response exactly, so every variance is 0.",) * (sigma == 0)
    return MixedState(
        **shown, theta=solution.theta, root=solution.root, scale=sigma, random=tuple(random), cautions=exact
    )


def _boundaries(grouping: Grouping, root: Floats) -> Iterator[str]:
    """Notes on the estimates that lie at the edge of their range."""
    for span in grouping.blocks:
        names, rank = grouping.names[span], np.count_nonzero(root[span, span].any(axis=0))
        effects = f"random effects of {quoted(grouping.name)} for {listed(names)}"
        if not rank:
            yield f"The {effects} have a variance of 0, a boundary. The fit is the same without them."
        elif rank < len(names):
            tied = "have a correlation of ±1" if rank == 1 else "are linearly dependent"
            yield f"The {effects} {tied}, a boundary. The data may support only a simpler random term."
