"""What the first pass tells of the response: its levels, its event and its mean."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from bigreg.design.columns import label_of
from bigreg.errors import DataError, ModelError, listed, quoted, suggestion
from bigreg.formula.design import ColumnKey
from bigreg.models.common.observations import Observations
from bigreg.models.glm.likelihood import Outcome
from bigreg.models.glm.links import LINKS
from bigreg.models.glm.request import GlmRequest
from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.arrays import Floats

MOST_OUTCOMES = 50


class Response:
    """The response of the fitted rows. One that the family cannot model is refused."""

    def __init__(self, data: Observations, request: GlmRequest) -> None:
        self._data, self._request, self._design = data, request, data.plan.design
        self.name = quoted(self._design.responses[0].name)
        self._check_levels()
        self.outcome = Outcome.in_design(self._design, self._event_is_first())

    def null_deviance(self, solution: Solution) -> float:
        """The deviance of the null model, for a response with levels and no offset."""
        shares = (
            self.shares if self._design.responses[0].categorical else np.array([self.mean, 1 - self.mean])
        )
        logs = np.log(shares) if solution.intercept else np.full(len(shares), -math.log(len(shares)))
        return float(-2 * solution.problem.stats.weight * (shares @ logs))

    @cached_property
    def shares(self) -> Floats:
        """The weighted share of each level."""
        key = self._design.responses[0].key
        levels = [ColumnKey("", ((key, level),)) for level in self._data.solution.coding.outcomes]
        return self._data.moments.marginals(levels)[1]

    @cached_property
    def mean(self) -> float:
        """The weighted mean, which for a binomial is the share of events."""
        if self._design.responses[0].categorical:
            return float(self.shares[int(not self.outcome.event_is_first)])
        mean = self._data.mean(self._design.responses[0].key)
        return mean / self._data.mean(self.outcome.trials) if self.outcome.trials else mean

    @cached_property
    def is_constant(self) -> bool:
        """Whether an intercept alone would fit every row."""
        if self._request.family == "binomial":
            return self.mean in (0, 1)
        problem = self._data.solution.problem
        return (
            not self.outcome.offset and problem.stats.minimum[problem.y] == problem.stats.maximum[problem.y]
        )

    @cached_property
    def level(self) -> float:
        """The link of the mean response."""
        mean, request = self.mean, self._request
        if request.family == "binomial" and not 0 < mean < 1:
            if not request.firth:
                raise DataError(
                    f"{self.name} is {'always' if mean else 'never'} an event on the fitted rows."
                )
            mean = 0.5
        if mean <= 0 and (request.family != "gaussian" or request.link == "log"):
            raise DataError(f"the mean of {self.name} is {mean:g}, and this model needs it to be above 0.")
        return LINKS[request.link].of(mean)

    def _check_levels(self) -> None:
        design, family, levels = self._design, self._request.family, self._data.solution.coding.outcomes
        if not design.responses[0].categorical:
            return
        if len(levels) < 2:
            raise DataError(
                f"{self.name} is {quoted(levels[0])} on every fitted row, so there is nothing to model."
            )
        if len(levels) > (2 if family == "binomial" else MOST_OUTCOMES):
            advice = 'Use family="multinomial" or "ordinal".' if family == "binomial" else "Group them."
            most = "two" if family == "binomial" else f"at most {MOST_OUTCOMES}"
            raise DataError(
                f"{self.name} has {len(levels):,} levels ({listed(levels, 4)}), "
                f"and the {family} family takes {most}. {advice}"
            )

    def _event_is_first(self) -> bool:
        if (event := self._request.event) is None:
            return False
        levels, known = (
            self._data.solution.coding.outcomes,
            self._design.levels[self._design.responses[0].key],
        )
        labels = [label_of(level, known) for level in levels]
        if event not in levels and str(event) not in labels:
            raise ModelError(
                f"{self.name} is never {quoted(event)} on the fitted rows. {suggestion(str(event), labels)}"
            )
        return levels[0] == event if event in levels else labels[0] == str(event)
