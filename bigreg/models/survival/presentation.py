"""The findings and plots that both models share, and those of `br.censored`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from bigreg.design.columns import label_of, observed_levels
from bigreg.formula.design import ColumnKey
from bigreg.models.common.fitted import Fitted
from bigreg.models.common.presentation import MOST_DRAWN, Drawing, Plot, Presentation
from bigreg.models.survival.censored_state import CensoredState
from bigreg.models.survival.syntax import mean_offset
from bigreg.numerics.arrays import Floats
from bigreg.report.document import count
from bigreg.report.phrases import Finding, amount, named, share
from bigreg.report.plots import canvas

F = TypeVar("F", bound=Fitted, covariant=True)
Curve = tuple[Floats, Floats]
"""Times, and the share that survives each."""

COLOURS = (canvas.BLUE, canvas.RED, canvas.GREEN, canvas.ORANGE, canvas.PURPLE, canvas.SKY, canvas.INK)


def ratio_with_limits(estimate: float, low: float, high: float) -> tuple[str, str]:
    """exp(estimate) and its limits, with enough digits to show how far it is from 1."""
    digits = min(3 + max(0, math.floor(-math.log10(abs(estimate) or 1))), 9)
    ratio, least, most = (amount(math.exp(min(value, 700)), digits) for value in (estimate, low, high))
    return ratio, f"({least} to {most})"


class SurvivalPresentation(Presentation[F]):
    """Draws survival curves and ratios."""

    drawn_as = "default"

    def curve(self, deviation: float) -> Curve:
        """The survival of a row whose linear predictor is this far from its value at the means."""
        raise NotImplementedError

    def curve_panels(self) -> list[Drawing]:
        """Curves for rows of usual, low and high risk, and for the levels of each plain categorical."""
        model, solution = self.model, self.model.solution
        coding, slopes = solution.coding, model.theta[solution.intercept : solution.rank]
        spread = float(np.linalg.norm(solution.factor @ slopes)) / math.sqrt(solution.problem.stats.weight)
        profiles = {"Mean": 0.0}
        if spread and model.unbounded is None and solution.intercept:
            profiles |= {"1 SD higher": spread, "1 SD lower": -spread}
        panels = {"By linear predictor": profiles}
        estimated = model.unbounded is None and not len(model.estimates.missing)
        tangled = {v.key for term in solution.terms if term.variables[1:] for v in term.variables}
        for key, levels in observed_levels(coding.design, coding.seen).items():
            if key in tangled or len(levels) > len(COLOURS) or len(panels) > 5 or not estimated:
                continue
            own = {c.levels[0][1]: j for j, c in enumerate(coding.columns) if key in dict(c.levels)}
            mean = sum(slopes[j] * solution.problem.stats.mean[solution.kept[j]] for j in own.values())
            panels[f"By {canvas.plain(coding.design.categoricals[key].name, 28)}"] = {
                label_of(level, coding.design.levels[key]): (slopes[own[level]] if level in own else 0) - mean
                for level in levels
            }
        return [
            partial(self.draw_curves, title, {label: self.curve(at) for label, at in rows.items()})
            for title, rows in panels.items()
        ]

    def draw_curves(self, title: str, curves: dict[str, Curve], axes: Axes) -> None:
        canvas.entitle(axes, title, canvas.plain(self.model.response), "Share that goes beyond")
        lines = [
            axes.plot(*curve, color=colour, linewidth=1.4, drawstyle=self.drawn_as)[0]
            for curve, colour in zip(curves.values(), COLOURS, strict=False)
        ]
        axes.set_ylim(0, 1.02)
        axes.xaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        labels = [canvas.plain(label, 30) for label in curves]
        axes.legend(lines, labels, fontsize=canvas.SMALL, framealpha=0.85, edgecolor=canvas.FAINT)

    def ratios_plot(self, kind: str, rows: list[bool]) -> Plot:
        """Each of the ratios with its limits."""
        guide = "Each ratio for one more of its term, with its limits. At the dotted line there is no effect."
        return Plot(f"{kind} ratios", guide, lambda: [partial(self._draw_ratios, kind, rows)])

    def _draw_ratios(self, kind: str, rows: list[bool], axes: Axes) -> None:
        estimates = self.model.estimates
        figures = estimates.figures(self.model.confidence)
        logs = np.array([figures[name] for name in ("conf_low", "estimate", "conf_high")])
        known = np.flatnonzero(np.array(rows, np.bool_) & (np.abs(logs) < 100).all(axis=0))
        canvas.entitle(axes, f"{kind} ratios", f"Ratio, with {100 * self.model.confidence:g}% limits")
        if not len(known):
            canvas.explain(axes, "No ratio has limits.")
            return
        shown = np.sort(known[np.argsort(-np.abs(figures["t"][known]), kind="stable")[:MOST_DRAWN]])
        (low, ratio, high), places = np.exp(logs[:, shown]), np.arange(len(shown))
        axes.hlines(places, low, high, color=canvas.BLUE, linewidth=1.4)
        axes.plot(ratio, places, "o", color=canvas.BLUE, markersize=4)
        axes.axvline(1, color=canvas.GREY, linewidth=0.9, linestyle=":")
        axes.set_xscale("log")
        if max(high.max(), 1) / min(low.min(), 1) < 30:
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
        axes.set_yticks(places, [canvas.plain(estimates.names[j], 22) for j in shown])
        axes.set_ylim(len(shown) - 0.4, -0.6)
        canvas.footnote(axes, [f"The {len(shown)} clearest of {len(known):,}." * (len(known) > len(shown))])


class CensoredPresentation(SurvivalPresentation[CensoredState]):
    """Speaks of time ratios, or of changes in the uncensored response."""

    def plots(self) -> dict[str, Plot]:
        guide = "The share that the model expects to go beyond each value, with other terms at their means."
        # With an infinite estimate, a row at the means has no curve.
        finite = self.model.unbounded is None
        plots = {"survival": Plot("Survival curves", guide, self.curve_panels)} if finite else {}
        if self.model.law.log_time:
            plots["ratios"] = self.ratios_plot("Time", self.model.ratio_rows())
        return plots | super().plots()

    def curve(self, deviation: float) -> Curve:
        model, (least, most) = self.model, self._range
        y = np.linspace(0 if model.law.log_time else least, most, 200)
        with np.errstate(all="ignore"):
            z = ((np.log(y) if model.law.log_time else y) - self._level - deviation) / model.spread
            return y, np.exp(model.law.error.above(z)[0])

    def describe(self, estimate: float, low: float, high: float) -> str:
        if not self.model.law.log_time:
            return f"{super().describe(estimate, low, high)}, before any censoring"
        ratio, limits = ratio_with_limits(estimate, low, high)
        return f"{ratio} times the median of {named(self.model.response)} {limits}"

    def fit_findings(self) -> Iterator[Finding]:
        model = self.model
        yield Finding(
            f"Of {count(model.cases)} cases, {share(1 - model.kinds[1] / sum(model.kinds))} are censored.",
            "The model takes it that, given the predictors, being censored says nothing more about a case.",
        )
        if model.unbounded is None:
            median = self._level + model.law.error.median * model.spread
            median = math.exp(min(median, 700)) if model.law.log_time else median
            beyond = not self._range[0] <= median <= self._range[1]
            yield Finding(
                f"At the predictors' means, the median of {named(model.response)} before any censoring "
                f"is {amount(median)}.",
                "That lies outside the data, so it rests wholly on the choice of distribution." * beyond,
                beyond,
            )

    def checks(self) -> Iterator[Finding]:
        model = self.model
        if model.distribution == "weibull":
            figures = model.estimates.figures(model.confidence)
            trend = (
                "rises" if figures["conf_high"][-1] < 0 else "falls" if figures["conf_low"][-1] > 0 else ""
            )
            yield Finding(
                f"The hazard {trend} with time." if trend else "The hazard may be constant over time.",
                f"The Weibull shape, which is 1 for a constant hazard, is {amount(1 / model.spread)}.",
            )
        yield Finding(
            f'The distribution, "{model.distribution}", was assumed and not tested.',
            "Fit the others too, and compare their AIC with br.compare.",
        )

    @property
    def _level(self) -> float:
        """The linear predictor at the means of the predictors and the offset."""
        model, solution = self.model, self.model.solution
        means = [1.0] if solution.intercept else solution.problem.stats.mean[solution.kept]
        return float(model.theta[: len(means)] @ means) + mean_offset(model.moments)

    @property
    def _range(self) -> tuple[float, float]:
        design = self.model.moments.design
        ends = [ColumnKey(v.key) for v in (design.responses[0], design.roles.get("upper")) if v]
        stats = self.model.moments.sums.select(ends).stats
        return float(stats.minimum.min()), float(stats.maximum.max())
