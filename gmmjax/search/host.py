"""A selection on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, take_sets
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.tuning import quiet_blas
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Model, Names
from gmmjax.search.base import Finalists, Job
from gmmjax.search.fitting import fits_in_numpy
from gmmjax.search.judge import Judged, judge
from gmmjax.search.request import Request, by_pass
from gmmjax.search.stages import Searched, run_stages

#: The reliability check looks at this many leading sets at least.
_FEWEST_LEADERS = 10


def search(model: Model, requests: Sequence[Request], job: Job) -> list[Searched]:
    """Each request's result, in NumPy. Its finalists are distinct, and in the order that settles ties."""
    job = job._replace(top=max(job.top, _FEWEST_LEADERS))
    found: dict[Request, Searched] = {}
    for alike in by_pass(requests):
        with quiet_blas(model.nobs):
            context = Context(jax.device_get(model._problem(alike[0].method)), model._names, alike[0].space)
        criteria, find = [request.criterion for request in alike], partial(alike[0].search._on_host, job=job)
        # A failed set is full of NaN, and its status says so.
        with np.errstate(all="ignore"):
            found.update(zip(alike, run_stages(criteria, context, find, _judged), strict=True))
    return [found[request] for request in requests]


def _judged(criteria: Sequence[Criterion], context: Context, finalists: list[Finalists]) -> list[Searched]:
    kernel = _Judge(tuple(criteria), context.names, context.space)
    shared, fits = (context.problem, context.allowed), [own.fits for own in finalists]
    if all(criterion._scores_in_numpy for criterion in criteria) and fits_in_numpy(context.problem):
        verdicts = kernel(shared, fits)
    else:
        verdicts = run_once(kernel, shared, fits)
    return [_tidied(own, judged, context.space) for own, judged in zip(finalists, verdicts, strict=True)]


def _tidied(finalists: Finalists, judged: Judged, space: Space) -> Searched:
    if finalists.whole:
        return Searched(finalists, judged)
    fits = finalists.fits
    index = space.distinct(np.asarray(fits.included))
    columns = {name: values[index] for name, values in judged.columns.items()}
    judged = Judged(judged.choice, judged.order[index], judged.scores[index], judged.eligible[index], columns)
    return Searched(finalists._replace(fits=take_sets(fits, index)), judged)


@dataclass(frozen=True)
class _Judge:
    criteria: tuple[Criterion, ...]
    names: Names
    space: Space
    fast_compile = True

    def __call__(self, shared: tuple[Problem, Array | None], fits: list[SetFit]) -> list[Judged]:
        context = Context(shared[0], self.names, self.space, shared[1])
        return [judge(one._bind(context), context, own) for one, own in zip(self.criteria, fits, strict=True)]
