"""optax's L-BFGS, with the convergence test that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import Status, first_failure

MAX_STEPS = 200
#: The point, optax's state, the value, the gradient, and whether the last step moved.
_Carry = tuple[Array, Any, Array, Array, Array]


def minimize_lbfgs(
    objective: Callable[[Array], Array], start: Array, skip: Array | bool = False
) -> tuple[Array, Array]:
    """The minimiser and its status. A skipped lane costs nothing under ``vmap`` and returns ``start``.

    Coordinates must be about one standard error each and the objective about J / 2. The gradient is
    then the distance to the optimum in standard errors, whatever the units of the model.
    """
    import optax

    eps = float(jnp.finfo(start.dtype).eps)
    target, acceptable = eps**0.55, eps**0.35

    def guarded(x: Array) -> Array:
        value = objective(x)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs(memory_size=10)

    def step(carry: _Carry) -> _Carry:
        x, state, value, gradient, _ = carry
        update, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=guarded)
        moved = jnp.linalg.norm(update) > eps * (1 + jnp.linalg.norm(x))
        return x + update, state, optax.tree.get(state, "value"), optax.tree.get(state, "grad"), moved

    def unfinished(carry: _Carry) -> Array:
        _, state, value, gradient, moved = carry
        going = (jnp.linalg.norm(gradient) > target) & jnp.isfinite(value) & moved
        return going & (optax.tree.get(state, "count") < MAX_STEPS)

    first: _Carry = (start, solver.init(start), *jax.value_and_grad(guarded)(start), ~jnp.asarray(skip))
    x, _, value, gradient, _ = lax.while_loop(unfinished, step, first)
    stationary = jnp.linalg.norm(gradient) <= acceptable * jnp.sqrt(1 + jnp.abs(value))
    return x, first_failure((jnp.isfinite(value), Status.NONFINITE), (stationary, Status.MAX_STEPS))


def half_distance(g: Array, covariance: Array, mask: Array, nobs: Array) -> Array:
    """``n g' covariance^-1 g / 2`` on ``mask``, NaN if singular, with a cheap exact first derivative."""
    g = jnp.where(mask, g, 0)
    covariance = jnp.where(mask[:, None] & mask, covariance, 0)
    x, regular, _ = linalg.solve(*lax.stop_gradient((covariance, g[:, None])), mask)
    # The solution maximises this expression, so its own derivative drops out.
    value = nobs * (x[:, 0] @ g - x[:, 0] @ covariance @ x[:, 0] / 2)
    return jnp.where(regular, value, jnp.nan)
