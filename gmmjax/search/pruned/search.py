"""The pruned search: a local search finds a good set, and branch and bound proves it or finds a better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmmjax.choices.validation import positive
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.errors import InputError, Option
from gmmjax.search.base import Finalists, Job, Search
from gmmjax.search.exhaustive.planning import can_enumerate
from gmmjax.search.exhaustive.search import Exhaustive
from gmmjax.search.local.search import Local
from gmmjax.search.pruned.coverage import obstacle
from gmmjax.search.pruned.prove import Effort, Proof, prove
from gmmjax.search.scoring import Scoring

#: Among so few units, the tree mends a poor start sooner than a whole local search would end.
_FEW_UNITS = 32
#: So many of the local search's best sets are fitted, since its own scores of them are rough.
_SPARE_STARTS = 256


@dataclass(frozen=True)
class Pruned(Search):
    """Branch and bound (``"pruned"``): it proves the winner while it fits very few of the sets.

    It serves linear models under RMSC, mRMSC, CCIC, Donald-Newey and Andrews' criteria and tests. If the
    budget ends first, the result holds the best set found and a ``bound`` on every other. A list of sets, or
    :class:`Nested`, is searched exhaustively, and so is every data set of a study.

    Parameters
    ----------
    budget
        The most work to do, where 1 is about a minute of one core. It counts operations and not seconds, so
        the same call always gives the same answer. ``math.inf`` sets no limit.
    """

    budget: float = 1.0

    def __post_init__(self) -> None:
        check_budget(self.budget)

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        if context.narrowed.space.is_fixed:
            return Exhaustive()._on_host(criteria, context, job)
        scorings = [Scoring.of(criterion, context, job.compute) for criterion in criteria]
        for scoring in scorings:
            if reason := obstacle(scoring.criterion, scoring.context):
                raise InputError(
                    "The search cannot be pruned: ", reason, ". Use ", Option("search", "auto"), " instead."
                )
        return [pruned_finalists(scoring, job, Effort(self.budget))[0] for scoring in scorings]

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        if not can_enumerate(context.space, context.problem):
            raise InputError(
                "A study or a bootstrap proves a set only by scoring them all, and these are too many. Use ",
                Option("search", "local"),
                ", or narrow the sets.",
            )
        return Exhaustive()._in_study(criteria, context, tuning)


def check_budget(budget: float) -> None:
    if not (isinstance(budget, float) and budget == np.inf):
        positive("budget", budget, or_zero=True)


def pruned_finalists(scoring: Scoring, job: Job, effort: Effort) -> tuple[Finalists, Proof]:
    """The criterion must have no ``obstacle``."""
    n_units = len(scoring.context.space.units)
    if n_units <= _FEW_UNITS:
        start = Local(chains=2, moves=n_units)._proposed(scoring, job.top)
    else:
        start = Local()._proposed(scoring, job.top, _SPARE_STARTS)
        start = start[:, np.argsort(scoring.scores(start), kind="stable")]
    proof = prove(scoring, start, n_best=job.top, effort=effort, progress=job.progress)
    found = np.column_stack([start, proof.masks])
    if not proof.proven and not effort.ranks_all:
        # Without a proof, the set should at least be as good as the local search's.
        more = [Local()._proposed(scoring, job.top, _SPARE_STARTS)] if n_units <= _FEW_UNITS else []
        found = Local()._polished(scoring, job, np.column_stack([found, *more]))
    return scoring.finalists([found], "pruned", proof.proven, proof.bound), proof
