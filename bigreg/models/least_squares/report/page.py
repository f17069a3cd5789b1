"""What the report of a least-squares fit holds: its findings, tables and plots."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes

from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.plots import band, models, scatters
from bigreg.models.least_squares.plots.kinds import SINGLES
from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.models.least_squares.report import (
    assumptions,
    effect_sizes,
    findings,
    omissions,
    outlying_rows,
    sections,
)
from bigreg.models.least_squares.report.curvature import Curvature
from bigreg.models.least_squares.report.importance import ranked_terms
from bigreg.models.least_squares.residuals.diagnose import Diagnoser
from bigreg.report.page import Gallery, Page, PlotKey, Shading
from bigreg.report.plots import effects, layers
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.images import image_of
from bigreg.scoring.profiles import Profiles
from bigreg.scoring.rescan import Rescan

_DIAGNOSTICS = (
    "residuals",
    "observed",
    "order",
    "qq",
    "histogram",
    "spread",
    "studentised",
    "leverage",
    "cook",
)
_GLOSSARY = {
    "pred": "Predicted value",
    "zpred": "The same, standardised",
    "sepred": "Standard error of the predicted mean",
    "adjpred": "Prediction of the fit without the row",
    "resid": "Residual: observed less predicted",
    "zresid": "Residual over the root MSE",
    "sresid": "Residual over its own standard error",
    "dresid": "Residual from the fit without the row",
    "sdresid": "The same, over its standard error",
    "hat": "Leverage: how unusual the predictors are",
    "lever": "Leverage, less the intercept's part",
    "mahal": "Squared Mahalanobis distance of the predictors",
    "cook": "Cook's distance: the row's pull on the estimates",
    "dffit": "Change in the row's prediction that it causes",
    "sdfit": "The same, standardised",
    "sdbeta": "Standardised change that it causes in an estimate",
    "covratio": "Its effect on the precision of the estimates",
}


def page(rescan: Rescan[LeastSquaresFit]) -> str:
    """The report as HTML. It reads the rows at most twice, for all the checks and plots together."""
    model = rescan.model
    groups = _chart_groups(Quantities(rescan))
    diagnoser, curvature, profiles = Diagnoser(rescan), Curvature(rescan), Profiles(model)
    data = PlotData(
        rescan,
        [chart for *_, charts in groups for chart in charts],
        [diagnoser.reducer, curvature.reducer, profiles.reducer(rescan)],
    )
    diagnostics, bends = diagnoser.diagnosis(data.shared[0]), curvature.bends(data.shared[1])
    profiles.learn(data.shared[2])
    words = {
        "How well the model fits": findings.overall(model, diagnostics),
        "What matters": effect_sizes.what_matters(model, profiles),
        "Assumptions": assumptions.assumptions(model, diagnostics, bends, rescan.held_out),
        "Rows to look at": outlying_rows.rows_to_see(data, diagnostics),
        "What was used and left out": omissions.left_out(model),
    }
    galleries = [
        Gallery(heading, guide, [image_of(partial(_draw, chart, data)) for chart in charts])
        for heading, guide, charts in groups
    ]
    tables = [
        sections.overview,
        sections.coefficients_section,
        sections.anova_section,
        sections.steps_section,
        sections.excluded_section,
    ]
    return Page(
        title=f"Regression of {model.problem.names[model.problem.y]}",
        source=rescan.source.name,
        scope=_scope(data),
        findings={heading: list(items) for heading, items in words.items()},
        model_tables=[table(model) for table in tables],
        model_plots=[*_effects(model, profiles), *_model_galleries(model)],
        key=PlotKey(data.rows, data.by_cases, Shading(*data.shades, layers.SHADES) if data.dense else None),
        row_plots=galleries,
        diagnostic_tables=sections.diagnostic_sections(diagnostics, bool(model.solution.robust)),
        glossary=_GLOSSARY,
    ).html()


def _draw(chart: Chart, data: PlotData, axes: Axes) -> None:
    chart.draw(axes, data)


def _chart_groups(quantities: Quantities) -> list[tuple[str, str, Sequence[Chart]]]:
    predictor = band.sole_predictor(quantities.model)
    fit = [band.fit(quantities, *predictor)] if predictor else []
    against, partials = scatters.predictors(quantities), scatters.partials(quantities)
    movers = "" if quantities.rescan.held_out else " The rows that most raise and lower it are numbered."
    groups: list[tuple[str, str, Sequence[Chart]]] = [
        (
            "Fit and residuals",
            "Residuals should form a level band of even width, and their quantiles should follow the line. "
            "Dotted lines are the customary cut-offs.",
            [*fit, *(SINGLES[kind](quantities) for kind in _DIAGNOSTICS)],
        ),
        (
            "Residuals by predictor",
            f"A bend suggests a missing term, and a fan unequal variance. {against.remark}",
            against.charts,
        ),
        (
            "Partial regression plots",
            "The response against a predictor, each less what the other predictors explain. "
            f"The slope of the line is the coefficient.{movers} {partials.remark}",
            partials.charts if len(quantities.solution.kept) > 1 else [],
        ),
    ]
    return [group for group in groups if group[2]]


def _effects(model: LeastSquaresFit, profiles: Profiles) -> list[Gallery]:
    ranks = {term: rank for rank, term in enumerate(ranked_terms(model.solution))}
    order = sorted(
        profiles.regressors, key=lambda one: min(ranks.get(t, len(ranks)) for t in profiles.terms(one))
    )
    drawings = effects.panels(profiles, effects.MOST_IN_REPORT, order)
    return [Gallery("Effects", effects.GUIDE, [image_of(draw) for draw in drawings])] if drawings else []


def _model_galleries(model: LeastSquaresFit) -> list[Gallery]:
    galleries = []
    if (size := min(len(model.solution.kept), models.MOST_COEFFICIENTS)) > 1:
        image = image_of(partial(models.draw_coefficients, model=model), height=1.1 + 0.15 * size)
        guide = "What one standard deviation more of each goes with, in standard deviations of the response."
        guide += " An effect on few rows looks small here, however large it is for them."
        galleries.append(Gallery("Standardised effects", guide if model.solution.intercept else "", [image]))
    if len(model.steps) > 1:
        names = ("adj_r_squared", "aic", "sbc")
        images = [image_of(partial(models.draw_criterion, model=model, name=name)) for name in names]
        galleries.append(
            Gallery("Criteria by step", "Higher is better for R², and lower for the others.", images)
        )
    return galleries


def _scope(data: PlotData) -> str:
    """Says which rows the diagnostics are of, unless they are simply the fitted ones."""
    if data.rescan.held_out:
        return f"The checks, diagnostics and plots describe {data.rows:,} new rows, which were not fitted."
    if data.rows != (used := data.rescan.model.problem.moments.counts.used):
        return f"The checks, diagnostics and plots describe {data.rows:,} of the {used:,} fitted rows."
    return ""
