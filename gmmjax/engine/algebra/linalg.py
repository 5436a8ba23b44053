"""Elimination on many small symmetric matrices at once.

Matrix axes come first and batch axes last, so that each step is one vector operation over the batch.
A pivot at or under its floor marks the matrix singular; Cholesky's NaN would miss many such matrices.
NumPy arrays stay in NumPy, except in ``project_unrolled``.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gmmjax.engine.algebra import in_numpy
from gmmjax.engine.arrays import Array, Numeric, namespace

#: Up to this order, p x p algebra is written out entry by entry, which XLA fuses into one loop.
WRITTEN_OUT = 3


def pivot_tolerance(dtype: DTypeLike) -> float:
    """The share of its variance that a column must keep, given the columns before it."""
    return 1e-10 if dtype == jnp.float64 else 1e-5


#: A matrix as an array (r, r, ...), or as rows of separate vectors, which XLA need not gather in memory.
Entries: TypeAlias = Any


def stacked(a: Entries, order: int | None = None) -> Array:
    """The leading block as an array."""
    if isinstance(a, list):
        return jnp.stack([jnp.stack(row[:order]) for row in a[:order]])
    return a[:order, :order]


class Solution(NamedTuple):
    x: Array
    regular: Array
    det: Array


def solve(a: Array, b: Array, active: Array | None = None, floor: Numeric | None = None) -> Solution:
    """Solve ``a x = b`` on the active rows by Gauss-Jordan; the other rows of x are 0.

    ``a`` is (w, w, ...), ``b`` (w, r, ...) and ``active`` (w, ...). ``floor`` broadcasts to (w, ...) and is
    relative to a's diagonal by default. A singular row is passed over, and clears ``regular``.
    """
    width = a.shape[0]
    batch = jnp.broadcast_shapes(a.shape[2:], b.shape[2:], () if active is None else active.shape[1:])
    if floor is None:
        floor = pivot_tolerance(a.dtype) * diagonal(a)
    xp = namespace(a, b, active, floor)
    floors, on = (
        xp.broadcast_to(part, (width, *batch)) for part in (floor, True if active is None else active)
    )
    parts = [xp.broadcast_to(part, part.shape[:2] + batch) for part in (a, b)]
    if xp is np:
        return Solution(*in_numpy.solve(parts[0], parts[1], on, floors))
    table = jnp.concatenate(parts, axis=1)
    rows = jnp.arange(width).reshape(-1, *[1] * (table.ndim - 1))

    def step(j: Array, state: Solution) -> Solution:
        pivot = state.x[j, j]
        used = on[j] & (pivot > floors[j])
        row = jnp.where(used, state.x[j] / jnp.where(used, pivot, 1), 0)
        column = jnp.where(used, state.x[:, j], 0)
        row, column = lax.optimization_barrier((row, column))
        table = jnp.where(rows == j, row, state.x - column[:, None] * row)
        return Solution(table, state.regular & (used | ~on[j]), state.det * jnp.where(on[j], pivot, 1))

    done = lax.fori_loop(0, width, step, Solution(table, jnp.ones(batch, bool), jnp.ones(batch, table.dtype)))
    return done._replace(x=done.x[:, width:])


def project_unrolled(column: Callable[[int], Array], active: Sequence[Array], floor: Numeric) -> Array:
    """``b' a^-1 b`` on the active rows, NaN if singular: a sixth of ``solve``'s work, but slow to compile.

    ``column(j)`` gives column j of ``a`` from the diagonal down, followed by row j of ``b``. It has shape
    (L, rows, G), with batch axes on both sides, so that the columns of G matrices stay in the cache while
    they are used. L may be 1. This is Cholesky's method, whose terms need one load fewer than Gauss's.
    """
    width = len(active)
    factor: list[Array] = []
    form: Array = jnp.zeros(())

    def less(total: Array, term: Array) -> Array:
        # A partial sum that several sets share is stored, or XLA would work it out for each.
        widens = total.ndim and term.shape != total.shape
        return (lax.optimization_barrier(total) if widens else total) - term

    for j in range(width):
        current = column(j)
        for i, earlier in enumerate(factor):
            rest = _rows(earlier, j - i - 1)
            current = less(current, rest * _rows(rest, 0, 1))
        # Without the barriers XLA recomputes each column inside every later one.
        scale = jnp.where(active[j], jnp.sqrt(reciprocal(current[:, 0], floor)), 0)
        factor.append(lax.optimization_barrier(_rows(current, 1) * lax.optimization_barrier(scale)[:, None]))
        tail = _rows(factor[j], width - j - 1).swapaxes(0, 1)
        form = less(form, tail[:, None] * tail)
    return -form


def _rows(column: Array, start: int, stop: int | None = None) -> Array:
    """``column[:, start:stop]``, which JAX traces several times more slowly."""
    return lax.slice_in_dim(column, start, stop, axis=1)


def reciprocal(pivot: Array, floor: Numeric) -> Array:
    """``1 / pivot``, or NaN, which then marks everything computed from a singular matrix."""
    return jnp.where(pivot > floor, 1 / pivot, jnp.nan)


def diagonal(a: Array) -> Array:
    xp = namespace(a)
    if a.shape[0] <= WRITTEN_OUT:
        return xp.stack([a[i][i] for i in range(a.shape[0])])
    return xp.moveaxis(xp.diagonal(a), -1, 0)


def inner(a: Array, b: Array) -> Array:
    """``a'b`` for (w, r, ...) and (w, s, ...)."""
    return (a[:, :, None] * b[:, None]).sum(0)


class Regression(NamedTuple):
    coef: Array
    inverse: Array
    remainder: Array
    identified: Array
    #: The determinant of ``inverse``.
    det: Array


def regress(form: Entries) -> Regression:
    """Minimise ``v' form v`` over ``v = (-coef, 1)``. ``inverse`` inverts the leading block."""
    xp, order = namespace(form), len(form) - 1
    eps = float(jnp.finfo(form[0][0].dtype).eps)

    def floor(entry: Array) -> Array:
        # Weak instruments give small pivots that are not rounding error, so this floor is low.
        return eps**0.8 * entry + eps**1.5

    if order > WRITTEN_OUT:
        identity = xp.eye(order, dtype=form.dtype).reshape(order, order, *[1] * (form.ndim - 2))
        targets = xp.concatenate([form[:-1, -1:], xp.broadcast_to(identity, form[:-1, :-1].shape)], axis=1)
        x, identified, det = solve(form[:-1, :-1], targets, floor=floor(diagonal(form)[:-1]))
        return Regression(
            x[:, 0], x[:, 1:], form[-1, -1] - (x[:, 0] * form[:-1, -1]).sum(0), identified, 1 / det
        )

    table = {(i, j): form[i][j] for i in range(order + 1) for j in range(i + 1)}
    identified, det = np.array(True), np.ones((), form[0][0].dtype)
    for s in range(order):
        identified = identified & (table[s, s] > floor(form[s][s]))
        inverse = 1 / table[s, s]
        det = det * inverse
        column = [table[max(i, s), min(i, s)] for i in range(order + 1)]
        scaled = [entry * inverse for entry in column]
        for i, j in table:
            if s not in (i, j):
                table[i, j] = table[i, j] - scaled[i] * column[j]
            else:
                table[i, j] = -inverse if i == j else scaled[i + j - s]
    span = range(order)
    return Regression(
        xp.stack([table[order, j] for j in span]),
        xp.stack([xp.stack([-table[max(i, j), min(i, j)] for j in span]) for i in span]),
        table[order, order],
        identified,
        det,
    )


def residual_form(form: Entries, coef: Array) -> Array:
    """``v' form v`` at ``v = (-coef, 1)``. ``form`` has batch axes like ``coef``'s, or none."""
    order = coef.shape[0]
    if order > WRITTEN_OUT:
        v = residual_weights(coef)
        return namespace(form, v).einsum("i...,ij...,j...->...", v, form, v)
    total = form[order][order]
    for i in range(order):
        crossed = sum((form[i][j] * coef[j] for j in range(i)), -form[order][i])
        total = total + coef[i] * (form[i][i] * coef[i] + 2 * crossed)
    return total


def residual_weights(coef: Array) -> Array:
    """``(-coef, 1)``: the residual is ``[X y]`` times this."""
    xp = namespace(coef)
    return xp.concatenate([-coef, xp.ones_like(coef[:1])])


def determinant(a: Array) -> Array:
    if a.shape[0] == 1:
        return a[0][0]
    if a.shape[0] == 2:
        return a[0][0] * a[1][1] - a[1][0] * a[1][0]
    return solve(a, a[:, :0], floor=np.zeros((), a.dtype)).det


def smallest_root(a: Array, b: Array) -> Array:
    """The least r with ``det(a - r b) = 0``, for batches of ``a`` and of positive definite ``b``."""
    xp = namespace(a, b)
    if a.shape[0] == 1:
        return a[0][0] / b[0][0]
    if a.shape[0] == 2:
        half = (a[0][0] * b[1][1] + a[1][1] * b[0][0]) / 2 - a[1][0] * b[1][0]
        product = determinant(a)
        # This form of the quadratic's root does not cancel when the root is near 0.
        return product / (half + xp.sqrt(xp.maximum(half**2 - product * determinant(b), 0)))
    if xp is np:
        return in_numpy.smallest_root(np.asarray(a), np.asarray(b))
    if b.ndim > 2 and b.shape[2] > 1:
        whiten = jnp.linalg.inv(jnp.linalg.cholesky(jnp.moveaxis(b, -1, 0)))
        return jnp.linalg.eigvalsh(jnp.einsum("nia,abn,njb->nij", whiten, a, whiten))[..., 0]
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(b.reshape(b.shape[:2])))
    return jnp.linalg.eigvalsh(jnp.einsum("ia,ab...,jb->...ij", whiten, a, whiten))[..., 0]
