"""The transforms that remove a unit's fixed effect. Arrays end in (periods, units); NumPy or JAX."""

import numpy as np

from gmmjax.engine.arrays import Array, namespace

TRANSFORMS = ("differences", "deviations")


def lagged(values: Array, lag: int) -> Array:
    """Each period's value ``lag`` periods earlier; 0 before the calendar starts."""
    padding = [(0, 0)] * (values.ndim - 2) + [(lag, 0), (0, 0)]
    return namespace(values).pad(values, padding)[..., : values.shape[-2], :]


def usable_rows(complete: np.ndarray, transform: str) -> np.ndarray:
    """The rows of the transformed equation that exist, given the complete rows in levels."""
    if transform == "differences":
        return complete & np.asarray(lagged(complete, 1))
    return np.asarray(lagged(complete & (_later(complete.astype(int)) > 0), 1))


def transformed(levels: Array, complete: np.ndarray, transform: str) -> Array:
    """First differences, or forward orthogonal deviations, with 0 in the rows that do not exist.

    The deviation of period t is stored in row t + 1, so that a range of lags means the same under both.
    """
    usable = usable_rows(complete, transform)
    if transform == "differences":
        return (levels - lagged(levels, 1)) * usable
    # Measured from the unit's first value, a constant comes out as exactly 0.
    first = complete & (complete.cumsum(0) == 1)
    levels = (levels - (levels * first).sum(-2, keepdims=True)) * complete
    count = np.maximum(_later(complete.astype(int)), 1)
    return lagged(np.sqrt(count / (count + 1)) * (levels - _later(levels) / count), 1) * usable


def error_loadings(n_periods: int, transform: str, h: int) -> np.ndarray:
    """L with LL' = H, the covariance that the first step assumes for the transformed rows above the levels.

    ``h`` is xtabond2's option: 3 takes the errors in levels as independent and alike, 2 also takes the two
    equations as uncorrelated, and 1 takes H as the identity.
    """
    identity = np.eye(n_periods)
    operator = np.asarray(transformed(identity, np.ones(identity.shape, bool), transform))
    if h == 3:
        return np.concatenate([operator, identity])
    return np.block([[operator if h == 2 else identity, 0 * identity], [0 * identity, identity]])


def _later(values: Array) -> Array:
    """The sum over the periods after each one."""
    return lagged(values[..., ::-1, :].cumsum(-2), 1)[..., ::-1, :]
