"""Every set of one data set, shared out over the cores and devices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_tasks, worker_count
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import Plan, Share
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, leading_tiles
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Names
from gmmjax.progress import tracked
from gmmjax.search.base import Finalists, Job
from gmmjax.search.exhaustive.planning import placed_for, plan_for, screen_for, wants_fast_compile
from gmmjax.search.fitting import fit_masks, fit_space

#: Up to this many sets, all are finalists, which spares compiling a screen.
_FEW = 2**11
_FEW_ITERATIVE = 2**14
#: A task is short enough for the progress bar to move and for Ctrl-C to be heard.
_BLOCKS_IN_TASK = 256


def finalists(criteria: Sequence[Criterion], context: Context, job: Job) -> Finalists:
    """The best sets of each criterion, overall and of each size."""
    problem, space, compute = context.problem, context.space, job.compute
    if fits_every_set(space, problem):
        return Finalists(fit_space(problem, space, compute, job.progress), whole=True)
    problem, top = problem.second_try() or problem, min(job.top, space.n_sets)
    with placed_for(space, problem, compute):
        tuning = Tuning.of(compute)
        plan, fast_compile = plan_for(space, problem, tuning), wants_fast_compile(space, problem, tuning)
        kernel = _Screen(tuple(criteria), context.names, plan, tuning.precision, top, fast_compile)
        tasks = shares_of(plan, compute)
        results = run_tasks(kernel, (problem, context.allowed), tasks, compute)
        shares = list(tracked(results, len(tasks), f"Searching {space.n_sets:,} sets", job.progress))
    failures = np.sum([share.failures for share in shares], axis=0)
    if tuning.precision == "float32" and failures.any():
        # A set that failed only by rounding might have won.
        return finalists(criteria, context, job._replace(compute=replace(compute, precision="float64")))
    masks = np.asarray(plan.masks(np.sort(leading_tiles(shares))))
    return Finalists(fit_masks(problem, masks, space.width, compute), failures=failures)


def fits_every_set(space: Space, problem: Problem) -> bool:
    """Whether the sets are so few that all are kept."""
    return space.n_sets <= (_FEW_ITERATIVE if problem.iterative else _FEW)


def shares_of(plan: Plan, compute: Compute) -> list[Share]:
    """Tasks that cover a plan's blocks between them."""
    workers = worker_count(compute)
    count = min(plan.n_blocks, workers * -(-plan.n_blocks // (workers * _BLOCKS_IN_TASK)))
    return [Share(np.array(part), np.array(count)) for part in range(count)]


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
