"""The rule by which a batch of chains moves. NumPy or JAX arrays.

Each chain makes its best move, even if that raises the score, and may not undo it for the next few moves.
A move adds or drops one unit, which is a moment or a block. Chains are the first axis and units the last.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.subsets.space import Space

T = TypeVar("T")
#: Wraps the steps of a loop on the host, to show its progress.
Watcher = Callable[[Any], Iterable[Any]]

#: A move stays forbidden for between so many moves, or for fewer if there are few units.
_TENURES = (3, 12)
#: A smaller relative gain may be rounding error.
_GAIN = 1e-9


class Position(Protocol):
    """Where the chains stand. It is a pytree."""

    @property
    def taken(self) -> Array:
        """Which units each chain holds, (C, U)."""

    def moved(self, unit: Array, moving: Array) -> Self:
        """After the chains that are ``moving`` (C,) add or drop their ``unit`` (C,)."""


P = TypeVar("P", bound=Position)


class Trail(NamedTuple):
    """Sets that were visited, as the units that they take (N, U), and their scores (N,)."""

    taken: Array
    scores: Array


class Moves(NamedTuple):
    """What the chains may do."""

    space: Space
    #: The units that may be taken (U,).
    open: Array

    def sizes(self, taken: Array) -> tuple[Array, Array]:
        """Each chain's size (C, 1), and its size after each move (C, U)."""
        lengths = self.space.lengths
        size = len(self.space.keep) + (taken * lengths).sum(1, keepdims=True, dtype=np.int32)
        return size, size + namespace(taken).where(taken, -lengths, lengths)

    def neighbours(self, taken: Array) -> Array:
        """The masks (k, C U) of the sets that are one move away."""
        flipped = taken[:, None] ^ np.eye(taken.shape[1], dtype=bool)
        return self.space.unit_masks(flipped.reshape(-1, taken.shape[1]).T)


def tenures(rng: np.random.Generator, n_units: int, shape: tuple[int, ...]) -> np.ndarray:
    """For how long each move may not be undone. Drawing it at random keeps a chain out of cycles."""
    shortest, longest = (
        max(1, min(most, n_units // part)) for most, part in zip(_TENURES, (6, 2), strict=True)
    )
    return rng.integers(shortest, longest + 1, shape, dtype=np.int32)


def walk(
    moves: Moves, start: P, scores_around: Callable[[P], Array], forbidden_for: Array, watched: Watcher = iter
) -> tuple[P, Trail]:
    """Make a move for each row of ``forbidden_for`` (M, C).

    ``scores_around`` scores every move (C, U): infinite if the fit fails, and NaN if it cannot be made.
    """
    xp, space = namespace(start, moves.open), moves.space
    (n_chains, n_units), chains = start.taken.shape, np.arange(len(start.taken))

    def step(state: tuple[P, Array, Array], tenure: Array) -> tuple[tuple[P, Array, Array], Trail]:
        position, waiting, best = state
        scores, (size, sizes) = scores_around(position), moves.sizes(position.taken)
        # One step above the largest size is allowed, so that a chain there can swap one unit for another.
        possible = moves.open & ~xp.isnan(scores) & (position.taken | (size <= space.width))
        fitted, free = possible & (scores < np.inf), waiting <= 0
        counted = xp.where(fitted & space.holds_size(sizes), scores, np.inf)
        record = counted + _GAIN * xp.abs(xp.where(fitted, scores, 0)) < best[:, None]
        # If no neighbour can be fitted, a set has too few moments or else too many.
        mending = possible & free & (position.taken == (size > space.min_size))
        eligible = possible
        for preferred in (mending, fitted, fitted & free, record):
            eligible = xp.where(preferred.any(1, keepdims=True), preferred, eligible)
        unit = xp.where(eligible, xp.where(fitted, scores, waiting), np.inf).argmin(1)
        moving = possible.any(1)
        position, score = position.moved(unit, moving), counted[chains, unit]
        waiting = xp.where(unit[:, None] == np.arange(n_units), tenure[:, None], waiting - 1)
        return (position, waiting, xp.minimum(best, score)), Trail(position.taken, score)

    state = (start, xp.zeros((n_chains, n_units), np.int32), xp.full(n_chains, np.inf))
    (end, _, _), trail = scan(step, state, forbidden_for, watched)
    return end, Trail(trail.taken.reshape(-1, n_units), trail.scores.ravel())


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, items: Array, watched: Watcher = iter
) -> tuple[T, Any]:
    """``lax.scan``, or the same as a plain loop if the state is NumPy's."""
    if namespace(state) is not np:
        return lax.scan(step, state, items)
    outputs = []
    for item in watched(items):
        state, output = step(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *values: np.stack(values), *outputs)
