"""Independent rows, of which each stands for several equal observations."""

from dataclasses import dataclass

import jax

from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import LongRun


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Repeated(LongRun):
    """A row of moments is the total over the ``layout.present`` observations that it stands for."""

    def _sum_of_products(self, moments: Array) -> Array:
        assert self.layout.present is not None, "only condensed rows are repeated"
        return moments.T @ (moments / self.layout.present[:, None])
