"""The weighted engine on all subsets: sets that differ only in the last few units are fitted together.

Picking each set's entries out of the full matrices would cost more than eliminating them. The sets of a tile
share that work, and most of their first step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Segment, SetBlock, Share, SizePlan, State, segments_of
from gmmjax.engine.subsets.space import Space

#: The instruments in which a tile's sets differ. More would share more of GMM's first step, but every set
#: of the tile pays for them all in the second.
_FEW_COLUMNS = 3
#: The plan also fits sets above ``max_size``. It is used only if that multiplies the work by this at most.
_MOST_WASTE = 2


def _split(space: Space) -> int:
    """How many units stand before the last few."""
    return len(space.units) - space.last_units(_FEW_COLUMNS)


@dataclass(frozen=True)
class TiledPlan(SizePlan):
    """A set's number has a 0 bit for each unit taken, in order. A block lists all its sets as one leaf."""

    #: The choices among all but the last few units, which the segments run over.
    common: Space

    @staticmethod
    def suits(space: Space, problem: Problem, tuning: Tuning) -> bool:
        units = len(space.units)
        return (
            isinstance(problem, LinearProblem)
            and not problem.iterative
            and problem.unrollable(space.n_moments)
            and tuning.unrolls(space.n_sets)
            and 2**units <= _MOST_WASTE * space.n_sets
            and 0 < _split(space) < units
        )

    @classmethod
    def of(cls, space: Space, problem: Problem, tuning: Tuning) -> "TiledPlan":
        split = _split(space)
        common = replace(space, units=space.units[:split], min_size=0, max_size=space.n_moments)
        leaves = 2 ** (len(space.units) - split)

        def bytes_per_tile(width: int) -> int:
            return leaves * problem.bytes_per_set(width + _FEW_COLUMNS)

        return cls(space, segments_of(common, bytes_per_tile, tuning, unroll=True), True, common)

    def fold(
        self,
        problem: Problem,
        step: Callable[[State, SetBlock], State],
        state: State,
        share: Share,
        allowed: Array | None = None,
    ) -> State:
        n_common, n_units = len(self.common.units), len(self.space.units)
        leaves = np.arange(2 ** (n_units - n_common))
        # The numbers whose other bits are all 1 take none of the common units.
        choices = self.space.masks_of_bits(2**n_units - len(leaves) + leaves) & ~self.common.union[:, None]
        by_size = _BySize.of(self.common)
        for segment in self.segments:

            def visit(places: Array, real: Array, state: State, segment: Segment = segment) -> State:
                bits = by_size.bits(places, segment, share.skipped)
                common = self.common.masks_of_bits(bits)
                fits = cast(LinearProblem, problem).fit_tiled(common, segment.width, np.asarray(choices))
                numbers = (leaves[:, None] + bits * len(leaves)).ravel()
                real = jnp.tile(real, len(leaves))
                if allowed is not None:
                    real &= (allowed[:, None] | ~fits.included).all(0)
                return step(state, SetBlock(numbers, jnp.where(real, fits.size, 0), [(0, fits)]))

            state = segment.fold(self.common, share, visit, state)
        return state

    def masks(self, tiles: Array, skipped: int = 0) -> Array:
        return self.space.masks_of_bits(namespace(tiles).minimum(tiles, 2 ** len(self.space.units) - 1))


class _BySize(NamedTuple):
    """A space's sets in order of size, from two short tables: the choices among each half of its units.

    A run pairs every choice of one size in the first half with every choice of one size in the second.
    """

    high: np.ndarray
    low: np.ndarray
    #: The size of each run's sets.
    sizes: np.ndarray
    #: For each number of units skipped and each run: its first place, its starts in ``high`` and ``low``,
    #: and its length in ``low``.
    runs: np.ndarray

    @classmethod
    def of(cls, space: Space) -> "_BySize":
        lengths, half = np.array([len(unit) for unit in space.units[::-1]]), len(space.units) // 2
        tables, groups = [], []
        for part in (lengths[half:], lengths[:half]):
            sizes = (1 - (np.arange(2 ** len(part))[:, None] >> np.arange(len(part)) & 1)) @ part
            tables.append(np.argsort(sizes, kind="stable").astype(np.int32))
            groups.append(zip(*np.unique(np.sort(sizes), return_index=True, return_counts=True), strict=True))
        pairs = sorted(product(*groups), key=lambda two: two[0][0] + two[1][0])
        (size, high, n_high), (more, low, n_low) = np.array(pairs).transpose(1, 2, 0)
        runs = []
        for skipped in range(space.skippable + 1):
            # Within a size, the choices that take no spare have the highest numbers, and so stand last.
            wanted = np.r_[0, np.cumsum(tables[0] >= len(tables[0]) - (len(tables[0]) >> skipped))]
            count = wanted[high + n_high] - wanted[high]
            runs.append(np.c_[np.cumsum(count * n_low) - count * n_low, high + n_high - count, low, n_low])
        return cls(tables[0] << half, tables[1], len(space.keep) + size + more, np.array(runs, np.int32))

    def bits(self, places: Array, segment: Segment, skipped: Array | int) -> Array:
        """The numbers of the sets at these places, which all lie in the segment."""
        inside = (segment.narrower < self.sizes) & (self.sizes <= segment.width)
        runs = namespace(skipped).asarray(self.runs[:, inside])[skipped]
        places = places.astype(jnp.int32)
        run = lax.optimization_barrier((places >= runs[1:, :1]).sum(0, dtype=jnp.int32))
        first, high, low, n_low = (jnp.asarray(values)[run] for values in runs.T)
        across, along = lax.div(places - first, n_low), lax.rem(places - first, n_low)
        return lax.optimization_barrier(
            jnp.asarray(self.high)[high + across] + jnp.asarray(self.low)[low + along]
        )
