"""Find the column that others determine, and say which others."""

from collections.abc import Sequence

import numpy as np

from gmmjax.engine.arrays import Array
from gmmjax.errors import quoted

_ROWS_AT_ONCE = 4096


def triangle_of(*blocks: Array) -> np.ndarray:
    """R of the QR factorisation of the blocks side by side, a few rows at a time to spare memory."""
    width = sum(block.shape[1] for block in blocks)
    triangle, stride = np.zeros((width, width)), max(_ROWS_AT_ONCE, 4 * width)
    for start in range(0, len(blocks[0]), stride):
        rows = np.concatenate([block[start : start + stride] for block in blocks], axis=1)
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, rows]), mode="r"))
    return triangle


def dependence(triangle: np.ndarray, j: int, basis: int, names: Sequence[str]) -> str:
    """Say that column j depends on some of the first ``basis`` columns, which are independent."""
    loadings = np.linalg.solve(triangle[:basis, :basis], triangle[:basis, j])
    shares = np.abs(loadings) * np.linalg.norm(triangle[:, :basis], axis=0)
    causes = [names[i] for i in np.flatnonzero(shares > 1e-4 * shares.max(initial=0)).tolist()]
    return f"{names[j]!r} is a linear combination of {quoted(causes)}"
