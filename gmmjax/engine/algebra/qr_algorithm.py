"""All the eigenvalues of a small real matrix, in operations that ``vmap`` runs for a whole batch at once.

A GPU's library takes one matrix at a time. This is the textbook method: balance, reduce to Hessenberg form,
and take shifted QR steps in complex arithmetic (Golub and Van Loan, section 7.5).
"""

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array

_BALANCING_PASSES = 4
#: An eigenvalue takes about three steps. Every tenth has an odd shift, which breaks a cycle.
_MOST_STEPS, _ODD_SHIFT_EVERY = 60, 10


def eigenvalues(matrix: Array) -> Array:
    """As LAPACK's, a real one has an imaginary part of exactly 0. All are NaN if the steps fail."""
    hessenberg = _hessenberg(_balanced(jnp.asarray(matrix)))
    order, negligible = len(matrix), jnp.finfo(matrix.dtype).eps * jnp.abs(hessenberg).max()

    def split_off(count: Array, h: jax.Array) -> jax.Array:
        """Step until the last row that is still coupled to those above it no longer is."""
        row = order - 1 - count

        def step(state: tuple[jax.Array, int]) -> tuple[jax.Array, int]:
            h, number = state
            corner = lax.dynamic_slice(h, (row - 1, row - 1), (2, 2))
            odd = corner[1, 1] + (0.75 + 0.5j) * jnp.abs(corner[1, 0])
            return _qr_step(
                h, jnp.where(number % _ODD_SHIFT_EVERY, _wilkinson_shift(corner), odd)
            ), number + 1

        h = lax.while_loop(
            lambda state: (jnp.abs(state[0][row, row - 1]) > negligible) & (state[1] <= _MOST_STEPS),
            step,
            (h, 1),
        )[0]
        coupling = (jnp.arange(order) == row)[:, None] & (jnp.arange(order) == row - 1)
        return jnp.where(jnp.abs(h[row, row - 1]) <= negligible, jnp.where(coupling, 0, h), jnp.nan)

    values = jnp.diagonal(lax.fori_loop(0, order - 1, split_off, hessenberg + 0j))
    # Complex eigenvalues come in conjugate pairs, so one that is nearest to its own conjugate is real.
    gaps = jnp.abs(values[:, None] - values.conj())
    return jnp.where(jnp.diagonal(gaps) <= gaps.min(1), values.real, values)


def _balanced(a: jax.Array) -> jax.Array:
    """A similar matrix in which each row is about as long as its column, which keeps rounding small."""
    for _ in range(_BALANCING_PASSES):
        rows, columns = jnp.abs(a).sum(1), jnp.abs(a).sum(0)
        scale = jnp.where((rows > 0) & (columns > 0), rows / columns, 1) ** 0.25
        a = a * scale / scale[:, None]
    return a


def _hessenberg(a: jax.Array) -> jax.Array:
    """A similar matrix with zeros below its first subdiagonal, by Householder's reflections."""
    rows = jnp.arange(len(a))

    def reflect(j: Array, a: jax.Array) -> jax.Array:
        column = jnp.where(rows > j, a[:, j], 0)
        v = column + (rows == j + 1) * jnp.copysign(jnp.linalg.norm(column), column[j + 1])
        scaled = jnp.where(v @ v > 0, 2 * v / (v @ v), 0)
        a = a - scaled[:, None] * (v @ a)
        return a - (a @ v)[:, None] * scaled

    return jnp.triu(lax.fori_loop(0, len(a) - 2, reflect, a), -1)


def _wilkinson_shift(corner: jax.Array) -> jax.Array:
    """The eigenvalue of a 2 x 2 matrix that is nearer to its last entry."""
    half = (corner[0, 0] - corner[1, 1]) / 2
    root = jnp.sqrt(half**2 + corner[0, 1] * corner[1, 0])
    larger = half + jnp.where((half.conj() * root).real < 0, -root, root)
    return corner[1, 1] - jnp.where(larger == 0, 0, corner[0, 1] * corner[1, 0] / larger)


def _qr_step(h: jax.Array, shift: jax.Array) -> jax.Array:
    """``R Q + shift``, where ``Q R = h - shift``, by rotations of neighbouring rows and then of columns."""

    def rotate_rows(upper: jax.Array, below: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple]:
        j, lower = below
        length = jnp.hypot(jnp.abs(upper[j]), jnp.abs(lower[j]))
        c, s = jnp.where(length > 0, upper[j] / length, 1), jnp.where(length > 0, lower[j] / length, 0)
        return c * lower - s * upper, (c.conj() * upper + s.conj() * lower, c, s)

    def rotate_columns(left: jax.Array, beside: tuple) -> tuple[jax.Array, jax.Array]:
        right, c, s = beside
        return c.conj() * right - s.conj() * left, c * left + s * right

    shifts = shift * jnp.eye(len(h), dtype=h.dtype)
    h = h - shifts
    last, (rows, cosines, sines) = lax.scan(rotate_rows, h[0], (jnp.arange(len(h) - 1), h[1:]))
    r = jnp.triu(jnp.vstack([rows, last]))
    last, columns = lax.scan(rotate_columns, r[:, 0], (r.T[1:], cosines, sines))
    return jnp.vstack([columns, last]).T + shifts
