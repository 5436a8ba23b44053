"""Selection on one part of each data set and Anderson-Rubin on the other, as a procedure."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp

from gmmjax.choices.covariances import as_covariance
from gmmjax.choices.estimators import as_estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.choices.validation import probability
from gmmjax.criteria.lookup import as_criterion
from gmmjax.engine.records import Status, take_sets
from gmmjax.inference.interval import reported_covariance
from gmmjax.inference.resampling.splitting import Splitter, has_independent_controls, held_out_method
from gmmjax.inference.weak_iv.in_studies import ar_measures
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace
from gmmjax.search.lookup import as_search
from gmmjax.search.request import Request


@dataclass(frozen=True)
class SplitSample(Procedure):
    """A study's procedure that selects on one part of the rows, and inverts Anderson-Rubin on the other.

    It does to each data set what :func:`split_sample` does with the same arguments, so every replication is
    split in the same way. The estimate is that of the held-out part. The measures are ``ar_coverage`` and,
    for a linear model with one endogenous regressor, ``ar_width``, ``ar_empty`` and ``ar_unbounded``.

    Parameters
    ----------
    criterion, sets, estimator, cov, search, share, by, gap, level, seed
        As for :func:`split_sample`.
    """

    criterion: Any
    sets: Any = None
    _: KW_ONLY
    estimator: Any = "two_step"
    cov: Any = "robust"
    search: Any = "auto"
    share: float = 0.5
    by: str | None = None
    gap: int | None = None
    level: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        self._settle(criterion=as_criterion, sets=as_sets, estimator=as_estimator, cov=as_covariance)
        self._settle(search=as_search)
        probability("level", self.level)
        self._splitter()

    def _splitter(self) -> Splitter:
        return Splitter(self.share, self.by, self.gap, self.seed)

    def _requests(self, model: Model) -> list[Request]:
        # The search is on other rows, so it shares no pass; but a study sizes its blocks by it.
        return [Request.of(self.criterion, self.sets, Method(self.estimator, self.cov), model, self.search)]

    def _run(self, work: Workspace) -> Outcome:
        first, second = self._splitter()(work.model, self.cov).models
        (request,) = self._requests(first)
        choice = Workspace(first, (), work.tuning, work.key).choice(request)
        chosen = choice.fit
        held_out, method = Workspace(second, (), work.tuning, work.key), Method(self.estimator, self.cov)
        problem = held_out.problem(method)
        fit = take_sets(problem.fit(chosen.included[:, None], problem.n_moments), 0)
        tested = held_out.problem(held_out_method(self.cov))
        measures = ar_measures(second, tested, chosen.included, work.truth, self.level, restricted=True)
        measures |= {name: value for name, value in choice.facts.items() if name == "proven"}
        status = jnp.where(chosen.status == Status.OK, fit.status, chosen.status)
        regular = has_independent_controls(first) & has_independent_controls(second)
        std_errors = jnp.sqrt(jnp.diag(reported_covariance(second, method, fit)[0]))
        status = jnp.where(regular, status, Status.SINGULAR)
        return Outcome(fit.params, work.truth, status, std_errors, chosen.included, measures)
