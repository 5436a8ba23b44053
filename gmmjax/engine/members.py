"""A block of sets as rows and columns to pick out of the full matrices."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.engine import linalg
from gmmjax.engine.arrays import Array


class Members(NamedTuple):
    """``index`` (w, N) lists each set's moments, padded where ``active`` is false.

    ``index`` is ``None`` when the sets are as wide as the model, so that masking replaces gathering.
    """

    index: Array
    active: Array

    @classmethod
    def of(cls, masks: Array, width: int, n_kept: int) -> "Members":
        """From ``masks`` (k, N); the ``n_kept`` moments after the k candidates join every set."""
        k, lanes = masks.shape
        kept = jnp.ones((n_kept, lanes), bool)
        if width >= k:
            return cls(None, jnp.concatenate([masks, kept]))
        counts = jnp.tril(jnp.ones((k, k), jnp.float32)) @ masks.astype(jnp.float32)
        slots = jnp.arange(width, dtype=jnp.float32)[:, None]
        index = sum((counts[i] <= slots).astype(jnp.int32) for i in range(k - 1))
        last = jnp.broadcast_to(jnp.arange(k, k + n_kept, dtype=jnp.int32)[:, None], kept.shape)
        return cls(jnp.concatenate([index, last]), jnp.concatenate([slots < counts[-1], kept]))

    def rows(self, matrix: Array) -> Array:
        """(K, r) to (w, r, N)."""
        return matrix[..., None] if self.index is None else jnp.moveaxis(matrix[self.index], 1, -1)

    def square(self, matrix: Array) -> Array:
        """(K, K), or (K, K, N) with a matrix for each set, to (w, w, N)."""
        if self.index is None:
            return matrix if matrix.ndim == 3 else matrix[..., None]
        lanes = (jnp.arange(matrix.shape[2]),) if matrix.ndim == 3 else ()
        return matrix[(self.index[:, None], self.index[None], *lanes)]

    def solve(self, covariance: Array, b: Array, floor: Array) -> Array:
        """``covariance^-1 b`` on each set, with shape (w, r, N); NaN where that is singular."""
        x, regular, _ = linalg.solve(self.square(covariance), self.rows(b), self.active, floor)
        return jnp.where(regular, x, jnp.nan)

    def project(self, covariance: Array, b: Array, floor: Array) -> Array:
        """``b' covariance^-1 b`` on each set, with shape (r, r, N); NaN where that is singular."""
        return linalg.inner(self.rows(b), self.solve(covariance, b, floor))

    def project_unrolled(self, terms: Array, weights: list[Array], b: Array, floor: Array) -> Array:
        """``project`` for the covariance ``terms[-1] + sum(weights[i] * terms[i])``, never formed whole."""
        k, r = b.shape
        stride = k + r
        tables = [jnp.concatenate([term, jnp.zeros_like(b)], axis=1) for term in terms[:-1]]
        tables.append(jnp.concatenate([terms[-1], b], axis=1))
        lanes = self.active.shape[1]
        if self.index is not None:
            targets = jnp.broadcast_to(np.arange(k, stride, dtype=np.int32)[:, None], (r, lanes))
            index = jnp.concatenate([self.index, targets]).astype(jnp.uint32)

        def entries(table: Array, j: int) -> Array:
            if self.index is None:
                return jnp.broadcast_to(table[j, j:, None], (stride - j, lanes))
            return table.ravel().at[index[j] * stride + index[j:]].get(mode="promise_in_bounds")

        def column(j: int) -> Array:
            weighted = (weight * entries(table, j) for weight, table in zip(weights, tables, strict=False))
            return sum(weighted, entries(tables[-1], j))

        return linalg.project_unrolled(column, self.active, floor)
