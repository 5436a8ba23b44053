"""An exponentially weighted average on one data set, with its sets shared out over every core and device."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, cast

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.averaging.controls import moves_controls, with_control_terms
from gmmjax.engine.averaging.weighted_sums import WeightedSums
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, all_coefficients, map_sets, take_sets
from gmmjax.engine.runtime.devices import run_tasks
from gmmjax.engine.subsets.plan import Plan, Share
from gmmjax.models.base import Model, Names
from gmmjax.progress import tracked
from gmmjax.search.averaging.weighted import Pooling
from gmmjax.search.exhaustive.in_steps import every_fit
from gmmjax.search.exhaustive.on_host import one_pass
from gmmjax.search.exhaustive.planning import goes_in_steps, placed_for, refuse_too_many
from gmmjax.search.fitting import blocks_in_numpy
from gmmjax.search.host import context_of
from gmmjax.search.request import Request
from gmmjax.search.scoring import Scoring
from gmmjax.search.stages import Searched


class Pooled(NamedTuple):
    sums: WeightedSums
    #: The average, in the order of the model's ``param_names``.
    params: np.ndarray


def pooled(
    model: Model, request: Request, kappa: float, found: Searched, compute: Compute, progress: bool | None
) -> Pooled:
    """``found`` is the criterion's search. The sets are fitted again only if it did not keep them all."""
    context = context_of(model, request, compute)
    if found.earlier is not None:
        context = replace(context, allowed=found.earlier.judged.choice.fit.included)
    context.require_same_controls()
    scoring, problem = Scoring.of(request.criterion, context, compute), context.problem
    partialled = len(model._names.controls) > problem.n_retained
    with_terms = partialled and moves_controls(cast(LinearProblem, problem))

    with np.errstate(all="ignore"):
        if found.judged.choice.facts.get("weak", False):
            full = map_sets(lambda values: values[..., None], context.full)
            sums = _in_numpy(scoring, [full], kappa, with_terms)
        elif found.finalists.whole:
            # Even a failed set will do, since the selection then says why none worked.
            usable = np.union1d(np.flatnonzero(found.judged.order < np.inf), found.judged.order.argmin())
            sums = _in_numpy(scoring, [take_sets(found.finalists.fits, usable)], kappa, with_terms)
        else:
            sums = _of_every_set(scoring, kappa, with_terms, progress)
        means = np.asarray(sums.values / sums.total)
    return Pooled(sums, np.asarray(model._with_controls(problem, means)))


def _of_every_set(scoring: Scoring, kappa: float, with_terms: bool, progress: bool | None) -> WeightedSums:
    problem, space, compute = scoring.context.problem, scoring.context.space, scoring.compute
    with placed_for(space, problem, compute):
        if goes_in_steps(space, problem, compute):
            refuse_too_many(space, problem)
            return _in_numpy(scoring, every_fit(scoring, "Averaging", progress), kappa, with_terms)
        # Averaging the controls costs more than the fits, so faster fits would not repay compiling.
        compute = replace(compute, unroll=False) if with_terms else compute
        (context, padding, _), plan, tasks, fast_compile = one_pass([scoring], compute)
        problem = context.problem.second_try() or context.problem
        kernel = _Pooler(scoring.criterion, context.names, plan, with_terms, fast_compile)
        results = run_tasks(kernel, (problem, context.allowed, kappa), tasks, compute)
        shares = tracked(results, len(tasks), f"Averaging {space.n_sets:,} sets", progress)
        sums = reduce(lambda sums, share: sums.merged(share, kappa), shares)
    own, terms = np.split(sums.values, [problem.n_params + problem.n_retained])
    values = np.append(own, padding.removed(terms.reshape(-1, len(padding)), 1))
    return sums._replace(values=values, inclusion=padding.removed(sums.inclusion, 0))


def _in_numpy(scoring: Scoring, steps: Iterable[SetFit], kappa: float, with_terms: bool) -> WeightedSums:
    problem = scoring.context.problem

    def of_block(fits: SetFit) -> WeightedSums:
        values = _averaged(problem, int(fits.size.max()), with_terms)(fits)
        return WeightedSums.on_host(scoring.scores_of(fits), values, fits.included, kappa)

    blocks = (take_sets(fits, block) for fits in steps for block in blocks_in_numpy(problem, len(fits.size)))
    return reduce(lambda sums, more: sums.merged(more, kappa), map(of_block, blocks))


def _averaged(problem: Problem, width: int, with_terms: bool) -> Callable[[SetFit], Array]:
    return (
        partial(with_control_terms, cast(LinearProblem, problem), width) if with_terms else all_coefficients
    )


@dataclass(frozen=True)
class _Pooler:
    criterion: Criterion
    names: Names
    plan: Plan
    with_terms: bool
    fast_compile: bool

    def __call__(self, shared: tuple[Problem, Array | None, Array], share: Share) -> WeightedSums:
        (problem, allowed, kappa), space = shared, self.plan.space
        context, p = Context(problem, self.names, space, allowed), problem.n_params
        values = _averaged(problem, space.width, self.with_terms)
        n_values = p + problem.n_retained + self.with_terms * (p + 1) ** 2 * problem.n_moments
        return Pooling(context, self.criterion._bind(context), kappa, values).of_share(
            self.plan, share, n_values
        )
