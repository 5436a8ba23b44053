"""Kleibergen's (2002) LM test and Moreira's (2003) conditional likelihood ratio test, when homoskedastic.

With one regressor both depend on the null only through the Anderson-Rubin statistic q, which lies between two
eigenvalues, ``low`` and ``high``: LR is ``q - low``, and LM is ``q - low * high / (low + high - q)``. So
their sets are level sets of q (Mikusheva 2010).
"""

import math
from collections.abc import Mapping

import numpy as np

from gmmjax.engine.arrays import chi2_quantile, chi2_sf
from gmmjax.errors import Option
from gmmjax.inference.diagnostics.reduced_form import NOTHING_LEFT, TOLERANCE, ReducedForm
from gmmjax.inference.hypothesis import HypothesisTest, UndefinedError, attempted_test, undefined_test
from gmmjax.inference.weak_iv.anderson_rubin import null_weights
from gmmjax.inference.weak_iv.inversion import WHOLE_LINE, Intervals, nonpositive
from gmmjax.inference.weak_iv.null_values import in_words

LM, CLR = "Kleibergen LM", "Moreira CLR"


def lm_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    def score() -> float:
        _require_homoskedastic(form)
        v = null_weights(form, null)
        g = form.whitener(form.residuals @ v) @ form.zw @ v
        # The first stage made independent of g. Any p directions that omega keeps apart from v will do.
        apart = np.linalg.qr((form.omega @ v)[:, None], "complete")[0][:, 1:]
        return form.classical_df(form.k) * np.sum((np.linalg.qr(form.zw @ apart)[0].T @ g) ** 2)

    return attempted_test(LM, score, form.p, in_words(null))


def lm_intervals(form: ReducedForm, level: float) -> Intervals:
    (low, high), critical = _range(form), chi2_quantile(level, 1)
    if form.k == 1:
        return nonpositive(_excess(form, critical))
    discriminant = (high + low - critical) ** 2 - 4 * low * high
    if discriminant <= 0 or critical >= high:
        return WHOLE_LINE
    upper = (high + low + critical + math.sqrt(discriminant)) / 2
    lower = (critical * (high + low) + low * high) / upper
    # LM is also 0 where q is greatest, so the set has a second part round the worst-fitting value.
    return nonpositive(_excess(form, lower)) + nonpositive(-_excess(form, upper))


def clr_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    try:
        (low, high), v = _range(form), null_weights(form, null)
        q = form.classical_df(form.k) * form.distance(form.zw @ v, form.residuals @ v)
    except UndefinedError as reason:
        return undefined_test(CLR, str(reason), 1, in_words(null))
    stat = max(q - low, 0.0)
    return HypothesisTest(CLR, stat, 1, clr_tail(stat, high, form.k), null=in_words(null), distribution="LR")


def clr_intervals(form: ReducedForm, level: float) -> Intervals:
    from scipy.optimize import brentq

    low, high = _range(form)
    # The conditional critical value lies below chi-square(k)'s.
    most = min(high - low, 2 * chi2_quantile(level, form.k))
    if clr_tail(most, high, form.k) >= 1 - level:
        return WHOLE_LINE
    critical = brentq(lambda stat: clr_tail(stat, high, form.k) - (1 - level), 0, most, xtol=1e-13)
    return nonpositive(_excess(form, low + critical))


def clr_tail(stat: float, high: float, k: int) -> float:
    """P(LR > stat) given the conditioning statistic ``high - stat`` (Andrews, Moreira and Stock 2007)."""
    from scipy.integrate import quad
    from scipy.special import beta, chdtrc

    if k == 1 or stat <= 0:
        return float(chi2_sf(stat, 1))

    def integrand(angle: float) -> float:
        return chdtrc(k, high * stat / (stat + (high - stat) * math.sin(angle) ** 2)) * math.cos(angle) ** (
            k - 2
        )

    # A small statistic or a large k puts all the change near 0.
    breaks = np.pi / 2 / 4.0 ** np.arange(1, 13)
    total = quad(integrand, 0, np.pi / 2, points=breaks, epsabs=1e-300, epsrel=1e-10, limit=200)[0]
    return min(2 * total / float(beta(0.5, (k - 1) / 2)), 1.0)


def _require_homoskedastic(form: ReducedForm) -> None:
    if not form.method.homoskedastic:
        raise UndefinedError(
            "it needs ", Option("cov", "homoskedastic"), "; Anderson-Rubin holds under every covariance"
        )
    form.require_errors()


def _range(form: ReducedForm) -> tuple[float, float]:
    """The least and the greatest q."""
    _require_homoskedastic(form)
    if form.p > 1:
        raise UndefinedError("it needs one endogenous regressor")
    sizes = np.diag(form.omega)
    if sizes.min() <= NOTHING_LEFT or np.linalg.det(form.omega) <= TOLERANCE * sizes.prod():
        raise UndefinedError("the reduced form's errors have a singular covariance")
    roots = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(form.omega), form.zw.T), compute_uv=False) ** 2
    high, low = form.classical_df(form.k) * np.append(roots, 0)[:2]
    return float(low), float(high)


def _excess(form: ReducedForm, q: float) -> np.ndarray:
    """The quadratic form that is at most 0 where the Anderson-Rubin statistic is at most q."""
    return form.classical_df(form.k) * form.zw.T @ form.zw - q * form.omega
