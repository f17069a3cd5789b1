"""The findings and plots of an additive model: those of its family, and its curves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bigreg.design.regressors import Regressor
from bigreg.formula.design import Term
from bigreg.formula.evaluate import spline_of
from bigreg.formula.nodes import Learnt
from bigreg.models.additive.state import GamState
from bigreg.models.additive.terms import Smooth
from bigreg.models.common.presentation import MOST_DRAWN, Plot
from bigreg.models.glm.presentation import BinomialPresentation, MeanPresentation
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import t_quantile
from bigreg.report.phrases import Finding, amount, named, p_is
from bigreg.report.plots import canvas
from bigreg.report.profiles import in_words

NEARLY_STRAIGHT = 1.5
"""Effective df."""


class Band(NamedTuple):
    """A curve about its mean, on a grid over the range of its predictor, and the reach of its limits."""

    x: Floats
    height: Floats
    reach: Floats


class GamPresentation(MeanPresentation):
    """Describes each curve by its shape."""

    model: GamState

    def plots(self) -> dict[str, Plot]:
        guide = "Each curve is its predictor's part of the linear predictor, taken about its mean."
        panels = [partial(self._draw_curve, smooth) for smooth in self.model.curves[:MOST_DRAWN]]
        plots = {kind: plot for kind, plot in super().plots().items() if kind != "coefficients"}
        return {"smooths": Plot("Smooths", guide, lambda: panels), **plots} if panels else super().plots()

    @property
    def tested_terms(self) -> dict[Term, bool]:
        model = self.model
        pairs = zip(model.curves, model.smooths["p_value"], strict=True)
        clear = {smooth.term for smooth, p in pairs if p is None or p < 1 - model.confidence}
        return {s.term: s.term in clear and not self._regressor(s) for s in model.curves}

    def effect_findings(self) -> Iterator[Finding]:
        model = self.model
        scale = f" on the {model.link} scale" * (model.link != "identity")
        for smooth, (name, edf, _, p) in zip(model.curves, model.smooths.rows(), strict=True):
            if p is None:
                continue
            detail = f"The curve has {edf:.1f} effective degrees of freedom, where a line has 1; {p_is(p)}."
            if p >= 1 - model.confidence:
                yield Finding(f"No effect is clear for {named(name)}.", detail)
            else:
                shape = "is close to a straight line" if edf < NEARLY_STRAIGHT else "is curved"
                yield Finding(f"{named(name)} {shape}{scale}.", f"{self._in_words(smooth)} {detail}".lstrip())
        yield from super().effect_findings()

    def _regressor(self, smooth: Smooth) -> Regressor | None:
        """The smooth's predictor, if it has but one and shares it with no other term."""
        profiles = self.profiles
        found = [one for one in profiles.regressors if not one.levels and smooth.term in profiles.terms(one)]
        return found[0] if len(found) == 1 and len(profiles.terms(found[0])) == 1 else None

    def _in_words(self, smooth: Smooth) -> str:
        """How the prediction rises and falls along the curve, if the effects plot has a line for it."""
        if not (one := self._regressor(smooth)):
            return ""
        lines, level = list(self.profiles.of(one).lines), smooth.levels[0][1] if smooth.levels else None
        return in_words(self.profiles, one, lines.index(level)) if level in lines else ""

    def checks(self) -> Iterator[Finding]:
        for smooth, edf in zip(self.model.curves, self.model.smooths["edf"], strict=True):
            if edf > 0.9 * len(smooth.columns):
                detail = (
                    f"It uses {amount(edf)} of its {len(smooth.columns)} degrees of freedom. Raise its k=."
                )
                yield Finding(f"{named(smooth.name)} may be too stiff for these data.", detail, doubt=True)
        yield from super().checks()

    def _band(self, smooth: Smooth) -> Band:
        model, node = self.model, smooth.term.variables[0].nodes[0]
        assert isinstance(node, Learnt)
        x, (own, places) = np.linspace(node.state[0], node.state[-1], 200), smooth.kept(model.solution)
        rows = np.zeros((len(x), len(model.theta)))
        rows[:, places] = (spline_of("s", node.state).at(x).T - smooth.means(model.solution.problem))[:, own]
        reach = t_quantile(model.confidence, model.estimates.df) * model.estimates.errors_of(rows)
        return Band(x, np.where(model.estimates.runs_off(rows), np.nan, rows @ model.theta), reach)

    def _draw_curve(self, smooth: Smooth, axes: Axes) -> None:
        model, (x, height, reach) = self.model, self._band(smooth)
        scale = model.response if model.link == "identity" else f"the {model.link} scale"
        across = smooth.term.variables[0].name.removeprefix("s(")[:-1]
        canvas.entitle(
            axes, canvas.plain(smooth.name), canvas.plain(across), f"Effect on {canvas.plain(scale, 24)}"
        )
        axes.axhline(0, color=canvas.GREY, linewidth=0.8)
        axes.fill_between(
            x, height - reach, height + reach, color=canvas.BLUE, alpha=0.2, linewidth=0, gid="band"
        )
        axes.plot(x, height, color=canvas.BLUE, gid="curve")


class BinomialGamPresentation(GamPresentation, BinomialPresentation):
    """Speaks of events and odds too."""
