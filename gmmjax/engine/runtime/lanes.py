"""Helpers for a block of sets, in which each set is a *lane*: one position on the last axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array, Flag
from gmmjax.engine.runtime.platforms import on_cpu

T = TypeVar("T")

#: A CPU evaluates a block in this many parts. Parts whose lanes have all converged are skipped.
_PARTS = 8


def n_parts() -> int:
    """How many parts ``map_active`` cuts a block into."""
    return _PARTS if on_cpu() else 1


def map_active(
    function: Callable[..., Any], active: Array, *inputs: Any, parts: int = _PARTS, iterates: bool = False
) -> Any:
    """Apply a function of one lane to the ``active`` lanes (N,). The other lanes' results mean nothing.

    Lanes are the last axis. A CPU takes the active ones in ``parts``, and a GPU takes all at once. If the
    function ``iterates``, nothing runs when no lane is active, even under ``vmap``, unlike ``lax.cond``.
    """
    if not on_cpu():
        return _all_at_once(function, active, inputs, iterates)
    lanes = active.shape[0]
    width = -(-lanes // parts)
    # The active lanes' numbers come first. Sorting plain integers is much faster than ``argsort``.
    numbers = jnp.arange(lanes, dtype=jnp.uint32)
    order = jnp.sort(jnp.where(active, numbers, numbers + lanes)) % lanes
    # Jitted so that one trace serves both ``eval_shape`` and the loop.
    traced = jax.jit(lambda *lane: function(*lane))

    def compute(chosen: Array) -> Any:
        part = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0)[chosen], inputs)
        if width > 1:
            return jax.vmap(traced)(*part)
        return jax.tree.map(lambda values: values[None], traced(*jax.tree.map(lambda x: x[0], part)))

    def visit(part: Array, results: Any) -> Any:
        chosen = lax.dynamic_slice_in_dim(order, part * width, width)
        return jax.tree.map(lambda old, new: old.at[chosen].set(new), results, compute(chosen))

    shapes = jax.eval_shape(compute, order[:width])
    empty = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape[1:]), leaf.dtype), shapes)
    results = lax.fori_loop(0, -(-active.sum() // width), visit, empty)
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), results)


def _all_at_once(function: Callable[..., Any], active: Array, inputs: Any, iterates: bool) -> Any:
    """Idle lanes cost a GPU less than gathering the others, and waiting to learn how many they are."""
    compute = jax.jit(jax.vmap(lambda lane: function(*lane), in_axes=-1, out_axes=-1))
    if not iterates:
        return compute(inputs)
    # An idle lane copies an active one, so that it does not keep the others waiting.
    inputs = select(active, inputs, spread(lane(inputs, jnp.argmax(active)), len(active)))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute, inputs))
    return lax.fori_loop(0, active.any().astype(int), lambda *_: compute(inputs), empty)


def select(condition: Flag, chosen: T, other: T) -> T:
    """``where`` on every leaf of two trees, lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def spread(tree: T, lanes: int) -> T:
    """The same values in every lane."""
    return jax.tree.map(lambda values: jnp.broadcast_to(values[..., None], (*values.shape, lanes)), tree)


def lane(tree: T, index: Array | int) -> T:
    return jax.tree.map(lambda values: jnp.asarray(values)[..., index], tree)
