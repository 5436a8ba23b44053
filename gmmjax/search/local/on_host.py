"""The swept chains on one data set: in NumPy, or by a kernel where that repays its compiling."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import cast

import numpy as np

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.platforms import running_on
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Names
from gmmjax.search.costs import costs_of_moves, fastest
from gmmjax.search.local import chains
from gmmjax.search.local.chains import Schedule
from gmmjax.search.local.tabu import Trail, scan
from gmmjax.search.scoring import Scoring
from gmmjax.search.spares import Spared


def swept_on_host(scoring: Scoring, schedule: Schedule) -> Trail:
    costs = costs_of_moves(cast(LinearProblem, scoring.context.problem), schedule.chains)
    if fastest(costs, schedule.rounds * schedule.round_length, scoring.compute.unroll)[0] == "numpy":
        return chains.swept_trail(scoring.rule, scoring.context, schedule)
    backend = scoring.compute.backend
    # A few chains, one move after another, are too little at a time for a GPU.
    with running_on(backend) if backend else nullcontext():
        return _compiled(scoring, schedule)


def _compiled(scoring: Scoring, schedule: Schedule) -> Trail:
    context, _, skipped = Spared.of([scoring], scoring.compute)
    kernel, length = _Round(scoring.criterion, context.names, context.space), schedule.round_length
    # A round grows with the number of units. The moves that the spares add to it are thrown away.
    is_whole = length == chains.longest_round(len(scoring.context.space.units))
    extra = chains.longest_round(len(context.space.units)) - length if is_whole else 0

    def one_round(taken: Array, forbidden_for: Array) -> tuple[Array, Trail]:
        task = np.pad(taken, ((0, 0), (skipped, 0))), np.pad(forbidden_for, ((0, extra), (0, 0)))
        trail, count = run_once(kernel, context.problem, task), length * schedule.chains
        visited = trail.taken[:count, skipped:]
        return visited[-schedule.chains :], Trail(visited, trail.scores[:count])

    trail = scan(one_round, *chains.swept_plan(scoring.context, schedule))[1]
    return Trail(np.concatenate(trail.taken), trail.scores.ravel())


@dataclass(frozen=True)
class _Round:
    """A spare is 0 in every row, so no chain can take one."""

    criterion: Criterion
    names: Names
    space: Space

    def __call__(self, problem: Problem, task: tuple[Array, Array]) -> Trail:
        context = Context(problem, self.names, self.space)
        return chains.sweeper_of(self.criterion._bind(context), context).round(*task)[1]
