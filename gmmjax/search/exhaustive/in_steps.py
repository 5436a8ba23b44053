"""Every set of one data set, a few thousand at a time, scored and ranked in NumPy.

It needs no kernel but the one that fits any sets, and for most linear models none.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit, Status, joined_sets, take_sets
from gmmjax.progress import tracked
from gmmjax.search.base import Finalists, Job
from gmmjax.search.costs import Load
from gmmjax.search.fitting import fit_masks
from gmmjax.search.scoring import Scoring

_SETS_IN_STEP = 2**12


def every_fit(scoring: Scoring, label: str, progress: bool | None) -> Iterator[SetFit]:
    """In the order of the sets' numbers, without those that an earlier stage ruled out."""
    problem, space, allowed = scoring.context.problem, scoring.context.space, scoring.context.allowed
    starts, load = range(0, space.n_sets, _SETS_IN_STEP), Load.of_space(space)
    for start in tracked(starts, len(starts), f"{label} {space.n_sets:,} sets", progress):
        masks = space.masks(np.arange(start, min(start + _SETS_IN_STEP, space.n_sets)))
        masks = masks if allowed is None else masks[:, (allowed[:, None] | ~masks).all(0)]
        if masks.size:
            yield fit_masks(problem, masks, space.width, scoring.compute, load)


def finalists(scorings: Sequence[Scoring], job: Job) -> Finalists:
    """The best sets of each criterion, overall and of each size. The criteria share one space."""
    kept: list[SetFit] = []
    scores, failures = np.zeros((len(scorings), 0)), np.zeros(len(Status), int)
    for fits in every_fit(scorings[0], "Searching", job.progress):
        new = np.array([scoring.scores_of(fits) for scoring in scorings])
        status = np.where(np.isnan(new).any(0), Status.NONFINITE, fits.status)
        failures += np.bincount(status, minlength=len(Status))
        fits, scores = joined_sets([*kept, fits]), np.hstack([scores, np.where(np.isnan(new), np.inf, new)])
        best = np.unique(np.concatenate([leading(own, fits.size, job.top) for own in scores]))
        kept, scores = [take_sets(fits, best)], scores[:, best]
    failures[Status.OK] = 0
    return Finalists(kept[0], failures=failures)


def leading(scores: np.ndarray, sizes: Array, top: int) -> np.ndarray:
    """The places of the best sets, overall and of each size. Ties go to the smaller, and then the earlier."""
    order = np.lexsort((sizes, scores))
    return np.union1d(order[:top], order[np.unique(sizes[order], return_index=True)[1]])
