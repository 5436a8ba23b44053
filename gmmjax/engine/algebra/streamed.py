"""Columns too large to copy: combinations of the data's own columns, worked out a few rows at a time.

Partialling out, scaling and orthogonalising all multiply the data by a small matrix, so that matrix is all
that need be kept. Cross-products come from the R of the data's QR factorisation, with no pass over the rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from gmmjax.engine.arrays import Array, namespace

#: Data with fewer numbers than this are copied freely.
FEWEST_STREAMED = 2**22
#: The numbers in one block of a pass over the rows.
BLOCK = 2**20


def is_large(n_rows: int, width: int) -> bool:
    """Whether to stream. With few rows for each column, R would be no smaller than the data."""
    return n_rows * width >= FEWEST_STREAMED and n_rows > 4 * width


def pieces(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


@dataclass(frozen=True, eq=False)
class Streamed:
    """``np.hstack(stored) @ loadings``. NumPy only.

    As with an array, ``a[:, columns]`` picks columns, ``a @ b`` combines them, and ``a.T @ b`` gives
    cross-products. Any other use by NumPy makes the whole matrix, which is right but takes the memory.
    """

    stored: tuple[np.ndarray, ...]
    loadings: np.ndarray
    #: R of the stored columns' QR factorisation, if it is known.
    triangle: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.loadings.shape[1]

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    @property
    def factor(self) -> np.ndarray:
        """A matrix of few rows with the same cross-products."""
        assert self.triangle is not None, "the model's own columns have been factorised"
        return self.triangle @ self.loadings

    def __len__(self) -> int:
        return len(self.stored[0])

    def __getitem__(self, index: tuple[slice, Any]) -> Any:
        rows, columns = index
        assert rows == slice(None), "only whole columns can be picked"
        return self._with(self.loadings[:, columns])

    def __matmul__(self, weights: Array) -> Any:
        return self._with(self.loadings @ np.asarray(weights))

    def __rmatmul__(self, other: Array) -> Any:
        return (self.T @ other.T).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype, order="F")
        for rows in self.row_slices():
            whole[rows] = self.on_rows(rows)
        return whole

    def row_slices(self, copies: int = 1) -> Iterator[slice]:
        """The rows in blocks, of a size that leaves room for so many copies of each."""
        return pieces(len(self), BLOCK // max(copies * self.shape[1], 1))

    def on_rows(self, rows: slice) -> np.ndarray:
        # Transposed, so that each column lies together in memory, as it does in the data.
        total = np.zeros((self.shape[1], rows.stop - rows.start))
        for block, loadings in self.parts():
            total += loadings.T @ block[rows].T
        return total.T

    def parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The part of each stored block that has a share in these columns, with its loadings."""
        ends = np.cumsum([block.shape[1] for block in self.stored])
        for block, loadings in zip(self.stored, np.split(self.loadings, ends[:-1]), strict=True):
            if len(used := np.flatnonzero(loadings.any(1))):
                span = slice(used[0], used[-1] + 1)
                yield block[:, span], loadings[span]

    def _with(self, loadings: np.ndarray) -> "Streamed | np.ndarray":
        """A single column is small enough to make."""
        if loadings.ndim == 1:
            return np.asarray(replace(self, loadings=loadings[:, None]))[:, 0]
        return replace(self, loadings=loadings)


#: A matrix with a row for each observation.
Tall: TypeAlias = Array | Streamed


@dataclass(frozen=True)
class _Transposed:
    columns: Streamed

    def __matmul__(self, other: Tall) -> np.ndarray:
        own = self.columns
        products: Iterable[np.ndarray]
        if not isinstance(other, Streamed):
            products = [loadings.T @ (np.asarray(other).T @ block).T for block, loadings in own.parts()]
        elif other.stored is own.stored and own.triangle is not None:
            products = [own.factor.T @ other.factor]
        else:
            products = (own.on_rows(rows).T @ other.on_rows(rows) for rows in own.row_slices())
        return sum(products, np.zeros((own.shape[1], *other.shape[1:])))


def side_by_side(parts: Sequence[Tall]) -> Any:
    """The columns of all the parts. They are streamed if the first part is."""
    first = parts[0]
    if not isinstance(first, Streamed):
        return namespace(parts).concatenate(parts, axis=1)
    for part in parts[1:]:
        if isinstance(part, Streamed) and part.stored is first.stored:
            first = replace(first, loadings=np.hstack([first.loadings, part.loadings]))
        elif width := part.shape[1]:
            loadings = np.pad(first.loadings, (0, width))
            loadings[-width:, -width:] = np.eye(width)
            first = Streamed((*first.stored, np.asarray(part)), loadings)
    return first


def in_memory(columns: Tall) -> Array:
    return np.asarray(columns) if isinstance(columns, Streamed) else columns
