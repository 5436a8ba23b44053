"""The procedure that averages estimates over sets."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp

from gmmjax.choices.covariances import as_covariance
from gmmjax.choices.estimators import as_estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.choices.validation import probability
from gmmjax.criteria.weights import as_weights
from gmmjax.engine.records import Status
from gmmjax.errors import InputError
from gmmjax.inference.interval import Chosen, Wald
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace
from gmmjax.procedures.intervals import as_intervals
from gmmjax.search.pooling import pool
from gmmjax.search.request import Request


@dataclass(frozen=True)
class Average(Procedure):
    """A study's procedure that averages estimates."""

    weights: Any
    sets: Any = None
    _: KW_ONLY
    estimator: Any = "two_step"
    cov: Any = "robust"
    intervals: Any = ()
    level: float = 0.95

    def __post_init__(self) -> None:
        self._settle(weights=as_weights, sets=as_sets, estimator=as_estimator, cov=as_covariance)
        self._settle(intervals=as_intervals)
        probability("level", self.level)
        if any(isinstance(interval, Wald) for interval in self.intervals):
            raise InputError(
                "An average has no Wald interval: its weights are random, so it is neither centred nor normal. "
                "With exponential weights use intervals='two_step' or 'one_step'."
            )

    def _request(self, model: Model) -> Request:
        return Request.of(self.weights.criterion, self.sets, Method(self.estimator, self.cov), model)

    def _requests(self, model: Model) -> list[Request]:
        request = self._request(model)
        earlier = request.criterion._after
        return [] if earlier is None else [replace(request, criterion=earlier)]

    def _run(self, work: Workspace) -> Outcome:
        request = self._request(work.model)
        context, status = work.context(request), jnp.int32(Status.OK)
        for earlier in self._requests(work.model):
            before = work.choice(earlier).fit
            context, status = replace(context, allowed=before.included), before.status
        sums = pool(request.criterion, self.weights.kappa, context, work.tuning)
        # With no set to average, the full set usually fails too, and can name the cause.
        cause = jnp.where(context.full.status == Status.OK, Status.NONFINITE, context.full.status)
        status = jnp.where((status == Status.OK) & ~(sums.total > 0), cause, status).astype(jnp.int32)
        controls, params = jnp.split(sums.coefficients / sums.total, [context.problem.n_kept])
        measures = {"mean_size": sums.inclusion.sum() / sums.total, "effective_sets": sums.effective_sets}
        fit = replace(
            context.full, params=params, status=status, _controls=controls if len(controls) else None
        )
        weights = replace(self.weights, criterion=request.criterion)
        chosen = Chosen(work.model, context, weights, fit, work.truth, self.level, work.key)
        for interval in self.intervals:
            measures |= interval._measures(chosen)
        return Outcome(params, work.truth, status, measures=measures)
