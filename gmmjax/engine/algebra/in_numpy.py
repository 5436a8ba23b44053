"""The factorisations of ``linalg`` for NumPy arrays, which need no compiling."""

import numpy as np

#: Added to the diagonal, as a share of it, so that LAPACK factorises singular matrices too.
_RIDGE = 1e-13
#: Below this share of its diagonal entry, a pivot may owe too much to the ridge.
_DOUBTFUL = 1e-6
#: Up to this order, elimination across the batch is faster than LAPACK on each matrix.
_MOST_ELIMINATED = 4

Solved = tuple[np.ndarray, np.ndarray, np.ndarray]


def solve(a: np.ndarray, b: np.ndarray, active: np.ndarray, floor: np.ndarray) -> Solved:
    """All four arguments end in the same batch axes. LAPACK takes the matrices that are clearly regular."""
    if len(a) <= _MOST_ELIMINATED or a.ndim != 3:
        return _eliminated(a, b, active, floor)
    on, identity, diagonal = active.T, np.eye(len(a)), np.arange(len(a))
    finite = np.isfinite(a.sum((0, 1)))
    used = on & finite[:, None]
    squares = np.where(used[:, None] & used[..., None], a.transpose(2, 0, 1), identity)
    entries = squares[:, diagonal, diagonal]
    squares[:, diagonal, diagonal] += _RIDGE * entries + np.finfo(float).tiny
    try:
        pivots = np.linalg.cholesky(squares)[:, diagonal, diagonal] ** 2
    except np.linalg.LinAlgError:
        return _eliminated(a, b, active, floor)
    regular = finite & (~on | (pivots > np.maximum(_DOUBTFUL * entries, 2 * floor.T))).all(1)
    squares[:, diagonal, diagonal], squares[~regular] = entries, identity
    x = np.linalg.solve(squares, np.where(on[..., None], b.transpose(2, 0, 1), 0)).transpose(1, 2, 0)
    det = pivots.prod(1)
    if len(rest := np.flatnonzero(~regular)):
        x[..., rest], regular[rest], det[rest] = _eliminated(
            *(part[..., rest] for part in (a, b, active, floor))
        )
    return x, regular, det


def _eliminated(a: np.ndarray, b: np.ndarray, active: np.ndarray, floor: np.ndarray) -> Solved:
    table, width = np.concatenate([a, b], axis=1), len(a)
    regular, det = np.ones(a.shape[2:], bool), np.ones(a.shape[2:])
    for j in range(width):
        pivot = table[j, j].copy()
        used = active[j] & (pivot > floor[j])
        row = np.where(used, table[j, j:] / np.where(used, pivot, 1), 0)
        table[:, j:] -= np.where(used, table[:, j], 0)[:, None] * row
        table[j, j:] = row
        regular, det = regular & (used | ~active[j]), det * np.where(active[j], pivot, 1)
    return table[:, width:], regular, det


def smallest_root(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NaN, as in JAX, where NumPy would raise an error."""
    b = np.moveaxis(b, (0, 1), (-2, -1))
    values, vectors = np.linalg.eigh(np.where(np.isfinite(b), b, 0))
    whiten = vectors.mT / np.sqrt(np.where(values > 0, values, np.nan))[..., None]
    whitened = whiten @ np.moveaxis(a, (0, 1), (-2, -1)) @ whiten.mT
    finite = np.isfinite(whitened).all((-2, -1))
    return np.where(
        finite, np.linalg.eigvalsh(np.where(finite[..., None, None], whitened, 0))[..., 0], np.nan
    )
