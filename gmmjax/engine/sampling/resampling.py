"""Draw rows, clusters or blocks of time with replacement, in arrays of a fixed length."""

import math
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.layout import Layout

#: The chance that a resample of unequal clusters outgrows its array, and so counts as a failure.
_OVERFLOW = 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """The circular block bootstrap of Politis and Romano (1992). Blocks of 1 are the ordinary bootstrap."""

    #: The row of each period; -1 where there is none, so that a block keeps its gaps.
    order: Array
    length: int = field(metadata={"static": True})
    has_gaps: bool = field(metadata={"static": True})

    @classmethod
    def of_rows(cls, layout: Layout, n: int) -> Self:
        return cls(time_order(layout, n), 1, has_gaps=False)

    @classmethod
    def of_time(cls, layout: Layout, n: int, length: int) -> Self:
        order = np.full(layout.n_periods or n, -1)
        order[np.arange(n) if layout.periods is None else layout.periods] = np.arange(n)
        return cls(order, length, has_gaps=len(order) > n)

    def draw(self, key: Array, layout: Layout, original: Array) -> tuple[Array, Layout]:
        """The rows and their layout; with ``original``, those of the data themselves."""
        span = len(self.order)
        count = -(-span // self.length)
        starts = jnp.where(original, self.length * jnp.arange(count), _integers(key, count, span))
        rows = self.order[(starts[:, None] + jnp.arange(self.length)).ravel()[:span] % span]
        present = (rows >= 0).astype(float) if self.has_gaps else None
        rows = jnp.maximum(rows, 0)
        clusters = None if layout.clusters is None else layout.clusters[rows]
        return rows, Layout(clusters, present=present, n_clusters=layout.n_clusters, counted=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """As many clusters as the data have. One that is drawn twice becomes two."""

    #: The rows, cluster by cluster, and in time order within each.
    order: Array
    sizes: Array
    capacity: int = field(metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout) -> Self:
        assert layout.clusters is not None, "only a model with clusters is drawn by them"
        in_time = time_order(layout, len(layout.clusters))
        sizes = np.bincount(layout.clusters)
        return cls(in_time[np.argsort(layout.clusters[in_time], kind="stable")], sizes, _capacity(sizes))

    def draw(self, key: Array, layout: Layout, original: Array) -> tuple[Array, Layout]:
        """The rows and their layout; with ``original``, those of the data themselves."""
        count, slots = len(self.sizes), jnp.arange(self.capacity)
        drawn = jnp.where(original, jnp.arange(count), _integers(key, count, count))
        ends = jnp.cumsum(self.sizes[drawn])
        labels = jnp.repeat(jnp.arange(count), self.sizes[drawn], total_repeat_length=self.capacity)
        places = slots + (jnp.cumsum(self.sizes)[drawn] - ends)[labels]
        real = slots < ends[-1]
        present = jnp.where(ends[-1] <= self.capacity, real.astype(float), jnp.nan)
        is_even = self.capacity == len(self.order)
        rows = self.order[jnp.where(real, places, 0)]
        return rows, Layout(labels, present=None if is_even else present, n_clusters=count)


def time_order(layout: Layout, n: int) -> np.ndarray:
    return np.arange(n) if layout.periods is None else np.argsort(layout.periods)


def _integers(key: Array, count: int, below: int) -> Array:
    # Faster than ``randint``, which makes two draws and three divisions for each integer.
    return (jax.random.uniform(key, (count,), jnp.float64) * below).astype(jnp.int32)


def _capacity(sizes: np.ndarray) -> int:
    """Chernoff's bound on a resample's rows, which is far below the worst case when sizes differ."""
    count, largest = len(sizes), int(sizes.max())
    values, repeats = np.unique(sizes, return_counts=True)
    rates = np.geomspace(1e-4, 100, 200) / largest
    cumulants = np.log(np.exp(rates[:, None] * values) @ repeats / count)
    return min(count * largest, math.ceil(((count * cumulants - math.log(_OVERFLOW)) / rates).min()))
