"""S as a function of the residual's weights v, for a linear model: the residual is ``w @ v``."""

from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.engine.algebra.streamed import Tall, in_memory
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.moment_rows import moment_rows
from gmmjax.engine.padding import Padding

#: On the host a tensor of so few entries is always kept, since a search is far faster with it.
_SMALL_TENSOR = 2**16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TensorCovariance:
    """S is quadratic in v, so one matrix for each product v_a v_b stands in for the rows."""

    #: Shape (pairs, K, K), in the order of ``np.triu_indices``.
    tensor: Array

    @staticmethod
    def products(v: Array) -> Array:
        first, second = np.triu_indices(v.shape[0])
        return v[first] * v[second]

    def __call__(self, v: Array) -> Array:
        """S with shape (K, K, ...) for v with shape (P + 1, ...)."""
        return namespace(self.tensor, v).tensordot(self.tensor, self.products(v), axes=(0, 0))

    @property
    def floats_per_set(self) -> int:
        return self.tensor.shape[1] ** 2

    def padded(self, padding: Padding) -> "TensorCovariance":
        return TensorCovariance(padding.added(self.tensor, 1, 2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowCovariance:
    """S from the rows, for models whose tensor would be larger than they are."""

    z: Array
    w: Array
    long_run: LongRun

    def __call__(self, v: Array) -> Array:
        if v.ndim > 1 and namespace(self, v) is np:
            return np.stack([self(one) for one in np.moveaxis(np.asarray(v), -1, 0)], axis=-1)
        if v.ndim > 1:
            return jax.vmap(self, in_axes=-1, out_axes=-1)(v)
        return self.long_run(self.z * (self.w @ v)[:, None])

    @property
    def floats_per_set(self) -> int:
        return self.z.size

    def padded(self, padding: Padding) -> "RowCovariance":
        return RowCovariance(padding.added(self.z, 1), self.w, self.long_run)


MomentCovariance = TensorCovariance | RowCovariance


def moment_covariance(z: Tall, w: Tall, long_run: LongRun) -> MomentCovariance:
    """The one pass over the rows."""
    (n, k), order = z.shape, w.shape[1]
    first, second = np.triu_indices(order)
    xp = namespace(z, w)
    if order > 3 and len(first) * k * k > max(n * (k + order), _SMALL_TENSOR * (xp is np)):
        return RowCovariance(in_memory(z), in_memory(w), long_run)
    blocks = long_run(moment_rows(z, w)).reshape(order, k, order, k)
    chosen = blocks.transpose(0, 2, 1, 3)[first, second]
    return TensorCovariance(
        xp.where((first == second)[:, None, None], chosen, chosen + chosen.swapaxes(1, 2))
    )
