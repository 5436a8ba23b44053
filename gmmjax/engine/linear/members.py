"""A block of sets as rows and columns to pick out of the full matrices."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric, namespace


class Members(NamedTuple):
    """``positions`` (w, N) lists each set's moments, padded where ``active`` is false.

    ``positions`` is ``None`` when the sets are as wide as the model, so that masking replaces gathering.
    """

    positions: Array | None
    active: Array

    @classmethod
    def of(cls, masks: Array, width: int, n_retained: int) -> "Members":
        """From ``masks`` (k, N); the ``n_retained`` moments after the k candidates join every set."""
        xp, (k, lanes) = namespace(masks), masks.shape
        kept = xp.ones((n_retained, lanes), bool)
        if width >= k:
            return cls(None, xp.concatenate([masks, kept]))
        slots = xp.arange(width, dtype=np.int32)[:, None]
        if xp is np:
            index, size = np.argsort(~masks, axis=0, kind="stable")[:width], masks.sum(0)
        else:
            # Sorting is slow in XLA, and these sums fuse into one loop.
            *counts, size = accumulate(masks.astype(np.int32))
            index = xp.asarray(sum((count <= slots).astype(np.int32) for count in counts))
        last = xp.broadcast_to(xp.arange(k, k + n_retained, dtype=np.int32)[:, None], kept.shape)
        return cls(xp.concatenate([index, last]), xp.concatenate([slots < size, kept]))

    def as_tiles(self, few: tuple[int, ...] = (), choices: np.ndarray | None = None) -> "Tiles":
        """These sets, each joined by every one of the ``choices`` among a ``few`` other moments."""
        index = jnp.indices(self.active.shape, jnp.int32)[0] if self.positions is None else self.positions
        return Tiles(
            index, self.active, few, choices if few and choices is not None else np.ones((0, 1), bool)
        )

    def rows(self, matrix: Array) -> Array:
        """(K, r) to (w, r, N)."""
        return matrix[..., None] if self.positions is None else matrix[self.positions].swapaxes(1, 2)

    def square(self, matrix: Array) -> Array:
        """(K, K), or (K, K, N) with a matrix for each set, to (w, w, N)."""
        if self.positions is None:
            return matrix if matrix.ndim == 3 else matrix[..., None]
        lanes = (namespace(matrix).arange(matrix.shape[2]),) if matrix.ndim == 3 else ()
        return matrix[(self.positions[:, None], self.positions[None], *lanes)]

    def solve(self, covariance: Array, b: Array, floor: Numeric) -> Array:
        """``covariance^-1 b`` on each set, with shape (w, r, N); NaN where that is singular."""
        return self.solve_square(self.square(covariance), b, floor)

    def project(self, covariance: Array, b: Array, floor: Numeric) -> Array:
        """``b' covariance^-1 b`` on each set, with shape (r, r, N); NaN where that is singular."""
        return self.project_square(self.square(covariance), b, floor)

    def project_square(self, square: Array, b: Array, floor: Numeric) -> Array:
        """``project`` for what ``square`` returns."""
        return linalg.inner(self.rows(b), self.solve_square(square, b, floor))

    def solve_square(self, square: Array, b: Array, floor: Numeric) -> Array:
        """``solve`` for what ``square`` returns."""
        x, regular, _ = linalg.solve(square, self.rows(b), self.active, floor)
        return namespace(x).where(regular, x, np.nan)


class Tiles(NamedTuple):
    """A block of L x G sets: G choices among most moments, each with the same L choices among a few others.

    An entry is then gathered once for L sets, and whatever does not depend on those few is computed once.
    """

    #: Each tile's moments (w, G), padded where ``active`` is false.
    positions: Array
    active: Array
    #: The positions of the few moments, and which of them each choice takes (few, L).
    few: tuple[int, ...]
    choices: np.ndarray

    def project(self, terms: Array, weights: Sequence[Array], b: Array, floor: Numeric) -> Array:
        """``Members.project`` for ``terms[-1] + sum(weights[i] * terms[i])``, which is never formed whole."""
        (k, r), shape = b.shape, (self.choices.shape[1], self.positions.shape[1])
        stride = k + r
        tables = [jnp.concatenate([term, jnp.zeros_like(b)], axis=1) for term in terms[:-1]]
        tables.append(jnp.concatenate([terms[-1], b], axis=1))
        last = np.array([*self.few, *range(k, stride)], np.int32)[:, None]
        index = jnp.concatenate([self.positions, jnp.broadcast_to(last, (len(last), shape[1]))]).astype(
            jnp.uint32
        )
        rows, columns = np.triu_indices(len(index) - r, m=len(index))
        places = index[rows] * stride + index[columns]
        # XLA vectorises no loop that holds a gather.
        entries = lax.optimization_barrier(
            [table.ravel().at[places].get(mode="promise_in_bounds") for table in tables]
        )
        starts = np.searchsorted(rows, np.arange(len(index) - r + 1))
        by_set = [w.reshape(shape)[:, None] for w in weights]

        def column(j: int) -> Array:
            *weighted, plain = (values[starts[j] : starts[j + 1]] for values in entries)
            return sum((w * values for w, values in zip(by_set, weighted, strict=True)), plain[None])

        active = [*self.active[:, None], *self.choices[..., None]]
        form = linalg.project_unrolled(
            column, active, jnp.reshape(floor, shape) if jnp.ndim(floor) else floor
        )
        return jnp.broadcast_to(form, (r, r, *shape)).reshape(r, r, -1)
