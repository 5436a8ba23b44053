"""The continuously updated estimator of a linear model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gmmjax.engine.algebra.linalg import residual_weights
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import Status
from gmmjax.engine.solvers.lbfgs import half_distance, minimize_lbfgs

#: A standardised coefficient above this is a minimum at infinity, not an estimate.
_RUNAWAY = 1e6


def continuously_updated(
    zw: Array,
    ww: Array,
    s: Callable[[Array], Array],
    nobs: Array,
    mask: Array,
    starts: Array,
    variance: Array,
) -> tuple[Array, Array]:
    """One set's CUE and its status: the best optimum reached from the rows of ``starts``.

    The objective depends on the direction of v = (-theta, 1) alone. Searching over directions lets a path
    that runs to theta = -infinity come back from +infinity, where weak instruments often put the optimum.
    """
    errors = jnp.pad(jnp.linalg.cholesky(variance / nobs), ((0, 1), (0, 0)))

    def objective(v: Array) -> Array:
        return half_distance(zw @ v, s(v), mask, nobs)

    def descend(start: Array) -> tuple[Array, Array, Array]:
        origin = residual_weights(start)
        length = origin @ ww @ origin
        tangents = errors - jnp.outer(origin, origin @ ww @ errors) / length
        step, status = minimize_lbfgs(lambda t: objective(origin + tangents @ t), jnp.zeros_like(start))
        v = origin + tangents @ step
        theta = -v[:-1] / v[-1]
        # As theta diverges every gradient becomes small, so a small one there proves nothing.
        finite = (jnp.abs(theta).max() < _RUNAWAY) & (v @ ww @ v < _RUNAWAY * length)
        status = jnp.where((status == Status.OK) & ~finite, jnp.int32(Status.NONFINITE), status)
        return theta, status, jnp.where(status == Status.OK, objective(v), jnp.inf)

    thetas, statuses, values = jax.vmap(descend)(starts)
    best = jnp.argmin(values)
    return thetas[best], statuses[best]
