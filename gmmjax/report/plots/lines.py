"""Curves of simulated figures, with their Monte Carlo error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from gmmjax.errors import InputError, unknown_name
from gmmjax.report.plots import canvas
from gmmjax.report.plots.canvas import COLOURS, GREY, NORMAL, SMALL, WIDTH, plain

_BAND = 1.96  # standard errors on each side
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))  # tell lines apart in black and white
_SYMBOLS = "osD^vPX"
_MOST_PANELS = 60
_REFERENCE: dict[str, Any] = {"color": GREY, "lw": 0.8, "ls": ":", "zorder": 1}
_PUBLISHED = {"marker": "o", "ls": "none", "mfc": "none", "mec": GREY, "ms": 5.5}


def curves(
    frame: pd.DataFrame,
    *,
    x: str,
    y: str = "value",
    se: str | None = "mc_se",
    hue: str | None = None,
    panel: str | Sequence[str] | None = None,
    title: str = "",
    ylabel: str | None = None,
    log_x: bool | None = None,
    reference: float | Mapping[float, str] | None = None,
    markers: str | None = None,
    same_scale: bool | str = False,
) -> Figure:
    """Lines of ``y`` against ``x``, in 95% Monte Carlo bands.

    Parameters
    ----------
    frame
        One row for each combination of ``x``, ``hue`` and ``panel``. If ``x`` is not numeric, or takes
        one value, the figures are drawn as points with error bars.
    se
        The column of standard errors, or None for no bands.
    hue, panel
        The column that tells lines apart, and the column or columns that tell panels apart.
    log_x
        By default the axis is logarithmic when that spaces widely spread values more evenly.
    reference
        The height of a dotted line, such as the nominal coverage; or several, with their names in the legend.
    markers
        A column of published values, drawn as open circles.
    same_scale
        Whether the panels share their vertical scale; or a column, whose equal values share one.
    """
    keys = [panel] if isinstance(panel, str) else list(panel or ())
    se = None if se == "mc_se" and se not in frame else se
    _check(frame, [name for name in (x, hue, *keys) if name is not None], [y, se, markers])
    groups = list(frame.groupby(keys, sort=False, dropna=False, observed=True)) if keys else [((), frame)]
    if len(groups) > _MOST_PANELS:
        raise InputError(
            f"The plot would have {len(groups):,} panels; {_MOST_PANELS} is the most. Plot fewer."
        )
    lines = list(dict.fromkeys(map(plain, frame[hue]))) if hue else [""]
    as_points = not pd.api.types.is_any_real_numeric_dtype(frame[x]) or frame[x].nunique() == 1
    places = list(dict.fromkeys(map(plain, frame[x]))) if as_points else []

    n_columns = _n_columns(len(groups), frame[keys[-1]].nunique() if len(keys) > 1 else 0)
    n_rows, width = math.ceil(len(groups) / n_columns), max(WIDTH, 2.1 * n_columns)
    height = n_rows * {1: 3.0, 2: 2.3}.get(n_columns, 1.8) + 0.7 + 0.05 * len(lines)
    figure = canvas.new_figure(width, height, title)
    heights = reference if isinstance(reference, Mapping) else {} if reference is None else {reference: ""}
    scales: dict[object, Axes] = {}
    for number, (values, rows) in enumerate(groups):
        scale = rows[same_scale].iloc[0] if isinstance(same_scale, str) else 0 if same_scale else number
        axes = figure.add_subplot(n_rows, n_columns, number + 1, sharey=scales.get(scale))
        scales.setdefault(scale, axes)
        canvas.style(axes)
        for order, name in enumerate(lines):
            line = rows[rows[hue].map(plain) == name] if hue else rows
            if as_points:
                shift = 0.5 * ((order + 0.5) / len(lines) - 0.5)
                at = np.array([places.index(plain(value)) + shift for value in line[x]])
            else:
                at = _floats(line, x)
            _draw(axes, at, _floats(line, y), _floats(line, se), _floats(line, markers), order, as_points)
        if as_points:
            _name_places(axes, places, room=width / n_columns)
        else:
            _scale(axes, np.unique(_floats(frame, x)), log_x, narrow=n_columns > 2)
        for level in heights:
            axes.axhline(level, **_REFERENCE)
        axes.set_title(plain(_heading(keys, values), wrap=int(12 * width / n_columns)), fontsize=NORMAL)
        if number + n_columns >= len(groups):
            axes.set_xlabel(plain(x, wrap=30), fontsize=NORMAL)
        if number % n_columns == 0:
            axes.set_ylabel(plain(y if ylabel is None else ylabel, wrap=26), fontsize=NORMAL)
    others = {name: _REFERENCE for name in heights.values() if name}
    _legend(
        figure, lines if hue else [], hue, as_points, others | ({"published": _PUBLISHED} if markers else {})
    )
    return canvas.finished(figure)


def _check(frame: pd.DataFrame, keys: list[str], others: list[str | None]) -> None:
    for name in [*keys, *others]:
        if name is not None and name not in frame:
            raise unknown_name("column", name, frame.columns)
    if frame.empty:
        raise InputError("There is nothing to plot.")
    if frame.duplicated(keys).any():
        raise InputError(
            f"Several rows have the same {', '.join(keys)}, so their line would zigzag. "
            "Keep one value of each other column, or give it panels."
        )


def _floats(frame: pd.DataFrame, name: str | None) -> np.ndarray:
    if name is None:
        return np.full(len(frame), np.nan)
    values = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _n_columns(n_panels: int, inner_levels: int) -> int:
    """With several panel keys, the last one runs across the page if it fits."""
    if 2 <= inner_levels <= 5 and n_panels % inner_levels == 0:
        return inner_levels
    return 2 if n_panels == 4 else min(n_panels, 3 if n_panels <= 12 else 4)


def _heading(keys: Sequence[str], values: Any) -> str:
    return ", ".join(
        value if isinstance(value, str) else f"{key} = {_number(value)}"
        for key, value in zip(keys, values, strict=True)
    )


def _number(value: Any, _position: Any = None) -> str:
    return f"{value:,.6g}" if isinstance(value, int | float | np.number) else str(value)


def _look(order: int, as_points: bool) -> dict[str, Any]:
    return {
        "color": COLOURS[order % len(COLOURS)],
        "linestyle": "none" if as_points else _DASHES[order % len(_DASHES)],
        "marker": _SYMBOLS[order % len(_SYMBOLS)],
        "markersize": 4 if as_points else 2.5,
        "linewidth": 1.2,
    }


def _draw(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    se: np.ndarray,
    published: np.ndarray,
    order: int,
    as_points: bool,
) -> None:
    x, y, se, published = (values[np.argsort(x)] for values in (x, y, se, published))
    look = _look(order, as_points)
    if len(x) > 25 and not as_points:
        look["marker"] = ""
    axes.plot(x, y, **look)
    if as_points:
        axes.vlines(x, y - _BAND * se, y + _BAND * se, color=look["color"], lw=1.2)
    elif np.isfinite(se).any():
        axes.fill_between(x, y - _BAND * se, y + _BAND * se, color=look["color"], alpha=0.18, lw=0)
    if np.isfinite(published).any():
        axes.plot(x, published, "o", mfc="none", mec=look["color"], ms=5.5, mew=0.8)


def _name_places(axes: Axes, names: Sequence[str], room: float) -> None:
    crowded = len(names) * max(map(len, names)) > 11 * room
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(range(len(names)), names, **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _scale(axes: Axes, values: np.ndarray, log_x: bool | None, narrow: bool) -> None:
    values = values[np.isfinite(values)]
    if log_x is None:
        log_x = values[0] > 0 and values[-1] >= 15 * values[0] and np.median(values) < values[-1] / 3
    if log_x:
        axes.set_xscale("log")
        steps = (1.0,) if values[-1] >= 100 * values[0] else (1.0, 3.0)
        axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=5))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if narrow and len(steps) == 1 and values[-1] >= 1e5:  # written out, the numbers would touch
            return
    else:
        whole = bool((values == values.round()).all())
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _number(round(value, 12) + 0.0)))


def _legend(
    figure: Figure, names: Sequence[str], hue: str | None, as_points: bool, others: dict[str, dict[str, Any]]
) -> None:
    handles = [Line2D([], [], **_look(order, as_points)) for order in range(len(names))]
    labels = [f"{plain(hue)} = {name}" if _is_number(name) else name for name in names]
    handles += [Line2D([], [], **look) for look in others.values()]
    labels += others
    if handles:
        fitting = max(int(15 * figure.get_figwidth()) // (max(map(len, labels)) + 10), 1)
        columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
        place: Any = "outside lower center"
        figure.legend(
            handles, labels, loc=place, ncols=columns, frameon=False, fontsize=SMALL, handlelength=3
        )


def _is_number(name: str) -> bool:
    return name.lstrip("-").replace(".", "", 1).isdigit()
