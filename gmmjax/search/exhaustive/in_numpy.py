"""Every set of one data set in NumPy, where that is over before a kernel would be compiled."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gmmjax.engine.records import Status
from gmmjax.progress import tracked
from gmmjax.search.base import Finalists, Job
from gmmjax.search.scoring import Scoring

_SETS_IN_STEP = 2**12


def finalists(scorings: Sequence[Scoring], job: Job) -> Finalists:
    """The best sets of each criterion, overall and of each size. The criteria share one space."""
    first, space = scorings[0], scorings[0].context.space
    starts, failures = range(0, space.n_sets, _SETS_IN_STEP), np.zeros(len(Status), int)
    scores = np.empty((len(scorings), space.n_sets))
    for start in tracked(starts, len(starts), f"Searching {space.n_sets:,} sets", job.progress):
        numbers = np.arange(start, min(start + _SETS_IN_STEP, space.n_sets))
        fits = first.fits(space.masks(numbers))
        scores[:, numbers] = [scoring.rule.scorer.scores(fits) for scoring in scorings]
        failures += np.bincount(fits.status, minlength=len(Status))
    failures[Status.OK] = 0
    # Subsets are numbered by size, and a stable sort puts the earliest of tied sets first.
    ends = np.cumsum([0, *space.counts.values()])
    kept = [np.argsort(own, kind="stable")[: job.top] for own in scores]
    for start, end in pairwise(ends):
        kept.append(start + np.nan_to_num(scores[:, start:end], nan=np.inf).argmin(1))
    return Finalists(first.fits(space.masks(np.unique(np.concatenate(kept)))), failures=failures)
