"""Plots of moment sets: how they score, what they estimate, and how often they are chosen."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gmmjax.report.plots import canvas
from gmmjax.report.plots.canvas import BLUE, GREY, NORMAL, ORANGE, PALE, SMALL, WIDTH, plain

_LONGEST_NAME = 36
_MOST_SETS = 40
_MOST_BARS = 60
_MOST_ROWS = 30
_HOLLOW = " (hollow: not proven)"


def selection(
    by_size: pd.DataFrame,
    best: pd.DataFrame,
    included: pd.DataFrame,
    *,
    criterion: str,
    parameter: str,
    proven: bool = True,
) -> Figure:
    """The best score at each size, and the best sets' estimates above a grid of the moments they use.

    Parameters
    ----------
    by_size
        Columns ``size`` and ``score``. Here and in ``best``, a column ``proven`` may mark rows as unsure.
    best
        Columns ``estimate``, ``lower`` and ``upper``: a row a set, the chosen one first. The first 40
        are drawn.
    included
        Booleans: the same rows, and a column a moment.
    """
    best, included = best.iloc[:_MOST_SETS], included.iloc[:_MOST_SETS]
    included, left_out = _telling_moments(included)
    names, row_height = row_labels(included.columns)
    title = f"Selection by {criterion}: " + ("proven best" if proven else "the best set found, not proven")
    heights = [1.5, 1.7, (len(names) + 0.5) * row_height]
    figure = canvas.new_figure(WIDTH, sum(heights) + 2, title)
    scores, estimates, grid = figure.subplots(3, 1, height_ratios=heights)
    estimates.sharex(grid)
    _draw_scores(scores, by_size, criterion)
    _draw_estimates(estimates, best, parameter)
    _draw_membership(grid, included.to_numpy(dtype=bool), names)
    grid.set_xlabel(f"Rank (1 is the chosen set){left_out}", fontsize=NORMAL)
    return canvas.finished(figure)


def shares(series: pd.Series, *, title: str, label: str) -> Figure:
    """A horizontal bar from 0 to 1 for each entry, in the order given; at most the 60 largest."""
    if len(series) > _MOST_BARS:
        label = f"{label} (the {_MOST_BARS} largest of {len(series):,})"
        series = series[series.rank(ascending=False, method="first").to_numpy() <= _MOST_BARS]
    names = [plain(_joined(name), wrap=_LONGEST_NAME, most=3 * _LONGEST_NAME) for name in series.index]
    figure = canvas.new_figure(WIDTH, 1.1 + len(series) * (_row_height(names) + 0.05), title)
    axes = figure.subplots()
    canvas.style(axes, grid="x")
    values = series.to_numpy(dtype=float)
    bars = axes.barh(np.arange(len(values)), values, height=0.7, color=BLUE)
    axes.bar_label(bars, [_percentage(value) for value in values], padding=3, fontsize=SMALL)
    axes.set_yticks(np.arange(len(values)), names)
    axes.tick_params(axis="y", length=0)
    axes.set(xlim=(0, 1), ylim=(len(values) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(plain(label, wrap=70), fontsize=NORMAL)
    return canvas.finished(figure)


def row_labels(moments: pd.Index) -> tuple[list[str], float]:
    """The names as an axis shows them, and the height of a row in inches."""
    names = [plain(name, wrap=_LONGEST_NAME, most=2 * _LONGEST_NAME) for name in moments]
    return names, _row_height(names)


def _row_height(names: list[str]) -> float:
    """In inches, for names in small type that may have been wrapped."""
    return 0.17 + 0.12 * max((name.count("\n") for name in names), default=0)


def _joined(name: object) -> object:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else name


def _percentage(share: float) -> str:
    """Never rounded to none or to all."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 - 1e-12 else f"{share:.0%}"


def _telling_moments(included: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Of many moments, those in use, or else those that tell the sets apart; and words for the rest."""
    if included.shape[1] <= _MOST_ROWS:
        return included, ""
    shared, unused = included.all().to_numpy(), ~included.any().to_numpy()
    shown = ~unused if (~unused).sum() <= _MOST_ROWS or len(included) == 1 else ~unused & ~shared
    shown &= shown.cumsum() <= _MOST_ROWS
    counts = {"in every set": shared, "in some": ~shared & ~unused, "in none": unused}
    parts = [f"{(kind & ~shown).sum():,} {words}" for words, kind in counts.items() if (kind & ~shown).any()]
    return included.loc[:, shown], f"\nMoments not shown: {', '.join(parts)}"


def _unproven(frame: pd.DataFrame) -> np.ndarray:
    return ~frame["proven"].to_numpy(dtype=bool) if "proven" in frame else np.zeros(len(frame), bool)


def _draw_scores(axes: Axes, by_size: pd.DataFrame, criterion: str) -> None:
    canvas.style(axes)
    sizes, scores = by_size["size"].to_numpy(), by_size["score"].to_numpy(dtype=float)
    scores, unsure = np.where(np.isfinite(scores), scores, np.nan), _unproven(by_size)
    dot = 3.5 if len(sizes) <= 60 else 2.5
    axes.plot(sizes, scores, "o-", color=BLUE, ms=dot, lw=1.2)
    if unsure.any():
        axes.plot(sizes[unsure], scores[unsure], "o", color=BLUE, mfc="white", ms=dot, mew=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_title(
        "Best score at each size" + _HOLLOW * bool(unsure.any()),
        loc="left",
        fontsize=NORMAL,
        fontweight="bold",
    )
    axes.set_xlabel("Number of moments", fontsize=NORMAL)
    axes.set_ylabel(plain(criterion, wrap=24, most=48), fontsize=NORMAL)


def _draw_estimates(axes: Axes, best: pd.DataFrame, parameter: str) -> None:
    canvas.style(axes)
    estimate, lower, upper = (best[name].to_numpy(dtype=float) for name in ("estimate", "lower", "upper"))
    ranks, colours = np.arange(1, len(best) + 1), [ORANGE, *[BLUE] * (len(best) - 1)]
    bottom, top = readable_range(estimate, lower, upper)
    axes.axhline(estimate[0], color=ORANGE, lw=0.7, ls=":")
    axes.vlines(ranks, np.maximum(lower, bottom), np.minimum(upper, top), colors=colours, lw=1.3)
    unsure = _unproven(best)
    axes.scatter(ranks, estimate, s=20, c=np.where(unsure, "white", colours), edgecolors=colours, zorder=3)
    for cut, edge, arrow in ((lower < bottom, bottom, "v"), (upper > top, top, "^")):
        if cut.any():
            axes.plot(ranks[cut], np.full(cut.sum(), edge), arrow, color=GREY, ms=4, clip_on=False)
    axes.set_ylim(bottom, top)
    axes.tick_params(axis="x", labelbottom=False, length=0)
    title = "The best sets: estimates, intervals and the moments used"
    title = f"The best sets found{_HOLLOW}" if unsure.any() else title
    axes.set_title(title, loc="left", fontsize=NORMAL, fontweight="bold")
    axes.set_ylabel(plain(parameter, wrap=24, most=48), fontsize=NORMAL)


def readable_range(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """Every estimate shows, but one weak set's vast interval must not flatten the others."""
    widths, points = upper - lower, estimate[np.isfinite(estimate)]
    if not points.size:
        return 0.0, 1.0
    reach = 3 * np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 0.0
    ends = np.concatenate([points, lower, upper])
    bottom, top = max(np.nanmin(ends), points.min() - reach), min(np.nanmax(ends), points.max() + reach)
    margin = 0.06 * ((top - bottom) or abs(top) or 1.0)
    return bottom - margin, top + margin


def _draw_membership(axes: Axes, used: np.ndarray, names: list[str]) -> None:
    n_sets, n_moments = used.shape
    sets, moments = np.indices(used.shape)
    colours = np.where(used, np.where(sets == 0, ORANGE, BLUE), PALE)
    axes.scatter(sets.ravel() + 1, moments.ravel(), s=np.where(used, 30, 10).ravel(), c=colours.ravel())
    for row in range(0, n_moments, 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#F6F6F6", lw=0, zorder=0)
    axes.set_yticks(range(n_moments), names)
    axes.set_xticks(range(1, n_sets + 1, 1 if n_sets <= 20 else 3))
    axes.set(xlim=(0.5, n_sets + 0.5), ylim=(n_moments - 0.5, -0.5))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=SMALL)
