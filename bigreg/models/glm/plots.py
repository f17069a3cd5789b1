"""The drawings of a generalised linear model's predictions against what happened."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from bigreg.models.glm.assessment import Assessment
from bigreg.models.glm.ranking import Ranked
from bigreg.numerics.arrays import Floats
from bigreg.report.plots import canvas

MOST_BINS = 50


def roc(found: Assessment, axes: Axes) -> None:
    """The share of events caught against the share of false alarms, over all thresholds."""
    canvas.entitle(axes, "ROC curve", "False alarms (1 − specificity)", "Events caught (sensitivity)")
    if found.auc is None:
        canvas.explain(axes, "Every outcome is the same.")
        return
    axes.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=0.9, linestyle=":", label="Guessing")
    alarms, hits = 1 - found.roc["specificity"].to_numpy(), found.roc["sensitivity"].to_numpy()
    axes.plot(alarms, hits, color=canvas.BLUE, linewidth=1.6, label=f"Model, AUC {found.auc:.3f}", gid="roc")
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    canvas.legend(axes, "lower right")


def calibration(found: Assessment, axes: Axes) -> None:
    """The share of events in each tenth of the predictions, with its limits."""
    canvas.entitle(axes, "Calibration", "Predicted probability", "Observed share of events")
    predicted, observed, low, high = found.calibration[:, 2:].to_numpy().T
    ends = [min(predicted.min(), observed.min()), max(predicted.max(), observed.max())]
    axes.plot(ends, ends, color=canvas.ORANGE, linewidth=1.5, label="Perfect calibration")
    axes.vlines(predicted, low, high, canvas.BLUE, linewidth=1)
    axes.scatter(predicted, observed, 24, canvas.BLUE, zorder=3, gid="points", label="A group of rows")
    canvas.legend(axes, "upper left")


def binned_residuals(bins: Ranked, cases: float, dispersion: float) -> tuple[Floats, Floats, Floats]:
    """Each group's mean prediction and mean residual, and two standard errors of that.

    The first four sums are the weight, the response, the prediction and its variance function.
    """
    weight, observed, expected, spread = bins.grouped(min(max(math.isqrt(int(cases)), 2), MOST_BINS))[:4]
    return expected / weight, (observed - expected) / weight, 2 * np.sqrt(dispersion * spread) / weight


def binned(label: str, groups: tuple[Floats, Floats, Floats], axes: Axes) -> None:
    """Gelman and Hill's plot of what `binned_residuals` gives."""
    canvas.entitle(axes, "Binned residuals", label, "Mean of observed − predicted")
    predicted, residual, reach = groups
    axes.axhline(0, color=canvas.GREY, linewidth=0.9)
    if np.isfinite(reach).all():
        axes.fill_between(predicted, -reach, reach, color=canvas.FAINT, label="Two standard errors")
        canvas.legend(axes)
    colours = np.where(np.abs(residual) > reach + 1e-9 * np.abs(predicted), canvas.RED, canvas.BLUE).tolist()
    axes.scatter(predicted, residual, 20, colours, zorder=3, gid="points")
