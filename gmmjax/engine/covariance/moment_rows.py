"""A linear model's rows of moments. Those of large data are made in blocks, and never all at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from gmmjax.engine.algebra import streamed
from gmmjax.engine.algebra.streamed import Streamed, Tall, in_memory, pieces
from gmmjax.engine.arrays import Array, Numeric

#: A block of columns or of totals costs a whole pass over the data, so it is this many times as large.
_WIDER = 4


@dataclass(frozen=True, eq=False)
class StreamedMoments:
    """``z`` times each column of ``errors`` in turn, less ``mean`` for each observation in a row."""

    z: Streamed
    errors: np.ndarray
    #: How many observations each row stands for.
    present: np.ndarray
    #: Shape (errors, instruments).
    mean: np.ndarray

    @property
    def width(self) -> int:
        return self.mean.size

    def centred(self, present: Array | None, nobs: Numeric) -> Self:
        mean = np.asarray((self.z.T @ self.errors).T / nobs)
        return replace(self, present=self.present if present is None else np.asarray(present), mean=mean)

    def row_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in self.z.row_slices(len(self.mean)):
            block = self.errors[rows].T[:, None] * self.z.on_rows(rows).T
            if self.mean.any():
                block -= self.mean[..., None] * self.present[rows]
            yield rows, block.reshape(self.width, -1).T

    def column_blocks(self) -> Iterator[np.ndarray]:
        size = _WIDER * streamed.BLOCK // len(self.z)
        for errors, mean in zip(self.errors.T, self.mean, strict=True):
            for columns in pieces(len(mean), size):
                block = np.asarray(self.z[:, columns])
                block *= errors[:, None]
                block -= (mean[columns, None] * self.present).T
                yield block

    def totals(self, groups: np.ndarray, n_groups: int) -> Iterator[np.ndarray]:
        """Each group's sum of the rows, for some of the groups at a time."""
        size = _WIDER * streamed.BLOCK // max(self.width, len(self.z.loadings)) or 1
        for some in pieces(n_groups, size):
            rows = slice(None) if size >= n_groups else np.flatnonzero(groups // size == some.start // size)
            codes, count = groups[rows] - some.start, some.stop - some.start
            totals = -self.mean[..., None] * np.bincount(codes, self.present[rows], count)
            for total, errors in zip(totals, self.errors[rows].T, strict=True):
                for block, loadings in self.z.parts():
                    sums = [np.bincount(codes, column[rows] * errors, count) for column in block.T]
                    total += loadings.T @ np.array(sums)
            yield totals.reshape(self.width, -1).T

    def crossed(self, values: np.ndarray) -> np.ndarray:
        """The moments' cross-products with ``values`` (n, c)."""
        products = np.concatenate([self.z.T @ (values * errors[:, None]) for errors in self.errors.T])
        return products - np.outer(self.mean, self.present @ values)


#: Shape (n, moments).
MomentRows: TypeAlias = Array | StreamedMoments


def moment_rows(z: Tall, errors: Tall) -> MomentRows:
    """``z`` (n, k) times ``errors`` (n,); or times each column of ``errors`` (n, r), side by side."""
    errors = in_memory(errors)
    if isinstance(z, Streamed):
        errors = np.asfortranarray(errors).reshape(len(z), -1)
        return StreamedMoments(z, errors, np.ones(len(z)), np.zeros((errors.shape[1], z.shape[1])))
    if errors.ndim == 1:
        return z * errors[:, None]
    return (errors[:, :, None] * z[:, None]).reshape(len(z), -1)
