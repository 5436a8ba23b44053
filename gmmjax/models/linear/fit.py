"""The reported fit of one set of a linear model: its checks, its estimator and its conventions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax.choices.covariances import HAC, Cluster
from gmmjax.choices.estimators import CUE, LIML, Iterated, TwoStep, first_weight_of
from gmmjax.choices.method import Method
from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.covariance import LongRun
from gmmjax.engine.linear.standardize import Standardized, first_step_covariance
from gmmjax.errors import EstimationError, InputError, Message, Option, counted, quoted
from gmmjax.models.base import Estimates, Names
from gmmjax.models.inputs.collinearity import dependence, triangle_of
from gmmjax.models.linear.checks import require_enough_instruments
from gmmjax.models.linear.cue import continuously_updated
from gmmjax.models.linear.one_set import EPS, OneSet, SingularCovarianceError, Step

#: Residuals below this share of y are rounding error.
_PERFECT_FIT = 1e-13
#: With fewer clusters than this, clustered standard errors are known to run small.
_FEW_CLUSTERS = 30


class FitInputs(NamedTuple):
    """What a fit needs to know of a model."""

    rows: Standardized
    long_run: LongRun
    names: Names
    nobs: int
    #: The root mean square of y.
    y_size: float
    n_absorbed: int


class _Solution(NamedTuple):
    theta: np.ndarray
    variance: np.ndarray
    j_stat: float
    kappa: float | None = None


def fit_one_set(sample: FitInputs, mask: np.ndarray, method: Method) -> Estimates:
    """The fit without small-sample scaling."""
    rows, n = sample.rows, sample.nobs
    data, triangle = one_set(sample, mask)
    notes = _check_clusters(data, method)
    if rows.y_scale <= _PERFECT_FIT * sample.y_size or not rows.w[:, -1].any():
        order = data.p + data.n_controls
        solution = _Solution(np.zeros(order), np.zeros((order, order)), np.nan)
        notes += ("The model fits perfectly, so the standard errors are 0 and no test is defined.",)
    elif method.is_k_class:
        solution = _homoskedastic(data, method, sample.n_absorbed)
    else:
        solution = _weighted(data, method, *_first_step(data, method, sample, mask, triangle))

    to_user = rows.to_coefficients[:, :-1]
    cov = to_user @ solution.variance @ to_user.T / n
    centring = "centred" if getattr(method.cov, "center", False) else "uncentred"
    return Estimates(
        params=to_user @ solution.theta + rows.to_coefficients[:, -1],
        cov=(cov + cov.T) / 2,
        j_stat=solution.j_stat if data.k > data.p else 0.0,
        j_name="Sargan" if method.homoskedastic else f"Hansen J ({centring})",
        bandwidth=float(sample.long_run.bandwidth) if isinstance(method.cov, HAC) else None,
        kappa=solution.kappa,
        notes=notes,
    )


def one_set(sample: FitInputs, mask: np.ndarray) -> tuple[OneSet, np.ndarray]:
    """The set's rows, if they identify the model, and the R that maps its basis back to ``rows.z``."""
    rows, names, n = sample.rows, sample.names, sample.nobs
    chosen, p = names.of_mask(mask), len(names.params)
    require_enough_instruments(len(chosen), names.params)
    instruments = rows.z[:, mask]
    triangle = triangle_of(instruments) / np.sqrt(n)
    if (redundant := np.diag(triangle) ** 2 <= pivot_tolerance(triangle.dtype)).any():
        j = int(redundant.argmax())
        given = ", given the controls" if names.controls or sample.n_absorbed else ""
        raise InputError(
            f"The instruments are collinear{given}: {dependence(triangle, j, j, chosen)}. Leave one of them "
            "out."
        )
    z = np.concatenate([instruments @ np.linalg.inv(triangle), rows.controls], axis=1)
    w = np.concatenate([rows.w[:, :-1], rows.controls, rows.w[:, -1:]], axis=1)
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


def _check_clusters(data: OneSet, method: Method) -> tuple[str, ...]:
    if not isinstance(method.cov, Cluster):
        return ()
    count, k, m = data.long_run.layout.n_clusters, data.k, data.n_controls
    counts = (
        f"{counted(count, 'cluster')} for {counted(k + m, 'moment')} "
        f"({counted(k, 'instrument')} and {counted(m, 'control')})"
    )
    needed, what = data.p, "endogenous regressors"
    if isinstance(method.estimator, TwoStep | Iterated | CUE):
        partialled = replace(method, keep_controls=False).partials_controls
        needed, what = (k, "instruments") if partialled else (k + m, "moments")
    if count <= needed:
        advice = (
            Message(", use fewer instruments, or use ", Option("estimator", "2sls")) if count > data.p else ""
        )
        raise InputError(
            f"Too few clusters: {counts}. {method.estimator.label} needs more clusters than {what}. "
            f"Cluster at a finer level",
            advice,
            ".",
        )
    if count <= k:
        return (f"There are {counts}: too few for a J test, and for reliable standard errors.",)
    return (f"With only {count} clusters, standard errors tend to be too small.",) * (count < _FEW_CLUSTERS)


def _k_class(data: OneSet, method: Method, n_absorbed: int) -> tuple[Step, np.ndarray, float | None]:
    if not method.uses_liml_root:
        return *data.k_class(0), None
    fuller = getattr(method.estimator, "fuller", 0)
    excess = data.liml_excess() - fuller / (data.nobs - data.z.shape[1] - n_absorbed)
    return *data.k_class(excess), 1 + excess


def _homoskedastic(data: OneSet, method: Method, n_absorbed: int) -> _Solution:
    step, bread, kappa = _k_class(data, method, n_absorbed)
    if isinstance(method.estimator, CUE):
        # Homoskedastic CUE is LIML with GMM's variance.
        bread = data.k_class(0)[1]
    sigma2, g = data.sigma2(step.theta), data.zw @ np.append(-step.theta, 1)
    return _Solution(step.theta, sigma2 * bread, float(data.nobs * g @ g / sigma2), kappa)


def _first_step(
    data: OneSet, method: Method, sample: FitInputs, mask: np.ndarray, triangle: np.ndarray
) -> tuple[Step, float | None]:
    if method.starts_from_2sls:
        step, _, kappa = _k_class(data, method, sample.n_absorbed)
        return step, kappa
    used = np.append(mask, np.ones(data.n_controls, bool))
    inverse = first_step_covariance(sample.rows, first_weight_of(method.estimator))[np.ix_(used, used)]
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
    estimator, theta = method.estimator, first.theta
    if isinstance(estimator, CUE):
        theta = continuously_updated(data, theta)
        step, s = data.efficient(theta)
        g = data.zw @ np.append(-theta, 1)
        distance = g @ np.linalg.solve(s, g) if data.k > data.p else 0
        return _Solution(theta, step.variance(s), float(data.nobs * distance))
    if isinstance(estimator, TwoStep | Iterated):
        if isinstance(estimator, Iterated):
            theta = data.iterated(theta, estimator.max_steps)
        step, s = data.efficient(theta)
        outer = step
        if method.cov_form == "final":
            outer, s = data.efficient(step.theta)
        elif method.cov_form == "sandwich":
            s = data.covariance(step.theta)
        return _Solution(step.theta, outer.variance(s), data.nobs * step.distance)

    try:
        step, s = data.efficient(theta)
        j_stat = data.nobs * step.distance
    except SingularCovarianceError:
        s, j_stat = data.covariance(theta), np.nan
    if isinstance(method.cov, Cluster) and data.long_run.layout.n_clusters <= data.k:
        j_stat = np.nan
    if isinstance(estimator, LIML):
        s = data.covariance(theta, center=False)
    return _Solution(theta, first.variance(s), j_stat, kappa)
