"""The per-row variables of generalised linear models, as formulas that run in NumPy and in SQL."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.glm.choices import Ordinal
from bigreg.models.glm.level_slopes import MultinomialResponse, OrdinalResponse
from bigreg.models.glm.links import LINKS
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Linear, Output, Quadratic
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.glm.state import GlmState


class GlmPredictor(LinearPredictor):
    """The prediction on the response's scale, with the residuals and the influence of one case of a row."""

    default = ("pred", "linear", "resid", "pearson", "deviance", "hat", "sresid", "cook")

    def __init__(self, model: GlmState) -> None:
        link, grouped = LINKS[model.link], model.outcome.trials is not None
        super().__init__(model, link.inverse, link.slope.format("eta"))
        self.forms["leverage"] = Quadratic(model.root)
        self.constants = {**self.constants, "dispersion": model.scale**2, "k": model.parameters}
        self.define(
            outcome="y / trials" if grouped else "1 - y" if model.event_is_first else "y",
            prior="g * trials" if grouped else "g",
            resid="outcome - pred",
            # A separated row has no variance and no residual, and counts as 0.
            held="greatest(spread, 1e-300)",
            pearson="resid * sqrt(prior) / sqrt(held)",
            deviance="((resid > 0) - (resid < 0)) * sqrt(greatest(prior * unit_deviance, 0))",
            score="prior * resid * (slope / held)",
            hat="prior * slope * (slope / held) * leverage",
            room=("positive(1 - hat - 1e-10) + 1e-10", "1 + hat"),
            sresid="deviance / sqrt(dispersion * room)",
            cook=("pearson^2 * hat / (dispersion * k * room^2)", "pearson^2 * hat / (dispersion * k * room)"),
        )
        self.define(**model.distribution.formulas(link))
        if link.name == "inverse":
            self.define(lmcin=link.inverse.format("above"), umcin=link.inverse.format("below"))
        if model.runaway is not None:
            self.forms["runaway"] = Linear(model.runaway)
            self.define(linear="eta / (abs(runaway) < 1e-3)")


class _LevelsPredictor(LinearPredictor):
    """The probability of each level as `prob_LEVEL`, and the likeliest level as `pred`."""

    def _offer(self, model: GlmState, chances: list[str]) -> None:
        names = [f"p{j}" for j in range(len(chances))]
        self._offered = {
            f"prob_{label}": Output(name) for label, name in zip(model.labels, names, strict=True)
        }
        self.default = self.predictions = ("pred", *self._offered)
        self._offered["pred"] = Output("pred", labels=tuple(model.labels))
        self.define(**dict(zip(names, chances, strict=True)), best0="p0", place0="0", own0="(y == 0) * p0")
        for j in range(1, len(chances)):
            self.define(
                **{
                    f"best{j}": f"greatest(best{j - 1}, p{j})",
                    f"place{j}": f"greatest(place{j - 1}, {j} * (p{j} > best{j - 1}))",
                    f"own{j}": f"own{j - 1} + (y == {j}) * p{j}",
                }
            )
        self.define(pred=f"place{len(chances) - 1}", resid=f"1 - own{len(chances) - 1}")

    @property
    def offered(self) -> Mapping[str, Mapping[str, Output]]:
        return {name: {name: output} for name, output in self._offered.items()}

    def _laid_out(self, block: DesignBlock) -> Floats:
        return block.times(np.eye(self.coding.size)) if block.packing else block.dense


class MultinomialPredictor(_LevelsPredictor):
    """The variables of a multinomial model."""

    def __init__(self, model: GlmState) -> None:
        super().__init__(model)
        levels = range(len(model.labels))
        self.define(eta0="0 * deviation", top0="eta0", total0="odds0")
        for j, coefficients in enumerate(model.theta.reshape(len(levels) - 1, -1), start=1):
            self.forms[f"eta{j}"] = Linear(coefficients)
            self.define(
                **{f"top{j}": f"greatest(top{j - 1}, eta{j})", f"total{j}": f"total{j - 1} + odds{j}"}
            )
        self.define(**{f"odds{j}": f"exp(eta{j} - top{levels[-1]})" for j in levels})
        self.response = MultinomialResponse(self, model)
        self._offer(model, [f"odds{j} / total{levels[-1]}" for j in levels])

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        x, levels = self._laid_out(variables.block), range(1, len(self.coding.outcomes))
        scores = np.vstack([x * ((variables["y"] == j) - variables[f"p{j}"]) for j in levels])
        return replace(variables.block, dense=scores, indicators=(), packing=None), variables["g"]


class OrdinalPredictor(_LevelsPredictor):
    """The variables of an ordinal model."""

    def __init__(self, model: GlmState) -> None:
        super().__init__(model)
        link, last = LINKS[model.link], len(model.labels) - 1
        self._likelihood, self._theta = Ordinal(last + 1, link, model.outcome), model.theta
        for j, cut in enumerate([0.0, *model.theta[self.coding.size :].tolist()]):
            self.define(**{f"gap{j}": f"({cut!r}) - eta", f"upto{j}": link.inverse.format(f"gap{j}")})
        self.response = OrdinalResponse(self, model)
        between = (f"upto{j} - upto{j - 1}" for j in range(1, last))
        self._offer(model, ["upto0", *between, link.complement.format(f"gap{last - 1}")])

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        with np.errstate(all="ignore"):
            scores = self._likelihood.scores(self._theta, variables.block, self._laid_out(variables.block))
        return replace(variables.block, dense=scores, indicators=(), packing=None), variables["g"]
