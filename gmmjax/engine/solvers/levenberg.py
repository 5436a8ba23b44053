"""Levenberg-Marquardt on whitened mean moments, for a block of sets at once. Each set is a lane.

Invalid moments leave large residuals, on which Gauss-Newton crawls. So the model also has a second-order
term, corrected by secants and used while it predicts better (Dennis, Gay and Welsch's NL2SOL).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.whitening import LeastSquares, dot, inner, least_squares, squared_norm, times
from gmmjax.engine.arrays import Array
from gmmjax.engine.nonlinear.moments import Moments
from gmmjax.engine.records import Status, first_failure
from gmmjax.engine.runtime.lanes import map_active, select

MAX_STEPS = 50


def step_tolerance(dtype: DTypeLike) -> float:
    """A step of this many standard errors is the last: 5e-7 in float64, and 2e-3 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.4


class Iterate(NamedTuple):
    theta: Array
    #: ``[G g]`` at theta, for all the moments.
    table: Array


class Minimum(NamedTuple):
    point: Iterate
    #: n g'Wg.
    value: Array
    status: Array


class Bounds(NamedTuple):
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Objective:
    """``|weight @ g(theta)|^2`` for each lane."""

    moments: Moments
    bounds: Bounds | None
    masks: Array
    #: sqrt(n) times the whitener of each set's weight; shape (k, k, N).
    weight: Array
    #: Turns a change in g into standard errors. It is ``weight`` if that is efficient.
    yardstick: Array

    def whitened(self, table: Array) -> Array:
        return times(self.weight, jnp.where(self.masks[:, None], table, 0))

    def standard_errors(self, table: Array, step: Array) -> Array:
        """The length of a step, whatever the units of the parameters and the moments."""
        change = times(table[:, :-1], step)
        # Without the barrier XLA would compute the product again inside the norm, one lane at a time.
        scaled = lax.optimization_barrier(times(self.yardstick, jnp.where(jnp.isfinite(change), change, 0)))
        return jnp.sqrt(squared_norm(scaled))

    def inside(self, theta: Array) -> Array:
        return theta if self.bounds is None else jnp.clip(theta, *(side[:, None] for side in self.bounds))

    def free(self, theta: Array, gradient: Array) -> Array:
        """The parameters that no bound holds back."""
        if self.bounds is None:
            return jnp.ones(theta.shape, bool)
        lower, upper = (side[:, None] for side in self.bounds)
        return ~(((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0)))


class _State(NamedTuple):
    point: Iterate
    whitened: Array
    #: What the secants have added to the second-order term, and whether to use that term.
    correction: Array
    second_order: Array
    damping: Array
    #: The longest that each column of the Jacobian has been; damping is relative to it.
    scale: Array
    #: Whether the last undamped step left the Jacobian as it was.
    linear: Array
    #: Whether damped steps have ceased to matter. The lane then gets a laxer test, and one undamped step.
    stalled: Array
    status: Array
    running: Array


def levenberg_marquardt(
    objective: Objective, start: Iterate, active: Array, curvature: Array | None = None
) -> Minimum:
    """Minimise on the ``active`` lanes. ``curvature`` (k, p, p) is a guess at g's second derivatives."""
    p, lanes = start.theta.shape
    whitened = objective.whitened(start.table)
    finite = jnp.isfinite(squared_norm(whitened).sum(0))
    zeros = jnp.zeros(lanes, start.theta.dtype)
    state = _State(
        point=start,
        whitened=whitened,
        correction=jnp.zeros((p, p, lanes), zeros.dtype),
        second_order=jnp.ones(lanes, bool),
        damping=zeros,
        scale=jnp.zeros_like(start.theta),
        linear=jnp.zeros(lanes, bool),
        stalled=jnp.zeros(lanes, bool),
        status=jnp.where(finite, jnp.int32(Status.MAX_STEPS), jnp.int32(Status.NONFINITE)),
        running=active & finite,
    )
    _, state = lax.while_loop(
        lambda carry: (carry[0] < MAX_STEPS) & carry[1].running.any(),
        lambda carry: (carry[0] + 1, _advance(objective, curvature, carry[1])),
        (0, state),
    )
    return Minimum(state.point, squared_norm(state.whitened[:, -1]), state.status)


def _advance(objective: Objective, curvature: Array | None, state: _State) -> _State:
    theta, table = state.point
    eps, tolerance = float(jnp.finfo(theta.dtype).eps), step_tolerance(theta.dtype)
    jacobian, residual = state.whitened[:, :-1], state.whitened[:, -1]
    lengths = jnp.sqrt(squared_norm(jacobian))
    scale = jnp.maximum(state.scale, lengths)
    free = objective.free(theta, inner(jacobian, residual))
    second = state.correction
    if curvature is not None:
        second += dot(curvature[..., None], inner(objective.weight, residual)[:, None, None])
    factors, step = _steps(state, scale, free, second)
    plain, identified = factors.step, (factors.independent | ~free).all(0)

    # The yardstick was made at another point, and may be far too lenient here. So the step must also be
    # short beside the residual or, where that vanishes, too short to have moved the Jacobian.
    distance, before = objective.standard_errors(table, plain), squared_norm(residual)
    reach = squared_norm(times(jacobian, plain))
    rounding = 4 * eps * jnp.sqrt(squared_norm(lengths * theta))
    limit = jnp.where(state.stalled, tolerance**0.5, tolerance)
    small = (distance <= limit) & (state.linear | (reach <= limit**1.5 * before))
    converged = state.running & (state.damping == 0) & (small | (reach <= rounding**2))

    # The last step is too short to need a pass over the rows.
    trial = objective.inside(theta + step)
    step = trial - theta
    evaluated = map_active(objective.moments.table, state.running & ~converged, trial)
    trial_table = jnp.where(
        converged, jnp.asarray(table).at[:, -1].add(times(table[:, :-1], step)), evaluated
    )
    whitened = objective.whitened(trial_table)

    change, gain = times(jacobian, step), before - squared_norm(whitened[:, -1])
    linear_gain = -dot(change, 2 * residual + change)
    bend = dot(step, times(second, step))
    expected = linear_gain - jnp.where(state.second_order, bend, 0)
    noise = eps**0.75 * before + 4 * rounding * jnp.sqrt(before)
    finite = jnp.isfinite(squared_norm(whitened).sum(0))
    missed = whitened[:, -1] - residual - change
    credit = gain + noise + _mendable_gain(factors, whitened[:, -1], missed, lengths, step)
    accepted = state.running & finite & (converged | (credit > 1e-4 * jnp.abs(expected)))
    stalled = (state.damping > 0) & (jnp.abs(gain) <= noise)

    outcome = first_failure((identified, Status.UNDERIDENTIFIED), (free.all(0), Status.AT_BOUND))
    corrected = state.correction + _secant(second, step, state.whitened, whitened)
    stiffness = squared_norm(change) / squared_norm(scale * step)
    damping = _next_damping(state.damping, stiffness, accepted, credit / expected)
    linear = (squared_norm(whitened[:, :-1] - jacobian) <= (tolerance * lengths) ** 2).all(0)
    return _State(
        point=select(accepted, Iterate(trial, trial_table), state.point),
        whitened=jnp.where(accepted, whitened, state.whitened),
        correction=jnp.where(accepted & jnp.isfinite(corrected.sum((0, 1))), corrected, state.correction),
        second_order=jnp.abs(linear_gain - bend - gain) <= jnp.abs(linear_gain - gain) + noise,
        damping=jnp.where(stalled, 0, damping),
        scale=scale,
        linear=jnp.where(state.damping == 0, linear, state.linear & linear),
        stalled=stalled,
        status=jnp.where(converged, outcome, state.status),
        running=state.running & ~converged & (~state.stalled | (accepted & (gain > noise))),
    )


def _steps(state: _State, scale: Array, free: Array, second: Array) -> tuple[LeastSquares, Array]:
    """The damped Gauss-Newton problem, and the step to take."""
    p, dtype = scale.shape[0], scale.dtype
    identity = jnp.eye(p, p + 1, dtype=dtype)[..., None]
    table = jnp.concatenate([state.whitened, identity * (jnp.sqrt(state.damping) * scale)[:, None]])
    table = jnp.where(jnp.pad(free, ((0, 1), (0, 0)), constant_values=True), table, 0)
    factors = least_squares(table, float(jnp.finfo(dtype).eps) ** 0.75)
    plain, spread = factors.step, factors.spread
    # In the coordinates of ``spread`` the Gauss-Newton Hessian is the identity.
    form = identity + inner(spread, times(second, jnp.concatenate([spread, -plain[:, None]], axis=1)))
    extra, convex, _ = linalg.solve(form[:, :p], form[:, p:], floor=jnp.asarray(1e-3, dtype))
    step = jnp.where(state.second_order & convex, plain + times(spread, extra[:, 0]), plain)
    return factors._replace(basis=factors.basis[:-p]), step


def _mendable_gain(factors: LeastSquares, residual: Array, missed: Array, scale: Array, step: Array) -> Array:
    """What a short further step would gain by undoing the part of ``residual`` that the model ``missed``.

    Moments of unequal sizes give the objective a narrow, curved valley, where a good step may briefly
    raise it.
    """
    along = inner(factors.basis, missed)
    short = squared_norm(scale * times(factors.spread, along)) < squared_norm(scale * step) / 16
    gain = squared_norm(residual) - squared_norm(residual - times(factors.basis, along))
    return jnp.where(short, jnp.maximum(gain, 0), 0)


def _secant(second: Array, step: Array, before: Array, after: Array) -> Array:
    """The least symmetric change that makes ``second @ step`` match how the Jacobian moved."""
    miss = inner(after[:, :-1] - before[:, :-1], after[:, -1]) - times(second, step)
    change = times(after[:, :-1], step)
    direction = inner(after[:, :-1], change) / squared_norm(change)
    half = miss - direction * dot(miss, step) / 2
    return half[:, None] * direction + direction[:, None] * half


def _next_damping(damping: Array, stiffness: Array, accepted: Array, agreement: Array) -> Array:
    """``stiffness`` is the curvature along the step: damping by as much halves the step."""
    stiffness = jnp.where(stiffness > 0, stiffness, 1)
    eased = jnp.where(agreement > 0.75, damping / 5, damping)
    eased = jnp.where(agreement < 0.25, 2 * damping + stiffness / 2, eased)
    return jnp.where(accepted, jnp.where(eased < stiffness / 20, 0, eased), 4 * damping + 3 * stiffness)
