"""Fits a generalised linear model on given columns."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigreg.errors import ModelError
from bigreg.formula.design import ColumnKey
from bigreg.models.common.likelihood import Likelihood, Maximiser, Maximum
from bigreg.models.common.observations import Observations
from bigreg.models.glm.choices import Multinomial, Ordinal
from bigreg.models.glm.families import NegativeBinomial
from bigreg.models.glm.likelihood import FirthLikelihood, GlmLikelihood, ThetaLikelihood
from bigreg.models.glm.links import LINKS
from bigreg.models.glm.request import GlmRequest
from bigreg.models.glm.response import Response
from bigreg.models.glm.separation import pure_levels, separation_refused
from bigreg.models.glm.state import BinomialState, GlmState, MultinomialState, OrdinalState
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named


class GlmFitter:
    """Fits one family to any of the terms of some observations."""

    def __init__(self, data: Observations, request: GlmRequest) -> None:
        self.data, self.request, self.link = data, request, LINKS[request.link]
        self.response = Response(data, request)
        self.outcome = self.response.outcome
        self._null_fits: dict[Likelihood, Maximum] = {}

    @cached_property
    def likelihood(self) -> Likelihood:
        """What is maximised. For a negative binomial it is the Poisson's, from which that starts."""
        if self.request.family == "multinomial":
            return Multinomial(len(self.response.shares) - 1)
        if self.request.family == "ordinal":
            return Ordinal(len(self.response.shares), self.link, self.outcome)
        family = self.request.distribution(self.data.plan.design)
        if not family.has_dispersion and self.request.link not in ("identity", "sqrt"):
            return (FirthLikelihood if self.request.firth else GlmLikelihood)(family, self.link, self.outcome)
        with np.errstate(all="ignore"):
            level = np.array([self.response.level])
            information = float(
                np.ravel(family.terms(self.link, np.array([self.response.mean]), level).expected)[0]
            )
        stats, unit = (
            self.data.moments.sums.stats,
            1.0 if self.request.link == "log" else self.response.level**2,
        )
        rounding = (1e-14 * information * unit * stats.weight / stats.cases + 1e-200) * family.has_dispersion
        return GlmLikelihood(family, self.link, self.outcome, information, rounding)

    @property
    def has_dispersion(self) -> bool:
        """Whether it is estimated."""
        likelihood = self.likelihood
        return isinstance(likelihood, GlmLikelihood) and (
            likelihood.family.has_dispersion or self.request.quasi
        )

    def start(self, solution: Solution) -> Floats:
        """The parameters of the null model, or as near to those as the columns allow."""
        weight, root = solution.problem.stats.weight, solution.root
        means = np.eye(1, len(root))[0] if solution.intercept else solution.problem.stats.mean[solution.kept]
        ones = means if solution.intercept else root @ (root.T @ means) * weight
        if self.request.family == "multinomial":
            return np.kron(np.log(self.response.shares[1:] / self.response.shares[0]), ones)
        offset = self.data.mean(self.outcome.offset) if self.outcome.offset else 0.0
        if self.request.family == "ordinal":
            cuts = np.array([self.link.of(share) for share in np.cumsum(self.response.shares)[:-1]])
            return np.append(ones * (-cuts[0] - offset), cuts[1:] - cuts[0])
        if self.outcome.offset and self.request.link != "logit":
            # Every row must start within the family's range.
            ranges = self.data.moments.sums.select([ColumnKey(self.outcome.offset)]).stats
            offset = {"log": ranges.maximum[0] if self.request.family == "binomial" else offset}.get(
                self.request.link, ranges.minimum[0] if self.link.mean else offset
            )
        return ones * (self.response.level - offset)

    def fit(self, solution: Solution, near: Floats | None = None, **shown: Any) -> GlmState:
        """The model of the solution's terms. `near` may be a good start, and `shown` are further fields."""
        if not solution.rank:
            raise ModelError("the model has no coefficient. Give it an intercept or a term.")
        request, likelihood = self.request, self.likelihood
        shown |= {"solution": solution, "family": request.family, "link": request.link}
        maximiser, start = self._maximiser(likelihood, solution), self.start(solution)
        newton = self.data.newton(advice=request.advice)
        if near is None and not solution.terms and not self.outcome.offset:
            near = start
        with separation_refused(solution, likelihood.sets, request.family):
            adjust = likelihood.penalised if isinstance(likelihood, FirthLikelihood) else None
            found = maximiser.maximum(start, newton, near, adjust)
            if not isinstance(likelihood, GlmLikelihood):
                return self._of_levels(found, shown)
            if request.family == "negative_binomial" and (theta := _first_theta(maximiser, likelihood)):
                joint = ThetaLikelihood(likelihood.family, self.link, self.outcome)
                maximiser, is_finite = self._maximiser(joint, solution), found.unbounded is None
                begun = np.append(found.theta if is_finite else start, math.log(theta))
                found = maximiser.maximum(begun, newton, begun if is_finite else None)
                likelihood = joint.at(found.theta)
        sums, root = self._closing_sums(maximiser, likelihood, found, solution)
        return self._of_one_predictor(likelihood, found, sums, root, shown)

    def _maximiser(self, likelihood: Likelihood, solution: Solution) -> Maximiser:
        return Maximiser(self.data, likelihood, solution)

    def _parameters(self, root: Floats) -> float:
        """How many degrees of freedom the coefficients take."""
        return len(root)

    def _state(self, **fields: Any) -> GlmState:
        return (BinomialState if self.request.family == "binomial" else GlmState)(**fields)

    def _closing_sums(
        self, maximiser: Maximiser, likelihood: GlmLikelihood, found: Maximum, solution: Solution
    ) -> tuple[Named, Floats]:
        """The sums for the tables, and a root of the inverse of the expected information."""
        request, size, deviance = self.request, solution.rank, -2 * found.sums["value"]
        if request.link == "logit" and not (
            request.quasi or request.firth or self.outcome.offset or self.outcome.trials
        ):
            # The last pass had all that is needed.
            null_deviance = self.response.null_deviance(solution)
            return Named(
                deviance=deviance, null_deviance=null_deviance, saturated=0.0, pearson=math.nan
            ), found.root
        null = self._null_level(likelihood) if solution.intercept else 0.0
        closing = partial(likelihood.closing, null, deviance / solution.problem.cases)
        sums, information = maximiser.sum(partial(_on_slopes, size, closing)), np.eye(len(found.theta))
        information[:size, :size] = sums["information"]
        return sums, maximiser.root_of(information)[:size]

    def _of_one_predictor(
        self, likelihood: GlmLikelihood, found: Maximum, sums: Named, root: Floats, shown: dict[str, Any]
    ) -> GlmState:
        request, solution, family = self.request, shown["solution"], likelihood.family
        cases, has_dispersion = solution.problem.cases, self.has_dispersion
        df = cases - self._parameters(root)
        null_deviance = (
            0.0 if solution.intercept and self.response.is_constant else float(sums["null_deviance"])
        )
        # Residuals of 1e-13 of the response's spread, or 1e-14 of its level, are only rounding.
        rounding = 1e-26 * np.nan_to_num(null_deviance) + 1e-14 * likelihood.least_dispersion * cases
        is_exact = has_dispersion and (sums["pearson"] <= rounding or not (df > 0 and null_deviance))
        deviance, pearson = (
            0.0 if is_exact else max(float(sums[name]), 0.0) for name in ("deviance", "pearson")
        )
        has_likelihood = not (is_exact or request.power or (request.quasi and not family.has_dispersion))
        log_likelihood = float(sums["saturated"]) - (cases if family.has_dispersion else deviance) / 2
        cautions = {
            f"The fit of {self.response.name} is exact, so there are no tests.": is_exact and df > 0,
        }
        remarks = {
            "The estimates are penalised by Firth's method.": request.firth,
            "The counts vary no more than Poisson counts do, so this is the Poisson fit.": (
                request.family == "negative_binomial" and not isinstance(family, NegativeBinomial)
            ),
        }
        fields = shown | self._found(found, solution, solution.rank)
        fields["root"] = root
        for name, notes in (("cautions", cautions), ("remarks", remarks)):
            fields[name] = (*shown.get(name, ()), *(note for note, holds in notes.items() if holds))
        return self._state(
            **fields,
            scale=(math.sqrt(pearson / df) if df > 0 else math.nan) if has_dispersion else 1.0,
            parameter=family.theta if isinstance(family, NegativeBinomial) else request.power,
            event_is_first=self.outcome.event_is_first,
            firth=request.firth,
            has_dispersion=has_dispersion,
            deviance=deviance,
            null_deviance=null_deviance,
            log_likelihood=log_likelihood if has_likelihood else math.nan,
            pearson=pearson,
        )

    def _of_levels(self, found: Maximum, shown: dict[str, Any]) -> GlmState:
        null = self.response.null_deviance(shown["solution"])
        if self.outcome.offset:
            null = -2 * self._null_fit(self.likelihood).sums["value"]
        kind = OrdinalState if self.request.family == "ordinal" else MultinomialState
        value = float(found.sums["value"])
        fields = shown | self._found(found, shown["solution"], len(found.theta))
        return kind(**fields, deviance=-2 * value, null_deviance=null, log_likelihood=value)

    def _found(self, found: Maximum, solution: Solution, size: int) -> dict[str, Any]:
        arrays = {name: getattr(found, name) for name in ("theta", "root", "unbounded", "runaway")}
        kept = {name: None if array is None else array[:size] for name, array in arrays.items()}
        pure = () if found.runaway is None else pure_levels(self.data, solution, self.request, self.outcome)
        return kept | {"pure_levels": pure, "iterations": found.iterations, "passes": self.data.passes}

    def _null_fit(self, likelihood: Likelihood) -> Maximum:
        if likelihood not in self._null_fits:
            empty, newton = self.data.solution_of(()), self.data.newton(advice=self.request.advice)
            maximiser = Maximiser(self.data, likelihood, empty)
            self._null_fits[likelihood] = maximiser.maximum(self.start(empty), newton)
        return self._null_fits[likelihood]

    def _null_level(self, likelihood: GlmLikelihood) -> float:
        if not self.outcome.offset or self.response.is_constant:
            return self.response.level
        return float(self._null_fit(GlmLikelihood(**vars(likelihood))).theta[0])


def _first_theta(maximiser: Maximiser, poisson: GlmLikelihood) -> float | None:
    """The negative binomial's θ by moments; None if its likelihood is greatest at the Poisson's."""
    excess, squares = maximiser.sum(poisson.excess)
    return float(squares / excess) if excess > 1e-7 * squares else None


def _on_slopes(size: int, summarise: Any, parameters: Floats, block: Any) -> Any:
    return summarise(parameters[:size], block)
