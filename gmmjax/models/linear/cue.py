"""The continuously updated estimator of one set, on the host, where nothing needs compiling."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.covariance.moment_rows import moment_rows
from gmmjax.errors import EstimationError, Option
from gmmjax.models.linear.one_set import (
    EPS,
    IndefiniteCovarianceError,
    OneSet,
    SingularCovarianceError,
    cholesky,
)

#: A standardised coefficient above this is a minimum at infinity, not an estimate.
_RUNAWAY = 1e6
_RESTARTS = 4


def continuously_updated(data: OneSet, first: np.ndarray) -> np.ndarray:
    """The better optimum reached from two-step GMM and from LIML, the starts that a search uses too."""
    two_step, s = data.efficient(first)
    if data.k == data.p:
        return two_step.theta
    try:
        cholesky(s, pivot_tolerance(s.dtype) * data.sigma2(first))
    except IndefiniteCovarianceError:
        raise
    except SingularCovarianceError:
        raise SingularCovarianceError(
            "CUE needs the covariance of the controls' moments too, and it is singular. A dummy for one row "
            "or one cluster is a common cause. Pass such effects as ",
            Option("absorb"),
            ", or use ",
            Option("estimator", "two_step"),
            ".",
        ) from None
    errors = np.pad(np.linalg.cholesky(two_step.variance(s) / data.nobs), ((0, 1), (0, 0)))
    whiten = np.linalg.inv(np.linalg.cholesky(data.ww))
    liml = whiten.T @ np.linalg.svd(data.zw @ whiten.T)[2][-1]
    optima = [
        descend(partial(_objective, data), data.ww, start, errors)
        for start in (np.append(-two_step.theta, 1), liml)
    ]
    value, v = min(optima, key=lambda optimum: optimum[0])
    if not np.isfinite(value) or np.abs(v[:-1]).max() >= _RUNAWAY * abs(v[-1]):
        raise EstimationError(
            "CUE did not converge to a finite estimate, which points to weak instruments. Use ",
            Option("estimator", "two_step"),
            " or 'fuller', and an Anderson-Rubin set for inference.",
        )
    return -v[:-1] / v[-1]


def descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    ww: np.ndarray,
    v: np.ndarray,
    errors: np.ndarray,
) -> tuple[float, np.ndarray]:
    """J / 2 and the residual's weights at a local minimum; infinity if none is reached.

    J depends on the direction of v = (-theta, 1) alone, so a path may pass through theta = infinity.
    Steps are in standard errors, and so is the gradient.
    """
    from scipy.optimize import minimize

    def at_step(step: np.ndarray, origin: np.ndarray, tangents: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(origin + tangents @ step)
        return value, gradient @ tangents

    for _ in range(_RESTARTS):
        v = v / max(abs(v[-1]), np.abs(v).max() / _RUNAWAY)
        length = v @ ww @ v
        tangents = errors - np.outer(v, v @ ww @ errors) / length
        start = np.zeros(errors.shape[1])
        found = minimize(at_step, start, (v, tangents), "BFGS", jac=True, options={"gtol": EPS**0.55})
        v = v + tangents @ found.x
        # As theta diverges every gradient becomes small, so a small one there proves nothing.
        near = v @ ww @ v < 4 * length
        if near and np.linalg.norm(found.jac) <= EPS**0.35 * np.sqrt(1 + found.fun):
            return found.fun, v
    return np.inf, v


def _objective(data: OneSet, v: np.ndarray) -> tuple[float, np.ndarray]:
    """n g'S^-1 g / 2 and its gradient in v."""
    g, s = data.zw @ v, data.long_run(moment_rows(data.z, data.w @ v))
    try:
        factor = cholesky(s, 0)
    except SingularCovarianceError:
        return np.inf, np.zeros_like(v)
    multipliers = np.linalg.solve(factor.T, np.linalg.solve(factor, g))
    curvature = data.long_run(moment_rows(data.w, data.z @ multipliers))
    return data.nobs * g @ multipliers / 2, data.nobs * (multipliers @ data.zw - curvature @ v)
