"""The findings and plots of a generalised linear model."""

from __future__ import annotations

import math

from bigreg.models.common.presentation import Plot, Presentation
from bigreg.models.glm.state import GlmState
from bigreg.report.phrases import amount, named


class GlmPresentation(Presentation[GlmState]):
    """Speaks of odds, counts and amounts."""

    def plots(self) -> dict[str, Plot]:
        if self.model.family in ("multinomial", "ordinal"):
            return super().plots()
        return {"residuals": self.residual_plot("Deviance residual", "deviance"), **super().plots()}

    def describe(self, estimate: float, low: float, high: float) -> str:
        if self.model.link not in ("logit", "log"):
            return f"a change of {amount(estimate)} on the scale of the {self.model.link} link"
        ratio, least, most = (amount(math.exp(min(value, 700))) for value in (estimate, low, high))
        measure = "odds" if self.model.link == "logit" else "mean"
        return f"{ratio} times the {measure} of {named(self.model.response)} ({least} to {most})"
