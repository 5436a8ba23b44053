"""What doubtful moments add to a fit on the valid ones.

That depends only on their Schur complement: what is left of them, given the valid moments. Many choices of
doubtful moments, each a few sums of the same ingredients, can share one.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.eigen import largest_eigenvalue
from gmmjax.engine.arrays import Array


class SchurComplement(NamedTuple):
    """Moments at the valid estimate, less what the valid moments predict of them."""

    mean: Array
    #: The asymptotic covariance M of ``mean``, which allows for the estimate's own error.
    covariance: Array
    #: B, a column for each parameter: these moments save ``B' M^-1 B`` of its variance.
    leverage: Array
    #: The moments' own variances, against which rounding error is judged.
    size: Array


class Added(NamedTuple):
    """Lanes last. NaN where the doubtful moments are redundant."""

    #: theta_2 - theta_1, if the moments are linear.
    shift: Array
    #: The rise in J / n, likewise.
    j_rise: Array
    #: The trace and the largest eigenvalue of the variance saved.
    trace: Array
    largest: Array


def added_by(
    terms: np.ndarray, written_out: bool, shared: tuple[SchurComplement, SchurComplement], loadings: Array
) -> Added:
    """For N choices of ``loadings`` (q, t, N) on the ingredients ``terms`` (q, t).

    The first complement is under the estimates' weight, and the second under the S of their variances.
    ``written_out`` is several times faster on many lanes, and slower to compile.
    """
    first, again = shared
    targets = jnp.column_stack([first.leverage, first.mean])
    step = _projected(terms, loadings, first, targets, written_out)[-1]
    saved = lax.optimization_barrier(_projected(terms, loadings, again, again.leverage, written_out))
    largest = largest_eigenvalue(saved) if written_out else jnp.linalg.eigvalsh(saved.T)[:, -1]
    return Added(-step[:-1], step[-1], _total(saved[i, i] for i in range(len(saved))), largest)


def _projected(
    terms: np.ndarray, loadings: Array, left: SchurComplement, b: Array, written_out: bool
) -> Array:
    """``b' L (L' M L)^-1 L' b`` for the sparse matrix L of loadings, or NaN if singular."""
    each = range(terms.shape[1])

    def combined(rows: Array) -> Array:
        return _total(loadings[:, t, None] * rows[terms[:, t], :, None] for t in each)

    size = _total(loadings[:, t] ** 2 * left.size[terms[:, t], None] for t in each)
    a = _total(combined(left.covariance[:, terms[:, t]]) * loadings[:, t] for t in each)
    floor, b = linalg.pivot_tolerance(a.dtype) * size, combined(b)
    if not written_out:
        x, regular, _ = linalg.solve(a, b, floor=floor)
        return jnp.where(regular, linalg.inner(b, x), jnp.nan)
    form: Array = jnp.zeros((), a.dtype)
    for least in floor:
        # Without the barriers XLA recomputes each step inside every later one.
        a, b = lax.optimization_barrier((a, b))
        factor = lax.optimization_barrier(linalg.reciprocal(a[0, 0], least))
        form, column = form + b[0][:, None] * (b[0] * factor), (a[0, 1:] * factor)[:, None]
        a, b = a[1:, 1:] - column * a[0, 1:], b[1:] - column * b[0]
    return form


def _total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)
