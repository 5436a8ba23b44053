"""Make a ``vmap`` fill the last axis of a kernel that is written for lanes.

``vmap`` puts its batch first, where small matrices leave a CPU's vector units idle. A GPU has a thread for
each entry wherever the batch stands, so there the ``vmap`` is left as it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from gmmjax.engine.arrays import Array
from gmmjax.engine.runtime.platforms import on_cpu


def side_by_side(
    kernel: Callable[[Any, Array], Any], lanes_for: Callable[[int], int]
) -> Callable[[Any, Array], Any]:
    """``kernel(shared, items)``, whose items and results have lanes last, as a function of one item.

    A ``vmap`` over the item alone fills the lanes, ``lanes_for(count)`` at a time. A ``vmap`` that also
    changes ``shared`` becomes a loop. The kernel must read no traced value but its arguments.
    """

    @custom_vmap
    def over_lanes(shared: Any, items: Array) -> Any:
        count = items.shape[-1]
        lanes = lanes_for(count)
        padded = jnp.pad(items, [(0, 0)] * (items.ndim - 1) + [(0, -count % lanes)], mode="edge")
        results = lax.map(lambda block: kernel(shared, block), _split(padded, lanes))
        return jax.tree.map(lambda values: _joined(values)[..., :count], results)

    @over_lanes.def_vmap
    def batched(size: int, has_axis: list[Any], shared: Any, items: Array) -> tuple[Any, Any]:
        def one(index: Array) -> Any:
            return over_lanes(*jax.tree.map(lambda x, has: x[index] if has else x, [shared, items], has_axis))

        if any(jax.tree.leaves(has_axis[0])):
            results = lax.map(one, jnp.arange(size))
        else:
            results = jax.tree.map(lambda x: _split(x, items.shape[-1]), over_lanes(shared, _joined(items)))
        return results, jax.tree.map(lambda _: True, results)

    run = over_lanes if on_cpu() else kernel
    return lambda shared, item: jax.tree.map(lambda x: x[..., 0], run(shared, item[..., None]))


def _split(values: Array, lanes: int) -> Array:
    """From (..., blocks * lanes) to (blocks, ..., lanes)."""
    return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, lanes), -2, 0)


def _joined(values: Array) -> Array:
    return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)
