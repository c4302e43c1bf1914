"""Plots of a study, and a web page that holds them all. Importing this loads Matplotlib."""

from greybox_bo.report.landscape import plot_contour, plot_importance
from greybox_bo.report.laws import plot_laws, plot_readings
from greybox_bo.report.page import write_report
from greybox_bo.report.plots import (
    plot_convergence,
    plot_front,
    plot_parity,
    plot_slices,
    plot_uncertainty,
)
from greybox_bo.report.sweep import plot_sweep

__all__ = [
    "plot_contour",
    "plot_convergence",
    "plot_front",
    "plot_importance",
    "plot_laws",
    "plot_parity",
    "plot_readings",
    "plot_slices",
    "plot_sweep",
    "plot_uncertainty",
    "write_report",
]
