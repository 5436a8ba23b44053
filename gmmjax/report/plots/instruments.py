"""Plots for instruments that may be invalid: what each says alone, and what bounds on them do."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gmmjax.report.plots import canvas
from gmmjax.report.plots.canvas import BLUE, GREY, NORMAL, ORANGE, SMALL, WIDTH, plain
from gmmjax.report.plots.sets import readable_range, row_labels


def own_estimates(own: pd.DataFrame, together: pd.Series, *, parameter: str, proven: bool) -> Figure:
    """Each instrument's estimate and interval, in order of size, over a band for the chosen set's.

    Both arguments have ``estimate``, ``lower`` and ``upper``. ``own`` has a row for each instrument, and the
    column ``selected``.
    """
    own = own.sort_values("estimate", kind="stable")
    names, row_height = row_labels(own.index)
    title = "Each instrument's own estimate, with its 95% interval"
    figure = canvas.new_figure(WIDTH, 1.6 + len(own) * row_height, title)
    axes = figure.subplots()
    canvas.style(axes, grid="x")
    estimate, lower, upper = (
        np.append(own[name].to_numpy(float), together[name]) for name in ("estimate", "lower", "upper")
    )
    # An irrelevant instrument's estimate can be anywhere, so only the more precise ones set the range.
    widths = upper - lower
    precise = widths <= 10 * np.nanmedian(widths)
    left, right = readable_range(estimate[precise], lower[precise], upper[precise])
    axes.axvspan(lower[-1], upper[-1], color=ORANGE, alpha=0.15, lw=0)
    axes.axvline(estimate[-1], color=ORANGE, lw=0.8)
    for row, selected in enumerate(own["selected"]):
        look = _look(selected)
        if np.isnan(estimate[row]):
            axes.text(left, row, "  no estimate", va="center", fontsize=SMALL, color=look["color"])
            continue
        axes.plot([lower[row], upper[row]], [row, row], color=look["color"], lw=1.3)
        axes.plot(estimate[row], row, **look)
        if not left <= estimate[row] <= right:
            side, edge = ("left", left) if estimate[row] < left else ("right", right)
            text = f"   estimate {estimate[row]:.3g}   "
            axes.text(edge, row - 0.08, text, ha=side, va="bottom", fontsize=SMALL, color=look["color"])
        for cut, edge, arrow in ((lower[row] < left, left, "<"), (upper[row] > right, right, ">")):
            if cut:
                axes.plot(edge, row, arrow, color=look["color"], ms=4, clip_on=False)
    axes.set(xlim=(left, right))
    _name_rows(axes, names)
    axes.set_xlabel(plain(parameter, wrap=70), fontsize=NORMAL)
    handles = [Line2D([], [], **_look(True)), Line2D([], [], **_look(False)), Patch(color=ORANGE, alpha=0.15)]
    labels = [f"chosen ({_standing(proven)})", "left out", "the chosen set together"]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=SMALL)
    return canvas.finished(figure)


def sensitivity(
    curve: pd.DataFrame, included: pd.DataFrame, *, target: str, level: float, zero: float, proven: bool
) -> Figure:
    """The interval against the scale of the bounds, above the moments chosen at each scale.

    ``curve`` has ``scale``, ``estimate``, ``lower`` and ``upper``, and ``included`` the same rows and a
    column for each moment. ``zero`` is the scale at which the interval reaches 0.
    """
    names, row_height = row_labels(included.columns)
    heights = [2.4, (len(names) + 0.5) * row_height]
    figure = canvas.new_figure(WIDTH, sum(heights) + 1.2)
    interval, grid = figure.subplots(2, 1, height_ratios=heights, sharex=True)
    scale = curve["scale"].to_numpy()
    canvas.style(interval)
    interval.fill_between(scale, curve["lower"], curve["upper"], color=BLUE, alpha=0.2, lw=0)
    interval.plot(scale, curve["estimate"], color=BLUE, lw=1.3)
    interval.axhline(0, color=GREY, lw=0.8)
    interval.set_ylabel(plain(target, wrap=30, most=60), fontsize=NORMAL)
    title = f"Estimate and {100 * level:g}% bias-aware interval"
    interval.set_title(title, loc="left", fontsize=NORMAL, fontweight="bold")
    reaches = f"reaches 0 at scale {zero:.3g}" if np.isfinite(zero) else "never reaches 0"
    interval.set_title(reaches, loc="right", fontsize=NORMAL, color=ORANGE)

    canvas.style(grid, grid="")
    for row, used in enumerate(included.to_numpy(bool).T):
        grid.axhspan(row - 0.3, row + 0.3, color="#F0F0F0", lw=0, zorder=0)
        grid.fill_between(scale, row - 0.3, row + 0.3, where=used, color=BLUE, lw=0)
    _name_rows(grid, names)
    grid.set_xlim(0, scale[-1])
    grid.set_title(f"The chosen set ({_standing(proven)})", loc="left", fontsize=NORMAL, fontweight="bold")
    grid.set_xlabel("Scale of the bounds (1 is as given)", fontsize=NORMAL)
    for axes in (interval, grid):
        axes.axvline(1, color=GREY, lw=0.8, ls=":")
        if np.isfinite(zero):
            axes.axvline(zero, color=ORANGE, lw=1, ls="--")
    return canvas.finished(figure)


def _standing(proven: bool) -> str:
    return "proven best" if proven else "not proven best"


def _look(selected: bool) -> dict[str, Any]:
    """Filled or open, so that print in grey still reads."""
    colour = ORANGE if selected else BLUE
    return {"color": colour, "marker": "o", "markerfacecolor": colour if selected else "white"}


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.set_ylim(len(names) - 0.5, -0.5)
