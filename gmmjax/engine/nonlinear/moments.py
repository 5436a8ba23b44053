"""A user's moment conditions on one data set: their means, derivatives and covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.base import LongRun, Spherical
from gmmjax.engine.padding import Padding

#: The most floats in the table of instrument products. A larger one would not stay in a cache.
_LARGEST_TABLE = 2**22
_SMALL = 2**20
#: With more entries in the instruments, spare ones cost about as much as compiling again.
_MOST_PADDED = 2**23


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """``function(theta, data)`` gives (n, m): the moments, or residuals if there are instruments.

    Moment ``e * q + j`` is then residual e times instrument j.
    """

    data: Any
    #: Shape (n, q), with zeros in the rows that are padding; or ``None``.
    instruments: Array | None
    #: As in ``Layout``.
    present: Array | None
    nobs: Array
    function: Callable[[Array, Any], Array] = field(metadata={"static": True})
    n_rows: int = field(metadata={"static": True})
    n_outputs: int = field(metadata={"static": True})
    #: The products of pairs of instruments, which make a robust S one matrix product for many lanes.
    products: Array | None = None

    def with_products(self) -> "Moments":
        """For a covariance of independent rows alone."""
        if self.instruments is None or self.instruments.size * self.instruments.shape[1] > 2 * _LARGEST_TABLE:
            return self
        return replace(self, products=_pair_products(self.instruments))

    def padded(self) -> tuple["Moments", Padding]:
        """On the host: with a round number of instruments. Without any, the function fixes the moments."""
        if self.instruments is None or self.instruments.size > _MOST_PADDED:
            return self, Padding.none(self.count)
        q = self.instruments.shape[1]
        moments = replace(self, instruments=Padding.rounding(q).added(self.instruments, 1), products=None)
        moments = moments if self.products is None else moments.with_products()
        return moments, Padding.rounding(q, copies=self.n_outputs)

    @property
    def count(self) -> int:
        return self.n_outputs * (1 if self.instruments is None else self.instruments.shape[1])

    @property
    def is_small(self) -> bool:
        """Whether one fit takes less time than an optimising compiler would."""
        return self.n_rows * self.count <= _SMALL

    def outputs(self, theta: Array) -> Array:
        values = self.function(theta, self.data).astype(theta.dtype)
        return values if self.present is None else jnp.where(self.present[:, None] > 0, values, 0)

    def rows(self, theta: Array) -> Array:
        """Shape (n, k)."""
        values = self.outputs(theta)
        if self.instruments is None:
            return values
        return (values[:, :, None] * self.instruments[:, None]).reshape(self.n_rows, -1)

    def mean(self, theta: Array) -> Array:
        return self._mean_of(self.outputs(theta))

    def table(self, theta: Array) -> Array:
        """``[G g]``, with shape (k, p + 1). Under ``vmap``, the lanes share each matrix product."""
        jacobian, mean = jax.jacfwd(lambda theta: (self.mean(theta),) * 2, has_aux=True)(theta)
        return jnp.concatenate([jacobian, mean[:, None]], axis=1)

    def covariance(self, theta: Array, long_run: LongRun, shared: bool = False) -> Array:
        """S at theta. ``shared`` says that many lanes will ask, which repays ``products``."""
        if isinstance(long_run, Spherical):
            return self.homoskedastic(theta)
        if shared and self.products is not None:
            return self._robust_by_products(theta, long_run.center)
        return long_run(self.rows(theta))

    def homoskedastic(self, theta: Array) -> Array:
        residuals = self.outputs(theta)
        return jnp.kron(residuals.T @ residuals / self.nobs, self._gram())

    def default_first_covariance(self) -> Array:
        """Z'Z / n for each equation, or the identity if there are no instruments."""
        xp = namespace(self.instruments, self.nobs)
        identity = xp.eye(self.n_outputs, dtype=self.nobs.dtype)
        return identity if self.instruments is None else xp.kron(identity, self._gram())

    def _gram(self) -> Array:
        assert self.instruments is not None
        return self.instruments.T @ self.instruments / self.nobs

    def _mean_of(self, outputs: Array) -> Array:
        total = outputs.sum(0) if self.instruments is None else (outputs.T @ self.instruments).ravel()
        return total / self.nobs

    def _robust_by_products(self, theta: Array, center: bool) -> Array:
        assert self.instruments is not None
        assert self.products is not None
        residuals = self.outputs(theta)
        z_index, r_index = _pair_index(self.instruments.shape[1]), _pair_index(self.n_outputs)
        sums = _pair_products(residuals).T @ self.products / self.nobs
        s = sums[r_index[:, None, :, None], z_index[None, :, None, :]].reshape(self.count, self.count)
        if center:
            mean = self._mean_of(residuals)
            return s - mean[:, None] * mean
        return s


def _pair_products(columns: Array) -> Array:
    first, second = np.triu_indices(columns.shape[1])
    return columns * columns if len(first) == 1 else columns[:, first] * columns[:, second]


def _pair_index(count: int) -> np.ndarray:
    """Where the product of columns i and j is among ``_pair_products``."""
    first, second = np.triu_indices(count)
    index = np.zeros((count, count), np.int32)
    index[first, second] = index[second, first] = np.arange(len(first))
    return index
