"""Any dependence within clusters."""

from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.engine.arrays import Array, Numeric, group_sums, namespace
from gmmjax.engine.covariance.base import INDEFINITE, SINGULAR, LongRun
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.covariance.moment_rows import MomentRows, StreamedMoments
from gmmjax.errors import InputError, Option, Spelled

#: With fewer clusters than this, clustered standard errors are known to run small.
_FEW_CLUSTERS = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clustered(LongRun):
    """S from the moments' totals in each cluster.

    With two ways of clustering it is S_a + S_b - S_ab, where ab are the cells that share both labels
    (Cameron, Gelbach and Miller 2011). That sum need not be positive definite.
    """

    dependence = "clusters"
    unit = "cluster"
    more_units = "Cluster at a finer level"

    def _sum_of_products(self, moments: MomentRows) -> Array:
        own = _products_of_totals(moments, self.layout)
        if self.layout.second_way is None:
            return own
        second, cells = (_products_of_totals(moments, way) for way in self.layout.second_way)
        return own + second - cells

    _sum_in_blocks = _sum_of_products

    @property
    def divisor(self) -> Numeric:
        # Effects within clusters leave each cluster's total alone, and they hold the intercept.
        return self.nobs - (self.n_absorbed - self._nested - (self._nested > 0))

    @property
    def _nested(self) -> Numeric:
        return self.n_nested if self.layout.n_nested is None else self.layout.n_nested

    @property
    def _ways(self) -> tuple[Layout, ...]:
        return (self.layout, *(self.layout.second_way or ())[:1])

    def check_layout(self) -> None:
        if self.layout.clusters is None:
            remedy = Spelled("Build the model with clusters=...", "Give --clusters COLUMN.")
            raise InputError(Option("cov", "cluster"), " needs clusters. ", remedy)

    @property
    def _n_groups(self) -> Numeric:
        """The number of clusters that hold a row; of two ways, the smaller."""
        counts = [
            way.n_clusters if way.counted else self.layout.n_occupied(way.clusters, way.n_clusters)
            for way in self._ways
        ]
        return counts[0] if len(counts) == 1 else namespace(counts).minimum(*counts)

    @property
    def rank_limit(self) -> Numeric:
        return self._n_groups

    @property
    def why_no_inverse(self) -> str:
        return SINGULAR if self.layout.second_way is None else INDEFINITE

    @property
    def _counts_groups(self) -> bool:
        return self._finite_sample

    @property
    def _independent_units(self) -> Numeric:
        return self.rank_limit

    def residual_df(self, n_columns: int) -> int:
        return int(self.rank_limit) - 1

    def corrected_nobs(self, n_columns: Numeric) -> Numeric:
        left = super().corrected_nobs(n_columns) + self._nested
        return left * self.nobs / (self.nobs - 1) * (1 - 1 / self.rank_limit)

    def held_out_nobs(self, n_controls: int) -> Numeric:
        left = super().held_out_nobs(n_controls)
        return left if self._finite_sample else (left + self._nested) * self.nobs / (self.nobs - 1)

    def small_sample(self, n_params: int) -> tuple[float, int]:
        if not all(way.counted for way in self._ways):
            raise InputError(
                "small_sample needs the number of clusters. Build them with NumPy, not jax.numpy."
            )
        return super().small_sample(n_params)

    @property
    def label(self) -> str:
        return f"{self.cov.label}, {' and '.join(f'{way.n_clusters:,}' for way in self._ways)} clusters"

    def notes(self, size: int, closed_gaps: bool) -> tuple[str, ...]:
        count = min(way.n_clusters for way in self._ways)
        if not size < count < _FEW_CLUSTERS:
            return ()
        allowed = " The tests and intervals allow for that, if the clusters are alike." * self._finite_sample
        return (f"With only {count} clusters, standard errors tend to be too small.{allowed}",)


def _products_of_totals(moments: MomentRows, way: Layout) -> Array:
    assert way.clusters is not None, "check_layout has passed"
    if isinstance(moments, StreamedMoments):
        blocks = moments.totals(np.asarray(way.clusters), way.n_clusters)
        return sum((totals.T @ totals for totals in blocks), np.zeros((moments.width, moments.width)))
    totals = group_sums(moments, way.clusters, way.n_clusters)
    return totals.T @ totals
