"""The findings and plots of a model with absorbed effects or instruments."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bigreg.models.common.lookup import Factor
from bigreg.models.common.presentation import MOST_DRAWN, Plot, Presentation
from bigreg.models.panel.state import WEAK, IvState, PanelState
from bigreg.numerics.arrays import Floats
from bigreg.report.phrases import Finding, amount, named, p_is, series, share
from bigreg.report.plots import canvas

BINS = 41


class PanelPresentation(Presentation[PanelState]):
    """Speaks of what varies within the levels, and of the instruments."""

    def plots(self) -> dict[str, Plot]:
        pairs = list(zip(self.model.within.factors, self.model.effects, strict=True))
        guide = (
            "How much each level adds to the prediction. Only differences between levels have a meaning, "
            "and a level with few rows has a noisy effect."
        )
        absorbed = Plot(
            "Absorbed effects", guide, lambda: [partial(self._draw_effects, *pair) for pair in pairs]
        )
        return {
            **({"absorbed": absorbed} if pairs else {}),
            "residuals": self.residual_plot(),
            **super().plots(),
        }

    def fit_findings(self) -> Iterator[Finding]:
        model, stats = self.model, self.model.stats
        response, factors = named(model.response), [named(factor.name) for factor in model.within.factors]
        if isinstance(model, IvState):
            yield Finding(
                f"A prediction of {response} is typically off by {amount(model.scale)}."
                if model.df > 0
                else "No residual degrees of freedom are left.",
                "Two-stage least squares aims at the effects and not at a close fit, so R² says little.",
            )
        elif stats.r_squared is not None:
            counted = " That counts the absorbed effects." * bool(factors)
            yield Finding(
                f"The model explains {share(stats.r_squared)} of the variation in {response}.",
                counted.strip(),
            )
            if stats.within_r_squared is not None and model.df_model:
                yield Finding(
                    f"The predictors explain {share(stats.within_r_squared)} of what the effects leave."
                )
        if factors:
            yield Finding(
                f"Each level of {series(factors)} has an effect of its own.",
                "So the coefficients come from changes within levels, and not from differences between them.",
            )

    def checks(self) -> Iterator[Finding]:
        model = self.model
        if isinstance(model, IvState):
            yield from self._instrument_checks(model)
        if model.within.factors and not (model.robust and model.robust.is_clustered):
            yield Finding(
                "The standard errors take the rows to be independent.",
                "Rows of one unit are often correlated even after its effect, which makes the errors too "
                "small. robust_errors(cluster=...) allows for that.",
                True,
            )

    def _instrument_checks(self, model: IvState) -> Iterator[Finding]:
        for test in (test for test in model.instrument_tests if not np.isnan(test.p_value)):
            clear, p = test.p_value < 1 - model.confidence, p_is(test.p_value)
            if test.test == "weak_instruments":
                weak = test.statistic < WEAK
                how = "only weakly" if weak else "well enough"
                yield Finding(
                    f"The instruments predict {named(test.term or '')} {how}.",
                    f"The first stage's F is {amount(test.statistic)}, and the usual minimum is {WEAK}.",
                    weak,
                )
            elif test.test == "wu_hausman":
                lead = "Least squares would give clearly different estimates."
                yield Finding(
                    lead if clear else "Least squares would not differ clearly.", f"Wu-Hausman test: {p}."
                )
            elif clear:
                detail = f"Sargan test: {p}. At least one may be invalid, or the effect differs between rows."
                yield Finding("The instruments disagree about the effect.", detail, True)
            else:
                yield Finding("The instruments do not clearly disagree.", f"Sargan test: {p}.")
        if model.robust:
            yield Finding(
                "The tests of the instruments assume independent errors of equal variance.",
                "Otherwise they may be weaker than they seem. Test first_stage with robust errors.",
            )
        yield Finding(
            "No test shows that the instruments are valid.",
            f"They must be related to {named(model.response)} only through the model's terms.",
        )

    def _draw_effects(self, factor: Factor, effects: Floats, axes: Axes) -> None:
        name, label = canvas.plain(factor.name), f"Effect on {canvas.plain(self.model.response)}"
        if len(factor) <= MOST_DRAWN:
            canvas.entitle(axes, name, label)
            places = np.arange(len(factor))
            axes.plot(effects, places, "o", color=canvas.BLUE, markersize=5)
            axes.set_yticks(places, [canvas.plain(level, 22) for level in factor.labels()])
            axes.set_ylim(len(factor) - 0.4, -0.6)
            axes.grid(axis="y", color=canvas.FAINT)
            return
        canvas.entitle(axes, name, label, "Levels")
        axes.hist(
            effects, min(BINS, int(2 * len(factor) ** (1 / 3)) + 1), color=canvas.BLUE, edgecolor="white"
        )
        canvas.footnote(axes, [f"{len(factor):,} levels."])
