"""The kinds of plot, by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bigreg.errors import ModelError, listed, quoted, suggestion
from bigreg.models.least_squares import tables
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.plots import band, models, scatters, shapes, subsets
from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.report import document
from bigreg.report.plots import canvas, effects, layers
from bigreg.report.plots.data import Chart, PlotData
from bigreg.scoring.profiles import Profiles
from bigreg.scoring.rescan import Rescan

SINGLES: dict[str, Callable[[Quantities], Chart]] = {
    "residuals": scatters.residuals,
    "studentised": scatters.studentised,
    "leverage": scatters.leverage,
    "qq": shapes.quantiles,
    "observed": scatters.observed,
    "cook": scatters.cook,
    "histogram": shapes.histogram,
    "spread": shapes.spread,
    "order": scatters.order,
}
_PANEL = [kind for kind in SINGLES if kind != "order"]
_GALLERIES = {
    "predictors": ("Residuals by predictor", scatters.predictors),
    "partial": ("Partial regression plots", scatters.partials),
}
_WITHOUT_ROWS = {"coefficients": models.coefficients, "criteria": models.criteria, "cp": subsets.cp}
KINDS = ("panel", *SINGLES, *_GALLERIES, "fit", "effects", *_WITHOUT_ROWS)


def plot(model: LeastSquaresFit, kind: str, open_rescan: Callable[[], Rescan[LeastSquaresFit]]) -> Figure:
    """The figure of `Fit.plot`. It calls `open_rescan` only for a kind that reads rows."""
    if not isinstance(kind, str) or kind not in KINDS:
        hint = suggestion(kind, KINDS)
        raise ModelError(
            f"there is no plot {quoted(kind)}. {hint if hint.endswith('?') else ''}".strip()
            + f" The kinds are {listed(KINDS, len(KINDS))}."
        )
    if kind in _WITHOUT_ROWS:
        return _WITHOUT_ROWS[kind](model)
    if kind == "fit":
        return _fit(model, open_rescan)
    if kind == "effects":
        return _effects(Profiles(model).read(open_rescan))
    quantities = Quantities(open_rescan())
    if kind in SINGLES:
        return _drawn(quantities, [SINGLES[kind](quantities)])
    if kind == "panel":
        charts = [SINGLES[name](quantities) for name in _PANEL]
        title = f"Fit diagnostics for {quantities.response}"
        return _drawn(quantities, [*charts, Chart("", _figures)], title)
    title, build = _GALLERIES[kind]
    gallery = build(quantities)
    if not gallery.charts:
        raise ModelError(f'the model has no predictor to show in {quoted(kind)}. Plot "panel" or "order".')
    return _drawn(quantities, gallery.charts, f"{title}. {gallery.remark}" if gallery.remark else title)


def _fit(model: LeastSquaresFit, open_rescan: Callable[[], Rescan[LeastSquaresFit]]) -> Figure:
    predictor = band.sole_predictor(model)
    if predictor is None:
        formula = quoted(model.problem.design.formula(model.solution.terms))
        raise ModelError(
            f'"fit" is for a model of one numeric predictor, not {formula}. Plot "observed" or "partial".'
        )
    quantities = Quantities(open_rescan())
    return _drawn(quantities, [band.fit(quantities, *predictor)])


def _effects(profiles: Profiles) -> Figure:
    if not (drawings := effects.panels(profiles)):
        raise ModelError('the model has no predictor to show in "effects". Plot "panel" or "order".')
    figure, panels = canvas.grid(len(drawings), "Effects" if drawings[1:] else "")
    for draw, axes in zip(drawings, panels, strict=True):
        draw(axes)
    return figure


def _drawn(quantities: Quantities, charts: Sequence[Chart], title: str = "") -> Figure:
    data = PlotData(quantities.rescan, charts)
    if quantities.rescan.held_out:
        title = f"{title} (held-out rows)" if title else "Held-out rows"
    figure, panels = canvas.grid(len(charts), title, columns=3 if len(charts) <= 9 else 4)
    for chart, axes in zip(charts, panels, strict=True):
        chart.draw(axes, data)
    if data.dense and any(chart.pairs for chart in charts):
        layers.key(figure, panels, data)
    return figure


def _figures(axes: Axes, data: PlotData) -> None:
    """The last tile of the panel."""
    solution = data.rescan.model.solution
    stats = tables.stats(solution)
    lines: list[tuple[str, float | None, document.Format]] = [
        ("Rows fitted", stats.rows_used, document.count),
        (
            "Rows shown",
            data.rows if data.rescan.held_out or data.rows != stats.rows_used else None,
            document.count,
        ),
        ("Cases", stats.n if data.by_cases else None, document.count),
        ("Coefficients", solution.rank, document.count),
        ("Residual df", stats.df_residual, document.count),
        ("Root MSE", stats.sigma, document.number),
        ("R²" if solution.intercept else "Uncentred R²", stats.r_squared, document.fraction),
        ("Adjusted R²", stats.adj_r_squared, document.fraction),
    ]
    axes.set_axis_off()
    known = [(name, show(value)) for name, value, show in lines if value is not None]
    for line, (name, value) in enumerate(known):
        height = 0.93 - 0.115 * line
        axes.text(0.02, height, name, fontsize=9.5, color=canvas.GREY)
        axes.text(0.92, height, value, fontsize=9.5, color=canvas.INK, ha="right")
