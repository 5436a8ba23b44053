"""A search on one data set, with its sets shared out over every core and device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.sweep import MOST_UNITS
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, Status, take_sets
from gmmjax.engine.runtime.devices import run_once, run_tasks, worker_count
from gmmjax.engine.runtime.tuning import Tuning, quiet_blas
from gmmjax.engine.subsets.plan import Plan, Share
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, leading_tiles
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Model, Names
from gmmjax.progress import tracked
from gmmjax.search.fitting import fit_masks, fit_space
from gmmjax.search.judge import Judged, judge, screen_for
from gmmjax.search.planning import plan_for, refuse_above, wants_fast_compile
from gmmjax.search.request import Request

#: Up to this many sets, all are finalists, which spares compiling a screen.
_FEW = 2**11
_FEW_ITERATIVE = 2**14
#: The reliability check looks at this many leading sets at least.
_FEWEST_LEADERS = 10
#: A task is short enough for the progress bar to move and for Ctrl-C to be heard.
_BLOCKS_IN_TASK = 256


class Searched(NamedTuple):
    """One criterion's search, as NumPy arrays. The finalists hold the best sets, overall and by size."""

    fits: SetFit
    numbers: np.ndarray
    judged: Judged
    columns: dict[str, np.ndarray]
    #: The number of sets with each ``Status`` but ``OK``, over the whole space.
    failures: np.ndarray
    #: The first stage's search, if this is the second.
    earlier: "Searched | None" = None


def search(
    model: Model, requests: Sequence[Request], top: int, compute: Compute, progress: bool | None = None
) -> list[Searched]:
    """Requests with the same method and space share one pass."""
    for request in requests:
        refuse_above(MOST_UNITS, request.space, "of the fastest engine")
    found: dict[Request, Searched] = {}
    for method, space in dict.fromkeys((request.method, request.space) for request in requests):
        criteria = [
            request.criterion for request in requests if (request.method, request.space) == (method, space)
        ]
        with quiet_blas(model.nobs):
            context = Context(model._problem(method), model._names, space)
        results = _Search(max(top, _FEWEST_LEADERS), compute, progress).stages(criteria, context)
        found |= {Request(criterion, method, space): result for criterion, result in results.items()}
    return [found[request] for request in requests]


def shares_of(plan: Plan, compute: Compute) -> list[Share]:
    """Tasks that cover a plan's blocks between them."""
    workers = worker_count(compute)
    count = min(plan.n_blocks, workers * -(-plan.n_blocks // (workers * _BLOCKS_IN_TASK)))
    return [Share(np.int64(index), np.int64(count)) for index in range(count)]


class _Finalists(NamedTuple):
    fits: SetFit
    numbers: np.ndarray
    #: ``None`` when the finalists are the whole space.
    failures: np.ndarray | None


@dataclass(frozen=True)
class _Search:
    top: int
    compute: Compute
    progress: bool | None

    def stages(self, criteria: Sequence[Criterion], context: Context) -> dict[Criterion, Searched]:
        first = tuple(dict.fromkeys(criterion._after or criterion for criterion in criteria))
        finalists = self.finalists(first, context)
        found = self.judged(first, context, finalists)
        for earlier in first:
            if later := tuple(
                dict.fromkeys(criterion for criterion in criteria if criterion._after == earlier)
            ):
                before = found[earlier]
                narrowed = replace(context, allowed=before.judged.choice.fit.included)
                survivors = finalists if finalists.failures is None else self.finalists(later, narrowed)
                for criterion, result in self.judged(later, narrowed, survivors).items():
                    found[criterion] = result._replace(failures=before.failures, earlier=before)
        return found

    def finalists(self, criteria: tuple[Criterion, ...], context: Context) -> _Finalists:
        problem, space = context.problem, context.space
        few = _FEW_ITERATIVE if problem.iterative else _FEW
        if space.n_sets <= few:
            return _Finalists(
                fit_space(problem, space, self.compute, self.progress), np.arange(space.n_sets), None
            )
        problem = problem.second_try() or problem
        tuning = Tuning.of(self.compute)
        plan = plan_for(space, problem, tuning)
        fast_compile = wants_fast_compile(space, problem, tuning)
        kernel = _Screen(
            criteria, context.names, plan, tuning.precision, min(self.top, space.n_sets), fast_compile
        )
        tasks = shares_of(plan, self.compute)
        results = run_tasks(kernel, (problem, context.allowed), tasks, self.compute)
        shares = list(tracked(results, len(tasks), f"Searching {space.n_sets:,} sets", self.progress))
        failures = np.sum([share.failures for share in shares], axis=0)
        if tuning.precision == "float32" and failures.any():
            # A set that failed only by rounding might have won.
            return replace(self, compute=replace(self.compute, precision="float64")).finalists(
                criteria, context
            )
        masks, numbers = plan.expand(leading_tiles(shares))
        return _Finalists(fit_masks(problem, masks, space.width, self.compute), numbers, failures)

    def judged(
        self, criteria: tuple[Criterion, ...], context: Context, finalists: _Finalists
    ) -> dict[Criterion, Searched]:
        fits, numbers, failures = finalists
        kernel = _Judge(criteria, context.names, context.space)
        results = run_once(kernel, (context.problem, context.allowed), (fits, numbers))
        distinct = np.unique(numbers, return_index=True)[1]
        found = {}
        for criterion, (judged, columns) in zip(criteria, results, strict=True):
            unscored = np.where(
                (fits.status == Status.OK) & (judged.order == np.inf), Status.NONFINITE, fits.status
            )
            counts = np.bincount(unscored[unscored != Status.OK], minlength=len(Status))
            found[criterion] = Searched(
                take_sets(fits, distinct),
                numbers[distinct],
                Judged(judged.choice, *(values[distinct] for values in judged[1:])),
                {name: values[distinct] for name, values in columns.items()},
                counts if failures is None else failures,
            )
        return found


@dataclass(frozen=True)
class _Screen:
    criteria: tuple[Criterion, ...]
    names: Names
    plan: Plan
    precision: str
    top: int
    fast_compile: bool

    def __call__(self, shared: tuple[Problem, Array], share: Share) -> Shortlist:
        context = Context(shared[0], self.names, self.plan.space, shared[1])
        return screen_for(
            self.criteria, context, self.plan, self.precision, Wanted(self.top, by_size=True), share
        )


@dataclass(frozen=True)
class _Judge:
    criteria: tuple[Criterion, ...]
    names: Names
    space: Space
    fast_compile = True

    def __call__(
        self, shared: tuple[Problem, Array], finalists: tuple[SetFit, Array]
    ) -> list[tuple[Judged, dict]]:
        context = Context(shared[0], self.names, self.space, shared[1])
        rules = [criterion._bind(context) for criterion in self.criteria]
        return [
            (judge(rule, context, *finalists), rule.columns(finalists[0]) if rule.columns else {})
            for rule in rules
        ]
