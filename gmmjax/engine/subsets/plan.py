"""How a space of sets is cut into blocks, and the plan that fits them in order of size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, map_sets
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.space import Space

State = TypeVar("State")

#: Each width is a kernel of its own to compile.
_MOST_WIDTHS = 5


class SetBlock(NamedTuple):
    """The fits of N tiles.

    A tile is a group of sets that differ only in the last few moments, and are computed together. A leaf is
    one choice among those few, made in every tile.
    """

    #: Tile numbers (N,). Among sets of one size, a lower number is the earlier set.
    tiles: Array
    #: The number of moments that all the sets of a tile hold; 0 for padding, which must be ignored.
    base_size: Array
    #: For each leaf, the number of moments that it adds and its N fits; smallest first.
    leaves: list[tuple[int, SetFit]]
    #: Fits the tiles at given places again, where that is cheap. N is then a power of two.
    part: Callable[[Array], "SetBlock"] | None = None


class Share(NamedTuple):
    """One of several equal parts of the work."""

    part: Array | int = 0
    n_parts: Array | int = 1
    #: How many of the first units are spares, which no set takes.
    skipped: Array | int = 0

    def of(self, n_blocks: Array | int) -> tuple[Array | int, Array | int]:
        """Its first block, and the one after its last."""
        return self.part * n_blocks // self.n_parts, (self.part + 1) * n_blocks // self.n_parts


class Plan(Protocol):
    """A way to visit every set of a space, a block at a time."""

    @property
    def space(self) -> Space: ...

    @property
    def n_blocks(self) -> int: ...

    def block_bytes(self, problem: Problem) -> int:
        """The size of a block's largest array."""

    def fold(
        self,
        problem: Problem,
        step: Callable[[State, SetBlock], State],
        state: State,
        share: Share,
        allowed: Array | None = None,
    ) -> State:
        """Pass each block of a share through ``step``. Sets with a moment not ``allowed`` cannot succeed."""

    def masks(self, tiles: Array, skipped: int = 0) -> Array:
        """The sets in these tiles, (k, M)."""

    def fit_tiles(self, problem: Problem, tiles: Array) -> SetFit:
        """The fits of the sets in a few tiles."""


class Segment(NamedTuple):
    """The sets numbered from ``start`` to ``stop``, padded to one width and fitted ``lanes`` at a time."""

    start: int
    stop: int
    #: The width of the segment before it, or -1.
    narrower: int
    width: int
    lanes: int
    #: The size of a block's largest array.
    bytes: int

    @property
    def n_blocks(self) -> int:
        return -(-(self.stop - self.start) // self.lanes)

    def fold(
        self, space: Space, share: Share, visit: Callable[[Array, Array, State], State], state: State
    ) -> State:
        """``visit(numbers, real, state)`` on each block of a share. A last block repeats its last set."""
        start, stop = (space.count_up_to(size, share.skipped) for size in (self.narrower, self.width))

        def visit_block(block: Array, state: State) -> State:
            numbers = start + block * self.lanes + jnp.arange(self.lanes)
            return visit(jnp.minimum(numbers, stop - 1), numbers < stop, state)

        return lax.fori_loop(*share.of(-((start - stop) // self.lanes)), visit_block, state)


def segments_of(
    space: Space, bytes_each: Callable[[int], int], tuning: Tuning, unroll: bool
) -> tuple[Segment, ...]:
    """One segment, or several for unrolled kernels, which alone gain enough to repay compiling each."""
    segments, start, narrower = [], 0, -1
    for width in _best_widths(space) if unroll and space.listed is None else [space.width]:
        stop = int(space.count_up_to(width))
        lanes = tuning.lanes(bytes_each(width), stop - start)
        lanes = tuning.whole_vectors(lanes, bytes_each(width)) if unroll else lanes
        segments.append(Segment(start, stop, narrower, width, lanes, lanes * bytes_each(width)))
        start, narrower = stop, width
    return tuple(segments)


@dataclass(frozen=True)
class SizePlan:
    """Sets grouped by size, so that small sets do not pay for the largest. A tile is one set."""

    space: Space
    segments: tuple[Segment, ...]
    unroll: bool

    @classmethod
    def of(cls, space: Space, problem: Problem, tuning: Tuning) -> "SizePlan":
        unroll = tuning.unrolls(space.n_sets) and not problem.iterative
        return cls(space, segments_of(space, problem.bytes_per_set, tuning, unroll), unroll)

    @property
    def n_blocks(self) -> int:
        return sum(segment.n_blocks for segment in self.segments)

    def block_bytes(self, problem: Problem) -> int:
        return max(segment.bytes for segment in self.segments)

    def fold(
        self,
        problem: Problem,
        step: Callable[[State, SetBlock], State],
        state: State,
        share: Share,
        allowed: Array | None = None,
    ) -> State:
        for segment in self.segments:

            def visit(numbers: Array, real: Array, state: State, width: int = segment.width) -> State:
                masks = self.space.masks(numbers, share.skipped)
                fits = problem.fit(masks, width, self.unroll)
                if allowed is not None:
                    real &= (allowed[:, None] | ~masks).all(0)
                return step(state, SetBlock(numbers, jnp.where(real, fits.size, 0), [(0, fits)]))

            state = segment.fold(self.space, share, visit, state)
        return state

    def masks(self, tiles: Array, skipped: int = 0) -> Array:
        last = self.space.count_up_to(self.space.width, skipped) - 1
        return self.space.masks(namespace(tiles).minimum(tiles, last), skipped)

    def fit_tiles(self, problem: Problem, tiles: Array) -> SetFit:
        return problem.fit(self.masks(tiles), self.space.width)


def fit_in_blocks(problem: Problem, masks: Array, width: int, lanes: int, unroll: bool = False) -> SetFit:
    """``problem.fit`` on ``masks`` (k, N), ``lanes`` sets at a time."""
    k, count = masks.shape
    if count <= lanes:
        return problem.fit(masks, width, unroll)
    blocks = jnp.pad(masks, ((0, 0), (0, -count % lanes)), mode="edge").reshape(k, -1, lanes).swapaxes(0, 1)
    fits = lax.map(lambda block: problem.fit(block, width, unroll), blocks)
    fits = map_sets(
        lambda values: jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., :count], fits
    )
    return replace(fits, nobs=fits.nobs[0], bandwidth=fits.bandwidth[0], _log_det_unit=fits._log_det_unit[0])


@lru_cache(maxsize=64)
def _best_widths(space: Space) -> list[int]:
    """The few widths that do the least work when each set is padded to the next one."""
    sizes = np.array(list(space.counts))
    weights = (space.counts_by_skipped / space.counts_by_skipped.sum(1, keepdims=True)).sum(0)
    common = sorted(sizes[np.argsort(-weights[:-1], kind="stable")[:12]].tolist())

    def work(widths: tuple[int, ...]) -> float:
        padded = np.array(widths)[np.searchsorted(widths, sizes)]
        return float(weights @ (padded + 2.0) ** 2.5)

    choices = combinations(common, min(len(common), _MOST_WIDTHS - 1))
    return list(min(((*choice, int(sizes[-1])) for choice in choices), key=work))
