"""The last step of every search: score the finalists in float64, and pick the winner."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array, cast_floats
from gmmjax.engine.records import SetFit, Status, map_sets, take_sets
from gmmjax.engine.subsets.plan import Plan, Share
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, shortlist

#: Scores this close, relative to their size, differ by rounding alone.
_TIE = 1e-11
#: How many more tiles a float32 screen passes on, in case rounding put the winner behind them.
_FLOAT32_SPARES = 3


class Choice(NamedTuple):
    """One criterion's winner. If no set could win, ``fit.status`` says why."""

    fit: SetFit
    score: Array
    facts: dict[str, Array]


class Judged(NamedTuple):
    """One criterion's view of N finalists."""

    choice: Choice
    #: Lower is better; infinite for a set that failed or lies outside the space.
    order: Array
    scores: Array
    eligible: Array


def screen_for(
    criteria: Sequence[Criterion], context: Context, plan: Plan, precision: str, wanted: Wanted, share: Share
) -> Shortlist:
    """The leading tiles of every criterion, from one pass over a share of the sets."""
    if precision == "float32":
        context = replace(context, problem=cast_floats(context.problem, jnp.float32))
        wanted = wanted._replace(top=wanted.top + _FLOAT32_SPARES)
    rules = [criterion._bind(context) for criterion in criteria]
    wants = [wanted._replace(by_size=wanted.by_size or rule.eligible is not None) for rule in rules]
    return shortlist(plan, context.problem, [rule.scorer for rule in rules], wants, share, context.allowed)


def judge(rule: Rule, context: Context, fits: SetFit, numbers: Array) -> Judged:
    """``numbers`` order the sets of one size. Ties go to the smaller set, and then to the earlier."""
    order = rule.scorer.scores(fits)
    inside = context.space.holds_size(fits.size)
    if context.allowed is not None:
        inside &= (context.allowed[:, None] | ~fits.included).all(0)
    usable = inside & (order < jnp.inf)
    order = jnp.where(usable, order, jnp.inf)
    eligible = usable if rule.eligible is None else usable & rule.eligible(fits, usable)
    best = jnp.where(eligible, order, jnp.inf).min()
    slack = _TIE * (jnp.abs(best) + (0 if rule.scorer.log_weight is None else rule.scorer.log_weight))
    tied = eligible & ((order == best) | (order <= best + slack))
    winner = jnp.argmin(jnp.where(tied, fits.size.astype(int) * 2**32 + numbers, 2**62 - inside))

    scores = order if rule.reported is None else jnp.where(usable, rule.reported(fits), jnp.inf)
    fit, score = take_sets(fits, winner), scores[winner]
    status = jnp.where(tied.any() | (fit.status != Status.OK), fit.status, jnp.int32(Status.NONFINITE))
    fit = replace(fit, status=status)
    if rule.use_full is not None:
        full = map_sets(lambda values: values[..., None], context.full)
        score = jnp.where(rule.use_full, (rule.reported or rule.scorer.scores)(full)[0], score)
        fit = map_sets(lambda a, b: jnp.where(rule.use_full, a, b), context.full, fit)
    return Judged(Choice(fit, score, rule.facts or {}), order, scores, eligible)
