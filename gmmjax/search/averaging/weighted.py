"""Exponentially weighted sums over sets as traced functions, which a study batches over its replications."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array
from gmmjax.engine.averaging.weighted_sums import WeightedSums, sum_block
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, all_coefficients, map_sets
from gmmjax.engine.runtime.batching import in_blocks_of
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Plan, SetBlock, Share
from gmmjax.search.exhaustive.in_study import all_fits
from gmmjax.search.exhaustive.planning import plan_for


class Pooling(NamedTuple):
    """A criterion's weights on one data set, and what they average."""

    context: Context
    rule: Rule
    kappa: Array | float
    #: From a block of fits to shape (d, N).
    values: Callable[[SetFit], Array] = all_coefficients

    def of_fits(self, fits: SetFit) -> WeightedSums:
        """The sums over sets that are already fitted."""
        size, allowed = fits.size, self.context.allowed
        if allowed is not None:
            size = jnp.where((allowed[:, None] | ~fits.included).all(0), size, 0)
        return self._of_block(SetBlock(jnp.arange(len(size)), size, [(0, fits)]))

    def of_share(self, plan: Plan, share: Share, n_values: int) -> WeightedSums:
        """The sums over a share of the plan's sets, in memory that does not grow with their number."""

        def step(sums: WeightedSums, block: SetBlock) -> WeightedSums:
            return sums.merged(self._of_block(block), self.kappa)

        start = WeightedSums.empty(n_values, self.context.problem.n_moments)
        return plan.fold(self.context.problem, step, start, share, self.context.allowed)

    def of_full(self) -> WeightedSums:
        """All the weight on the full set, as after a failed pretest."""
        full = map_sets(lambda values: values[..., None], self.context.full)
        # The full set need not be of a size that the space holds.
        block = SetBlock(jnp.zeros(1, int), jnp.full(1, self.context.space.width), [(0, full)])
        return self._of_block(block)

    def _of_block(self, block: SetBlock) -> WeightedSums:
        self.context.require_same_controls()
        return sum_block(block, self.rule.scorer, self.context.space, self.kappa, self.values)


def pool(criterion: Criterion, kappa: float, context: Context, tuning: Tuning) -> WeightedSums:
    """The weighted sums of the coefficients over all of the context's sets."""
    pooling, problem = Pooling(context, criterion._bind(context), kappa), context.problem
    if (everything := all_fits(context, tuning)) is not None:
        sums = pooling.of_fits(everything)
    else:
        plan = plan_for(context.space, problem, tuning)

        def streamed(data: tuple[Problem, Array | None]) -> WeightedSums:
            own = replace(context, problem=data[0], allowed=data[1])
            n_values = problem.n_params + problem.n_retained
            return Pooling(own, criterion._bind(own), kappa).of_share(plan, Share(), n_values)

        linear = isinstance(problem, LinearStatistics)
        run = in_blocks_of(tuning.screens(plan.block_bytes(problem)), streamed) if linear else streamed
        sums = run((problem, context.allowed))
    if (use_full := pooling.rule.use_full) is None:
        return sums
    return jax.tree.map(lambda a, b: jnp.where(use_full, a, b), pooling.of_full(), sums)
