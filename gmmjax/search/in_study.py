"""A selection as one traced function, for a study to batch over its replications."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.search.base import Finalists, Search
from gmmjax.search.judge import Choice, judge
from gmmjax.search.stages import Searched, run_stages


def choose(criteria: Sequence[Criterion], context: Context, search: Search, tuning: Tuning) -> list[Choice]:
    """Each criterion's winner."""
    found = run_stages(criteria, context, partial(search._in_study, tuning=tuning), _judged)
    return [_marked(searched) for searched in found]


def _marked(found: Searched) -> Choice:
    """A study reports the facts that are true or false, so an unproven winner shows in its table."""
    choice, proven = found.judged.choice, all(stage.finalists.proven for stage in found.stages)
    return choice if proven else choice._replace(facts=choice.facts | {"proven": jnp.array(False)})


def _judged(criteria: Sequence[Criterion], context: Context, finalists: list[Finalists]) -> list[Searched]:
    pairs = zip(criteria, finalists, strict=True)
    return [Searched(own, judge(criterion._bind(context), context, own.fits)) for criterion, own in pairs]
