"""L-BFGS for one set of a nonlinear model: its CUE, and the second try at a fixed weight."""

from collections.abc import Callable

import jax.numpy as jnp

from gmmjax.engine.arrays import Array, Flag
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.nonlinear.moments import Moments
from gmmjax.engine.records import Status, first_failure
from gmmjax.engine.solvers.lbfgs import half_distance, minimize_lbfgs
from gmmjax.engine.solvers.levenberg import Bounds, Iterate, Minimum, step_tolerance

#: A CUE this many standard errors from where it began is a minimum at infinity, not an estimate.
_RUNAWAY = 1e4


def continuously_updated(
    moments: Moments, long_run: LongRun, bounds: Bounds | None, mask: Array, start: Array, spread: Array
) -> Minimum:
    """The CUE from ``start``. ``spread @ spread'`` is roughly its covariance."""
    to_theta = _unbounded_coordinates(start, spread, bounds)

    def half_j(t: Array) -> Array:
        theta = to_theta(t)
        return half_distance(moments.mean(theta), moments.covariance(theta, long_run), mask, moments.nobs)

    t, status = minimize_lbfgs(half_j, jnp.zeros_like(start))
    theta, value, travelled = to_theta(t), half_j(t), jnp.linalg.norm(t)
    # The objective flattens on the way to infinity, so a minimum must also be followed by a rise.
    turns = (travelled < 1) | ~(half_j(1.1 * t) <= value)
    interior: Flag = True
    if bounds is not None:
        gap = jnp.minimum(theta - bounds.lower, bounds.upper - theta)
        interior = (gap > step_tolerance(theta.dtype) * _margin(spread, bounds)).all()
    verdict = first_failure((turns & (travelled < _RUNAWAY), Status.NONFINITE), (interior, Status.AT_BOUND))
    return Minimum(
        Iterate(theta, moments.table(theta)), 2 * value, jnp.where(status == Status.OK, verdict, status)
    )


def second_try(
    moments: Moments, bounds: Bounds | None, mask: Array, weight: Array, start: Array, spread: Array
) -> Iterate:
    """Where L-BFGS ends on ``|weight @ g|^2``. Levenberg-Marquardt then judges that point."""
    to_theta = _unbounded_coordinates(start, spread, bounds)

    def distance(t: Array) -> Array:
        return ((weight @ jnp.where(mask, moments.mean(to_theta(t)), 0)) ** 2).sum()

    origin = jnp.zeros_like(start)
    initial = distance(origin)
    theta = to_theta(minimize_lbfgs(lambda t: distance(t) / initial, origin)[0])
    return Iterate(theta, moments.table(theta))


def _unbounded_coordinates(start: Array, spread: Array, bounds: Bounds | None) -> Callable[[Array], Array]:
    """Theta as a smooth function of coordinates that are free of bounds and one standard error long.

    Near a bound the line bends into a parabola that touches it, so a minimum there is an ordinary one.
    """
    if bounds is None:
        return lambda t: start + spread @ t
    margin = _margin(spread, bounds)

    def to_theta(t: Array) -> Array:
        x = start + spread @ t
        x = x + 2 * jnp.maximum(bounds.lower - margin - x, 0)
        x = x - 2 * jnp.maximum(x - bounds.upper - margin, 0)
        below, above = jnp.maximum(bounds.lower + margin - x, 0), jnp.maximum(x - bounds.upper + margin, 0)
        return jnp.clip(x + (below**2 - above**2) / (4 * margin), *bounds)

    return to_theta


def _margin(spread: Array, bounds: Bounds) -> Array:
    return jnp.minimum(jnp.linalg.norm(spread, axis=1), (bounds.upper - bounds.lower) / 4)
