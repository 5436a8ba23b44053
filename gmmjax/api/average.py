"""Average the estimates of several sets of moments."""

from typing import Any

from gmmjax.choices.compute import Compute, as_compute
from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import Estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.choices.validation import whole_number
from gmmjax.criteria.averaging.exponential import Exponential
from gmmjax.criteria.averaging.valid_and_full import ValidFullWeights
from gmmjax.criteria.averaging.weights import as_weights
from gmmjax.engine.arrays import in_float64
from gmmjax.models.base import Model, as_model
from gmmjax.report.averaging.all_sets import average_of_sets, n_listed
from gmmjax.report.averaging.result import Averaged
from gmmjax.report.averaging.valid_and_full import average_of_valid_and_full
from gmmjax.search.averaging.on_host import pooled
from gmmjax.search.averaging.valid_and_full import valid_and_full_on_host
from gmmjax.search.base import Job
from gmmjax.search.host import search
from gmmjax.search.request import Request


@in_float64
def average(
    model: Model,
    weights: Exponential | ValidFullWeights,
    sets: Any = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
    top: int | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> Averaged:
    """Average the estimates of several sets of moments, with weights that the data choose.

    Parameters
    ----------
    model
        A :class:`LinearIV`, :class:`DynamicPanel`, :class:`NonlinearIV` or :class:`MomentModel`.
    weights
        :class:`Exponential` averages every candidate set. :class:`EmpiricalOptimal`, :class:`JamesStein` and
        :class:`Pretest` average the estimate on the valid moments and the one on all.
    sets, estimator
        As for :func:`select`; for :class:`Exponential` only.
    cov
        As for :func:`fit`.
    top
        How many of the heaviest sets the result lists: by default every set, or 10 if there are more than
        2,048. The average is always over all of them.
    compute, progress
        As for :func:`select`. The average itself is always taken in float64.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    >>> print(f"{gj.average(model, gj.Exponential('gmm_bic')).params['educ']:.4f}")
    0.0796
    """
    model, sets, compute = as_model(model), as_sets(sets), as_compute(compute)
    method, top = Method.of(estimator, cov), None if top is None else whole_number("top", top)
    as_weights(weights)
    if isinstance(weights, ValidFullWeights):
        model = model._as_specified()
        method = model._meaning(weights._method(sets, method.estimator, method.cov))
        return average_of_valid_and_full(
            model, weights, method, valid_and_full_on_host(model, weights, method)
        )
    request = Request.of(weights.criterion, sets, method, model)
    (found,) = search(model, [request], Job(n_listed(top, request.space.n_sets), compute, progress))
    sums = pooled(model, request, weights.kappa, found, compute, progress)
    return average_of_sets(model, weights, request, found, sums, top)
