"""Whether a sample has enough independent units, such as clusters, for the fit of one set."""

from gmmjax.choices.method import Method
from gmmjax.engine.covariance.base import LongRun
from gmmjax.errors import InputError, counted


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
