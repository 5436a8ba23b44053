"""An exponentially weighted average as one traced function, for a study to batch over its replications."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array
from gmmjax.engine.batching import in_blocks_of
from gmmjax.engine.linear import LinearStatistics
from gmmjax.engine.plan import Block, Share
from gmmjax.engine.pool import Pool, pool_block
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, Status, all_coefficients, map_sets
from gmmjax.engine.tuning import Tuning
from gmmjax.search.choose import all_fits
from gmmjax.search.planning import plan_for


def pool(criterion: Criterion, kappa: float, context: Context, tuning: Tuning) -> Pool:
    """The weighted sums over all of the context's sets."""
    rule = criterion._bind(context)
    if everything := all_fits(context, tuning):
        return unless_set_aside(pool_fits(everything[0], rule, context, kappa), rule, context)
    plan = plan_for(context.space, context.problem, tuning)

    def streamed(data: tuple[Problem, Array]) -> Pool:
        problem, allowed = data
        scorer = criterion._bind(replace(context, problem=problem, allowed=allowed)).scorer

        def step(sums: Pool, block: Block) -> Pool:
            return sums.merged(pool_block(block, scorer, plan.space, kappa), kappa)

        return plan.fold(problem, step, Pool.empty(problem), Share(), allowed)

    if isinstance(context.problem, LinearStatistics):
        streamed = in_blocks_of(tuning.screens(plan.block_bytes(context.problem)), streamed)
    return unless_set_aside(streamed((context.problem, context.allowed)), rule, context)


def pool_fits(fits: SetFit, rule: Rule, context: Context, kappa: Array) -> Pool:
    """The weighted sums over sets that are already fitted."""
    size = fits.size
    if context.allowed is not None:
        size = jnp.where((context.allowed[:, None] | ~fits.included).all(0), size, 0)
    return pool_block(Block(jnp.arange(len(size)), size, [(0, fits)]), rule.scorer, context.space, kappa)


def unless_set_aside(sums: Pool, rule: Rule, context: Context) -> Pool:
    """A criterion whose pretest fails puts all the weight on the full set."""
    if rule.use_full is None:
        return sums
    full = context.full
    score = rule.scorer.scores(map_sets(lambda values: values[..., None], full))[0]
    weight = jnp.where(full.status == Status.OK, 1.0, 0.0)
    kept = Pool(score, weight, weight, all_coefficients(full), full.included * weight)
    return jax.tree.map(lambda a, b: jnp.where(rule.use_full, a, b), kept, sums)
