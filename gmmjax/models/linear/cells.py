"""Condense the rows that share their instruments and controls, as they do in a census with dummies.

Within such a cell every moment is linear in ``[X y]``, so estimates and their covariances depend on the
cell's rows only through their number, mean and variance. A few weighted rows with the same three give the
same results, and Angrist and Krueger's 329,509 rows become about 6,000.
"""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.linear.standardize import Columns

#: Data with fewer numbers than this are quick as they are.
FEWEST_NUMBERS = 500_000


def cells_of(columns: Columns) -> np.ndarray | None:
    """Each row's cell, numbered from 0; ``None`` if the data are small or the cells many."""
    keys, n = [*np.asarray(columns.z).T, *np.asarray(columns.controls).T], len(columns.y)
    if n * len(keys) < FEWEST_NUMBERS:
        return None
    # One random combination tells the cells apart. The check below catches any that it confuses.
    mixed = np.zeros(n)
    for key, loading in zip(keys, np.random.default_rng(0).uniform(1, 2, len(keys)), strict=True):
        mixed += key * (loading / (max(key.max(), -key.min()) or 1))
    cells = pd.factorize(mixed)[0]
    if 4 * cells.max() > n:
        return None
    leaders = _first_rows(cells)[cells]
    return cells if all(np.array_equal(key, key[leaders]) for key in keys) else None


def condensed(
    columns: Columns, layout: Layout, cells: np.ndarray, dependence: str | None, by_regressors: bool
) -> tuple[Columns, Layout] | None:
    """Fewer rows with the same statistics, or ``None`` if that would not halve them.

    Each row is multiplied by the root of ``layout.present``, the number of observations that it stands for.
    Cells stay inside the clusters or periods of ``dependence``. With ``by_regressors`` they share X too, so
    that X may serve as an instrument.
    """
    groups = {None: (), "clusters": (layout.clusters, layout.second_way), "time": layout.periods}[dependence]
    if groups is None:
        return None
    shared = np.asarray(columns.x).T if by_regressors else ()
    cells = _split(cells, [*jax.tree.leaves(groups), *shared])
    varying = np.column_stack([columns.y] if by_regressors else [columns.y, columns.x])
    counts, width = np.bincount(cells), varying.shape[1]
    if 2 * np.minimum(counts, width + 1).sum() > len(cells):
        return None

    large = counts > width + 1
    as_they_are = np.flatnonzero(~large[cells])
    copies = np.ones((large.sum(), width + 1), int)
    copies[:, 0] = counts[large] - width
    means, spread = _mean_and_spread(varying, cells, counts)
    # An orthonormal basis of the deviations whose weighted mean is 0.
    deviations = np.linalg.qr(np.sqrt(copies)[..., None], "complete")[0][..., 1:]
    stand_ins = np.sqrt(copies)[..., None] * means[large, None] + deviations @ spread[large]

    rows = np.r_[as_they_are, np.repeat(_first_rows(cells)[large], width + 1)]
    present = np.r_[np.ones(len(as_they_are), int), copies.ravel()]
    varying = np.concatenate([varying[as_they_are], stand_ins.reshape(-1, width)])
    x, z, controls = (np.asarray(block)[rows] for block in columns[1:])
    for block in (x, z, controls):
        block *= np.sqrt(present)[:, None]
    return (
        Columns(varying[:, 0], x if by_regressors else varying[:, 1:], z, controls),
        replace(jax.tree.map(lambda codes: codes[rows], layout), present=present),
    )


def _split(cells: np.ndarray, keys: Iterable[np.ndarray]) -> np.ndarray:
    for key in keys:
        codes, levels = pd.factorize(key)
        cells = pd.factorize(cells * len(levels) + codes)[0]
    return cells


def _first_rows(cells: np.ndarray) -> np.ndarray:
    return np.unique(cells, return_index=True)[1]


def _mean_and_spread(
    values: np.ndarray, cells: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and the R of its deviations' QR factorisation, by modified Gram-Schmidt."""
    width = values.shape[1]
    means, left = np.zeros((len(counts), width)), values.T.copy()
    for j in [*range(width)] * 2:  # the second round removes the rounding error of the first
        mean = np.bincount(cells, left[j]) / counts
        means[:, j] += mean
        left[j] -= mean[cells]
    spread = np.zeros((len(counts), width, width))
    for j in range(width):
        length = spread[:, j, j] = np.sqrt(np.bincount(cells, left[j] ** 2))
        unit = left[j] / np.where(length > 0, length, 1)[cells]
        for later in range(j + 1, width):
            spread[:, j, later] = np.bincount(cells, unit * left[later])
            left[later] -= unit * spread[cells, j, later]
    return means, spread
