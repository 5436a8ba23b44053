"""The one-step fit on all the moments. Every set starts there, and takes its scale from there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.whitening import squared_norm, times, whitener
from gmmjax.engine.arrays import Array
from gmmjax.engine.nonlinear.moments import Moments
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.lanes import lane, select
from gmmjax.engine.solvers.levenberg import Bounds, Iterate, Minimum, Objective, levenberg_marquardt

_MOST_ROUNDS = 10
#: The round, each start's minimum, its yardstick, and whether it still moves.
_Carry = tuple[int, Minimum, Array, Array]


class PilotFit(NamedTuple):
    #: The optimum, or the first start if none was found.
    point: Iterate
    #: The user's starts, along the last axis.
    starts: Iterate
    #: g's second derivatives (k, p, p).
    curvature: Array
    #: As in ``Objective``, with shape (k, k).
    yardstick: Array
    #: The size (k,) of each moment's variance, against which a pivot of S is judged.
    moment_scale: Array
    #: The size (p,) of each parameter's standard error, times sqrt(n).
    unit: Array

    def along_moments(self, change: Callable[..., Array]) -> "PilotFit":
        """``change(values, *axes)`` on every array that runs over the moments."""
        return self._replace(
            point=self.point._replace(table=change(self.point.table, 0)),
            starts=self.starts._replace(table=change(self.starts.table, 0)),
            curvature=change(self.curvature, 0),
            yardstick=change(self.yardstick, 0, 1),
            moment_scale=change(self.moment_scale, 0),
        )


def is_minimum(status: Array) -> Array:
    return (status == Status.OK) | (status == Status.AT_BOUND)


@dataclass(frozen=True)
class FindPilot:
    """A kernel. It does not depend on the method, so one compilation serves all the fits of a model."""

    fast_compile: bool = False

    def __call__(self, shared: tuple[Moments, Bounds | None, Array], task: None = None) -> PilotFit:
        moments, bounds, thetas = shared
        starts = Iterate(jnp.asarray(thetas), jax.vmap(moments.table, -1, -1)(thetas))
        found, yardstick = _descend(moments, bounds, starts)
        reached = is_minimum(found.status)
        ranked = jnp.where((reached | ~reached.any()) & jnp.isfinite(found.value), found.value, jnp.inf)
        best, yardstick = lane((found, yardstick), jnp.argmin(ranked))
        theta = best.point.theta

        directions = jnp.eye(len(theta), dtype=theta.dtype)
        curvature = lax.map(lambda along: jax.jvp(moments.table, (theta,), (along,))[1][:, :-1], directions)
        curvature = jnp.where(reached.any() & jnp.isfinite(curvature), curvature, 0).swapaxes(0, 1)
        unit = jnp.sqrt(moments.nobs / squared_norm(yardstick @ best.point.table[:, :-1]))
        return PilotFit(
            point=select(reached.any(), best.point, lane(starts, 0)),
            starts=starts,
            curvature=curvature,
            yardstick=yardstick,
            moment_scale=jnp.where(reached.any(), _moment_scale(moments, best.point), 0),
            unit=jnp.where((unit > 0) & (unit < jnp.inf), unit, 1),
        )


def pilot_on_host(moments: Moments, bounds: Bounds | None, starts: Array) -> PilotFit:
    padded, padding = moments.padded()
    return run_once(FindPilot(padded.is_small), (padded, bounds, starts)).along_moments(padding.removed)


def _moment_scale(moments: Moments, point: Iterate) -> Array:
    scale = squared_norm(moments.outputs(point.theta)) / moments.nobs
    if moments.instruments is not None:
        scale = (scale[:, None] * (squared_norm(moments.instruments) / moments.nobs)).ravel()
    # In a perfect fit the moments are rounding error, and a J made of that would mean nothing.
    rounding = 100 * jnp.finfo(scale.dtype).eps * jnp.abs(point.table[:, :-1]) @ jnp.abs(point.theta)
    return jnp.fmax(scale, rounding**2 / linalg.pivot_tolerance(scale.dtype))


def _descend(moments: Moments, bounds: Bounds | None, starts: Iterate) -> tuple[Minimum, Array]:
    """Standard errors at a poor start say little, so a long descent is repeated with those at its end."""
    lanes = starts.theta.shape[1]
    masks = jnp.ones((moments.count, lanes), bool)

    def root(covariance: Array) -> Array:
        floor = linalg.pivot_tolerance(covariance.dtype) * linalg.diagonal(covariance)
        return jnp.sqrt(moments.nobs) * whitener(covariance, masks, floor)[0]

    def second_moments(theta: Array) -> Array:
        rows = moments.rows(theta)
        return rows.T @ rows / moments.nobs

    weight = root(jnp.asarray(moments.default_first_covariance())[..., None])

    def again(carry: _Carry) -> _Carry:
        rounds, last, _, moving = carry
        yardstick = root(jax.vmap(second_moments, -1, -1)(last.point.theta))
        found = levenberg_marquardt(Objective(moments, bounds, masks, weight, yardstick), last.point, moving)
        moved = squared_norm(times(yardstick, found.point.table[:, -1] - last.point.table[:, -1])) > 0.01
        return rounds + 1, select(moving, found, last), yardstick, moving & moved

    first = Minimum(starts, jnp.zeros(lanes, weight.dtype), jnp.zeros(lanes, jnp.int32))
    start: _Carry = (0, first, weight, masks[0])
    _, found, yardstick, moving = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & carry[3].any(), again, start
    )
    return found._replace(status=jnp.where(moving, jnp.int32(Status.MAX_STEPS), found.status)), yardstick
