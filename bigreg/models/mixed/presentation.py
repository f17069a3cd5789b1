"""The findings and plots of a mixed model."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from bigreg.formula.design import INTERCEPT
from bigreg.models.common.presentation import Plot, Presentation
from bigreg.models.mixed.state import MixedState, RandomEffects
from bigreg.report.phrases import Finding, amount, hundredths, named, share
from bigreg.report.plots import canvas

MOST_NAMED, MOST_DRAWN, MOST_PANELS = 25, 300, 12
FEW_LEVELS = 6


class MixedPresentation(Presentation[MixedState]):
    """Speaks of how much the levels differ."""

    def plots(self) -> dict[str, Plot]:
        effects = list(self._effects())[:MOST_PANELS]
        ranked = (
            "How far each level departs from the coefficients, in order. "
            "A level whose interval misses the dotted line differs clearly from the average."
        )
        normal = "The model takes the effects to be normal. If they are, the points lie near the line."
        return {
            "caterpillar": Plot(
                "Random effects", ranked, lambda: [partial(self._draw_ranked, *e) for e in effects]
            ),
            "normal": Plot(
                "Normality of the effects", normal, lambda: [partial(_draw_normal, *e) for e in effects]
            ),
            "residuals": self.residual_plot(),
            **super().plots(),
        }

    def fit_findings(self) -> Iterator[Finding]:
        model, response = self.model, named(self.model.response)
        if not model.scale > 0:
            return
        weighted = model.moments.rules.reg_weight is not None
        # With a slope or a weight, the share differs from row to row.
        has_shares = not weighted and all(grouping.names == [INTERCEPT] for grouping in model.groupings)
        total = model.scale**2 + sum(random.std[0] ** 2 for random in model.random)
        has_products = any(term.variables[1:] for term in model.solution.terms)
        coefficients = dict(zip(model.solution.names, model.estimates.values.tolist(), strict=True))
        for grouping, random in zip(model.groupings, model.random, strict=True):
            levels = f"the {len(random.factor):,} levels of {named(grouping.name)}"
            for name, std in zip(grouping.names, random.std.tolist(), strict=True):
                what = response if name == INTERCEPT else f"The effect of {named(name)}"
                if not std:
                    yield Finding(f"{what} varies between {levels} no more than chance would make it.")
                    continue
                detail = ""
                if has_shares:
                    detail = f"That is {share(std**2 / total)} of the variance that the fixed terms leave."
                elif name == INTERCEPT and grouping.names[1:]:
                    detail = "That holds where the variables with random slopes are 0."
                elif name != INTERCEPT and name in coefficients and not has_products:
                    low, high = (amount(coefficients[name] + side * self._reach * std) for side in (-1, 1))
                    detail = (
                        f"For about {100 * model.confidence:g}% of levels it lies between {low} and {high}."
                    )
                yield Finding(
                    f"{what} varies between {levels}, with a standard deviation of {amount(std)}.", detail
                )
        for group, term, other, r in (
            model.correlations.filter(model.correlations["r"].abs() > 0.3).head(6).rows()
        ):
            yield Finding(
                f"Levels of {named(group)} with a higher {named(term)} effect tend to have "
                f"a {'higher' if r > 0 else 'lower'} {named(other)} effect.",
                f"The correlation is estimated at {hundredths(r)}. It was not tested.",
            )
        yield Finding(
            f"Within the levels, {response} has a residual standard deviation of {amount(model.scale)}.",
            "That is for a row of weight 1." * weighted,
        )

    def checks(self) -> Iterator[Finding]:
        for factor in (random.factor for random in self.model.random):
            if len(factor) < FEW_LEVELS:
                lead = (
                    f"{named(factor.name)} has only {len(factor)} levels, so its variance is very uncertain."
                )
                yield Finding(lead, "Consider making it a fixed term.", True)
        yield Finding(
            "The random effects are taken to be unrelated to the predictors.",
            "This was not tested. If it fails, the coefficients are biased. br.panel does not assume it.",
        )

    @property
    def _reach(self) -> float:
        return NormalDist().inv_cdf((1 + self.model.confidence) / 2)

    def _effects(self) -> Iterator[tuple[RandomEffects, int, str]]:
        for grouping, random in zip(self.model.groupings, self.model.random, strict=True):
            for j, name in enumerate(grouping.names):
                yield random, j, f"{canvas.plain(name, 18)} by {canvas.plain(grouping.name, 18)}"

    def _draw_ranked(self, random: RandomEffects, j: int, title: str, axes: Axes) -> None:
        canvas.entitle(axes, title, f"Effect, with {100 * self.model.confidence:g}% limits")
        if not random.std[j] > 0:
            canvas.explain(axes, "These effects do not vary.")
            return
        levels = len(random.factor)
        ranks = np.linspace(0, levels - 1, min(levels, MOST_DRAWN)).round().astype(np.intp)
        shown = np.argsort(random.estimates[j], kind="stable")[ranks]
        effects, reach = random.estimates[j, shown], self._reach * random.errors[j, shown]
        axes.hlines(
            ranks + 1, effects - reach, effects + reach, canvas.SKY, linewidth=min(1.4, 120 / len(ranks))
        )
        axes.plot(effects, ranks + 1, "o", color=canvas.BLUE, markersize=3 if levels <= MOST_NAMED else 1.5)
        axes.axvline(0, color=canvas.GREY, linewidth=0.9, linestyle=":")
        if levels <= MOST_NAMED:
            labels = [canvas.plain(label, 18) for label in random.factor.labels().gather(shown)]
            axes.set_yticks(ranks + 1, labels, fontsize=min(canvas.SMALL, 160 / levels))
        else:
            axes.set_ylabel("Rank of the level", fontsize=9, color=canvas.INK)
            axes.yaxis.set_major_formatter(canvas.tick_text)
        canvas.footnote(
            axes, [f"{len(ranks)} of {levels:,} levels, evenly spaced in rank." * (levels > len(ranks))]
        )


def _draw_normal(random: RandomEffects, j: int, title: str, axes: Axes) -> None:
    canvas.entitle(axes, title, "Normal quantile", "Standardised effect")
    # A level of few rows is shrunk further, so each estimate is divided by its own spread.
    variances = random.std[j] ** 2 - random.errors[j] ** 2
    known = variances > 1e-9 * random.std[j] ** 2
    if not known.any():
        canvas.explain(axes, "These effects do not vary.")
        return
    values = np.sort(random.estimates[j, known] / np.sqrt(variances[known]))
    ranks, normal = np.arange(len(values)), NormalDist()
    if len(values) > MOST_DRAWN:
        edge = normal.inv_cdf(0.5 / len(values))
        ranks = np.unique([int(normal.cdf(z) * len(values)) for z in np.linspace(edge, -edge, MOST_DRAWN)])
    axes.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.9)
    quantiles = [normal.inv_cdf((rank + 0.5) / len(values)) for rank in ranks.tolist()]
    axes.plot(quantiles, values[ranks], "o", color=canvas.BLUE, markersize=3)
