"""The search that scores every set."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.search.base import Finalists, Job, Search
from gmmjax.search.exhaustive import in_study, on_host
from gmmjax.search.scoring import Scoring


@dataclass(frozen=True)
class Exhaustive(Search):
    """Score every candidate set. One pass serves all the criteria."""

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        scorings = [Scoring.of(criterion, context, job.compute) for criterion in criteria]
        return [on_host.finalists(scorings, job)] * len(criteria)

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        return [in_study.finalists(criteria, context, tuning)] * len(criteria)
