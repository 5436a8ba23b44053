"""Repeat a whole procedure on resamples of the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmmjax.choices.compute import Compute, as_compute
from gmmjax.choices.method import Method
from gmmjax.choices.validation import seed_number, whole_number
from gmmjax.criteria.averaging.weights import Weights
from gmmjax.engine.arrays import in_float64
from gmmjax.engine.records import Status
from gmmjax.errors import EstimationError, InputError
from gmmjax.inference.resampling.bootstrap import Population, Resampling, real_data, resample
from gmmjax.models.base import Model
from gmmjax.procedures.average import Average
from gmmjax.procedures.base import Procedure
from gmmjax.procedures.select import Select
from gmmjax.procedures.split_sample import SplitSample
from gmmjax.report.runs.stability import Stability
from gmmjax.study.experiment import Experiment
from gmmjax.study.preparation import prepare
from gmmjax.study.runner import run_study


@in_float64
def bootstrap(
    model: Model,
    procedure: Any,
    *,
    reps: int = 1000,
    seed: int = 0,
    by: str | None = None,
    block_length: int | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> Stability:
    """Repeat a whole procedure on resamples, and count how often each set and each moment is chosen.

    The result is a stability report, not an interval: the bootstrap does not give valid intervals after
    selection. Resample r depends on the seed and r alone. One that fails is counted, and never drawn again.

    Parameters
    ----------
    model
        Any model. Weights stay with their rows, and fixed effects are absorbed again in each resample. A
        :class:`DynamicPanel` is drawn by unit.
    procedure
        A :class:`Select`, :class:`Average`, :class:`Estimate` or :class:`Custom`. A criterion alone stands
        for ``Select(criterion)``, and averaging weights for ``Average(weights)``.
    reps, seed
        The number of resamples, and their seed.
    by
        What to draw with replacement: ``"rows"``, ``"clusters"``, or ``"time"`` for circular blocks of
        periods. By default it follows the procedure's covariance if that is clustered or HAC, and otherwise
        the model's ``clusters`` or ``time``.
    block_length
        The periods in a block. By default it is the HAC bandwidth, and at least the cube root of the number
        of periods.
    compute, progress
        As for :func:`simulate`.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    >>> gj.bootstrap(model, gj.Select("rmsc", cov="homoskedastic"), reps=200).moments["share"].idxmax()
    'huseduc'
    """
    model = real_data(model, "bootstrap needs real data, so it cannot run inside a study.")
    reps, seed, compute = whole_number("reps", reps), seed_number(seed), as_compute(compute)
    if isinstance(procedure, SplitSample):
        raise InputError(
            "A resample repeats rows, so its parts would not be independent. Bootstrap Select(criterion), or "
            "call split_sample."
        )
    if not isinstance(procedure, Procedure):
        procedure = Average(procedure) if isinstance(procedure, Weights) else Select(procedure)
    resampling = Resampling.of(model, getattr(procedure, "cov", None), by, block_length)
    experiment = Experiment(resample, {"": procedure._for_resamples(model)})

    def run(source: Population, count: int, progress: bool | None) -> dict[str, np.ndarray]:
        groups = prepare(experiment, [{}], (source,), reps, seed, compute)
        (sample,) = run_study(groups, count, compute, progress=progress, label="Resampling")
        return {field: np.asarray(values)[:, 0] for (_, field), values in sample.columns.items()}

    original = run(replace(resampling.source, original=np.array(True)), 1, False)
    _require_success(model, procedure, original)
    resampled = run(resampling.source, reps, progress)
    return Stability._of(procedure, resampling, seed, original, resampled)


def _require_success(model: Model, procedure: Any, original: dict[str, np.ndarray]) -> None:
    status = Status(original["status"][0])
    if status == Status.OK:
        return
    if "included" in original:
        # The stable fit of that set usually fails too, and can name the cause.
        model._estimates(original["included"][0], model._meaning(Method(procedure.estimator, procedure.cov)))
    raise EstimationError(
        f"The procedure fails on the data themselves (status: {status.label}). Run fit, select or average "
        "on the model to see why."
    )
