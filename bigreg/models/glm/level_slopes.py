"""How the probabilities of several levels change with their linear predictors."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bigreg.models.glm.links import LINKS
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.response import LinearModel, Local, Response
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.glm.state import GlmState


class MultinomialResponse(Response):
    """The linear predictors are the log odds of each level against the first."""

    def __init__(self, predictor: Predictor, model: GlmState) -> None:
        super().__init__(predictor)
        self.outcomes, self.predictors = model.labels, model.labels[1:]
        self.weights = model.theta.reshape(len(self.predictors), -1).T

    def at(self, variables: RowVariables, shift: Floats | None = None) -> Local:
        eta = np.pad(variables.block.times(self.weights) + (0 if shift is None else shift), ((1, 0), (0, 0)))
        p = np.exp(eta - eta.max(axis=0))
        p /= p.sum(axis=0)
        gaps = np.eye(len(p))[:, 1:, None] - p[1:]

        def bend(rates: Floats) -> Floats:
            rises = p * (np.pad(rates, ((1, 0), (0, 0))) - (p[1:] * rates).sum(axis=0))
            return rises[:, None] * gaps - p[:, None] * rises[1:]

        return Local(p, p[:, None] * gaps, bend)

    def lifted(self, model: LinearModel, rows: Floats) -> Floats:
        return rows.reshape(len(rows), self.weights.size)


class OrdinalResponse(Response):
    """The linear predictors are xᵀβ less each threshold, so that they rise with the response."""

    def __init__(self, predictor: Predictor, model: GlmState) -> None:
        super().__init__(predictor)
        self.outcomes, self._link = model.labels, LINKS[model.link]
        self.predictors = [f"{low}|{high}" for low, high in pairwise(model.labels)]
        size = model.solution.coding.size
        self._cuts = np.append(0, model.theta[size:])
        self.weights = model.theta[:size, None] - np.eye(size, 1) * self._cuts

    def at(self, variables: RowVariables, shift: Floats | None = None) -> Local:
        assert self._link.tails
        tails = self._link.tails(self._cuts[:, None] - variables["eta"] - (0 if shift is None else shift))
        upto = np.exp(tails.log_p)
        means = np.vstack([upto[0], np.diff(upto, axis=0), np.exp(tails.log_q[-1])])
        # As a predictor rises, the level below its threshold loses to the level above.
        signs = np.eye(len(means), len(upto), -1) - np.eye(len(means), len(upto))
        slopes = signs[:, :, None] * (upto * tails.up)
        return Local(means, slopes, lambda rates: slopes * (-tails.bend * rates))

    def lifted(self, model: LinearModel, rows: Floats) -> Floats:
        return np.hstack([rows[:, :, 1:].sum(axis=1), -rows[:, :, 0]])
