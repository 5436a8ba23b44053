"""Plots of plain frames. Each returns a matplotlib figure, and leaves pyplot and its settings alone."""

from gmmjax.report.plots.canvas import save
from gmmjax.report.plots.instruments import own_estimates, sensitivity
from gmmjax.report.plots.lines import curves
from gmmjax.report.plots.sets import selection, shares

__all__ = ["curves", "own_estimates", "save", "selection", "sensitivity", "shares"]
