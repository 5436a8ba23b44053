"""The last step of every search: score the finalists in float64, and pick the winner."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax.criteria.base import Context, Rule
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.records import SetFit, Status, map_sets, take_sets

#: Scores this close, relative to their size, differ by rounding alone.
_TIE = 1e-11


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
    #: Further columns of the ranking.
    columns: dict[str, Array]


def judge(rule: Rule, context: Context, fits: SetFit) -> Judged:
    """Ties go to the smaller set, and then to the earlier."""
    order = rule.scorer.scores(fits)
    xp, inside = namespace(order, context.allowed), context.space.holds_size(fits.size)
    if context.allowed is not None:
        inside &= (context.allowed[:, None] | ~fits.included).all(0)
    usable = inside & (order < np.inf)
    order = xp.where(usable, order, np.inf)
    eligible = usable if rule.eligible is None else usable & rule.eligible(fits, usable)
    best = xp.where(eligible, order, np.inf).min()
    slack = _TIE * (xp.abs(best) + (0 if rule.scorer.log_weight is None else rule.scorer.log_weight))
    tied = eligible & ((order == best) | (order <= best + slack))
    winner = xp.where(tied.any(), context.space.first(fits.included, fits.size, tied), inside.argmax())

    scores = order if rule.reported is None else xp.where(usable, rule.reported(fits), np.inf)
    fit, score = take_sets(fits, winner), scores[winner]
    status = xp.where(tied.any() | (fit.status != Status.OK), fit.status, np.int32(Status.NONFINITE))
    fit = replace(fit, status=status)
    if (use_full := rule.use_full) is not None:
        full = map_sets(lambda values: values[..., None], context.full)
        score = xp.where(use_full, (rule.reported or rule.scorer.scores)(full)[0], score)
        fit = map_sets(lambda a, b: xp.where(use_full, a, b), context.full, fit)
    columns = rule.columns(fits) if rule.columns else {}
    return Judged(Choice(fit, score, rule.facts or {}), order, scores, eligible, columns)
