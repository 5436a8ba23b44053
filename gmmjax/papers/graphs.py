"""A paper's figures: the curves behind them, and their plots."""

from typing import Any

import pandas as pd

from gmmjax.choices.compute import Compute
from gmmjax.data.writing import PathLike
from gmmjax.errors import InputError, quoted
from gmmjax.papers.base import Run
from gmmjax.papers.catalogue import chosen, paper_named


def curves(
    paper: str,
    figures: Any = None,
    reps: int | None = None,
    seed: int = 0,
    *,
    checkpoint: PathLike | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the curves behind a paper's figures; all of them by default. Figures share their studies.

    The arguments are those of :func:`reproduce`. There is a row for each point: ``paper``, ``figure``, the
    columns that locate the point, ``value`` and ``mc_se``.
    """
    known = paper_named(paper).figures
    run = Run(reps, seed, checkpoint, compute, progress)
    frames = [
        known[name].curves(run).assign(paper=paper, figure=name) for name in chosen("figure", figures, known)
    ]
    frame = pd.concat(frames, ignore_index=True)
    first, last = ["paper", "figure"], ["value", "mc_se"]
    return frame[[*first, *frame.columns.drop([*first, *last]), *last]]


def plot(curves: pd.DataFrame, figure: str | None = None, *, path: PathLike | None = None) -> Any:
    """Plot one figure from what :func:`curves` returned; ``figure`` says which, if there are several.

    Returns a matplotlib figure, and saves it if ``path`` is given.
    """
    from gmmjax.report import plots

    if not isinstance(curves, pd.DataFrame) or not {"paper", "figure"} <= set(curves) or curves.empty:
        raise InputError("plot takes the frame that gmmjax.papers.curves returns.")
    numbers = curves["figure"].astype(str)
    names = chosen("figure", figure, numbers.unique())
    if len(names) > 1:
        raise InputError(f"The frame holds the figures {quoted(names)}. Say which to plot with figure=...")
    rows = curves[numbers == names[0]].dropna(axis=1, how="all")
    layout = paper_named(rows["paper"].iloc[0]).figures[names[0]]
    xlabel = layout.xlabel or layout.x
    drawn = plots.curves(
        rows.rename(columns={layout.x: xlabel}),
        x=xlabel,
        hue=layout.hue,
        panel=layout.panel,
        title=layout.title,
        ylabel=layout.ylabel,
        reference=layout.reference,
    )
    return plots.save(drawn, path)
