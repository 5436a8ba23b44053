"""What the number of independent units, such as clusters, allows of a fit and implies for its tests."""

from collections.abc import Sequence

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.arrays import Numeric
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.law import Law
from gmmjax.errors import InputError, counted, quoted

#: A variance this far below 0, relative to its covariances, is not rounding error.
_ROUNDING = 1e-9


def check_units(
    long_run: LongRun,
    method: Method,
    described: str,
    size: int,
    inverted: tuple[int, str],
    params: tuple[int, str],
    remedy: str,
) -> tuple[str, ...]:
    """Raise if the estimate cannot be made, and return a note if only J cannot.

    The set has ``size`` moments, ``described`` in words. ``inverted`` counts and names those on which an
    efficient step inverts S, and ``params`` the parameters. ``remedy`` is the advice for too many moments.
    """
    limit, unit = float(long_run.rank_limit), long_run.unit
    needed, what = inverted if method.efficient else params
    if limit > max(needed, size):
        return ()
    counts = f"{counted(int(limit), unit)} for {described}"
    if limit > needed:
        return (f"There are {counts}: too few for a J test, and for reliable standard errors.",)
    raise InputError(
        f"Too few {unit}s: {counts}. {method.estimator.label} needs more {unit}s than {what}. ",
        long_run.more_units,
        ", " + remedy if limit > params[0] else "",
        ".",
    )


def wald_law(long_run: LongRun, method: Method, n_params: int, j_stat: Numeric, restrictions: Numeric) -> Law:
    """The law of a Wald statistic after a fit with this J. ``n_params`` counts the controls too."""
    if method.small_sample:
        is_finite = long_run.law.is_finite
        return long_run.corrected_law(n_params) if is_finite else Law.student(long_run.residual_df(n_params))
    return long_run.law.of_wald(j_stat, restrictions) if method.efficient else long_run.law.of_wald()


def without_negative_variances(cov: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """NaN in place of the negative variances that an indefinite S can give, and a note if there are any."""
    negative = np.diag(cov) < -_ROUNDING * np.abs(cov).max(0, initial=0)
    if not negative.any():
        return cov, ""
    note = (
        f"The variance of {quoted(np.array(names)[negative].tolist())} comes out negative, as it can when a "
        "way of clustering has few clusters, so it has no standard error. Cluster one way."
    )
    return np.where(negative[:, None] | negative, np.nan, cov), note
