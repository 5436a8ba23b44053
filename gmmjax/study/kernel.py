"""A run of replications at a group of grid points, as one compiled function."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array
from gmmjax.engine.runtime.contents import UNREAD, Key
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.study.experiment import Columns, Experiment, TracedColumns
from gmmjax.study.grid import GridPoint


class StudyInputs(NamedTuple):
    """What every task of a group reads. These are arguments, so a new seed needs no new compilation."""

    seed: Array
    data: tuple[Any, ...]
    points: Mapping[str, Array]


class Span(NamedTuple):
    """Replications ``start`` to ``stop - 1``."""

    start: Any
    stop: Any


@dataclass(frozen=True, eq=False)
class Replicator:
    """Blocks of replications in turn; within a block, the grid points side by side.

    Whatever does not depend on a traced grid value, the random draws above all, is computed once for all the
    points of a block.
    """

    experiment: Experiment
    fixed: GridPoint = field(metadata=UNREAD)
    tuning: Tuning
    #: The axes in ``fixed`` and the traces of the trial, so that an edit to the design compiles anew.
    design: tuple[str | Key, ...]
    block: int = 1
    point_block: int = 1
    most_blocks: int = 1
    fast_compile: bool = False

    def __call__(self, inputs: StudyInputs, span: Span) -> TracedColumns:
        """Columns (replications, points, ...) from the block of ``span.start`` on.

        With the user's own measures, each column is instead their count, sum and sum of squares (3, points).
        """
        first = span.start // self.block
        n_blocks = (span.stop - 1) // self.block + 1 - first
        # One trace serves both the shapes and the loop.
        run_block = jax.jit(jax.vmap(lambda number: self._at_every_point(inputs, number)))

        def numbers(block: Array | int) -> Array:
            return (first + block) * self.block + jnp.arange(self.block)

        def store(block: Array, columns: TracedColumns) -> TracedColumns:
            put = partial(lax.dynamic_update_slice_in_dim, start_index=block * self.block, axis=0)
            return jax.tree.map(put, columns, run_block(numbers(block)))

        def add(block: Array, sums: TracedColumns) -> TracedColumns:
            wanted = (numbers(block) >= span.start) & (numbers(block) < span.stop)
            return jax.tree.map(
                lambda total, values: total + _power_sums(values, wanted), sums, run_block(numbers(block))
            )

        summing = self.experiment.measures is not None
        length = 3 if summing else self.block * self.most_blocks
        shapes = jax.eval_shape(run_block, numbers(0))
        empty = jax.tree.map(lambda shape: jnp.zeros((length, *shape.shape[1:]), shape.dtype), shapes)
        return lax.fori_loop(0, n_blocks, add if summing else store, empty)

    def rows_of(self, columns: Columns, span: Span) -> Columns:
        """The part of a task's result that was asked for."""
        if self.experiment.measures is not None:
            return dict(columns)
        offset = span.start % self.block
        return {
            name: values[offset : offset + span.stop - span.start].copy() for name, values in columns.items()
        }

    def at_point(self, inputs: StudyInputs, number: Array, point: GridPoint) -> TracedColumns:
        seed = jax.random.wrap_key_data(jnp.asarray(inputs.seed), impl="threefry2x32")
        columns = self.experiment.replicate(seed, number, inputs.data, self.fixed | point, self.tuning)
        return OrderedDict(columns)  # JAX would sort a plain dict, and lose the user's order

    def _at_every_point(self, inputs: StudyInputs, number: Array) -> TracedColumns:
        if not inputs.points:
            return jax.tree.map(lambda values: jnp.asarray(values)[None], self.at_point(inputs, number, {}))
        count = len(next(iter(inputs.points.values())))
        together = jax.vmap(lambda point: self.at_point(inputs, number, point))
        if count <= self.point_block:
            return together(inputs.points)
        index = np.minimum(np.arange(count + -count % self.point_block), count - 1).reshape(
            -1, self.point_block
        )
        results = lax.map(together, {name: values[index] for name, values in inputs.points.items()})
        return jax.tree.map(lambda values: values.reshape(index.size, *values.shape[2:])[:count], results)


def _power_sums(values: Array, wanted: Array) -> Array:
    used = wanted[:, None] & jnp.isfinite(values)
    values = jnp.where(used, values, 0)
    return jnp.stack([used.sum(0, dtype=values.dtype), values.sum(0), (values**2).sum(0)])


def seed_data(seed: int) -> np.ndarray:
    """The contents of ``jax.random.key(seed)`` with 64-bit integers."""
    return np.array(divmod(seed, 2**32), np.uint32)
