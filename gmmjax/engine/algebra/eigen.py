"""The largest eigenvalue of many small symmetric matrices at once. Lanes are the last axis.

LAPACK takes one matrix at a time, and finds every eigenvalue.
"""

import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array, Flag

#: A repeated eigenvalue is approached at a linear rate, which needs about half of these.
_MOST_STEPS = 60


def largest_eigenvalue(a: Array) -> Array:
    """For positive semi-definite ``a`` (r, r, N), by Laguerre's method on the tridiagonal form."""
    order, eps = len(a), jnp.finfo(a.dtype).eps
    if order == 1:
        return a[0, 0]
    trace = sum(a[i, i] for i in range(order))
    diagonal, squares = _tridiagonal(lax.optimization_barrier(a * jnp.where(trace == 0, 0, 1 / trace)))

    def step(x: Array) -> Array:
        # The characteristic polynomial and its two derivatives, by the three-term recurrence.
        before: tuple[Array | float, ...] = (1.0, 0.0, 0.0)
        now: tuple[Array | float, ...] = (x - diagonal[0], 1.0, 0.0)
        for entry, square in zip(diagonal[1:], squares, strict=True):
            gap, added = x - entry, (0.0, now[0], 2 * now[1])
            before, now = now, tuple(gap * now[i] - square * before[i] + added[i] for i in range(3))
        value, slope, curve = now
        reach = jnp.sqrt(jnp.maximum((order - 1) * ((order - 1) * slope**2 - order * value * curve), 0))
        return jnp.where((value > 0) & (slope > 0), order * value / (slope + reach), 0)

    def descend(state: tuple[Array, Flag, int]) -> tuple[Array, Flag, int]:
        x, _, count = state
        fall = lax.optimization_barrier(step(x))
        return x - fall, (fall > 1e3 * eps).any(), count + 1

    # The steps fall to the largest root from any bound on it, here one from the roots' mean and spread.
    spread = sum((entry - 1 / order) ** 2 for entry in diagonal) + 2 * sum(squares)
    start = jnp.where(trace == 0, 0, 1 / order + jnp.sqrt(spread * (order - 1) / order))
    first: tuple[Array, Flag, int] = (start, True, 0)
    found = lax.while_loop(lambda state: jnp.logical_and(state[1], state[2] < _MOST_STEPS), descend, first)[0]
    return found * trace


def _tridiagonal(a: Array) -> tuple[list[Array], list[Array]]:
    """The diagonal and the squares of the next one, by Householder's reflections."""
    span, rows = range(len(a)), jnp.arange(len(a))[:, None]

    def reflect(j: Array, a: Array) -> Array:
        column, head = lax.optimization_barrier((jnp.where(rows > j, a[j], 0), a[j, j + 1]))
        length = lax.optimization_barrier(jnp.copysign(jnp.sqrt(sum(entry**2 for entry in column)), head))
        half = length * (length + head)
        factor = lax.optimization_barrier(jnp.where(half > 0, 1 / half, 0))
        v = lax.optimization_barrier(jnp.where(rows == j + 1, column + length, column))
        u = lax.optimization_barrier(factor * sum(a[i] * v[i] for i in span))
        u = lax.optimization_barrier(u - v * (factor / 2 * sum(u[i] * v[i] for i in span)))
        return a - v[:, None] * u - u[:, None] * v

    # A real loop, of two steps at least, stores each matrix. Written out, XLA may compute a column twice with
    # different rounding, and the reflection of a column that is all but zero is then not orthogonal.
    a = lax.fori_loop(0, max(len(a) - 2, 2), reflect, a) if len(a) > 2 else a
    return lax.optimization_barrier(([a[i, i] for i in span], [a[i, i - 1] ** 2 for i in span[1:]]))
