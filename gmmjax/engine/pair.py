"""Two-step GMM on the valid moments and on all, with both weights taken at the valid moments' first step.

The valid moments are fitted once. What the doubtful ones add is then a small problem in what is left of
them, which many choices of doubtful moments can share.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine import linalg
from gmmjax.engine.arrays import Array
from gmmjax.engine.eigen import largest_eigenvalue
from gmmjax.engine.linear import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import Status, first_failure
from gmmjax.engine.side_by_side import side_by_side
from gmmjax.engine.tuning import Tuning

#: Larger problems take too long to compile written out.
_MOST_WRITTEN_OUT = 12


class Doubtful(NamedTuple):
    """q doubtful moments, each a sum of t of the problem's moments."""

    #: Shape (q, t), known when tracing.
    positions: np.ndarray
    #: Shape (q, t); ``None`` for moments that stand as they are.
    loadings: Array = None


class Remainder(NamedTuple):
    """Moments at the valid estimate, less what the valid moments predict of them."""

    mean: Array
    #: The asymptotic covariance M of ``mean``, which allows for the estimate's own error.
    covariance: Array
    #: B, a column for each parameter: these moments save ``B' M^-1 B`` of its variance.
    leverage: Array
    #: The moments' own variances, against which rounding error is judged.
    size: Array


class Contrast(NamedTuple):
    """How the two estimates differ, under the loss Y."""

    #: ``n (theta_2 - theta_1)' Y (theta_2 - theta_1)``.
    distance: Array
    #: The trace and the largest eigenvalue of ``Y (V_1 - V_2)``.
    trace: Array
    largest: Array
    #: J on all the moments.
    j_stat: Array


class Pair(NamedTuple):
    """Both estimates, in the user's units and with the controls first."""

    valid: Array
    full: Array
    contrast: Contrast
    #: V_1, and the moments that the doubtful ones are made of, both with S at the valid estimate.
    variance: Array
    remainder: Remainder
    valid_status: Array
    status: Array


def fit_pair(
    problem: Problem, valid: np.ndarray, doubtful: Doubtful, root: Array, tuning: Tuning | None
) -> Pair:
    """``valid`` (k,) is a mask, and ``Y = root root'``. With ``tuning``, many loadings run side by side."""
    mask = np.pad(valid, (0, problem.n_kept), constant_values=True)
    pilot, pilot_status = problem.minimize(problem.first_covariance(), mask)
    weight = problem.covariance(pilot)
    theta, status = problem.minimize(weight, mask, pilot)

    used, terms = np.unique(doubtful.positions, return_inverse=True)
    split = partial(_split, problem, theta, np.flatnonzero(mask), used)
    first, _, valid_j, _ = split(weight)
    again, variance, _, regular = split(problem.covariance(theta))
    valid_status = _first_of(pilot_status, status, regular)

    terms, shared = (
        terms.reshape(doubtful.positions.shape),
        (first, again._replace(leverage=again.leverage @ root)),
    )
    if tuning is None or max(len(terms), root.shape[1]) > _MOST_WRITTEN_OUT:
        loadings = jnp.ones(terms.shape) if doubtful.loadings is None else doubtful.loadings
        added = jax.tree.map(lambda values: values[..., 0], _added(terms, False, shared, loadings[..., None]))
    else:
        lanes = partial(tuning.lanes, 8 * (len(terms) + len(root) + 1) ** 2)
        added = side_by_side(partial(_added, terms, True), lanes)(shared, doubtful.loadings)
    shift, more_j, trace, largest = added
    status = first_failure((~jnp.isnan(more_j + trace), Status.SINGULAR))

    estimate, j_stat = problem.coefficients(theta), valid_j + more_j
    if not isinstance(problem, LinearStatistics):
        # The shift above is exact only where the moments are linear.
        full, found = problem.minimize(weight, np.ones_like(mask), theta)
        mean = problem.linearize(full)[0]
        j_stat = mean @ linalg.solve(weight, mean[:, None]).x[:, 0]
        shift, status = problem.coefficients(full) - estimate, _first_of(status, found)
    distance = problem.nobs * ((shift @ root) ** 2).sum()
    contrast = Contrast(distance, trace, largest, problem.nobs * j_stat)
    return Pair(
        estimate, estimate + shift, contrast, variance, again, valid_status, _first_of(valid_status, status)
    )


def _split(
    problem: Problem, theta: Array, valid: np.ndarray, others: np.ndarray, s: Array
) -> tuple[Remainder, Array, Array, Array]:
    """What is left of the other moments under ``s``; and the valid ones' V, J / n and status."""
    (mean, jacobian), p = problem.linearize(theta), len(theta)
    table = jnp.column_stack([jacobian, mean, s[:, others]])
    x, regular, _ = linalg.solve(s[valid][:, valid], table[valid])
    information = table[valid].T @ x
    variance, identified, _ = linalg.solve(information[:p, :p], jnp.eye(p), floor=jnp.zeros(()))
    left = table[others] - information[p + 1 :]
    leverage, units = left[:, :p] @ variance, jax.jacfwd(problem.coefficients)(theta)
    covariance = left[:, p + 1 :] + leverage @ left[:, :p].T
    remainder = Remainder(left[:, p], covariance, leverage @ units.T, jnp.diag(s)[others])
    status = first_failure((regular, Status.SINGULAR), (identified, Status.UNDERIDENTIFIED))
    return remainder, units @ variance @ units.T, information[p, p], status


def _added(
    terms: np.ndarray, written_out: bool, shared: tuple[Remainder, Remainder], loadings: Array
) -> tuple[Array, Array, Array, Array]:
    """For N choices of ``loadings`` (q, t, N): theta_2 - theta_1, the rise in J / n, tr A and max eig A."""
    first, again = shared
    targets = jnp.column_stack([first.leverage, first.mean])
    step = _projected(terms, loadings, first, targets, written_out)[-1]
    saved = _projected(terms, loadings, again, again.leverage, written_out)
    if written_out:
        saved = lax.optimization_barrier(saved)
    largest = largest_eigenvalue(saved) if written_out else jnp.linalg.eigvalsh(saved.T)[:, -1]
    return -step[:-1], step[-1], sum(saved[i, i] for i in range(len(saved))), largest


def _projected(terms: np.ndarray, loadings: Array, left: Remainder, b: Array, written_out: bool) -> Array:
    """``b' L (L' M L)^-1 L' b`` for the sparse matrix L of loadings, or NaN if singular."""
    each = range(terms.shape[1])

    def combined(rows: Array) -> Array:
        return sum(loadings[:, t, None] * rows[terms[:, t], :, None] for t in each)

    size = sum(loadings[:, t] ** 2 * left.size[terms[:, t], None] for t in each)
    a = sum(combined(left.covariance[:, terms[:, t]]) * loadings[:, t] for t in each)
    floor, b = linalg.pivot_tolerance(a.dtype) * size, combined(b)
    if not written_out:
        x, regular, _ = linalg.solve(a, b, floor=floor)
        return jnp.where(regular, linalg.inner(b, x), jnp.nan)
    form, a, b = 0, *lax.optimization_barrier((a, b))
    for least in floor:
        factor = lax.optimization_barrier(linalg.reciprocal(a[0, 0], least))
        form, column = form + b[0][:, None] * (b[0] * factor), (a[0, 1:] * factor)[:, None]
        a, b = lax.optimization_barrier((a[1:, 1:] - column * a[0, 1:], b[1:] - column * b[0]))
    return form


def _first_of(*statuses: Array) -> Array:
    status = jnp.int32(Status.OK)
    for earlier in reversed(statuses):
        status = jnp.where(earlier == Status.OK, status, earlier)
    return status.astype(jnp.int32)
