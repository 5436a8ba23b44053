"""Fit every candidate set."""

from typing import Any

from gmmjax.choices.compute import Compute, as_compute
from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import Estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import Message, Spelled
from gmmjax.models.base import Model, as_model
from gmmjax.report.selection.fitted_sets import FittedSets
from gmmjax.search.exhaustive.planning import refuse_above, refuse_slow
from gmmjax.search.fitting import fit_space
from gmmjax.search.request import space_for

_MOST_KEPT_POWER = 22


@in_float64
def fit_sets(
    model: Model,
    sets: Any = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
    compute: Compute | None = None,
    progress: bool | None = None,
) -> FittedSets:
    """Fit the model on each candidate set, and keep every result.

    The arguments are those of :func:`select`. The fits are always float64.
    """
    model = as_model(model)
    method = model._meaning(Method.of(estimator, cov))
    space = space_for(as_sets(sets), model)
    refuse_above(
        _MOST_KEPT_POWER,
        space,
        "when every fit is kept",
        Message(Spelled("select()", "'gmmjax select'"), " keeps only the best, and takes more."),
    )
    problem = model._problem(method)
    refuse_slow(space, problem)
    return FittedSets(model, method, fit_space(problem, space, as_compute(compute), progress))
