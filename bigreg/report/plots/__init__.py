"""Plots of a fit, as matplotlib Figures."""

from bigreg.report.plots.kinds import plot
from bigreg.report.plots.paths import box_cox_plot, path_plot

__all__ = ["box_cox_plot", "path_plot", "plot"]
