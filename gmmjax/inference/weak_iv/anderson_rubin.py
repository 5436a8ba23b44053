"""Anderson-Rubin and Stock-Wright tests and sets for a linear model, on the host.

Both ask whether the instruments explain ``y - X beta``. Anderson-Rubin takes the covariance from that
regression's residuals, and Stock-Wright from ``y - X beta`` itself. A finite-sample law is known for the
second form, so under one both tests take it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gmmjax.engine.arrays import chi2_quantile
from gmmjax.engine.covariance.law import Law
from gmmjax.errors import Message, Option
from gmmjax.inference.diagnostics.reduced_form import NOTHING_LEFT, ReducedForm, inverse_root
from gmmjax.inference.hypothesis import HypothesisTest, UndefinedError, attempted_test
from gmmjax.inference.weak_iv.inversion import WHOLE_LINE, Intervals, accepted_between, boundary, nonpositive
from gmmjax.inference.weak_iv.null_values import in_words
from gmmjax.inference.weak_iv.stock_wright import STOCK_WRIGHT

ANDERSON_RUBIN = "Anderson-Rubin"
_SUBVECTOR = Message(
    "one of several coefficients needs ", Option("cov", "homoskedastic"), "; test them all together"
)


def null_weights(form: ReducedForm, null: Mapping[str, float]) -> np.ndarray:
    """The weights on ``w`` that give the residual under the null, with 0 for a coefficient left free."""
    given = np.array(
        [null.get(name, origin) for name, origin in zip(form.regressors, form.origin, strict=True)]
    )
    weights = np.append((form.origin - given) / form.unit, 1)
    return weights / np.abs(weights).max()


def anderson_rubin_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    """Coefficients that ``null`` leaves out are set by LIML (Guggenberger and others, 2012)."""
    free = [j for j, name in enumerate(form.regressors) if name not in null]
    if form.long_run.law.is_finite and not free:
        return replace(stock_wright_test(form, null), name=ANDERSON_RUBIN)

    def wald() -> float:
        form.require_errors()
        v = null_weights(form, null)
        if free:
            if not form.method.homoskedastic:
                raise UndefinedError(_SUBVECTOR)
            span = np.column_stack([np.eye(form.p + 1)[:, free], v])
            span = span @ np.linalg.inv(np.linalg.cholesky(span.T @ form.ww @ span)).T
            v = span @ np.linalg.svd(form.zw @ span, full_matrices=False)[2][-1]
        return form.corrected_nobs(form.k) * form.distance(form.zw @ v, form.residuals @ v)

    return attempted_test(
        ANDERSON_RUBIN, wald, form.k - len(free), in_words(null), Law(form.nobs), _df_denom(form)
    )


def anderson_rubin_intervals(form: ReducedForm, j: int, level: float) -> Intervals:
    """The accepted values of coefficient j, in the scale of ``form``."""
    from scipy.special import fdtri

    form.require_errors()
    df, df_denom = form.k - form.p + 1, _df_denom(form)
    critical = chi2_quantile(level, df) if df_denom is None else df * fdtri(df, df_denom, level)
    bound = float(critical) / form.corrected_nobs(form.k)
    if not form.method.homoskedastic:
        if form.p > 1:
            raise UndefinedError(_SUBVECTOR)
        if form.long_run.law.is_finite:
            return stock_wright_intervals(form, level)
        return _inverted(form, form.residuals, False, bound)
    excess = form.zw.T @ form.zw - bound * form.omega
    free, ours = np.delete(np.arange(form.p), j), np.array([j, form.p])
    nuisance, crossed = excess[np.ix_(free, free)], excess[np.ix_(free, ours)]
    if (np.linalg.eigvalsh(nuisance) <= 0).any():
        return WHOLE_LINE
    return nonpositive(excess[np.ix_(ours, ours)] - crossed.T @ np.linalg.solve(nuisance, crossed))


def stock_wright_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    def score() -> float:
        form.require_errors()
        v = null_weights(form, null)
        return form.score_nobs * form.distance(form.zw @ v, form.w @ v, center=form.method.center)

    return attempted_test(STOCK_WRIGHT, score, form.k, in_words(null), form.long_run.law)


def stock_wright_intervals(form: ReducedForm, level: float) -> Intervals:
    """For one regressor."""
    form.require_errors()
    bound = float(form.long_run.law.critical(level, form.k)) / form.score_nobs
    if form.method.homoskedastic:
        return nonpositive(form.zw.T @ form.zw - bound * form.ww)
    return _inverted(form, form.w, form.method.center, bound)


def _inverted(form: ReducedForm, errors: np.ndarray, center: bool, bound: float) -> Intervals:
    """Where g' S^-1 g is at most ``bound``."""
    form.require_units(form.k)
    covariance, sizes = form.covariance(errors, center=center), errors.T @ errors / form.nobs

    def accepts(theta: float) -> bool:
        v = np.array([-theta, 1]) / np.hypot(theta, 1)
        if (size := v @ sizes @ v) <= NOTHING_LEFT:
            return False
        whiten = inverse_root(np.einsum("a,aibj,b->ij", v, covariance, v), size)
        return bool(np.sum((whiten @ form.zw @ v) ** 2) <= bound)

    accepts(0.0)  # A singular S has no boundary to look for: this says so.
    return accepted_between(np.asarray(boundary(form.zw, covariance, bound)), accepts)


def _df_denom(form: ReducedForm) -> int | None:
    return form.df(form.k) if form.method.small_sample else None
