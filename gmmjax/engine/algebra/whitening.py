"""Square-root forms of weighted least squares, for many small problems at once. Lanes are the last axis.

Nothing here forms G'WG, whose condition number is the square of the problem's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array


def inner(a: Array, b: Array) -> Array:
    """``a'b`` for a (s, r, N), and b (s, N) or (s, t, N)."""
    return ((a if b.ndim == 2 else a[:, :, None]) * b[:, None]).sum(0)


def times(a: Array, b: Array) -> Array:
    """``a b`` for a (r, s, N), and b (s, N) or (s, t, N)."""
    return ((a if b.ndim == 2 else a[:, :, None]) * b).sum(1)


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def squared_norm(vectors: Array) -> Array:
    return dot(vectors, vectors)


def whitener(covariance: Array, active: Array, floor: Array) -> tuple[Array, Array]:
    """R (k, k, N) with ``R covariance R' = I`` on the active rows, and whether all of them were regular.

    A row whose pivot is at or under its ``floor`` (k, N) is passed over: its row of R is 0.
    """
    k, lanes = active.shape
    covariance = jnp.where(active[:, None] & active, covariance, 0)

    def border(j: Array, state: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        root, regular = state
        loadings = times(root, covariance[j])
        pivot = covariance[j, j] - squared_norm(loadings)
        used = pivot > floor[j]
        row = (jnp.arange(k) == j)[:, None] - inner(root, loadings)
        return root.at[j].set(jnp.where(used, row * lax.rsqrt(pivot), 0)), regular & (used | ~active[j])

    return lax.fori_loop(0, k, border, (jnp.zeros_like(covariance), jnp.ones(lanes, bool)))


class LeastSquares(NamedTuple):
    """The QR factorisation ``jacobian = basis @ inverse(spread)``, and the step that it gives."""

    #: Minimises the norm of ``residual + jacobian @ step``; shape (p, N).
    step: Array
    basis: Array
    #: ``spread @ spread'`` is the inverse of ``jacobian' jacobian``; shape (p, p, N).
    spread: Array
    #: Which columns (p, N) were independent of those before them. The others take no step.
    independent: Array


def least_squares(table: Array, tolerance: float) -> LeastSquares:
    """Modified Gram-Schmidt on ``table`` = [jacobian, residual], with shape (m, p + 1, N).

    A column is dependent if no more than ``tolerance`` of its length is left by those before it.
    """
    height, p, lanes = table.shape[0], table.shape[1] - 1, table.shape[2]
    floor = tolerance**2 * squared_norm(table)
    # Rows below the table record the column operations.
    record = jnp.broadcast_to(jnp.eye(p, p + 1, dtype=table.dtype)[..., None], (p, p + 1, lanes))
    columns = jnp.arange(p + 1)[:, None]

    def sweep(j: Array, state: tuple[Array, Array, jax.Array]) -> tuple[Array, Array, Array]:
        table, record, independent = state
        products = inner(table, table[:, j])
        used = products[j] > floor[j]
        inverse = jnp.where(used, lax.rsqrt(products[j]), 0)
        added = jnp.where(columns > j, -products * inverse * inverse, jnp.where(columns == j, inverse, 0))
        table, record = (jnp.where(columns == j, 0, x) + x[:, j, None] * added for x in (table, record))
        return table, record, independent.at[j].set(used)

    table, record, independent = lax.fori_loop(0, p, sweep, (table, record, jnp.zeros((p, lanes), bool)))
    return LeastSquares(record[:, p], table[:height, :p], record[:, :p], independent)
