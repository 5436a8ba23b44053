"""The most extreme quantiles of a simulated law as tau ranges over its confidence region.

A quantile is rough in tau and has many local maxima, so gradients do not help, and a grid cannot fill a ball
of several dimensions. The search spreads points over the ball and then climbs from the best few. It ranks
points by how many of their draws pass the best quantile so far, since a count is far cheaper than a quantile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array
from gmmjax.inference.simulated_law import Law

#: On a line: a grid, and then the offsets, in grid steps, around the best point so far.
_GRID = 33
_OFFSETS = np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 4 * np.array([[1.5], [0.4]])
#: In a ball: spread points and climbing rounds for each dimension, up to this many dimensions.
_SPREAD, _ROUNDS, _MOST_DIMENSIONS = 64, 3, 8
_CLIMBERS, _TRIALS = 4, 16
_FIRST_STEP, _LAST_STEP = 0.5, 0.03
#: The sets whose directions of greatest bias are tried.
_MOST_LEADS = 16
#: How many draws to hold at once, which keeps them in the cache.
_DRAWS_IN_BLOCK = 2**16


class _Best(NamedTuple):
    z: Array
    quantile: Array


def extreme_quantiles(law: Law, rank: int) -> Array:
    """The greatest ``rank``-th largest draw over the ball, of the error's negative and of the error."""
    return lax.map(lambda sign: _Side(law, rank, sign).search(), jnp.array([-1, 1], jnp.float32))


class _Side(NamedTuple):
    law: Law
    rank: int
    sign: Array

    def search(self) -> Array:
        q = self.law.bias.shape[1] - 1
        centre = self.at(jnp.zeros(q, jnp.float32))
        if q == 0:
            return centre.quantile
        if q == 1:
            grid = np.linspace(-1, 1, _GRID, dtype=np.float32)[:, None]
            best = lax.fori_loop(0, 2, lambda _, best: self.improved(best, grid), centre)
            return self.climb(best, (_OFFSETS[..., None] * 2 / (_GRID - 1)).astype(np.float32)).quantile

        spread, moves = _design(q)
        points = jnp.concatenate([spread, self.leads()])
        best = self.improved(centre, points)
        starts = points[lax.top_k(self.counts(points, best.quantile), _CLIMBERS)[1]].at[-1].set(best.z)
        return lax.map(lambda item: self.climb(self.at(item[0]), item[1]).quantile, (starts, moves)).max()

    def at(self, z: Array) -> _Best:
        return _Best(z, lax.top_k(self.sign * self.law.errors(z), self.rank)[0].min())

    def counts(self, points: Array, threshold: Array) -> Array:
        def count(z: Array) -> Array:
            return (self.sign * self.law.errors(z) > threshold).sum(dtype=jnp.int32)

        most = max(1, _DRAWS_IN_BLOCK // self.law.noise.shape[1])
        blocks = -(-len(points) // most)
        padded = jnp.pad(points, ((0, -len(points) % blocks), (0, 0))).reshape(blocks, -1, points.shape[1])
        return lax.map(jax.vmap(count), padded).ravel()[: len(points)]

    def improved(self, best: _Best, points: Array) -> _Best:
        rival = self.at(jnp.asarray(points)[self.counts(points, best.quantile).argmax()])
        return jax.tree.map(lambda new, old: jnp.where(rival.quantile > best.quantile, new, old), rival, best)

    def climb(self, start: _Best, moves: Array) -> _Best:
        """``moves`` is (rounds, trials, q)."""

        def step(best: _Best, offsets: Array) -> tuple[_Best, None]:
            points = best.z + offsets
            return self.improved(best, points / jnp.maximum(_length(points), 1)), None

        return lax.scan(step, start, moves)[0]

    def leads(self) -> Array:
        """Points on the lines along which some set's bias grows fastest, which random points would miss."""
        slopes = self.law.bias[:, 1:]
        slopes = slopes[np.unique(np.linspace(len(slopes) - 1, 0, _MOST_LEADS).round().astype(int))]
        directions = slopes / jnp.maximum(_length(slopes), jnp.finfo(slopes.dtype).tiny)
        return jnp.concatenate([reach * directions for reach in (-1, -0.6, -0.3, 0.3, 0.6, 1)])


def _design(q: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the ball, half of them on its surface; and the moves (climbers, rounds, trials, q)."""
    generator, effort = np.random.default_rng(q), min(q, _MOST_DIMENSIONS)
    spread = generator.normal(size=(_SPREAD * effort, q))
    spread *= np.minimum(2 * generator.random((len(spread), 1)), 1) ** (1 / q) / _length(spread)
    steps = np.geomspace(_FIRST_STEP, _LAST_STEP, _ROUNDS * effort)[:, None, None]
    moves = generator.normal(size=(_CLIMBERS, len(steps), _TRIALS, q)) * steps / np.sqrt(q)
    return spread.astype(np.float32), moves.astype(np.float32)


def _length(points: Array) -> Array:
    return (points**2).sum(-1, keepdims=True) ** 0.5
