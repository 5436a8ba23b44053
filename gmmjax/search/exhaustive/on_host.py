"""Every set of one data set, shared out over the cores and devices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.sweep import MOST_UNITS, SweepPlan
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_tasks, worker_count
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Plan, Share
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, leading_tiles
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Names
from gmmjax.progress import tracked
from gmmjax.search.base import Finalists, Job
from gmmjax.search.costs import spares_pay
from gmmjax.search.exhaustive import in_steps
from gmmjax.search.exhaustive.planning import (
    goes_in_steps,
    placed_for,
    plan_for,
    refuse_too_many,
    screen_for,
    way_for,
)
from gmmjax.search.fitting import fit_masks, fit_space
from gmmjax.search.scoring import Scoring
from gmmjax.search.spares import Spared

#: Up to this many sets, all are finalists, which spares compiling a screen.
_FEW = 2**11
_FEW_ITERATIVE = 2**14
#: A task is short enough for the progress bar to move and for Ctrl-C to be heard.
_BLOCKS_IN_TASK = 256


def finalists(scorings: Sequence[Scoring], job: Job) -> Finalists:
    """The best sets of each criterion, overall and of each size. The criteria share one context."""
    context, compute = scorings[0].context, job.compute
    problem, space = context.problem, context.space
    if fits_every_set(space, problem):
        return Finalists(fit_space(problem, space, compute, job.progress), whole=True)
    refuse_too_many(space, problem)
    with placed_for(space, problem, compute):
        if goes_in_steps(space, problem, compute):
            return in_steps.finalists(scorings, job)
        masks, failures = _screened(scorings, job)
    if compute.precision == "float32" and failures.any():
        # A set that failed only by rounding might have won.
        return finalists(scorings, job._replace(compute=replace(compute, precision="float64")))
    fits = fit_masks(problem.second_try() or problem, masks, space.width, compute)
    return Finalists(fits, failures=failures)


def _screened(scorings: Sequence[Scoring], job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The masks of the leading tiles' sets, and the count of failures."""
    space = scorings[0].context.space
    (context, padding, skipped), plan, tasks, fast_compile = one_pass(scorings, job.compute)
    problem, criteria = context.problem.second_try() or context.problem, [one.criterion for one in scorings]
    top = min(job.top, space.n_sets)
    kernel = _Screen(tuple(criteria), context.names, plan, job.compute.precision, top, fast_compile)
    results = run_tasks(kernel, (problem, context.allowed), tasks, job.compute)
    shares = list(tracked(results, len(tasks), f"Searching {space.n_sets:,} sets", job.progress))
    masks = padding.removed(plan.masks(np.sort(leading_tiles(shares)), skipped), 0)
    return masks, np.sum([share.failures for share in shares], axis=0)


class Pass(NamedTuple):
    """How a kernel is to run over every set."""

    spared: Spared
    plan: Plan
    #: They cover the plan between them.
    tasks: list[Share]
    fast_compile: bool


def one_pass(scorings: Sequence[Scoring], compute: Compute) -> Pass:
    context = scorings[0].context
    problem, space, spared = context.problem, context.space, Spared.none(context)
    way, cost = way_for(space, problem, compute)
    if spares_pay(cost, space.n_sets):
        spared = Spared.of(scorings, compute, MOST_UNITS if SweepPlan.suits(space, problem) else np.inf)
    tuning, workers = replace(Tuning.of(compute), unroll=way == "unrolled"), worker_count(compute)
    plan, skipped = plan_for(space, problem, tuning, spared.context.space), np.array(spared.skipped)
    n_blocks = max(plan.n_blocks * space.n_sets // plan.space.n_sets, 1)
    count = min(n_blocks, workers * -(-n_blocks // (workers * _BLOCKS_IN_TASK)))
    tasks = [Share(np.array(part), np.array(count), skipped) for part in range(count)]
    return Pass(spared, plan, tasks, fast_compile=way in ("numpy", "unoptimised"))


def fits_every_set(space: Space, problem: Problem) -> bool:
    """Whether the sets are so few that all are kept."""
    return space.n_sets <= (_FEW_ITERATIVE if problem.iterative else _FEW)


@dataclass(frozen=True)
class _Screen:
    criteria: tuple[Criterion, ...]
    names: Names
    plan: Plan
    precision: str
    top: int
    fast_compile: bool

    def __call__(self, shared: tuple[Problem, Array | None], share: Share) -> Shortlist:
        context = Context(shared[0], self.names, self.plan.space, shared[1])
        wanted = Wanted(self.top, by_size=True)
        return screen_for(self.criteria, context, self.plan, self.precision, wanted, share)
