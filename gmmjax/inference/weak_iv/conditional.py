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
from gmmjax.inference.weak_iv.inversion import WHOLE_LINE, Intervals
from gmmjax.inference.weak_iv.null_values import in_words

LM, CLR = "Kleibergen LM", "Moreira CLR"


def lm_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    def score() -> float:
        _require_homoskedastic(form)
        v = null_weights(form, null)
        g = form.whitener(form.residuals @ v) @ form.zw @ v
        # Kleibergen's first stage, independent of g: that of p combinations of [X y] whose errors are
        # uncorrelated with the structural error.
        apart = np.linalg.qr((form.omega @ v)[:, None], "complete")[0][:, 1:]
        return form.classical_df(form.k) * np.sum((np.linalg.qr(form.zw @ apart)[0].T @ g) ** 2)

    return attempted_test(LM, score, form.p, in_words(null), form.long_run.law)


def lm_intervals(form: ReducedForm, level: float) -> Intervals:
    (low, high, best, worst), critical = _extremes(form), float(chi2_quantile(level, 1))
    if critical >= (math.sqrt(high) - math.sqrt(low)) ** 2:
        return WHOLE_LINE
    # LM = critical is solved for q - low and for high - q, not for q: with strong instruments the second is
    # far below the rounding error of high.
    gap = high - low
    root = math.sqrt(max((gap - critical) ** 2 - 4 * critical * low, 0))
    intervals = _near(best, worst, 2 * critical * high / (gap + critical + root) / gap)
    if form.k == 1:
        return intervals
    # LM is also 0 where q is greatest, so the set has a second part round the worst-fitting value.
    return intervals + _near(worst, best, 2 * critical * low / (gap - critical + root) / gap)


def clr_test(form: ReducedForm, null: Mapping[str, float]) -> HypothesisTest:
    try:
        (low, high, _, _), v = _extremes(form), null_weights(form, null)
        q = form.classical_df(form.k) * form.distance(form.zw @ v, form.residuals @ v)
    except UndefinedError as reason:
        return undefined_test(CLR, str(reason), 1, in_words(null))
    stat = max(q - low, 0.0)
    return HypothesisTest(CLR, stat, 1, clr_tail(stat, high, form.k), null=in_words(null), distribution="LR")


def clr_intervals(form: ReducedForm, level: float) -> Intervals:
    from scipy.optimize import brentq

    low, high, best, worst = _extremes(form)
    # The conditional critical value lies below chi-square(k)'s.
    most = min(high - low, 2 * float(chi2_quantile(level, form.k)))
    if clr_tail(most, high, form.k) >= 1 - level:
        return WHOLE_LINE
    critical = brentq(lambda stat: clr_tail(stat, high, form.k) - (1 - level), 0, most, xtol=1e-13)
    return _near(best, worst, critical / (high - low))


def clr_tail(stat: float, high: float, k: int) -> float:
    """P(LR > stat) given the conditioning statistic ``high - stat`` (Andrews, Moreira and Stock 2007)."""
    from scipy.integrate import quad
    from scipy.special import beta, chdtrc

    if k == 1 or stat <= 0:
        return float(chi2_sf(stat, 1))

    def integrand(angle: float) -> float:
        bound = high * stat / (stat + (high - stat) * math.sin(angle) ** 2)
        return chdtrc(k, bound) * math.cos(angle) ** (k - 2)

    # A small statistic or a large k makes the integrand change only near 0.
    breaks = np.pi / 2 / 4.0 ** np.arange(1, 13)
    total = quad(integrand, 0, np.pi / 2, points=breaks, epsabs=1e-300, epsrel=1e-10, limit=200)[0]
    return min(2 * total / float(beta(0.5, (k - 1) / 2)), 1.0)


def _require_homoskedastic(form: ReducedForm) -> None:
    if not form.method.homoskedastic:
        raise UndefinedError(
            "it needs ", Option("cov", "homoskedastic"), "; Anderson-Rubin holds under every covariance"
        )
    form.require_errors()


def _extremes(form: ReducedForm) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The least and the greatest q, and the weights on ``[x y]`` that attain each, of variance 1."""
    _require_homoskedastic(form)
    if form.p > 1:
        raise UndefinedError("it needs one endogenous regressor")
    sizes = np.diag(form.omega)
    if sizes.min() <= NOTHING_LEFT or np.linalg.det(form.omega) <= TOLERANCE * sizes.prod():
        raise UndefinedError("the reduced form's errors have a singular covariance")
    root = np.linalg.cholesky(form.omega)
    directions, lengths, _ = np.linalg.svd(np.linalg.solve(root, form.zw.T), full_matrices=form.k == 1)
    high, low = form.classical_df(form.k) * np.append(lengths**2, 0)[:2]
    worst, best = np.linalg.solve(root.T, directions).T
    return float(low), float(high), best, worst


def _near(here: np.ndarray, there: np.ndarray, share: float) -> Intervals:
    """The theta at which q has gone at most ``share`` of the way from one of its extremes to the other."""
    centre, step = math.copysign(math.sqrt(1 - share), here[1]) * here, math.sqrt(share) * there
    on_x, on_y = np.transpose([centre - step, centre + step])
    with np.errstate(divide="ignore"):
        lower, upper = np.sort(-on_x / on_y)
    # Where the weight on y changes sign, theta passes through infinity.
    return [(lower, upper)] if on_y.min() >= 0 else [(-math.inf, lower), (upper, math.inf)]
