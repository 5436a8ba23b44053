"""Every set of each data set in a study."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.runtime.batching import in_blocks_of
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Share, fit_in_blocks
from gmmjax.engine.subsets.shortlist import Wanted
from gmmjax.search.base import Finalists
from gmmjax.search.exhaustive.planning import plan_for, screen_for

#: Up to this many sets, all are finalists. With an optimiser that spares compiling it twice.
_FEW = 32
_FEW_ITERATIVE = 2**12


def finalists(criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> Finalists:
    if (everything := all_fits(context, tuning)) is not None:
        return Finalists(everything, whole=True)
    plan = plan_for(context.space, context.problem, tuning)

    # A second stage screens some of the same sets again, and inherits the first one's status.
    rounded = tuning.precision == "float32" and context.allowed is None

    def leading_tiles(data: tuple[Problem, Array | None]) -> tuple[Array, Array | None]:
        own = replace(context, problem=data[0], allowed=data[1])
        found = screen_for(criteria, own, plan, tuning.precision, Wanted(top=1, by_size=False), Share())
        tiles = [leaders.tiles for leaders in (*found.top, *found.by_size) if leaders is not None]
        return jnp.concatenate(tiles), found.failures[Status.SINGULAR] if rounded else None

    batched: Callable[[Any], Any] = leading_tiles
    if isinstance(context.problem, LinearStatistics):
        # A study draws and prepares many data sets at once, but only a few screens fit the cache together.
        batched = in_blocks_of(tuning.screens(plan.block_bytes(context.problem)), leading_tiles)
    tiles, n_singular = batched((context.problem, context.allowed))
    fits = plan.fit_tiles(context.problem, tiles if context.space.listed is None else jnp.sort(tiles))
    if rounded:
        # If the full set is regular so are its subsets: float32 passed over sets that might have won.
        lost = (n_singular > 0) & (context.full.status == Status.OK)
        fits = replace(fits, status=jnp.where(lost, jnp.int32(Status.SINGULAR), fits.status))
    return Finalists(fits)


def all_fits(context: Context, tuning: Tuning) -> SetFit | None:
    """The fits of every set, if they are few."""
    problem, space = context.problem, context.space
    if space.n_sets > (_FEW_ITERATIVE if problem.iterative else _FEW):
        return None
    masks = jnp.asarray(space.masks(np.arange(space.n_sets)))
    lanes = tuning.lanes(problem.bytes_per_set(space.width), space.n_sets)
    unroll = tuning.unrolls(space.n_sets) and not problem.iterative
    return fit_in_blocks(problem, masks, space.width, lanes, unroll)
