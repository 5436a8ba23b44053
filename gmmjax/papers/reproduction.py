"""A paper's tables, cell by cell, and when a cell agrees."""

from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.compute import Compute
from gmmjax.data.writing import PathLike
from gmmjax.papers.base import Run
from gmmjax.papers.catalogue import chosen, paper_named, printed_cells

_STANDARD_ERRORS = 4
_RULE_INPUTS = ["value", "mc_se", "paper_reps", "unit", "share_of"]


def reproduce(
    paper: str,
    tables: Any = None,
    reps: int | None = None,
    seed: int = 0,
    *,
    checkpoint: PathLike | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate a paper's tables, and compare each cell with the printed one.

    A cell agrees if it is within four standard errors of the difference, plus half the printed rounding
    unit. Both simulations' errors count.

    Parameters
    ----------
    paper
        ``"shin"``, ``"dovonon"``, ``"ditraglia"`` or ``"cheng_liao_shi"``.
    tables
        Their numbers as text, such as ``["5.8"]``; all of them by default.
    reps
        The number of replications; the paper's own by default.
    seed, checkpoint, compute, progress
        As for :func:`gmmjax.simulate`.

    Returns
    -------
    DataFrame
        A row for each printed cell: the columns that locate it, then ``published``, ``value``, ``mc_se`` and
        ``agrees``. A paper may add columns that explain its known differences.
    """
    cells, table = printed_cells(paper)
    cells = cells[table.isin(chosen("table", tables, table.unique()))].reset_index(drop=True)
    keys = cells.drop(columns="value")
    ours = paper_named(paper).cells(keys, Run(reps, seed, checkpoint, compute, progress)).loc[keys.index]
    compared = keys.assign(
        published=cells["value"],
        value=ours["value"],
        mc_se=ours["mc_se"],
        agrees=agrees(cells["value"], ours, reps),
    )
    return compared.join(ours.drop(columns=_RULE_INPUTS))


def agrees(published: pd.Series, ours: pd.DataFrame, reps: int | None) -> np.ndarray:
    """``ours`` has the columns that ``Paper.cells`` returns."""
    printed = published.to_numpy(float)
    value, error, paper_reps, unit, share_of = ours[_RULE_INPUTS].to_numpy(float).T
    our_reps = reps or paper_reps
    with np.errstate(invalid="ignore"):
        # A share of 0 or 1 has an estimated variance of 0, so take the variance at the mean of the two.
        pooled = (value + printed) / 2
        variance = np.where(share_of > 0, pooled * (share_of - pooled), error**2 * our_reps)
        allowed = _STANDARD_ERRORS * np.sqrt(variance * (1 / our_reps + 1 / paper_reps)) + unit / 2
        return (value == printed) | (np.abs(value - printed) <= allowed)
