"""The sweep engine: homoskedastic k-class fits of all subsets, at a constant cost for each.

The subsets form a binary tree with a level for each unit. A node holds the cross-products of the columns
still to come, given the instruments taken so far; one child drops the next instrument and the other sweeps
on it. A leaf is left with W'PW, W = [X y], and half of all nodes are leaves.

Outer levels are looped over, middle levels are one tensor operation each, and the last few are written out
entry by entry, so that XLA fuses them with the criterion and the leaves never reach memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import SetBlock, Share, State
from gmmjax.engine.subsets.space import Positions, Space

MOST_UNITS = 30
#: How many instruments the written-out last levels take, by the number of regressors. More compile slowly.
_FUSED_COLUMNS = {1: 5, 2: 3}
#: More would not fit a GPU's registers.
_GPU_FUSED_COLUMNS = {1: 3, 2: 2}
#: The tree visits sets above ``max_size`` too, which pays while they outnumber the rest by less than this.
_MOST_WASTE = 64

Triangle = list[list[Array]]


@dataclass(frozen=True)
class SweepPlan:
    """A tile is the sets that differ only in the last ``n_fused`` units.

    Its number has a 0 bit for each earlier unit taken. A block is one choice among the first ``n_outer``.
    """

    space: Space
    n_outer: int
    n_fused: int

    @staticmethod
    def suits(space: Space, problem: Problem) -> bool:
        k_class = isinstance(problem, LinearStatistics) and problem.method.is_k_class
        units = len(space.units)
        return (
            k_class
            and space.listed is None
            and units <= MOST_UNITS
            and 2**units <= _MOST_WASTE * space.n_sets
        )

    @classmethod
    def of(cls, space: Space, problem: Problem, tuning: Tuning, fuse: bool = True) -> "SweepPlan":
        order = problem.n_params + problem.n_retained
        closed_form = order == 1 or not problem.method.uses_liml_root
        columns = _FUSED_COLUMNS if tuning.backend == "cpu" else _GPU_FUSED_COLUMNS
        room = columns.get(order, 0) if fuse and closed_form else 0
        n_fused = space.last_units(room)

        plans = [cls(space, n_outer, n_fused) for n_outer in range(len(space.units) - n_fused + 1)]
        most_sets = tuning.most_sets(2 ** len(space.units))
        fitting = (
            plan
            for plan in plans
            if plan.n_outer >= space.skippable
            and 2 ** (len(space.units) - plan.n_outer) <= most_sets
            and plan.block_bytes(problem) <= tuning.block_bytes
        )
        return next(fitting, plans[-1])

    @property
    def n_blocks(self) -> int:
        return 2**self.n_outer

    def block_bytes(self, problem: Problem) -> int:
        lengths = [len(unit) for unit in self.space.units[self.n_outer :]]
        side = problem.n_params + problem.n_retained + 1
        levels = range(len(lengths) - self.n_fused + 1)
        return max(8 * (sum(lengths[level:]) + side) ** 2 * 2**level for level in levels)

    def fold(
        self,
        problem: Problem,
        step: Callable[[State, SetBlock], State],
        state: State,
        share: Share,
        allowed: Array | None = None,
    ) -> State:
        statistics = cast(LinearStatistics, problem)
        units, n_tiled = self.space.units, len(self.space.units) - self.n_fused
        outer, middle, fused = units[: self.n_outer], units[self.n_outer : n_tiled], units[n_tiled:]
        root = _root(statistics, self.space, allowed)

        # Jitted so that one trace serves every leaf.
        @jax.jit
        def fit_leaf(projected: linalg.Entries, size: Array, numbers: Array) -> SetFit:
            return statistics.homoskedastic_fits(projected, size, self.space.masks_of_bits(numbers))

        def block_of(nodes: Array, tiles: Array, size: Array) -> SetBlock:
            leaves = [
                (added, fit_leaf(projected, size + added, tiles * 2**self.n_fused + leaf))
                for leaf, (added, projected) in enumerate(_leaves(lax.optimization_barrier(nodes), fused))
            ]

            def part(places: Array) -> SetBlock:
                return block_of(nodes[..., places], tiles[places], size[places])

            return SetBlock(tiles, size, sorted(leaves, key=lambda leaf: leaf[0]), part if fused else None)

        def visit(prefix: Array | int, state: State) -> State:
            nodes, tiles, size = _subtree(root, prefix, outer, middle)
            return step(state, block_of(nodes, tiles, size + len(self.space.keep)))

        if self.n_blocks == 1 and isinstance(share.n_parts, int):
            return visit(0, state)
        # The blocks that take none of the spares are the last.
        count = self.n_blocks >> share.skipped
        first, last = (self.n_blocks - count + block for block in share.of(count))
        return lax.fori_loop(first, last, visit, state)

    def masks(self, tiles: Array, skipped: int = 0) -> Array:
        numbers = (tiles[:, None] * 2**self.n_fused + np.arange(2**self.n_fused)).ravel()
        numbers = namespace(tiles).minimum(numbers, 2 ** len(self.space.units) - 1)
        return self.space.masks_of_bits(numbers)

    def fit_tiles(self, problem: Problem, tiles: Array) -> SetFit:
        statistics, units = cast(LinearStatistics, problem), self.space.units
        n_tiled = len(units) - self.n_fused
        root = _root(statistics, self.space, None)
        tiles = jnp.minimum(tiles, 2**n_tiled - 1)
        parts = jax.vmap(lambda tile: _subtree(root, tile, units[:n_tiled], units[n_tiled:]), out_axes=-2)(
            tiles
        )
        nodes, numbers, size = (part.reshape(*part.shape[:-2], -1) for part in parts)
        return statistics.homoskedastic_fits(
            -nodes, size + len(self.space.keep), self.space.masks_of_bits(numbers)
        )


def _subtree(
    root: Array, prefix: Array | int, outer: Sequence[Positions], below: Sequence[Positions]
) -> tuple[Array, Array, Array]:
    """The nodes, numbers and sizes for every choice among ``below``, given ``prefix`` among ``outer``."""
    bits = np.array([len(outer) - 1 - u for u, unit in enumerate(outer) for _ in unit], int)
    taken = (prefix >> bits) & 1 == 0
    nodes = _sweep_leading(root, taken)[..., None]
    numbers, sizes = np.zeros(1, int), np.zeros(1, np.int32)
    for level, unit in enumerate(below):
        nodes = _branch(nodes, len(unit))
        numbers = np.concatenate([numbers, numbers + 2 ** (len(below) - 1 - level)])
        sizes = np.concatenate([sizes + len(unit), sizes])
    return (
        nodes,
        prefix * 2 ** len(below) + jnp.asarray(numbers),
        taken.sum(dtype=jnp.int32) + jnp.asarray(sizes),
    )


def _root(statistics: LinearStatistics, space: Space, allowed: Array | None) -> Array:
    """Cross-products of the candidates and W given the kept instruments. W's block ends up as -W'PW."""
    zz, zw = statistics.zz, statistics.zw
    if allowed is not None:
        zz = zz * jnp.pad(allowed, (0, statistics.n_retained), constant_values=True)
    matrix = jnp.block([[zz, zw], [zw.T, jnp.zeros_like(statistics.ww)]])
    kept = [*space.keep, *range(space.n_moments, len(zz))]
    order = np.array([*kept, *(i for unit in space.units for i in unit), *range(len(zz), len(matrix))])
    if (order != np.arange(len(order))).any():
        matrix = matrix[order][:, order]
    return _sweep_leading(matrix, np.ones(len(kept), bool))


def _sweep_leading(matrix: Array, taken: Array) -> Array:
    """Sweep on those leading columns that are taken, and drop them all."""
    lead = len(taken)
    if not lead:
        return matrix
    x, regular, _ = linalg.solve(matrix[:lead, :lead], matrix[:lead, lead:], taken, _floor(matrix))
    return jnp.where(regular, matrix[lead:, lead:] - matrix[lead:, :lead] @ x, jnp.nan)


def _branch(nodes: Array, columns: int) -> Array:
    """The next level: every node having swept on its leading columns, then every node without them."""
    swept = nodes
    for _ in range(columns):
        column = swept[1:, 0]
        swept = swept[1:, 1:] - column[:, None] * (column * linalg.reciprocal(swept[0, 0], _floor(nodes)))
    # A choice fuses with the arithmetic into one loop, where a concatenation would copy both halves.
    both = jnp.where(np.array([[True], [False]]), swept[:, :, None], nodes[columns:, columns:, None])
    return lax.optimization_barrier(both).reshape(*swept.shape[:2], -1)


def _leaves(nodes: Array, units: Sequence[Positions]) -> list[tuple[int, linalg.Entries]]:
    """The added size and W'PW of each choice among the last units, in the order of the sets' numbers."""
    if not units:
        return [(0, -nodes)]
    level = [[[nodes[i, j] for j in range(i + 1)] for i in range(len(nodes))]]
    for unit in units:
        level = [child for node in level for child in _children(node, len(unit))]
    added = [sum(choice) for choice in product(*[(len(unit), 0) for unit in units])]
    span = range(len(level[0]))
    matrices = [[[-node[max(i, j)][min(i, j)] for j in span] for i in span] for node in level]
    return list(zip(added, matrices, strict=True))


def _children(node: Triangle, columns: int) -> tuple[Triangle, Triangle]:
    """As ``_branch``, for a symmetric matrix held as its lower triangle, an array for each entry."""
    swept = node
    for _ in range(columns):
        inverse = linalg.reciprocal(swept[0][0], _floor(swept[0][0]))
        scaled = [row[0] * inverse for row in swept]
        swept = [
            [swept[i][j] - scaled[i] * swept[j][0] for j in range(1, i + 1)] for i in range(1, len(swept))
        ]
    return swept, [row[columns:] for row in node[columns:]]


def _floor(like: Array) -> float:
    return linalg.pivot_tolerance(like.dtype)
