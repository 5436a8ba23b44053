"""A selection on one data set."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.records import take_sets
from gmmjax.engine.runtime.devices import require_real_data
from gmmjax.engine.runtime.tuning import quiet_blas
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Model
from gmmjax.search.base import Finalists, Job
from gmmjax.search.fitting import fit_masks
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
            context = context_of(model, alike[0], job.compute)
        criteria, find = [request.criterion for request in alike], partial(alike[0].search._on_host, job=job)
        # A failed set is full of NaN, and its status says so.
        with np.errstate(all="ignore"):
            found.update(zip(alike, run_stages(criteria, context, find, _judged), strict=True))
    return [found[request] for request in requests]


def context_of(model: Model, request: Request, compute: Compute) -> Context:
    problem = model._problem(request.method)
    require_real_data(problem)
    problem = jax.device_get(problem)
    fit = partial(fit_masks, problem, width=problem.n_moments, compute=compute)
    return Context(problem, model._names, request.space, fit_on_host=fit)


def _judged(criteria: Sequence[Criterion], context: Context, finalists: list[Finalists]) -> list[Searched]:
    return [
        _tidied(own, judge(criterion._bind(context), context, own.fits), context.space)
        for criterion, own in zip(criteria, finalists, strict=True)
    ]


def _tidied(finalists: Finalists, judged: Judged, space: Space) -> Searched:
    if finalists.whole:
        return Searched(finalists, judged)
    fits = finalists.fits
    index = space.distinct(np.asarray(fits.included))
    columns = {name: values[index] for name, values in judged.columns.items()}
    judged = Judged(judged.choice, judged.order[index], judged.scores[index], judged.eligible[index], columns)
    return Searched(finalists._replace(fits=take_sets(fits, index)), judged)
