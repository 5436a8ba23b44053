"""Run the papers' simulations again, and set the results beside the printed ones."""

from gmmjax.papers.catalogue import citation, figures, tables
from gmmjax.papers.graphs import curves, plot
from gmmjax.papers.reproduction import reproduce

__all__ = ["citation", "curves", "figures", "plot", "reproduce", "tables"]
