"""The most extreme quantiles of a simulated law as tau ranges over its confidence region.

A quantile is rough in tau and has many local maxima, so gradients do not help, and a grid cannot fill a ball
of several dimensions. So several random searches each try points all over the ball, and then ever nearer to
their best. A point is screened by counting its draws above the best quantile so far, which needs no sort.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.inference.post_selection.limit_law import Law

#: The points that one round tries.
_TRIALS = 16
_SLICES = 8
_SEARCHES = 4
#: A search has this many global and local rounds for each dimension of tau, up to a limit.
_GLOBAL_ROUNDS, _LOCAL_ROUNDS, _MOST_DIMENSIONS = 1, 3, 8
_FIRST_STEP, _LAST_STEP = 0.6, 0.04
#: For this many sets, the direction of tau that biases the set most is tried at each of these distances.
_DIRECTIONS, _DISTANCES = 16, (-1, -0.7, -0.45, -0.2, 0.2, 0.45, 0.7, 1)


def extreme_quantiles(law: Law, rank: int) -> Array:
    """The greatest ``rank``-th largest draw over the ball, of the error's negative and of the error."""
    q = law.bias.shape[1] - 1
    signs, centre = jnp.array([-1, 1], jnp.float32), jnp.zeros(q, jnp.float32)

    at_centre = _ranked(signs[:, None] * law.errors(centre), rank)
    if q == 0:
        return at_centre
    offsets, relative = _on_a_line() if q == 1 else _in_a_ball(law.bias[:, 1:])

    def search(task: tuple[Array, Array, Array]) -> Array:
        sign, start, rounds = task

        def step(best: tuple, trials: tuple[Array, Array]) -> tuple[tuple, None]:
            moves, from_best = trials
            points = from_best * best[0] + moves
            return _highest(law, rank, sign, points / jnp.maximum(_length(points), 1), best), None

        return lax.scan(step, (centre, start), (rounds, relative))[0][1]

    searches = len(offsets)
    tasks = (signs.repeat(searches), at_centre.repeat(searches), jnp.tile(offsets, (2, 1, 1, 1)))
    return lax.map(search, tasks).reshape(2, searches).max(1)


def _highest(
    law: Law, rank: int, sign: Array, points: Array, best: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The point with the highest quantile and that quantile, if it beats ``best``.

    A point beats the best so far exactly when ``rank`` of its draws lie above that.
    """

    def improve(state: tuple) -> tuple:
        z, height, untried = state
        counts = _row_counts(sign * jax.vmap(law.errors)(points) > height)
        rivals = untried & (counts >= rank)
        leader = jnp.where(rivals, counts, 0).argmax()
        z, height = lax.cond(
            rivals.any(),
            lambda: (points[leader], _ranked(sign * law.errors(points[leader]), rank)),
            lambda: (z, height),
        )
        return z, height, rivals & (jnp.arange(len(points)) != leader)

    return lax.while_loop(lambda state: state[2].any(), improve, (*best, jnp.ones(len(points), bool)))[:2]


def _ranked(values: Array, rank: int) -> Array:
    """The ``rank``-th largest of the float32 ``values`` on the last axis."""
    if on_cpu():
        return lax.top_k(values, rank)[0].min(-1)
    # A GPU would sort every draw. Counting settles the answer's bits instead, four at a time.
    keys = _in_order(lax.bitcast_convert_type(values, jnp.int32))

    def settle(step: Array, least: Array) -> Array:
        trials = least[..., None] + (jnp.arange(1, 16, dtype=jnp.int32) << jnp.int32(28 - 4 * step))
        enough = (keys[..., None, :] >= trials[..., None]).sum(-1, dtype=jnp.int32) >= rank
        return jnp.maximum(least, jnp.where(enough, trials, least[..., None]).max(-1))

    key = lax.fori_loop(0, 8, settle, jnp.full(values.shape[:-1], np.iinfo(np.int32).min, jnp.int32))
    return lax.bitcast_convert_type(_in_order(key), jnp.float32)


def _in_order(bits: Array) -> Array:
    """Turns the bits of floats into integers that are ordered as the floats are, and back."""
    return jnp.where(bits < 0, bits ^ np.iinfo(np.int32).max, bits)


def _row_counts(flags: Array) -> Array:
    """``flags.sum(1)``, by way of slices: on a CPU, XLA vectorises their sum, but not a plain reduction."""
    if not on_cpu():
        return flags.sum(1, dtype=jnp.float32)
    length = flags.shape[1] // _SLICES
    *slices, rest = jnp.split(flags, length * np.arange(1, _SLICES + 1), axis=1)
    partial = lax.optimization_barrier(sum(part.astype(jnp.float32) for part in slices))
    return jnp.sum(partial, axis=1) + rest.sum(1, dtype=jnp.float32)


def _on_a_line() -> tuple[Array, Array]:
    """Offsets (searches, rounds, trials, q), and which rounds take them from the best point so far.

    Two interleaved grids, and then a finer one.
    """
    grid, near = np.linspace(-1, 1, 2 * _TRIALS), np.linspace(-1, 1, _TRIALS)
    offsets = np.stack([grid[::2], grid[1::2], 0.06 * near])
    return offsets[None, ..., None].astype(np.float32), np.array([0, 0, 1], np.float32)


def _in_a_ball(slopes: Array) -> tuple[Array, Array]:
    """The same for several dimensions: random points, the sets' worst directions, then shrinking steps."""
    q = slopes.shape[1]
    generator, effort = np.random.default_rng(q), min(q, _MOST_DIMENSIONS)
    spread = generator.normal(size=(_SEARCHES, _GLOBAL_ROUNDS * effort, _TRIALS, q))
    spread *= np.minimum(2 * generator.random((*spread.shape[:-1], 1)), 1) ** (1 / q) / _length(spread)
    slopes = slopes[np.linspace(0, len(slopes) - 1, _DIRECTIONS).round().astype(int)]
    directions = slopes / jnp.maximum(_length(slopes), jnp.finfo(slopes.dtype).tiny)
    biasing = (directions[:, None] * np.array(_DISTANCES)[:, None]).reshape(_SEARCHES, -1, _TRIALS, q)
    steps = np.geomspace(_FIRST_STEP, _LAST_STEP, _LOCAL_ROUNDS * effort)[:, None, None]
    moves = generator.normal(size=(_SEARCHES, len(steps), _TRIALS, q)) * steps / np.sqrt(q)
    offsets = jnp.concatenate([spread, biasing, moves], axis=1, dtype=jnp.float32)
    return offsets, (np.arange(offsets.shape[1])[::-1] < len(steps)).astype(np.float32)


def _length(points: Array) -> Array:
    return (points**2).sum(-1, keepdims=True) ** 0.5
