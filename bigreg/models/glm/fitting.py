"""Fits a generalised linear model on given columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigreg.design.columns import label_of
from bigreg.errors import DataError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import ColumnKey
from bigreg.models.common.likelihood import Likelihood, Maximiser, Maximum, Separated
from bigreg.models.common.observations import Observations
from bigreg.models.glm.choices import Multinomial, Ordinal
from bigreg.models.glm.likelihood import FirthLikelihood, GlmLikelihood, Outcome, ThetaLikelihood
from bigreg.models.glm.links import LINKS
from bigreg.models.glm.request import GlmRequest
from bigreg.models.glm.state import GlmState, MultinomialState, OrdinalState
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats
from bigreg.passes.reducers import Named

MOST_OUTCOMES = 50
_ADVICE = "Raise max_iterations=, or try fewer terms or the default link."


class GlmFitter:
    """Fits one family to any of the terms of some observations."""

    def __init__(self, data: Observations, request: GlmRequest) -> None:
        self.data, self.request, self.link = data, request, LINKS[request.link]
        self._design = design = data.plan.design
        self._name = quoted(design.responses[0].name)
        self.has_levels = request.family in ("multinomial", "ordinal")
        self._check_levels()
        self.outcome = Outcome.in_design(design, self._event_is_first())

    @cached_property
    def likelihood(self) -> Likelihood:
        """What is maximised. For a negative binomial it is the Poisson's, from which that starts."""
        if self.request.family == "multinomial":
            return Multinomial(len(self._shares) - 1)
        if self.request.family == "ordinal":
            return Ordinal(len(self._shares), self.link, self.outcome)
        family = self.request.distribution(self._design)
        if not family.has_dispersion and self.request.link not in ("identity", "sqrt"):
            return (FirthLikelihood if self.request.firth else GlmLikelihood)(family, self.link, self.outcome)
        with np.errstate(all="ignore"):
            level = np.array([self._level])
            information = float(np.ravel(family.terms(self.link, np.array([self._mean]), level).expected)[0])
        stats, unit = self.data.moments.sums.stats, 1.0 if self.request.link == "log" else self._level**2
        rounding = (1e-14 * information * unit * stats.weight / stats.cases + 1e-200) * family.has_dispersion
        return GlmLikelihood(family, self.link, self.outcome, information, rounding)

    def start(self, solution: Solution) -> Floats:
        """The parameters of the null model, or as near to those as the columns allow."""
        weight, root = solution.problem.stats.weight, solution.root
        means = np.eye(1, len(root))[0] if solution.intercept else solution.problem.stats.mean[solution.kept]
        ones = means if solution.intercept else root @ (root.T @ means) * weight
        if self.request.family == "multinomial":
            return np.kron(np.log(self._shares[1:] / self._shares[0]), ones)
        offset = self.data.mean(self.outcome.offset) if self.outcome.offset else 0.0
        if self.request.family == "ordinal":
            cuts = np.array([self.link.of(share) for share in np.cumsum(self._shares)[:-1]])
            return np.append(ones * (-cuts[0] - offset), cuts[1:] - cuts[0])
        if self.outcome.offset and self.request.link != "logit":
            # Every row must start within the family's range.
            ranges = self.data.moments.sums.select([ColumnKey(self.outcome.offset)]).stats
            offset = {"log": ranges.maximum[0] if self.request.family == "binomial" else offset}.get(
                self.request.link, ranges.minimum[0] if self.link.mean else offset
            )
        return ones * (self._level - offset)

    def fit(self, solution: Solution, near: Floats | None = None, **shown: Any) -> GlmState:
        """The model of the solution's terms. `near` may be a good start, and `shown` are further fields."""
        if not solution.rank:
            raise ModelError("the model has no coefficient. Give it an intercept or a term.")
        request, likelihood, newton = self.request, self.likelihood, self.data.newton(advice=_ADVICE)
        shown |= {"solution": solution, "family": request.family, "link": request.link}
        maximiser, start = Maximiser(self.data, likelihood, solution), self.start(solution)
        with self._separation_refused(solution):
            adjust = likelihood.penalised if isinstance(likelihood, FirthLikelihood) else None
            found = maximiser.maximum(start, newton, near, adjust)
            if not isinstance(likelihood, GlmLikelihood):
                return self._of_levels(found, shown)
            if request.family == "negative_binomial":
                excess, squares = maximiser.sum(likelihood.excess)
                if excess > 1e-7 * squares:
                    joint, extra = (
                        ThetaLikelihood(likelihood.family, self.link, self.outcome),
                        math.log(squares / excess),
                    )
                    maximiser = Maximiser(self.data, joint, solution)
                    begun = np.append(start if found.unbounded is not None else found.theta, extra)
                    found = maximiser.maximum(begun, newton, None if found.unbounded is not None else begun)
                    likelihood = joint.at(found.theta)
                else:
                    note = "The counts vary no more than Poisson counts do, so this is the Poisson fit."
                    shown["remarks"] = (*shown.get("remarks", ()), note)
        return self._closed(maximiser, likelihood, found, shown)

    def _closed(
        self, maximiser: Maximiser, likelihood: GlmLikelihood, found: Maximum, shown: dict[str, Any]
    ) -> GlmState:
        request, solution, family = self.request, shown["solution"], likelihood.family
        size, cases, deviance = solution.rank, solution.problem.cases, -2 * found.sums["value"]
        plain = not (request.quasi or request.firth or self.outcome.offset or self.outcome.trials)
        if plain and request.link == "logit":
            # The last pass had all that is needed.
            sums = Named(deviance=deviance, null_deviance=self._null_deviance(solution), saturated=0.0)
            root = found.root
        else:
            null = self._null_level(likelihood) if solution.intercept else 0.0
            closing = partial(_on_slopes, size, partial(likelihood.closing, null, deviance / cases))
            sums = maximiser.sum(closing)
            information = np.eye(len(found.theta))
            information[:size, :size] = sums["information"]
            root = maximiser.root_of(information)[:size]
        has_dispersion, df = family.has_dispersion or request.quasi, cases - size
        dispersion = (sums["pearson"] / df if df > 0 else math.nan) if has_dispersion else 1.0
        deviance = max(float(sums["deviance"]), 0.0)
        log_likelihood = sums["saturated"] - (cases if family.has_dispersion else deviance) / 2
        if request.firth:
            shown["remarks"] = (*shown.get("remarks", ()), "The estimates are penalised by Firth's method.")
        shown.update(self._found(found, size), root=root)
        return GlmState(
            **shown,
            scale=math.sqrt(dispersion),
            parameter=getattr(family, "theta", request.power),
            event_is_first=self.outcome.event_is_first,
            firth=request.firth,
            has_dispersion=has_dispersion,
            deviance=deviance,
            null_deviance=float(sums["null_deviance"]),
            log_likelihood=math.nan
            if (request.quasi and not family.has_dispersion) or request.power
            else float(log_likelihood),
            pearson=float(sums.get("pearson", math.nan)),
        )

    def _of_levels(self, found: Maximum, shown: dict[str, Any]) -> GlmState:
        null = self._null_deviance(shown["solution"])
        if self.outcome.offset:
            null = -2 * self._null_fit(self.likelihood).sums["value"]
        kind = OrdinalState if self.request.family == "ordinal" else MultinomialState
        value = float(found.sums["value"])
        fields = shown | self._found(found, len(found.theta))
        return kind(**fields, deviance=-2 * value, null_deviance=null, log_likelihood=value)

    def _found(self, found: Maximum, size: int) -> dict[str, Any]:
        arrays = {name: getattr(found, name) for name in ("theta", "root", "unbounded", "runaway")}
        kept = {name: None if array is None else array[:size] for name, array in arrays.items()}
        return kept | {"iterations": found.iterations, "passes": self.data.passes}

    def _null_fit(self, likelihood: Likelihood) -> Maximum:
        empty = self.data.solution_of(())
        return Maximiser(self.data, likelihood, empty).maximum(
            self.start(empty), self.data.newton(advice=_ADVICE)
        )

    def _null_level(self, likelihood: GlmLikelihood) -> float:
        if not self.outcome.offset or (self.request.firth and self._mean in (0, 1)):
            return self._level
        return float(self._null_fit(GlmLikelihood(**vars(likelihood))).theta[0])

    def _null_deviance(self, solution: Solution) -> float:
        """That of a response with levels, in a model with no offset."""
        shares = (
            self._shares if self._design.responses[0].categorical else np.array([self._mean, 1 - self._mean])
        )
        logs = np.log(shares) if solution.intercept else np.full(len(shares), -math.log(len(shares)))
        return float(-2 * solution.problem.stats.weight * (shares @ logs))

    @cached_property
    def _shares(self) -> Floats:
        key = self._design.responses[0].key
        levels = [ColumnKey("", ((key, level),)) for level in self.data.solution.coding.outcomes]
        return self.data.moments.marginals(levels)[1]

    @cached_property
    def _mean(self) -> float:
        if self._design.responses[0].categorical:
            return float(self._shares[int(not self.outcome.event_is_first)])
        mean = self.data.mean(self._design.responses[0].key)
        return mean / self.data.mean(self.outcome.trials) if self.outcome.trials else mean

    @cached_property
    def _level(self) -> float:
        """The link of the mean response."""
        mean, request = self._mean, self.request
        if request.family == "binomial" and not 0 < mean < 1:
            if not request.firth:
                raise DataError(
                    f"{self._name} is {'always' if mean else 'never'} an event on the fitted rows."
                )
            mean = 0.5
        if mean <= 0 and (request.family != "gaussian" or request.link == "log"):
            raise DataError(f"the mean of {self._name} is {mean:g}, and this model needs it to be above 0.")
        return self.link.of(mean)

    def _check_levels(self) -> None:
        design, family, levels = self._design, self.request.family, self.data.solution.coding.outcomes
        if not design.responses[0].categorical:
            return
        if len(levels) < 2:
            raise DataError(
                f"{self._name} is {quoted(levels[0])} on every fitted row, so there is nothing to model."
            )
        if len(levels) > (2 if family == "binomial" else MOST_OUTCOMES):
            advice = 'Use family="multinomial" or "ordinal".' if family == "binomial" else "Group them."
            most = "two" if family == "binomial" else f"at most {MOST_OUTCOMES}"
            raise DataError(
                f"{self._name} has {len(levels):,} levels ({listed(levels, 4)}), "
                f"and the {family} family takes {most}. {advice}"
            )

    def _event_is_first(self) -> bool:
        if (event := self.request.event) is None:
            return False
        levels, known = self.data.solution.coding.outcomes, self._design.levels[self._design.responses[0].key]
        labels = [label_of(level, known) for level in levels]
        if event not in levels and str(event) not in labels:
            raise ModelError(
                f"{self._name} is never {quoted(event)} on the fitted rows. {suggestion(str(event), labels)}"
            )
        return levels[0] == event if event in levels else labels[0] == str(event)

    @contextmanager
    def _separation_refused(self, solution: Solution) -> Iterator[None]:
        try:
            yield
        except Separated as separated:
            slopes = separated.direction[: self.likelihood.sets * solution.rank].reshape(-1, solution.rank)
            sizes = (np.abs(slopes).max(axis=0) * solution.norms)[solution.intercept :]
            columns = [
                solution.problem.columns[j] for j in np.array(solution.kept)[sizes > 0.1 * sizes.max()]
            ]
            terms = listed(dict.fromkeys(column.term.name for column in columns))
            advice = "Use firth=True, or leave" if self.request.family == "binomial" else "Leave"
            raise ModelError(
                f"{self._name} is predicted perfectly by {terms}, so no estimate is finite. "
                f"{advice} out a term that gives the answer away."
            ) from None


def _on_slopes(size: int, summarise: Any, parameters: Floats, block: Any) -> Any:
    return summarise(parameters[:size], block)
