"""Helpers for a block of sets, in which each set is a *lane*: one position on the last axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.arrays import Array, Flag

T = TypeVar("T")

#: A block is evaluated in this many parts. Parts whose lanes have all converged are skipped.
PARTS = 8


def map_active(function: Callable[..., Any], active: Array, *inputs: Any, parts: int = PARTS) -> Any:
    """Apply a function of one lane to the ``active`` lanes (N,). The other lanes' results mean nothing.

    Lanes are the last axis. With no active lane nothing runs, even under ``vmap``, unlike ``lax.cond``.
    """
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


def select(condition: Flag, chosen: T, other: T) -> T:
    """``where`` on every leaf of two trees, lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def spread(tree: T, lanes: int) -> T:
    """The same values in every lane."""
    return jax.tree.map(lambda values: jnp.broadcast_to(values[..., None], (*values.shape, lanes)), tree)


def lane(tree: T, index: Array | int) -> T:
    return jax.tree.map(lambda values: jnp.asarray(values)[..., index], tree)
