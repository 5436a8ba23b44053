"""Repeat a step on a block of sets, each until it stops moving."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace

#: A dataclass of steps, with the sets in its ``masks``, ``size`` and ``members``.
Steps = TypeVar("Steps")
#: Arrays whose last axis runs over the sets.
State = TypeVar("State")


def settled(
    steps: Steps, update: Callable[[Steps, State], tuple[State, Array]], state: State, max_steps: int
) -> tuple[State, Array]:
    """The last state, and which sets still move. ``update`` gives the next state, and which sets moved.

    The start counts as one step.
    """
    count = jax.tree.leaves(state)[0].shape[-1]
    if namespace(state) is np:
        return _dropping_the_settled(steps, update, state, max_steps, count)

    def advance(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        state, moving, done = carry
        new, moved = update(steps, state)
        return jax.tree.map(lambda a, b: jnp.where(moving, a, b), new, state), moving & moved, done + 1

    start: tuple[State, Array, int] = (state, jnp.ones(count, bool), 1)
    return lax.while_loop(lambda carry: carry[1].any() & (carry[2] < max_steps), advance, start)[:2]


def _dropping_the_settled(
    steps: Any, update: Callable[[Any, State], tuple[State, Array]], state: State, max_steps: int, count: int
) -> tuple[State, Array]:
    """In NumPy shapes may change, so a few slow sets need not keep the whole block at work."""
    state, moving = jax.tree.map(np.copy, state), np.arange(count)

    def of_moving(tree: Any) -> Any:
        return jax.tree.map(lambda values: values[..., moving], tree)

    for _ in range(max_steps - 1):
        sets = {name: of_moving(getattr(steps, name)) for name in ("masks", "size", "members")}
        new, moved = update(replace(steps, **sets), of_moving(state))
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True):
            whole[..., moving] = part
        if not len(moving := moving[moved]):
            break
    return state, np.isin(np.arange(count), moving)
