"""S as a function of the residual's weights v, when a unit's moments are ``v @ terms``. NumPy or JAX arrays.

Each form gives S on the moments in ``index``, and ``slope(v, x)``: the derivative of S x in v, (P + 1, K).
"""

from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.choices.covariances import Homoskedastic
from gmmjax.engine.arrays import Array, Numeric, group_sums, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.padding import Padding
from gmmjax.engine.panel.rows import UnitRows

#: With more units than this for each pair of regressors, a matrix for each pair is cheaper than the units.
_UNITS_PER_PAIR = 2


def totals(moments: Array, long_run: LongRun) -> Array:
    """The rows whose products add up to n S: the units' moments (n, m), centred and summed by cluster."""
    layout = long_run.layout
    if long_run.center:
        present = 1 if layout.present is None else layout.present[:, None]
        moments = moments - present * moments.sum(0) / long_run.nobs
    if long_run.dependence is None or layout.clusters is None:
        return moments
    return group_sums(moments, layout.clusters, layout.n_clusters)


def rank_limit(long_run: LongRun) -> Numeric:
    """S has no usable inverse for this many moments or more: the number of units, or of their clusters."""
    if isinstance(long_run.cov, Homoskedastic):
        return np.inf
    return namespace(long_run).minimum(long_run.rank_limit, long_run.nobs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spherical:
    """Errors that are independent and alike: S is their variance times Z'HZ / n."""

    zz: Array
    ww: Array

    def __call__(self, v: Array, index: Array) -> Array:
        return (v @ self.ww @ v) * self.zz[index[:, None], index]

    def slope(self, v: Array, x: Array) -> Array:
        return 2 * (self.ww @ v)[:, None] * (self.zz @ x)

    def padded(self, padding: Padding) -> "Spherical":
        return Spherical(padding.added(self.zz, 0, 1), self.ww)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FromUnits:
    """For many sets on few units."""

    #: ``totals`` of each regressor's Z'w, over the root of n; shape (P + 1, K, units).
    terms: Array

    def __call__(self, v: Array, index: Array) -> Array:
        moments = namespace(self, v).tensordot(v, self.terms, 1)[index]
        return moments @ moments.T

    def slope(self, v: Array, x: Array) -> Array:
        along = x @ self.terms
        return self.terms @ (v @ along) + along @ namespace(self, v).tensordot(v, self.terms, 1).T

    def padded(self, padding: Padding) -> "FromUnits":
        return FromUnits(padding.added(self.terms, 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FromPairs:
    """For many sets on many units: S is quadratic in v, so the units are read only once."""

    #: The covariance of the terms of each two regressors, shape (P + 1, P + 1, K, K).
    blocks: Array

    def __call__(self, v: Array, index: Array) -> Array:
        return namespace(self, v).tensordot(v[:, None] * v, self.blocks, 2)[index[:, None], index]

    def slope(self, v: Array, x: Array) -> Array:
        products = self.blocks @ x
        return v @ (products + products.swapaxes(0, 1))

    def padded(self, padding: Padding) -> "FromPairs":
        return FromPairs(padding.added(self.blocks, 2, 3))


@dataclass(frozen=True)
class Streamed:
    """For one set on the host. It holds the moments of one v at a time, however many regressors there are."""

    rows: UnitRows
    long_run: LongRun

    def __call__(self, v: Array, index: Array) -> Array:
        moments = self._totals(v)
        return (moments.T @ moments)[index[:, None], index] / self.long_run.nobs

    def slope(self, v: Array, x: Array) -> Array:
        moments = self._totals(v)
        along = moments @ x
        terms = map(self._totals, np.eye(len(v)))
        return np.stack([along @ term + (term @ x) @ moments for term in terms]) / self.long_run.nobs

    def _totals(self, v: Array) -> Array:
        return totals(self.rows.moments(v), self.long_run)


UnitCovariance = Spherical | FromUnits | FromPairs | Streamed


def for_many_sets(terms: Array, long_run: LongRun) -> FromUnits | FromPairs:
    """``terms`` are ``UnitRows.terms``."""
    order, k, n = terms.shape
    nobs: Numeric = long_run.nobs
    rows = totals(terms.reshape(order * k, n).T, long_run)
    if len(rows) <= _UNITS_PER_PAIR * order**2:
        return FromUnits(rows.T.reshape(order, k, -1) / nobs**0.5)
    return FromPairs((rows.T @ rows / nobs).reshape(order, k, order, k).swapaxes(1, 2))
