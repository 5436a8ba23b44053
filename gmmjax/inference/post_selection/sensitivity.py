"""Which set ``WorstCase`` chooses as all its bounds are multiplied by one scale s.

A set's score is s^2 bias^2 + variance, a line in s^2, so the choice follows the lower envelope of the lines.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context
from gmmjax.criteria.focus.target import Target
from gmmjax.criteria.focus.worst_case import MOST_ENUMERATED
from gmmjax.inference.post_selection.bias_aware import as_worst_case
from gmmjax.models.base import Model
from gmmjax.search.base import Job
from gmmjax.search.fitting import blocks_in_numpy
from gmmjax.search.host import search
from gmmjax.search.request import Request

#: If the sets are too many to score them all, the candidates are what searches at these scales find.
_SEARCHED_SCALES = (0, 0.25, 0.5, 1, 2, 4, 16)
#: A difference below this share of the largest bias is rounding error.
_ROUNDING = 1e-10


def candidates(model: Model, request: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks (k, N), smaller sets first, with each set's worst-case bias at scale 1 and its variance."""
    criterion, space, names = as_worst_case(request.criterion), request.space, model._names
    if space.n_sets <= MOST_ENUMERATED:
        masks = np.asarray(space.masks(np.arange(space.n_sets)))
    else:
        bounds = criterion._each_bound(names)
        scaled = (dict(zip(names.moments, scale * bounds, strict=True)) for scale in _SEARCHED_SCALES)
        requests = [replace(request, criterion=replace(criterion, bounds=each)) for each in scaled]
        found = search(model, requests, Job(1, Compute(), None))
        masks = np.hstack([one.finalists.fits.included[:, one.judged.order < np.inf] for one in found])
    masks = masks[:, np.argsort(masks.sum(0), kind="stable")]
    count, problem = masks.shape[1], model._problem(request.method)
    context = Context(problem.second_try() or problem, names, space)
    with np.errstate(all="ignore"):
        risks = criterion._risks(context, [Target(criterion.target)])
        parts = [risks.of(masks[:, block]) for block in blocks_in_numpy(problem, count)]
    bias, variance = np.concatenate(parts, axis=2)[:, 0]
    return masks, np.where(bias <= _ROUNDING * np.fmax.reduce(bias), 0, bias), variance


def envelope(bias: np.ndarray, variance: np.ndarray) -> Iterator[tuple[float, int]]:
    """Each scale at which the best set changes, from 0, with the new set's place. NaN marks a failed set.

    >>> list(envelope(np.array([2.0, 0.0, 1.9]), np.array([1.0, 5.0, 4.0])))
    [(0.0, 0), (1.0, 1)]
    """
    start, best = 0.0, int(np.nanargmin(variance))
    while (safer := np.flatnonzero((bias < bias[best] * (1 - _ROUNDING)) & (variance < np.inf))).size:
        crossings = (variance[safer] - variance[best]) / (bias[best] ** 2 - bias[safer] ** 2)
        if (end := float(np.sqrt(max(crossings.min(), 0)))) > start:
            yield start, best
        start, best = max(start, end), int(safer[crossings.argmin()])
    yield start, best
