"""Montiel Olea and Pflueger's (2013) effective F, for one endogenous regressor under any covariance."""

from collections.abc import Callable

import numpy as np

from gmmjax.inference.diagnostics.reduced_form import NOTHING_LEFT, TOLERANCE, ReducedForm
from gmmjax.inference.diagnostics.strength import BIASES, StrengthTest, judged_estimator
from gmmjax.inference.hypothesis import UndefinedError

_NAME = "Effective F"


def effective_f(form: ReducedForm, *, critical_values: bool = True) -> StrengthTest:
    def compute() -> tuple[float, dict[str, float]]:
        if form.p > 1:
            raise UndefinedError("it needs one endogenous regressor")
        if form.omega[0, 0] <= NOTHING_LEFT:
            raise UndefinedError("the instruments leave no residual")
        noise = form.covariance(form.residuals[:, :1])[0, :, 0]
        if np.trace(noise) <= TOLERANCE * form.omega[0, 0]:
            raise UndefinedError(form.long_run.why_no_inverse)
        stat = form.corrected_nobs(form.k) * np.sum(form.zw[:, 0] ** 2) / np.trace(noise)
        return stat, _critical_values(form, noise) if critical_values else {}

    return StrengthTest._attempted(_NAME, compute)


def _critical_values(form: ReducedForm, noise: np.ndarray) -> dict[str, float]:
    """Patnaik's approximation: a non-central chi-square over its effective degrees of freedom."""
    from scipy.special import chndtrix

    estimator = judged_estimator(form)
    bias, shares = _worst_bias(form, estimator), np.linalg.eigvalsh(noise) / np.trace(noise)
    values = {}
    for tolerance in BIASES:
        threshold = bias / tolerance
        df = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares[-1])
        values[f"{estimator} bias {tolerance:.0%}"] = float(chndtrix(0.95, df, threshold * df) / df)
    return values


def _worst_bias(form: ReducedForm, estimator: str) -> float:
    """B: the largest Nagar bias over its benchmark, for any coefficient and any first stage."""
    if form.perfect_fit or np.linalg.det(form.omega) <= TOLERANCE * np.prod(np.diag(form.omega)):
        return 1.0  # the bound on B, which gives the authors' simplified test
    # Orthonormal errors, the first still the first stage's, spread the coefficients evenly over the angles.
    s = form.covariance(form.residuals @ np.linalg.inv(np.linalg.cholesky(form.omega)).T)

    def ratio(angle: float) -> float:
        v = np.array([np.cos(angle), np.sin(angle)])
        crossed = np.tensordot(v, s, 1)
        structural, with_first_stage = np.tensordot(crossed, v, (1, 0)), crossed[:, 0]
        drift = with_first_stage + with_first_stage.T
        if estimator == "LIML":
            drift, with_first_stage = drift - v[0] * structural, with_first_stage - v[0] * structural
        bias = np.abs(np.trace(with_first_stage) - np.linalg.eigvalsh(drift)).max()
        return bias / np.sqrt(max(np.trace(structural) * np.trace(s[0, :, 0]), NOTHING_LEFT))

    return _greatest(ratio)


def _greatest(function: Callable[[float], float]) -> float:
    """The maximum of a function of period pi: a coarse look, then a search round each peak."""
    from scipy.optimize import minimize_scalar

    angles, step = np.linspace(0, np.pi, 64, endpoint=False, retstep=True)
    values = np.array([function(angle) for angle in angles])
    peaks = angles[(values > np.roll(values, 1)) & (values >= np.roll(values, -1))]
    searches = (
        minimize_scalar(lambda angle: -function(angle), bounds=(peak - step, peak + step)) for peak in peaks
    )
    return max([values.max(), *(-found.fun for found in searches)])
