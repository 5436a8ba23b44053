"""The two basic procedures: fit a fixed set, or select one and fit it."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp

from gmmjax.choices.covariances import as_covariance
from gmmjax.choices.estimators import OLS, OwnInstruments, as_estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import Listed, as_sets
from gmmjax.choices.validation import name_tuple, probability
from gmmjax.criteria.base import Context, Criterion
from gmmjax.criteria.lookup import as_criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit
from gmmjax.errors import InputError
from gmmjax.inference.interval import Chosen, Wald, reported_covariance
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace, in_large_samples
from gmmjax.procedures.intervals import as_intervals
from gmmjax.search.lookup import as_search
from gmmjax.search.request import Request, room_in, space_of


@dataclass(frozen=True)
class _Fitting(Procedure):
    _: KW_ONLY
    estimator: Any = "two_step"
    cov: Any = "robust"
    intervals: Any = ("wald",)
    level: float = 0.95

    def __post_init__(self) -> None:
        self._settle(estimator=as_estimator, cov=as_covariance, intervals=as_intervals)
        probability("level", self.level)

    @property
    def _method(self) -> Method:
        return Method(self.estimator, self.cov)

    def _for_resamples(self, model: Model) -> Self:
        return replace(self, intervals=(), estimator=in_large_samples(self.estimator))

    def _outcome(
        self,
        work: Workspace,
        context: Context,
        criterion: Criterion | None,
        fit: SetFit,
        facts: dict[str, Array],
    ) -> Outcome:
        chosen = Chosen(work.model, context, criterion, fit, work.truth, self.level, work.key)
        measures = {name: value for kind in self.intervals for name, value in kind._measures(chosen).items()}
        std_errors = jnp.sqrt(jnp.diag(reported_covariance(work.model, self._method, fit)[0]))
        included = None if criterion is None else fit.included
        return Outcome(fit.params, work.truth, fit.status, std_errors, included, measures | facts)


@dataclass(frozen=True)
class Estimate(_Fitting):
    """A study's procedure that fits one set, fixed in advance.

    Parameters
    ----------
    moments
        The moments to use; ``None`` uses all.
    estimator, cov
        As for :func:`fit`.
    intervals
        The intervals whose coverage and width to measure: ``"wald"`` and ``"anderson_rubin"``.
    level
        Their confidence level.
    """

    moments: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.moments is not None:
            self._settle(moments=name_tuple)
        if isinstance(self.estimator, OLS) and (self.moments or set(self.intervals) - {Wald()}):
            raise InputError("OLS uses no instruments, so it takes no moments, and no interval but 'wald'.")

    def _run(self, work: Workspace) -> Outcome:
        if isinstance(self.estimator, OLS):
            own = Workspace(work.model._for_ols(), (), work.tuning, work.key, work.truth)
            return replace(self, estimator=OwnInstruments(self.estimator.small_sample))._run(own)
        names, moments = work.model._names, work.model.moment_names if self.moments is None else self.moments
        space = space_of(Listed((moments,)), names, room_in(work.model))
        context = Context(work.problem(self._method), names, space)
        return self._outcome(work, context, None, context.full, {})


@dataclass(frozen=True)
class Select(_Fitting):
    """A study's procedure that selects a set and fits it.

    Where the sets are too many to enumerate, or ``search="local"``, it also measures ``proven``, which is 0.

    Parameters
    ----------
    criterion, sets, estimator, cov, search
        As for :func:`select`.
    intervals
        The intervals whose coverage and width to measure: ``"wald"`` and ``"anderson_rubin"``, which ignore
        the selection, and ``"one_step"``, ``"two_step"`` or a :class:`SimulatedInterval`, which allow for it.
        After :class:`WorstCase`, ``"bias_aware"`` does.
    level
        Their confidence level.
    """

    criterion: Any
    sets: Any = None
    search: Any = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(criterion=as_criterion, sets=as_sets, search=as_search)

    def _for_resamples(self, model: Model) -> Self:
        criterion = self.criterion._for(model._names, model._covariance(self.cov).sample_sizes)
        return replace(super()._for_resamples(model), criterion=criterion)

    def _requests(self, model: Model) -> list[Request]:
        return [Request.of(self.criterion, self.sets, self._method, model, self.search)]

    def _run(self, work: Workspace) -> Outcome:
        (request,) = self._requests(work.model)
        choice = work.choice(request)
        facts = {name: value for name, value in choice.facts.items() if jnp.result_type(value) == jnp.bool}
        return self._outcome(work, work.context(request), request.criterion, choice.fit, facts)
