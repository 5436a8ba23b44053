"""The record that every engine gives for a set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from gmmjax.engine.arrays import Array, Flag, namespace


class Status(IntEnum):
    """How a fit ended. A set that is not ``OK`` can neither win nor take weight."""

    OK = 0
    UNDERIDENTIFIED = 1
    SINGULAR = 2
    MAX_STEPS = 3
    NONFINITE = 4
    AT_BOUND = 5

    @property
    def label(self) -> str:
        """How frames and summaries write it."""
        return ("ok", "under-identified", "singular", "step limit", "not finite", "at a bound")[self]


#: The failures of an optimiser that stopped in the wrong place, which a second try may mend.
MENDABLE = (Status.MAX_STEPS, Status.UNDERIDENTIFIED)


def status_labels(statuses: Array) -> np.ndarray:
    return np.array([status.label for status in Status], dtype=object)[statuses]


def first_failure(*checks: tuple[Flag, Status]) -> Array:
    """The status of the first ``(passed, status)`` check that did not pass."""
    xp = namespace([passed for passed, _ in checks])
    status = np.asarray(Status.OK, np.int32)
    for passed, failure in reversed(checks):
        status = xp.where(passed, status, np.int32(failure))
    return status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SetFit:
    """One set's fit: what a criterion of your own receives.

    Controls count in neither ``size`` nor ``n_params``, and ``params`` leaves them out.

    Attributes
    ----------
    params
        The estimate, shape (p,).
    variance
        V, shape (p, p); the estimate's covariance is V / nobs.
    j_stat
        The J statistic, 0 if the set is exactly identified.
    j_chi2
        The chi-square value with the same p-value as J. It is ``j_stat`` unless ``finite_sample`` is on.
    objective
        n g'S^-1 g at ``params``. It is ``j_stat`` but for one-step and k-class fits under a robust S.
    size
        The number of moments in the set.
    included
        Which moments those are, shape (k,).
    status
        A :class:`Status`.
    nobs, n_params
        n and p.
    bandwidth
        The HAC bandwidth, or 1.
    sigma2, explained, cragg_donald
        For linear models: the mean squared residual, X'PX / n with shape (p, p), and the Cragg-Donald F.
    """

    # Inside the engines, each field but the three shared ones has a last axis that runs over sets.
    params: Array
    variance: Array
    j_stat: Array
    objective: Array
    size: Array
    included: Array
    status: Array
    nobs: Array
    bandwidth: Array
    n_params: int = field(metadata={"static": True})
    #: det V is ``_det * exp(_log_det_unit)``, which keeps ``_det`` near 1 whatever the units.
    _det: Array
    _log_det_unit: Array
    #: The controls' coefficients; ``None`` when they are partialled out.
    _controls: Array | None = None
    #: The product of 1 - r^2 over the canonical correlations of X and Z.
    _unexplained: Array | None = None
    #: What ``small_sample`` adds to its factor on the variance for a set's own controls, if it has any.
    _df_factor: Array | None = None
    sigma2: Array | None = None
    explained: Array | None = None
    cragg_donald: Array | None = None
    _j_chi2: Array | None = None

    @property
    def j_chi2(self) -> Array:
        return self.j_stat if self._j_chi2 is None else self._j_chi2


#: The fields that all the sets of a block share.
_SHARED = ("nobs", "bandwidth", "n_params", "_log_det_unit")


def map_sets(function: Callable[..., Array], fits: SetFit, *others: SetFit) -> SetFit:
    """Apply ``function`` to every field that runs over sets."""
    names = [name for name, values in vars(fits).items() if name not in _SHARED and values is not None]
    mapped: dict[str, Any] = {
        name: function(*(getattr(part, name) for part in (fits, *others))) for name in names
    }
    return replace(fits, **mapped)


def take_sets(fits: SetFit, index: Array | int | slice) -> SetFit:
    return map_sets(lambda values: values[..., index], fits)


def joined_sets(parts: Sequence[SetFit]) -> SetFit:
    return map_sets(lambda *values: np.concatenate(values, axis=-1), *parts)


def for_each_set(function: Callable[[SetFit], Array]) -> Callable[[SetFit], Array]:
    """Lift a function of one set's record to a block of sets."""

    def mapped(fits: SetFit) -> Array:
        axes: dict[str, Any] = {name: -1 for name, values in vars(fits).items() if values is not None}
        axes |= dict.fromkeys(_SHARED) | {"n_params": fits.n_params}
        return jax.vmap(function, in_axes=(replace(fits, **axes),), out_axes=-1)(fits)

    return mapped


def reported_variance(fits: SetFit, scale: float) -> Array:
    """The covariance of ``params``. ``scale`` is the model's small-sample factor."""
    return scale * fits.variance * (1 if fits._df_factor is None else fits._df_factor) / fits.nobs


def all_coefficients(fits: SetFit) -> Array:
    """The controls' coefficients, where the record has them, and then ``params``."""
    if fits._controls is None:
        return fits.params
    return namespace(fits).concatenate([fits._controls, fits.params])
