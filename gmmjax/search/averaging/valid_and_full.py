"""From a model and the names of its valid moments to the pair of estimates that the weights average."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.estimators import TwoStep, first_weight_of
from gmmjax.choices.method import Method
from gmmjax.criteria.averaging.valid_and_full import ValidFullWeights
from gmmjax.engine.arrays import Array, Flag
from gmmjax.engine.averaging.valid_and_full import AveragingInputs, Doubtful, ValidAndFull, fit_valid_and_full
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.space import Positions, mask_of
from gmmjax.errors import EstimationError
from gmmjax.models.base import Model


@dataclass(frozen=True)
class _ValidAndFullKernel:
    """The kernel for a model whose moments stand as they are."""

    valid: Positions
    fast_compile = True

    def __call__(self, inputs: AveragingInputs, _: None = None) -> ValidAndFull:
        mask = mask_of(self.valid, inputs.problem.n_moments)
        return fit_valid_and_full(inputs, mask, Doubtful(np.flatnonzero(~mask)[:, None]))


def valid_and_full_in_study(
    model: Model,
    weights: ValidFullWeights,
    method: Method,
    problem: Callable[[Method], Problem],
    tuning: Tuning,
) -> ValidAndFull:
    """The pair inside a study; ``problem`` gives the model's statistics, if they are needed."""
    valid, root = weights._positions(model._names), weights._loss_root(model._names)
    if ingredients := model._in_ingredients(valid, method):
        base, mask, doubtful = ingredients
        pair = fit_valid_and_full(_inputs(base, base._problem(method), root), mask, doubtful, tuning)
    else:
        pair = _ValidAndFullKernel(valid)(_inputs(model, problem(method), root))
    return pair._replace(
        status=jnp.where(too_few_clusters(model, method), jnp.int32(Status.SINGULAR), pair.status)
    )


def valid_and_full_on_host(model: Model, weights: ValidFullWeights, method: Method) -> ValidAndFull:
    """The pair on one data set, as NumPy arrays. Raises an error that names the cause if it fails."""
    names = model._names
    valid, root = weights._positions(names), weights._loss_root(names)
    problem = model._problem(method)
    pair = run_once(_ValidAndFullKernel(valid), _inputs(model, problem, root))
    # The slower optimiser is compiled only if it is needed.
    if pair.status != Status.OK and (patient := problem.second_try()) is not None:
        pair = run_once(_ValidAndFullKernel(valid), _inputs(model, patient, root))
    status = Status.SINGULAR if too_few_clusters(model, method) else Status(int(pair.status))
    if status == Status.OK:
        return pair
    on_valid = pair.valid_status != Status.OK
    # The stable fit of that set usually fails too, and can name the cause.
    model._estimates(mask_of(valid, len(names.moments)) | (not on_valid), Method(TwoStep(), method.cov))
    raise EstimationError(
        f"The fit on {'the valid' if on_valid else 'all the'} moments failed ({status.label}), with its "
        "weight taken at the first step on the valid ones. Try another first_weight, or other valid moments."
    )


def _inputs(model: Model, problem: Problem, root: Array) -> AveragingInputs:
    if first_weight_of(problem.method.estimator) == "identity":
        return AveragingInputs(problem, root, model._to_instruments(problem.method))
    return AveragingInputs(problem, root)


def too_few_clusters(model: Model, method: Method) -> Flag:
    """S on all the moments is then singular, which the part of it that is factorised may not show."""
    names = model._names
    return model._covariance(method.cov).rank_limit <= len(names.moments + names.controls)
