"""Keep one stage of a batched computation in small blocks, however wide the batch around it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

#: The primitive that such a stage becomes in a traced function.
STAGE_PRIMITIVE = "custom_vmap_call"


def in_blocks_of(size: int, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """``function``, which under any number of ``vmap``s runs on ``size`` items at a time.

    It must read no traced value but its argument.
    """
    # Each ``vmap`` around the stage calls it again, and this spares all but the first trace.
    function = jax.jit(function)

    @custom_vmap
    def over_items(items: Any) -> Any:
        count = len(jax.tree.leaves(items)[0])
        lanes = -(-count // -(-count // size))
        if lanes == 1:
            return lax.map(function, items)

        def blocked(values: jax.Array) -> jax.Array:
            padded = jnp.pad(values, [(0, -count % lanes)] + [(0, 0)] * (values.ndim - 1), mode="edge")
            return padded.reshape(-(-count // lanes), lanes, *values.shape[1:])

        results = lax.map(jax.vmap(function), jax.tree.map(blocked, items))
        return jax.tree.map(lambda values: _merged(values)[:count], results)

    @over_items.def_vmap
    def flatten_batch(axis_size: int, batched: list[Any], items: Any) -> tuple[Any, Any]:
        def spread(values: jax.Array, has_axis: bool) -> jax.Array:
            return _merged(values if has_axis else jnp.broadcast_to(values, (axis_size, *values.shape)))

        results = over_items(jax.tree.map(spread, items, batched[0]))
        split = jax.tree.map(
            lambda values: values.reshape(axis_size, len(values) // axis_size, *values.shape[1:]), results
        )
        return split, jax.tree.map(lambda _: True, results)

    def single(item: Any) -> Any:
        return jax.tree.map(
            lambda values: values[0], over_items(jax.tree.map(lambda v: jnp.asarray(v)[None], item))
        )

    return single


def _merged(values: jax.Array) -> jax.Array:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
