"""The reported fit of one set of a linear model: its checks, its estimator and its conventions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.estimators import run_estimator
from gmmjax.engine.linear.standardize import Columns, Standardized, with_controls
from gmmjax.errors import EstimationError, InputError, Message, Option, counted, quoted
from gmmjax.models.base import Estimates, Names
from gmmjax.models.inputs.collinearity import dependence, triangle_of
from gmmjax.models.linear.checks import require_enough_instruments, require_enough_rows
from gmmjax.models.linear.one_set import EPS, OneSet, SingularCovarianceError, Step
from gmmjax.models.linear.steps import HostSteps
from gmmjax.models.units import check_units

#: Residuals below this share of y are rounding error.
_PERFECT_FIT = 1e-13
#: So are those below this share of the terms that add up to y. With a year and its square those dwarf y.
_CANCELLED = 4e-15


class CollinearInstrumentsError(InputError):
    """Some of a set's instruments span another."""


class FitInputs(NamedTuple):
    """What a fit needs to know of a model."""

    rows: Standardized
    long_run: LongRun
    names: Names
    perfect_fit: bool
    #: The inverse of the first-step weight, or ``None`` for that of 2SLS.
    first: Array | None


class _Solution(NamedTuple):
    theta: np.ndarray
    variance: np.ndarray
    j_stat: float
    kappa: float | None = None


def is_perfect_fit(columns: Columns, rows: Standardized, nobs: float) -> bool:
    """Whether the regressors and controls leave nothing of y but rounding error."""
    k, m = rows.z.shape[1], rows.controls.shape[1]
    y_size, x_sizes = (np.linalg.norm(values, axis=0) / np.sqrt(nobs) for values in (columns.y, columns.x))
    sizes = np.r_[np.linalg.norm(rows.to_instruments[k:, :m], axis=0), x_sizes]
    rounding = max(_PERFECT_FIT * y_size, _CANCELLED * sizes @ np.abs(rows.to_coefficients[:, -1]))
    return bool(rows.y_scale <= rounding or not rows.w[:, -1].any())


def fit_one_set(sample: FitInputs, mask: np.ndarray, method: Method) -> Estimates:
    """The fit without small-sample scaling."""
    rows, n = sample.rows, int(sample.long_run.nobs)
    data, triangle = one_set(sample, mask)
    notes = _check_units(data, method)
    if sample.perfect_fit:
        order = data.p + data.n_controls
        solution = _Solution(np.zeros(order), np.zeros((order, order)), np.nan)
        notes += ("The model fits perfectly, so the standard errors are 0 and no test is defined.",)
    elif method.is_k_class:
        solution = _homoskedastic(data, method)
    else:
        solution = _weighted(data, method, *_first_step(data, method, sample, mask, triangle))

    to_user, origin = np.asarray(rows.to_coefficients[:, :-1]), np.asarray(rows.to_coefficients[:, -1])
    cov = to_user @ solution.variance @ to_user.T / n
    return Estimates(
        params=to_user @ solution.theta + origin,
        cov=(cov + cov.T) / 2,
        j_stat=solution.j_stat if data.k > data.p else 0.0,
        j_name=sample.long_run.j_name,
        bandwidth=sample.long_run.reported_bandwidth,
        kappa=solution.kappa,
        notes=notes,
        perfect_fit=sample.perfect_fit,
    )


def one_set(sample: FitInputs, mask: np.ndarray) -> tuple[OneSet, np.ndarray]:
    """The set's rows, if they identify the model, and the R that maps its basis back to ``rows.z``."""
    rows, names, n = sample.rows, sample.names, int(sample.long_run.nobs)
    chosen, p = names.of_mask(mask), len(names.params)
    require_enough_instruments(len(chosen), names.params)
    instruments = rows.z if mask.all() else rows.z[:, mask]
    triangle = triangle_of(instruments) / np.sqrt(n)
    if (redundant := np.diag(triangle) ** 2 <= pivot_tolerance(triangle.dtype)).any():
        j = int(redundant.argmax())
        if j + len(names.controls) + sample.long_run.n_absorbed >= n:
            require_enough_rows(len(chosen), names, n, sample.long_run.n_absorbed)
        given = ", given the controls" if names.controls or sample.long_run.n_absorbed else ""
        raise CollinearInstrumentsError(
            f"The instruments are collinear{given}: {dependence(triangle, j, j, chosen)}. Leave one of them "
            "out."
        )
    require_enough_rows(len(chosen), names, n, sample.long_run.n_absorbed)
    z, w = with_controls(rows._replace(z=instruments @ np.linalg.inv(triangle)))
    data = OneSet(z, w, len(names.controls), n, sample.long_run)

    first_stage = data.zw[: data.k, :p]
    pivots = np.diag(np.linalg.qr(first_stage, mode="r")) ** 2
    if (lost := pivots <= EPS**0.8 * (first_stage**2).sum(0) + EPS**1.5).any():
        j = int(lost.argmax())
        beyond = f" beyond what they say of {quoted(names.params[:j])}" if j else ""
        raise EstimationError(
            f"The model is under-identified: the instruments {quoted(chosen)} say nothing of "
            f"{names.params[j]!r}{beyond}. Add an instrument that does."
        )
    return data, triangle


def _check_units(data: OneSet, method: Method) -> tuple[str, ...]:
    k, m = data.k, data.n_controls
    moments = f"{counted(k + m, 'moment')} ({counted(k, 'instrument')} and {counted(m, 'control')})"
    inverted = (
        (k, "instruments") if replace(method, keep_controls=False).partials_controls else (k + m, "moments")
    )
    fewer = Message("use fewer instruments, or use ", Option("estimator", "2sls"))
    return check_units(data.long_run, method, moments, k, inverted, (data.p, "endogenous regressors"), fewer)


def _k_class(data: OneSet, method: Method) -> tuple[Step, np.ndarray, float | None]:
    if not method.uses_liml_root:
        return *data.k_class(0), None
    excess = data.liml_excess() - method.fuller / (data.nobs - data.z.shape[1] - data.long_run.n_absorbed)
    return *data.k_class(excess), 1 + excess


def _homoskedastic(data: OneSet, method: Method) -> _Solution:
    step, bread, kappa = _k_class(data, method)
    if method.updates_continuously:
        # Homoskedastic CUE is LIML with GMM's variance.
        bread = data.k_class(0)[1]
    sigma2, g = float(data.long_run.scale) * data.sigma2(step.theta), data.zw @ np.append(-step.theta, 1)
    return _Solution(step.theta, sigma2 * bread, float(data.nobs * g @ g / sigma2), kappa)


def _first_step(
    data: OneSet, method: Method, sample: FitInputs, mask: np.ndarray, triangle: np.ndarray
) -> tuple[Step, float | None]:
    if sample.first is None:
        step, _, kappa = _k_class(data, method)
        return step, kappa
    used = np.append(mask, np.ones(data.n_controls, bool))
    inverse = np.asarray(sample.first)[np.ix_(used, used)]
    # The weight may mix very different scales, so it is not rotated: the moments are rotated back to it.
    back = np.eye(len(inverse))
    back[: data.k, : data.k] = triangle.T
    try:
        step = data.weighted(inverse, zw=back @ data.zw)
    except SingularCovarianceError:
        raise EstimationError(
            "first_weight is numerically singular on these instruments. Rescale them, or use '2sls'."
        ) from None
    return step._replace(influence=step.influence @ back), None


def _weighted(data: OneSet, method: Method, first: Step, kappa: float | None) -> _Solution:
    estimate, variance, efficient = run_estimator(method.estimator, HostSteps(data, first, method.efficient))
    j_stat = data.nobs * efficient.step.distance if data.k < data.long_run.rank_limit else np.nan
    return _Solution(estimate.step.theta, np.asarray(variance), j_stat, kappa)
