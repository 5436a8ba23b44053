"""Any dependence within clusters."""

from dataclasses import dataclass

import jax

from gmmjax.engine.arrays import Array, Numeric, group_sums, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.errors import InputError, Option, Spelled

#: With fewer clusters than this, clustered standard errors are known to run small.
_FEW_CLUSTERS = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clustered(LongRun):
    """S from the moments' totals in each cluster."""

    dependence = "clusters"
    unit = "cluster"
    more_units = "Cluster at a finer level"

    def _sum_of_products(self, moments: Array) -> Array:
        totals = group_sums(moments, self._codes, self.layout.n_clusters)
        return totals.T @ totals

    @property
    def _codes(self) -> Array:
        assert self.layout.clusters is not None, "check_layout has passed"
        return self.layout.clusters

    def check_layout(self) -> None:
        if self.layout.clusters is None:
            remedy = Spelled("Build the model with clusters=...", "Give --clusters COLUMN.")
            raise InputError(Option("cov", "cluster"), " needs clusters. ", remedy)

    @property
    def rank_limit(self) -> Numeric:
        """The number of clusters that hold a row."""
        layout = self.layout
        if layout.counted:
            return layout.n_clusters
        present = namespace(layout).ones(len(self._codes)) if layout.present is None else layout.present
        return (group_sums(present[:, None], self._codes, layout.n_clusters) > 0).sum()

    def residual_df(self, n_columns: int) -> int:
        return int(self.rank_limit) - 1

    def corrected_nobs(self, n_columns: Numeric) -> Numeric:
        left = super().corrected_nobs(n_columns) + self.n_nested
        return left * self.nobs / (self.nobs - 1) * (1 - 1 / self.rank_limit)

    def small_sample(self, n_params: int) -> tuple[float, int]:
        if not self.layout.counted:
            raise InputError(
                "small_sample needs the number of clusters. Build them with NumPy, not jax.numpy."
            )
        return super().small_sample(n_params)

    @property
    def label(self) -> str:
        return f"{self.cov.label}, {self.layout.n_clusters:,} clusters"

    def notes(self, size: int, closed_gaps: bool) -> tuple[str, ...]:
        count = self.layout.n_clusters
        return (f"With only {count} clusters, standard errors tend to be too small.",) * (
            size < count < _FEW_CLUSTERS
        )
