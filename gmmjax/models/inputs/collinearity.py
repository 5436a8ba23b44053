"""Find the column that others determine, and say which others."""

from collections.abc import Sequence

import numpy as np

from gmmjax.engine.algebra.streamed import Streamed, Tall, is_large, pieces
from gmmjax.errors import quoted

_ROWS_AT_ONCE = 4096


def triangle_of(*blocks: Tall) -> np.ndarray:
    """R of the QR factorisation of the blocks side by side, a few rows at a time to spare memory."""
    if len(blocks) == 1 and isinstance(blocks[0], Streamed):
        return triangle_of(blocks[0].factor)
    arrays = [np.asarray(block) for block in blocks]
    n, width = len(arrays[0]), sum(block.shape[1] for block in arrays)
    triangle = np.zeros((width, width))
    for rows in pieces(n, max(_ROWS_AT_ONCE, 4 * width)):
        stacked = np.empty((width + rows.stop - rows.start, width), order="F")
        stacked[:width] = triangle
        np.concatenate([block[rows] for block in arrays], axis=1, out=stacked[width:])
        triangle = _recursive_qr(stacked) if is_large(n, width) else np.asarray(np.linalg.qr(stacked, "r"))
    return triangle


def _recursive_qr(matrix: np.ndarray) -> np.ndarray:
    """Householder's R in half of NumPy's time. For small data, loading SciPy would cost more."""
    from scipy.linalg.lapack import dgeqrt

    width = matrix.shape[1]
    return np.triu(dgeqrt(min(width, 32), matrix, overwrite_a=True)[0][:width])


def dependence(triangle: np.ndarray, j: int, basis: int, names: Sequence[str]) -> str:
    """Say that column j depends on some of the first ``basis`` columns, which are independent."""
    loadings = np.linalg.solve(triangle[:basis, :basis], triangle[:basis, j])
    shares = np.abs(loadings) * np.linalg.norm(triangle[:, :basis], axis=0)
    causes = [names[i] for i in np.flatnonzero(shares > 1e-4 * shares.max(initial=0)).tolist()]
    return f"{names[j]!r} is a linear combination of {quoted(causes)}"
