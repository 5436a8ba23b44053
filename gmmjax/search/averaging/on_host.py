"""An exponentially weighted average on one data set, with its sets shared out over every core and device."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.averaging.controls import moves_controls, with_control_terms
from gmmjax.engine.averaging.weighted_sums import WeightedSums
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import all_coefficients
from gmmjax.engine.runtime.devices import run_once, run_tasks
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Plan
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Model, Names
from gmmjax.progress import tracked
from gmmjax.search.averaging.weighted import Pooling
from gmmjax.search.exhaustive.on_host import shares_of
from gmmjax.search.exhaustive.planning import placed_for, plan_for, wants_fast_compile
from gmmjax.search.request import Request
from gmmjax.search.stages import Searched


class Pooled(NamedTuple):
    sums: WeightedSums
    #: The average, in the order of the model's ``param_names``.
    params: np.ndarray


def pooled(
    model: Model, request: Request, kappa: float, found: Searched, compute: Compute, progress: bool | None
) -> Pooled:
    """``found`` is the criterion's search. The sets are fitted again only if it did not keep them all."""
    problem, space = model._problem(request.method), request.space
    linear, k, p = cast(LinearProblem, problem), problem.n_moments, problem.n_params
    partialled = len(model._names.controls) > problem.n_retained
    terms = (p + 1) ** 2 * k if partialled and moves_controls(linear) else 0
    allowed = None if found.earlier is None else found.earlier.judged.choice.fit.included
    kernel = partial(_Pooler, request.criterion, model._names, space, terms)

    if found.judged.choice.facts.get("weak", False):
        sums = run_once(kernel(), (problem, allowed, kappa))
    elif space.holds_size(found.finalists.fits.size).sum() == space.n_sets:
        sums = run_once(kernel(), (problem, allowed, kappa), found.finalists.fits)
    else:
        problem = problem.second_try() or problem
        with placed_for(space, problem, compute):
            # Averaging the controls costs more than the fits, so faster fits would not repay compiling.
            tuning = Tuning.of(replace(compute, unroll=False) if terms else compute)
            plan = plan_for(space, problem, tuning)
            tasks = shares_of(plan, compute)
            fast_compile = wants_fast_compile(space, problem, tuning)
            results = run_tasks(kernel(plan, fast_compile), (problem, allowed, kappa), tasks, compute)
            shares = tracked(results, len(tasks), f"Averaging {space.n_sets:,} sets", progress)
            sums = reduce(lambda sums, share: sums.merged(share, kappa), shares)

    with np.errstate(invalid="ignore"):
        means = sums.values / sums.total
    return Pooled(sums, np.asarray(model._with_controls(problem, means)))


@dataclass(frozen=True)
class _Pooler:
    criterion: Criterion
    names: Names
    space: Space
    n_control_terms: int
    plan: Plan | None = None
    fast_compile: bool = True

    def __call__(self, shared: tuple[Problem, Array, Array], task: Any) -> WeightedSums:
        """The task is a share of the plan; or without one, some fits, or ``None`` for the full set alone."""
        problem, allowed, kappa = shared
        context, values = Context(problem, self.names, self.space, allowed), all_coefficients
        if self.n_control_terms:
            width = problem.n_moments if task is None else self.space.width
            values = partial(with_control_terms, cast(LinearProblem, problem), width)
        pooling = Pooling(context, self.criterion._bind(context), kappa, values)
        if self.plan is None:
            return pooling.of_full() if task is None else pooling.of_fits(task)
        return pooling.of_share(self.plan, task, problem.n_params + problem.n_retained + self.n_control_terms)
