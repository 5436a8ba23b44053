"""The largest eigenvalue of many small symmetric matrices at once. Lanes are the last axis.

LAPACK takes one matrix at a time, and finds every eigenvalue.
"""

import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array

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
        before, now = (1.0, 0.0, 0.0), (x - diagonal[0], 1.0, 0.0)
        for entry, square in zip(diagonal[1:], squares, strict=True):
            gap, added = x - entry, (0.0, now[0], 2 * now[1])
            before, now = now, tuple(gap * now[i] - square * before[i] + added[i] for i in range(3))  # type: ignore[assignment]
        value, slope, curve = now
        reach = jnp.sqrt(jnp.maximum((order - 1) * ((order - 1) * slope**2 - order * value * curve), 0))
        return jnp.where((value > 0) & (slope > 0), order * value / (slope + reach), 0)

    def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        fall = lax.optimization_barrier(step(x))
        return x - fall, (fall > 1e3 * eps).any(), count + 1

    # From above, the steps fall to the largest root and never pass it. The eigenvalues' mean and spread bound it.
    spread = sum((entry - 1 / order) ** 2 for entry in diagonal) + 2 * sum(squares)
    start = jnp.where(trace == 0, 0, 1 / order + jnp.sqrt(spread * (order - 1) / order))
    found = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), descend, (start, True, 0))[0]
    return found * trace


def _tridiagonal(a: Array) -> tuple[list[Array], list[Array]]:
    """The diagonal and the squares of the next one, by Householder's reflections."""
    diagonal, squares = [], []
    while len(a) > 2:
        column, rest = a[1:, 0], a[1:, 1:]
        square = sum(entry**2 for entry in column)
        length = jnp.copysign(jnp.sqrt(square), column[0])
        half = square + length * column[0]
        factor, v = lax.optimization_barrier((jnp.where(half > 0, 1 / half, 0), column.at[0].add(length)))
        u = lax.optimization_barrier(factor * sum(rest[i] * v[i] for i in range(len(v))))
        u = lax.optimization_barrier(u - v * (factor / 2 * sum(u[i] * v[i] for i in range(len(v)))))
        diagonal.append(a[0, 0])
        squares.append(square)
        a = lax.optimization_barrier(rest - v[:, None] * u - u[:, None] * v)
    return lax.optimization_barrier(([*diagonal, a[0, 0], a[1, 1]], [*squares, a[1, 0] ** 2]))
