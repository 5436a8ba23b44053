"""The procedure that averages estimates over sets."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp

from gmmjax.choices.covariances import as_covariance
from gmmjax.choices.estimators import as_estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.choices.validation import probability
from gmmjax.criteria.averaging.valid_and_full import ValidFullWeights
from gmmjax.criteria.averaging.weights import as_weights
from gmmjax.engine.records import Status
from gmmjax.errors import InputError
from gmmjax.inference.interval import Chosen
from gmmjax.inference.post_selection.simulated import SimulatedInterval
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace, in_large_samples
from gmmjax.procedures.intervals import as_intervals
from gmmjax.search.averaging.valid_and_full import valid_and_full_in_study
from gmmjax.search.averaging.weighted import pool
from gmmjax.search.request import Request


@dataclass(frozen=True)
class Average(Procedure):
    """A study's procedure that averages estimates.

    With :class:`Exponential` weights it also measures ``mean_size``, the weighted number of moments, and
    ``effective_sets``. With the others it measures ``weight``, the weight on all the moments, and
    ``valid_mse``, the squared error of the estimate on the valid moments alone.

    Parameters
    ----------
    weights, sets, estimator, cov
        As for :func:`average`.
    intervals
        For :class:`Exponential` weights, the intervals whose coverage and width to measure: ``"one_step"``,
        ``"two_step"`` or a :class:`SimulatedInterval`.
    level
        Their confidence level.
    """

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
        if isinstance(self.weights, ValidFullWeights):
            self.weights._method(self.sets, self.estimator, self.cov)
            if self.intervals:
                raise InputError(
                    f"No interval is known to hold for {self.weights.label}. Leave intervals out."
                )
        if not all(isinstance(interval, SimulatedInterval) for interval in self.intervals):
            raise InputError(
                "An average has no Wald or Anderson-Rubin interval: it rests on no one set, and its random "
                "weights leave it neither unbiased nor normal. Use intervals='two_step' or 'one_step'."
            )

    def _for_resamples(self, model: Model) -> "Average":
        weights = self.weights
        if not isinstance(weights, ValidFullWeights):
            weights = replace(
                weights,
                criterion=weights.criterion._for(model._names, model._covariance(self.cov).sample_sizes),
            )
        return replace(self, weights=weights, intervals=(), estimator=in_large_samples(self.estimator))

    def _request(self, model: Model) -> Request:
        return Request.of(self.weights.criterion, self.sets, Method(self.estimator, self.cov), model)

    def _requests(self, model: Model) -> list[Request]:
        if isinstance(self.weights, ValidFullWeights):
            return []
        request = self._request(model)
        return [replace(request, criterion=request.criterion._after or request.criterion)]

    def _run(self, work: Workspace) -> Outcome:
        return (
            self._of_valid_and_full(work)
            if isinstance(self.weights, ValidFullWeights)
            else self._of_all(work)
        )

    def _of_valid_and_full(self, work: Workspace) -> Outcome:
        weights, model = self.weights, work.model._as_specified()
        names, method = model._names, model._meaning(weights._method(self.sets, self.estimator, self.cov))
        problem = work.problem if model is work.model else model._problem
        pair = work.once(
            (ValidFullWeights, weights._positions(names), weights.loss, method),
            lambda: valid_and_full_in_study(model, weights, method, problem, work.tuning),
        )
        weight = weights._weight(pair.contrast, len(names.moments) - len(names.params))
        valid, full = (values[len(names.controls) :] for values in (pair.valid, pair.full))
        measures = {"weight": weight} | (
            {} if work.truth is None else {"valid_mse": (valid - work.truth) ** 2}
        )
        return Outcome(valid + weight * (full - valid), work.truth, pair.status, measures=measures)

    def _of_all(self, work: Workspace) -> Outcome:
        request, kappa = self._request(work.model), self.weights.kappa
        context, status = work.context(request), jnp.int32(Status.OK)
        if request.criterion._after is not None:
            before = work.choice(*self._requests(work.model)).fit
            context, status = replace(context, allowed=before.included), before.status
        sums = pool(request.criterion, kappa, context, work.tuning)
        # With no set to average, the full set usually fails too, and can name the cause.
        cause = jnp.where(context.full.status == Status.OK, Status.NONFINITE, context.full.status)
        status = jnp.where((status == Status.OK) & ~(sums.total > 0), cause, status).astype(jnp.int32)
        controls, params = jnp.split(sums.values / sums.total, [context.problem.n_retained])
        measures = {"mean_size": sums.inclusion.sum() / sums.total, "effective_sets": sums.effective_sets}
        fit = replace(
            context.full, params=params, status=status, _controls=controls if len(controls) else None
        )
        chosen = Chosen(work.model, context, request.criterion, fit, work.truth, self.level, work.key, kappa)
        for interval in self.intervals:
            measures |= interval._measures(chosen)
        return Outcome(params, work.truth, status, measures=measures)
