"""Two-step GMM on the valid moments and on all, with both weights taken at the valid moments' first step."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric
from gmmjax.engine.averaging.added_moments import SchurComplement, added_by
from gmmjax.engine.nonlinear.problem import NonlinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import Status, first_failure
from gmmjax.engine.runtime.side_by_side import side_by_side
from gmmjax.engine.runtime.tuning import Tuning

#: Larger problems take too long to compile written out.
_MOST_WRITTEN_OUT = 12


class AveragingInputs(NamedTuple):
    problem: Problem
    #: R in the loss matrix ``Y = R R'``, a row for each of the user's coefficients.
    root: Array
    #: That of ``Standardized``, for a linear model whose first weight is the identity.
    to_instruments: Array | None = None


class Doubtful(NamedTuple):
    """q doubtful moments, each a sum of t of the problem's moments."""

    #: Shape (q, t), known when tracing.
    positions: np.ndarray
    #: Shape (q, t); ``None`` for moments that stand as they are.
    loadings: Array | None = None


class Contrast(NamedTuple):
    """How the two estimates differ, under the loss Y."""

    #: ``n (theta_2 - theta_1)' Y (theta_2 - theta_1)``.
    distance: Array
    #: The trace and the largest eigenvalue of ``Y (V_1 - V_2)``.
    trace: Array
    largest: Array
    #: J on all the moments, and as in ``SetFit``.
    j_stat: Array
    j_chi2: Array


class ValidAndFull(NamedTuple):
    """Both estimates, in the user's units and with the controls first."""

    valid: Array
    full: Array
    contrast: Contrast
    #: V_1, and the moments that the doubtful ones are made of, both with S at the valid estimate.
    variance: Array
    remainder: SchurComplement
    valid_status: Array
    status: Array


def fit_valid_and_full(
    inputs: AveragingInputs, valid: np.ndarray, doubtful: Doubtful, tuning: Tuning | None = None
) -> ValidAndFull:
    """``valid`` (k,) is a mask. With ``tuning``, a ``vmap`` over the loadings runs them side by side."""
    problem, root, _ = inputs
    mask = np.pad(valid, (0, problem.n_retained), constant_values=True)
    steps = (
        _by_optimiser(problem, mask)
        if isinstance(problem, NonlinearProblem)
        else _in_closed_form(inputs, mask)
    )

    used, terms = np.unique(doubtful.positions, return_inverse=True)
    split = partial(_split, problem, steps.theta, np.flatnonzero(mask), used)
    first, _, valid_j, _ = split(steps.weight)
    again, variance, _, regular = split(_covariance(problem, steps.theta))
    terms, shared = (
        terms.reshape(doubtful.positions.shape),
        (first, again._replace(leverage=again.leverage @ root)),
    )
    loadings = jnp.ones(terms.shape) if doubtful.loadings is None else doubtful.loadings
    if tuning is None or max(len(terms), root.shape[1]) > _MOST_WRITTEN_OUT:
        added = jax.tree.map(
            lambda values: values[..., 0], added_by(terms, False, shared, loadings[..., None])
        )
    else:
        lanes = partial(tuning.lanes, 8 * (len(terms) + len(root) + 1) ** 2)
        added = side_by_side(partial(added_by, terms, True), lanes)(shared, loadings)

    estimate, shift, j_stat = problem.coefficients(steps.theta), added.shift, valid_j + added.j_rise
    if steps.full is not None:
        mean = problem.linearize(steps.full)[0]
        j_stat = mean @ linalg.solve(steps.weight.matrix, mean[:, None]).x[:, 0]
        shift = problem.coefficients(steps.full) - estimate
    distance = problem.nobs * ((shift @ root) ** 2).sum()
    j_stat, restrictions = problem.nobs * j_stat, valid.sum() + len(terms) - problem.n_params
    j_chi2 = problem.law.chi2_scale(j_stat, restrictions)
    contrast = Contrast(distance, added.trace, added.largest, j_stat, j_chi2)
    valid_status = _first_of(steps.status, regular)
    redundant = first_failure((~jnp.isnan(added.j_rise + added.trace), Status.SINGULAR))
    status = _first_of(valid_status, redundant, steps.full_status)
    return ValidAndFull(estimate, estimate + shift, contrast, variance, again, valid_status, status)


class _Steps(NamedTuple):
    #: S at the first step, and the second step on the valid moments.
    weight: "_Covariance"
    theta: Array
    status: Array
    #: The second step on all the moments, where it does not follow from their remainder.
    full: Array | None = None
    full_status: Numeric = Status.OK


def _in_closed_form(inputs: AveragingInputs, mask: np.ndarray) -> _Steps:
    problem, _, to_instruments = inputs
    if to_instruments is None:
        pilot, pilot_status = problem.minimize(problem.first_covariance(), mask)
    else:
        own_moments = to_instruments.T[np.flatnonzero(np.roll(mask, problem.n_retained))]
        pilot, pilot_status = _unweighted(problem, own_moments), np.asarray(Status.OK)
    weight = _covariance(problem, pilot)
    theta, status = problem.minimize(weight.matrix, mask)
    return _Steps(weight, theta, _first_of(pilot_status, status))


def _by_optimiser(problem: NonlinearProblem, mask: np.ndarray) -> _Steps:
    """The three minimisations are a loop, so that the optimiser is compiled once."""

    def step(
        state: tuple[Array, Array], task: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (s, start), (used, is_first) = state, task
        theta, status = problem.minimize(s, used, start)
        return (jnp.where(is_first, problem.covariance(theta), s), theta), (theta, status)

    start = problem.first_covariance(), problem.steps.pilot.point.theta
    tasks = np.stack([mask, mask, np.ones_like(mask)]), np.array([True, False, False])
    (s, full), (thetas, statuses) = lax.scan(step, start, tasks)
    return _Steps(_Covariance(s, 0.0), thetas[1], _first_of(*statuses[:2]), full, statuses[2])


def _unweighted(problem: Problem, own_moments: Array) -> Array:
    """The identity-weighted estimate, whose weight may be too ill-conditioned to form in our coordinates."""
    mean, jacobian = problem.linearize(jnp.zeros(problem.n_params + problem.n_retained))
    table = own_moments @ jnp.column_stack([jacobian, mean])
    # Householder's QR copes with rows of any scale if the largest come first.
    triangle, p = jnp.linalg.qr(table[jnp.argsort(-jnp.abs(table).max(1))], mode="r"), jacobian.shape[1]
    return -solve_triangular(triangle[:p, :p], triangle[:p, p])


class _Covariance(NamedTuple):
    matrix: Array
    #: What was added to the diagonal of the controls' block.
    ridge: Numeric


def _covariance(problem: Problem, theta: Array) -> _Covariance:
    """S, with a ridge on the controls' moments, whose block is singular if a dummy fits a row exactly.

    Those moments are orthonormal and hold only the controls' own coefficients. So the ridge changes no
    estimate and no J, and adds just itself to V.
    """
    s = problem.covariance(theta)
    ridge = jnp.diag(s)[-problem.n_retained :].mean() if problem.n_retained else 0.0
    return _Covariance(s + _on_controls(ridge, len(s), problem), ridge)


def _on_controls(value: Numeric, order: int, problem: Problem) -> Array:
    return value * np.diag(np.arange(order) >= order - problem.n_retained)


def _split(
    problem: Problem, theta: Array, valid: np.ndarray, others: np.ndarray, covariance: _Covariance
) -> tuple[SchurComplement, Array, Array, Array]:
    """What is left of the other moments under this S; and the valid ones' V, J / n and status."""
    (mean, jacobian), p, s = problem.linearize(theta), len(theta), covariance.matrix
    table = jnp.column_stack([jacobian, mean, s[:, others]])
    x, regular, _ = linalg.solve(s[valid][:, valid], table[valid])
    information = table[valid].T @ x
    variance, identified, _ = linalg.solve(information[:p, :p], jnp.eye(p), floor=jnp.zeros(()))
    left = table[others] - information[p + 1 :]
    leverage, units = left[:, :p] @ variance, jax.jacfwd(problem.coefficients)(theta)
    spread = left[:, p + 1 :] + leverage @ left[:, :p].T
    variance -= _on_controls(covariance.ridge, p, problem)
    remainder = SchurComplement(left[:, p], spread, leverage @ units.T, jnp.diag(s)[others])
    status = first_failure((regular, Status.SINGULAR), (identified, Status.UNDERIDENTIFIED))
    return remainder, units @ variance @ units.T, information[p, p], status


def _first_of(*statuses: Numeric) -> Array:
    status = jnp.int32(Status.OK)
    for earlier in reversed(statuses):
        status = jnp.where(earlier == Status.OK, status, earlier)
    return status.astype(jnp.int32)
