"""The default search: the fastest way to a proof, or else the best set that can be found."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gmmjax.choices.covariances import Robust
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.records import SetFit, Status, take_sets
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.search.base import Finalists, Job, Search
from gmmjax.search.exhaustive import in_steps, on_host
from gmmjax.search.exhaustive.on_host import fits_every_set
from gmmjax.search.exhaustive.planning import (
    can_enumerate,
    way_for,
)
from gmmjax.search.exhaustive.search import Exhaustive
from gmmjax.search.local.search import Local
from gmmjax.search.pruned.bounds.weight import Weight
from gmmjax.search.pruned.coverage import obstacle
from gmmjax.search.pruned.prove import Effort
from gmmjax.search.pruned.search import check_budget, pruned_finalists
from gmmjax.search.scoring import Scoring

#: Pruning gives way to enumeration once it has done this share of enumeration's work.
_TRIAL_SHARE = 0.5
#: No proof takes fewer seconds than this.
_SHORTEST_PROOF = 0.03
#: At most so many of the smallest sets are fitted, to see that none fails.
_MOST_SMALLEST = 2**13
#: Below this eigenvalue of the standardised moments' covariance, rounding could make some subset singular.
_WELL_CONDITIONED = 1e-7


@dataclass(frozen=True)
class Auto(Search):
    """The default (``"auto"``): the fastest way to a proof, or else the best set that can be found.

    If the sets are few enough to enumerate, the result is that of :class:`Exhaustive`, though pruning may
    reach it sooner. Past that it is :class:`Pruned` where a bound is known, and else :class:`Local`. A study
    enumerates if it can, and else searches locally.

    Parameters
    ----------
    budget
        As for :class:`Pruned`, when the sets are too many to enumerate. The search stops sooner if it sees
        that the budget cannot bring a proof.
    """

    budget: float = 1.0

    def __post_init__(self) -> None:
        check_budget(self.budget)

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        scorings = [Scoring.of(criterion, context, job.compute) for criterion in criteria]
        few = [_enumerates(one.criterion, one.context) for one in scorings]
        enumerated = iter(_as_if_enumerated(list(compress(scorings, few)), job) if any(few) else ())
        return [
            next(enumerated) if is_few else self._past_enumeration(scoring, job)
            for scoring, is_few in zip(scorings, few, strict=True)
        ]

    def _past_enumeration(self, scoring: Scoring, job: Job) -> Finalists:
        if obstacle(scoring.criterion, scoring.context):
            return Local()._on_host([scoring.criterion], scoring.context, job)[0]
        return pruned_finalists(scoring, job, Effort(self.budget, gives_up=True))[0]

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        few = [_enumerates(criterion._ranking(context), context) for criterion in criteria]
        together = list(compress(criteria, few))
        enumerated = iter(Exhaustive()._in_study(together, context, tuning) if together else ())
        return [
            next(enumerated) if is_few else Local()._in_study([criterion], context, tuning)[0]
            for criterion, is_few in zip(criteria, few, strict=True)
        ]


def _enumerates(criterion: Criterion, context: Context) -> bool:
    space = context.space
    return can_enumerate(space, context.problem) and space.n_sets <= criterion._most_enumerated


def _as_if_enumerated(scorings: list[Scoring], job: Job) -> list[Finalists]:
    context = scorings[0].context
    space, problem = context.space, context.problem
    if space.listed is None and not (job.by_size or fits_every_set(space, problem)):
        seconds = way_for(space, problem, job.compute)[1].seconds(space.n_sets)
        if found := _by_pruning(scorings, job, seconds):
            return found
    return [on_host.finalists(scorings, job)] * len(scorings)


def _by_pruning(scorings: list[Scoring], job: Job, seconds: float) -> list[Finalists] | None:
    """Enumeration's ranking, if pruning finds it for less work. It counts no failures, so none may occur."""
    trial = _TRIAL_SHARE * seconds / len(scorings)
    if trial < _SHORTEST_PROOF or any(obstacle(one.criterion, one.context) for one in scorings):
        return None
    if not _no_set_fails(scorings[0]):
        return None
    effort, found = Effort(trial / 60, gives_up=True, ranks_all=True), []
    for scoring in scorings:
        finalists, proof = pruned_finalists(scoring, job, effort)
        if not proof.complete or (finalists.fits.status != Status.OK).any():
            return None
        fits, failures = _shortlisted(scoring, finalists.fits, job.top), np.zeros(len(Status), int)
        found.append(Finalists(fits, "pruned", failures=failures, abridged=True))
    return found


def _shortlisted(scoring: Scoring, fits: SetFit, top: int) -> SetFit:
    """The best sets overall and of each size, which are all that the notes on a large enumeration read."""
    if scoring.rule.eligible is not None:
        return fits
    return take_sets(fits, in_steps.leading(scoring.scores_of(fits), fits.size, top))


def _no_set_fails(scoring: Scoring) -> bool:
    """A set within a regular one is regular, and a set that holds an identified one is identified."""
    space, problem = scoring.context.space, scoring.context.linear("Pruning")
    inside = np.append(space.union, np.ones(problem.n_retained, bool))
    if (smallest := space.minimal(_MOST_SMALLEST)) is None:
        return False
    matrices = [problem.zz]
    if not (problem.method.is_k_class or isinstance(problem.method.cov, Robust)):
        # Such an S may be positive definite at the largest set's estimate, and not at another's.
        matrices.append(Weight.of(problem).floor)
    if not all(np.linalg.eigvalsh(one[np.ix_(inside, inside)])[0] > _WELL_CONDITIONED for one in matrices):
        return False
    return all((scoring.fits(masks).status == Status.OK).all() for masks in (smallest, space.union[:, None]))
