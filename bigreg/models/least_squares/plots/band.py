"""The fitted curve of a model of one predictor, with its limits for the mean and for an individual."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.design.values import numbers_of
from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import Node, inputs_of
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.plots.quantities import Quantities
from bigreg.models.least_squares.plots.scatters import nothing_to_show
from bigreg.numerics.arrays import Floats
from bigreg.report.plots import canvas, layers
from bigreg.report.plots.canvas import INK, ORANGE, plain
from bigreg.report.plots.data import Chart, PlotData
from bigreg.report.plots.quantity import Quantity
from bigreg.report.plots.scale import Scale
from bigreg.scoring.variables import RowVariables


def _nodes(model: LeastSquaresFit) -> list[Node]:
    problem = model.problem
    return [
        problem.design.products[problem.columns[j].column_key.product].nodes[0] for j in model.solution.kept
    ]


def sole_predictor(model: LeastSquaresFit) -> tuple[str, Node] | None:
    """The one number of which the model is a function, if there is one: x, for x + I(x^2) or for log(x)."""
    problem, kept = model.problem, model.solution.kept
    if any(problem.columns[j].column_key.levels for j in kept):
        return None
    nodes = _nodes(model)
    inputs = inputs_of(*nodes)
    if len(inputs) == 1:
        return getattr(inputs[0], "name", problem.names[kept[0]]), inputs[0]
    return (problem.names[kept[0]], nodes[0]) if len(nodes) == 1 else None


def _scored_at(model: LeastSquaresFit, predictor: Node, x: Floats) -> RowVariables:
    """Imagined rows of the mean regression weight."""
    columns = np.array([x if node == predictor else evaluate(node, lambda _: x) for node in _nodes(model)])
    at = model.problem.stats
    # The response is drawn less any offset, so the curve's is 0.
    offset = {role.key: 0 for role in model.problem.design.roles.values()}
    rows = Rows(
        range(len(x)), offset, [np.zeros(len(x))], {}, reg_weight=np.full(len(x), at.weight / at.cases)
    )
    centred = np.where(np.isfinite(columns), columns, np.nan) - model.solution.centre[:, None]
    dense = np.vstack([np.ones((int(model.solution.intercept), len(x))), centred])
    block = DesignBlock(rows, np.full(len(x), np.nan), dense)
    return RowVariables(model.predictor, block, np.zeros(len(x), np.bool_))


def _predictor_values(predictor: Node, variables: RowVariables) -> Floats:
    return numbers_of(predictor, variables.batch)


def fit(quantities: Quantities, name: str, predictor: Node) -> Chart:
    """The chart of the response against the one predictor, with the fitted curve and its limits."""
    model, y = quantities.model, quantities.observed
    x = Quantity("sole", plain(name, 34), partial(_predictor_values, predictor))
    title, level = "Fit", f"{100 * model.confidence:g}%"

    def draw(axes: Axes, data: PlotData) -> None:
        canvas.entitle(axes, title, x.label, quantities.response)
        if nothing_to_show(axes, data, x, y):
            return
        lost = layers.cloud(axes, data, x, y)
        places = data.scales[x].at(np.linspace(0, 1, 300))
        curve = _scored_at(model, predictor, places)
        axes.plot(places, curve["pred"], color=ORANGE, linewidth=1.6, label="Fit", gid="pred", zorder=3)
        limits, meaning = (curve["lmcin"], curve["umcin"]), f"{level} limits of the mean"
        axes.fill_between(places, *limits, color=ORANGE, alpha=0.3, linewidth=0, label=meaning, gid="mcin")
        for_one_case = model.predictor.for_one_case
        for limit, label in zip(for_one_case, (f"{level} limits of one case", None), strict=False):
            axes.plot(places, curve[limit], color=INK, linewidth=0.8, linestyle="--", label=label, gid=limit)
        reach = np.concatenate([data.ranges[y], curve["licin"], curve["uicin"], *limits])
        up = data.scales[y]
        up = up if up.compressed else Scale.linear(np.nanmin(reach), np.nanmax(reach))
        weighted = (
            "The limits of one case are for the mean weight." if quantities.weighted and for_one_case else ""
        )
        layers.frame(axes, data.scales[x], up, [lost, weighted])
        layers.mark(axes, data, x, y, ("residual",))
        canvas.legend(axes, "upper left" if curve["pred"][-1] > curve["pred"][0] else "upper right")

    return Chart(title, draw, pairs=((x, y),))
