"""The default search: the fastest way to a proof, or else the best set that can be found."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.search.base import Finalists, Job, Search
from gmmjax.search.exhaustive.planning import can_enumerate
from gmmjax.search.exhaustive.search import Exhaustive
from gmmjax.search.local.search import Local


@dataclass(frozen=True)
class Auto(Search):
    """The default (``"auto"``): the fastest way to a proof, or else the best set that can be found."""

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        criteria, context = [criterion._ranking(context) for criterion in criteria], context.narrowed
        search = Exhaustive() if can_enumerate(context.space, context.problem) else Local()
        return search._on_host(criteria, context, job)

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        search = Exhaustive() if can_enumerate(context.space, context.problem) else Local()
        return search._in_study(criteria, context, tuning)
