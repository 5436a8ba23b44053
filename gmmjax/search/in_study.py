"""A selection as one traced function, for a study to batch over its replications."""

from collections.abc import Sequence
from functools import partial

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.search.base import Finalists, Search
from gmmjax.search.judge import Choice, judge
from gmmjax.search.stages import Searched, run_stages


def choose(criteria: Sequence[Criterion], context: Context, search: Search, tuning: Tuning) -> list[Choice]:
    """Each criterion's winner."""
    found = run_stages(criteria, context, partial(search._in_study, tuning=tuning), _judged)
    return [searched.judged.choice for searched in found]


def _judged(criteria: Sequence[Criterion], context: Context, finalists: list[Finalists]) -> list[Searched]:
    pairs = zip(criteria, finalists, strict=True)
    return [Searched(own, judge(criterion._bind(context), context, own.fits)) for criterion, own in pairs]
