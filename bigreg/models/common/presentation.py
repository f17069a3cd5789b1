"""A model's plots and its report. Each model adds its own findings and plots to those here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Term
from bigreg.formula.nodes import is_condition
from bigreg.models.common.fitted import Fitted
from bigreg.passes.rules import columns_read
from bigreg.report.document import Section
from bigreg.report.page import Gallery, Page, PlotKey, Shading
from bigreg.report.phrases import Finding, amount, named, p_is, series
from bigreg.report.plots import canvas, effects, layers
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.images import image_of
from bigreg.report.plots.quantity import Quantity, of_variable
from bigreg.report.profiles import in_words
from bigreg.scoring.profiles import Profiles
from bigreg.scoring.rescan import Rescan

F = TypeVar("F", bound=Fitted, covariant=True)
Drawing = Callable[[Axes], None]
MOST_DESCRIBED = 8
MOST_DRAWN = 24


class Plot(NamedTuple):
    """A kind of plot: its heading and guide in the report, and what makes its panels.

    A panel is a function that draws on axes, or a `Chart`, which shows every row and shares its passes.
    """

    heading: str
    guide: str
    panels: Callable[[], Sequence[Drawing | Chart]]
    in_report: bool = True


class Presentation(Generic[F]):
    """The words and pictures of one model, on the rows that a user asked for."""

    predicted: str | None = None
    """What `pred` is, if it is not on the scale of the response."""

    def __init__(self, model: F, open_rescan: Callable[[], Rescan[Any]]) -> None:
        self.model, self._open_rescan = model, open_rescan

    @cached_property
    def rescan(self) -> Rescan[F]:
        """The rows. A plot that does not ask for them works on a loaded model too."""
        return self._open_rescan()

    def plots(self) -> dict[str, Plot]:
        """Each kind by name, the main one first. Extend it."""
        guide = "Each estimate over its standard error. Those beyond the dotted lines differ clearly from 0."
        return {
            "coefficients": Plot("Coefficients", guide, lambda: [self._draw_coefficients]),
            "effects": Plot("Effects", effects.GUIDE, lambda: effects.panels(self.profiles)),
        }

    @cached_property
    def profiles(self) -> Profiles:
        """The prediction against each predictor. It costs a pass if a column is no term as it stands."""
        return Profiles(self.model, self.predicted).read(lambda: self.rescan)

    def fit_findings(self) -> Iterator[Finding]:
        """How well the model fits."""
        return iter(())

    def checks(self) -> Iterator[Finding]:
        """What was checked, and what is doubtful."""
        return iter(())

    def describe(self, estimate: float, low: float, high: float) -> str:
        """What a coefficient means, to follow "goes with"."""
        side = "higher" if estimate > 0 else "lower"
        limits = f"{amount(low)} to {amount(high)}"
        return f"{named(self.model.response)} that is {amount(abs(estimate))} {side} ({limits})"

    @cached_property
    def plain_terms(self) -> set[Term]:
        """Those whose coefficients can be read alone, unlike a curve, a product or a factor's means."""
        solution = self.model.solution
        uses = Counter(name for term in solution.terms for name in set(columns_read(*term.variables)))
        return {
            term
            for term in solution.terms
            if len(term.pieces) == len(term.variables) == 1
            and all(uses[name] == 1 for name in columns_read(*term.variables))
            and (solution.intercept or not term.categoricals)
        }

    def change_in(self, position: int) -> tuple[str, float]:
        """A change in a plain term's column that is of a size found in the data, in words and as a number."""
        problem = self.model.solution.problem
        name, variable = named(problem.names[position]), problem.columns[position].term.variables[0]
        if variable.categorical:
            return f"{name}, against the reference level,", 1.0
        if is_condition(variable.nodes[0]):
            return f"{name} being true", 1.0
        span = problem.stats.maximum[position] - problem.stats.minimum[position]
        if 1 <= span < 1000 or not 0 < span < np.inf:
            return f"one more of {name}", 1.0
        step = 10.0 ** np.floor(np.log10(span / 10))
        return f"a rise of {step:,.15g} in {name}", step

    def effect_findings(self) -> Iterator[Finding]:
        """The clearest effects in words. A curve or an interaction is told as its plot shows it."""
        model, solution = self.model, self.model.solution
        figures, names = model.estimates.figures(model.confidence), list(model.estimates.names)
        columns = {solution.problem.names[j]: solution.problem.columns[j] for j in solution.kept}
        clear, unclear = [], []
        for j in np.argsort(-np.abs(np.nan_to_num(figures["t"])), kind="stable").tolist():
            term = columns[names[j]].term if names[j] in columns else None
            if not term or term not in self.plain_terms or np.isnan(figures["p_value"][j]):
                continue
            if figures["p_value"][j] >= 1 - model.confidence:
                unclear.append(named(names[j]))
            else:
                change, step = self.change_in(solution.problem.names.index(names[j]))
                sizes = (step * figures[name][j] for name in ("estimate", "conf_low", "conf_high"))
                lead = f"{change[0].upper()}{change[1:]} goes with {self.describe(*sizes)}."
                held = "The other predictors are held fixed; " * (len(solution.terms) > 1)
                clear.append(Finding(lead, f"{held}{p_is(figures['p_value'][j])}."))
        yield from clear[:MOST_DESCRIBED]
        if more := len(clear[MOST_DESCRIBED:]):
            yield Finding(f"{more:,} more effects are clear.", "They are in the table of coefficients.")
        yield from self.curve_findings()
        if unclear:
            yield Finding(
                f"No effect is clear for {series(unclear)}.", "That does not show that there is none."
            )

    @property
    def tested_terms(self) -> dict[Term, bool]:
        """The terms that its own findings test in another way, and whether each is still to be described."""
        return {}

    def curve_findings(self) -> Iterator[Finding]:
        """The predictors that have a curve or an interaction, as the effects plot shows them."""
        model, solution = self.model, self.model.solution
        if self.plain_terms.issuperset(solution.terms):
            return
        profiles, owners = self.profiles, [solution.problem.columns[j].term for j in solution.kept]
        curved = [one for one in profiles.regressors if not self.plain_terms.issuperset(profiles.terms(one))]
        for one in curved[:MOST_DESCRIBED]:
            terms = profiles.terms(one)
            if all(self.tested_terms.get(term) is False for term in terms):
                continue
            own = [j for j, term in enumerate(owners, solution.intercept) if term in terms]
            rows = model.lifted(np.eye(solution.coding.size)[own])
            p_value = model.estimates.wald(rows[rows.any(axis=1)]).p_value
            # Without an intercept, the test would compare a factor's levels with 0.
            is_tested = np.isfinite(p_value) and (
                solution.intercept or not any(t.categoricals for t in terms)
            )
            is_tested = is_tested and self.tested_terms.keys().isdisjoint(terms)
            evidence = f"Over all its terms, {p_is(p_value)}. " if is_tested else ""
            if is_tested and p_value >= 1 - model.confidence:
                yield Finding(
                    f"{named(one.name)} shows no clear effect.", f"{evidence}There may still be one."
                )
            else:
                words = in_words(profiles, one)
                yield Finding(f"The effect of {named(one.name)} is not one number.", evidence + words)
        if rest := [named(one.name) for one in curved[MOST_DESCRIBED:]]:
            yield Finding(f"Curves or interactions also involve {series(rest)}.", "See the plot of effects.")

    def findings(self) -> dict[str, list[Finding]]:
        """All the findings, by the heading of their topic."""
        warnings = self.model.warnings
        return {
            "How well the model fits": list(self.fit_findings()),
            "What matters": list(self.effect_findings()),
            "What to check": list(self.checks()),
            "What was used and left out": [Finding("", note, note in warnings) for note in self.model.notes],
        }

    def residual_plot(self, label: str = "Residual", variable: str = "resid") -> Plot:
        """A residual of every row against its prediction."""
        predicted, residual = of_variable("Predicted", "pred"), of_variable(label, variable)
        guide = "The residuals should form a level band. A bend suggests a missing term."
        return Plot("Residuals", guide, lambda: [scatter("Residuals by prediction", predicted, residual)])

    def figure(self, kind: str | None) -> Figure:
        """The figure of `plot(kind)`."""
        plots = self.plots()
        if kind is not None and (not isinstance(kind, str) or kind not in plots):
            raise ModelError(f"there is no plot {quoted(kind)}. The kinds are {listed(plots, len(plots))}.")
        plot = plots[kind or next(iter(plots))]
        if not (panels := plot.panels()):
            raise ModelError(f"this model has nothing to show in {quoted(kind or plot.heading)}.")
        data = self._data(panels)
        figure, grid = canvas.grid(len(panels), plot.heading if panels[1:] else "")
        for panel, axes in zip(panels, grid, strict=True):
            _draw(panel, data, axes)
        if data and data.dense:
            layers.key(figure, grid, data)
        return figure

    def page(self, tables: Sequence[Section | None]) -> Page:
        """The report."""
        plots = [(plot, plot.panels()) for plot in self.plots().values() if plot.in_report]
        data = self._data([panel for _, panels in plots for panel in panels])
        galleries: tuple[list[Gallery], list[Gallery]] = [], []
        for plot, panels in (pair for pair in plots if pair[1]):
            images = [image_of(partial(_draw, panel, data)) for panel in panels]
            galleries[isinstance(panels[0], Chart)].append(Gallery(plot.heading, plot.guide, images))
        shading = Shading(*data.shades, layers.SHADES) if data and data.dense else None
        return Page(
            title=self.model.title,
            source=self.rescan.source.name,
            scope="The checks and plots describe new rows, which were not fitted." * self.rescan.held_out,
            findings=self.findings(),
            model_tables=tables,
            model_plots=galleries[0],
            key=PlotKey(data.rows, data.by_cases, shading) if data else None,
            row_plots=galleries[1],
        )

    def _data(self, panels: Sequence[Drawing | Chart]) -> PlotData | None:
        charts = [panel for panel in panels if isinstance(panel, Chart)]
        return PlotData(self.rescan, charts) if charts else None

    def _draw_coefficients(self, axes: Axes) -> None:
        estimates = self.model.estimates
        figures = estimates.figures(self.model.confidence)
        # Intercepts, thresholds and scales are no effects. A multinomial's names start with the outcome.
        slopes = self.model.solution.names[self.model.solution.intercept :]
        own, ends = set(slopes), tuple(f":{name}" for name in slopes)
        is_slope = np.array([name in own or name.endswith(ends) for name in estimates.names], np.bool_)
        order = np.argsort(-np.abs(np.nan_to_num(figures["t"])), kind="stable")
        order = order[(is_slope & np.isfinite(figures["t"]))[order]]
        canvas.entitle(axes, "Strength of evidence", "Estimate over its standard error")
        if not len(shown := order[:MOST_DRAWN]):
            canvas.explain(axes, "No coefficient has a test.")
            return
        reach = (figures["conf_high"] - figures["estimate"])[shown[0]] / figures["std_error"][shown[0]]
        axes.barh(np.arange(len(shown)), figures["t"][shown], 0.6, color=canvas.BLUE)
        for side in (-reach, reach):
            axes.axvline(side, color=canvas.GREY, linewidth=0.9, linestyle=":")
        axes.set_yticks(np.arange(len(shown)), [canvas.plain(estimates.names[j], 22) for j in shown])
        axes.set_ylim(len(shown) - 0.4, -0.6)
        canvas.footnote(axes, [f"The {len(shown)} clearest of {len(order):,}." * (len(order) > len(shown))])


def scatter(
    title: str,
    x: Quantity,
    y: Quantity,
    rankings: Sequence[str] = ("residual",),
    line: Callable[[Axes, PlotData, Quantity, Quantity], None] = layers.trend,
) -> Chart:
    """The chart of every row's `y` against its `x`, with a `line`, on which extreme rows are ringed."""

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, x.label, y.label)
        if np.isnan([data.ranges[x][0], data.ranges[y][0]]).any():
            canvas.explain(axes, "Undefined on these rows.")
            return
        lost = layers.cloud(axes, data, x, y)
        layers.frame(axes, data.scales[x], data.scales[y], [lost])
        line(axes, data, x, y)
        layers.mark(axes, data, x, y, rankings)

    return Chart(title, draw, pairs=((x, y),))


def _draw(panel: Drawing | Chart, data: Any, axes: Axes) -> None:
    if isinstance(panel, Chart):
        panel.draw(axes, data)
    else:
        panel(axes)
