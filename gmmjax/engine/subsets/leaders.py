"""The best tiles seen so far, and how a block's tiles join them. No step sorts or scatters a whole block."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, Flag
from gmmjax.engine.runtime.platforms import on_cpu

#: A rank is ``size * TILES + tile``, or just the tile; of two equal keys the lower rank wins.
TILES = 2**32
_NO_RANK = 2**62
#: Up to this many leaders are picked one by one.
_MOST_UNSORTED = 4


class Leaders(NamedTuple):
    """The best tiles so far: overall, or one for each size."""

    keys: Array
    ranks: Array

    @classmethod
    def empty(cls, count: int, dtype: np.dtype) -> "Leaders":
        return cls(jnp.full(count, jnp.inf, dtype), jnp.full(count, _NO_RANK))

    @property
    def tiles(self) -> Array:
        return self.ranks % TILES


def merge(leaders: Leaders, keys: Array, ranks: Array) -> Leaders:
    """The best of the leaders and these tiles, in order."""
    count = len(leaders.keys)
    if count == 1:
        return _better(leaders, _best(keys, ranks))
    if count <= _MOST_UNSORTED:
        return _least_few(jnp.append(leaders.keys, keys), jnp.append(leaders.ranks, ranks), count)

    def insert() -> Leaders:
        rivals = _best_groups(keys, ranks, count)
        merged = lax.sort(tuple(map(jnp.append, leaders, rivals)), num_keys=2)
        return Leaders(*(values[:count] for values in merged))

    least = keys.min()
    return _only_if((least <= leaders.keys[-1]) & (least < jnp.inf), insert, leaders)


def merge_by_size(leaders: Leaders, keys: Array, ranks: Array, sizes: Array) -> Leaders:
    """For each size, the best of its leader and the tiles of that size."""

    def insert() -> Leaders:
        of_size = sizes[:, None] == jnp.arange(len(leaders.keys), dtype=sizes.dtype)
        counted = of_size & (keys < jnp.inf)[:, None]
        masked = jnp.where(counted, keys[:, None], jnp.inf), jnp.where(counted, ranks[:, None], _NO_RANK)
        return _better(leaders, _best(*masked))

    return _only_if(((keys <= leaders.keys[sizes]) & (keys < jnp.inf)).any(), insert, leaders)


def _only_if(needed: Flag, insert: Callable[[], Leaders], leaders: Leaders) -> Leaders:
    """A CPU skips the many blocks that change nothing. A GPU would have to stop and report first."""
    return lax.cond(needed, insert, lambda: leaders) if on_cpu() else insert()


def _best(keys: Array, ranks: Array) -> Leaders:
    """The winner along the first axis."""
    least = keys.min(0)
    return Leaders(least, jnp.where(keys == least, ranks, _NO_RANK).min(0))


def _best_groups(keys: Array, ranks: Array, count: int) -> Leaders:
    """A few tiles that include the best ``count``: those of the ``count`` groups with the best winners."""
    length = math.isqrt(len(keys) // count)
    if length < 2:
        return Leaders(keys, ranks)
    keys, ranks = (
        jnp.pad(values, (0, -len(values) % length), constant_values=worst).reshape(length, -1)
        for values, worst in ((keys, jnp.inf), (ranks, _NO_RANK))
    )
    winners = _best(keys, ranks)
    order = jnp.lexsort((winners.ranks, winners.keys))
    return Leaders(keys[:, order[:count]].ravel(), ranks[:, order[:count]].ravel())


def _least_few(keys: Array, ranks: Array, count: int) -> Leaders:
    found = []
    for _ in range(count):
        found.append(_best(keys, ranks))
        taken = ranks == found[-1].ranks
        keys, ranks = jnp.where(taken, jnp.inf, keys), jnp.where(taken, _NO_RANK, ranks)
    return Leaders(*map(jnp.stack, zip(*found, strict=True)))


def _better(leaders: Leaders, rivals: Leaders) -> Leaders:
    wins = (rivals.keys < leaders.keys) | ((rivals.keys == leaders.keys) & (rivals.ranks < leaders.ranks))
    return Leaders(jnp.where(wins, rivals.keys, leaders.keys), jnp.where(wins, rivals.ranks, leaders.ranks))
