"""What every covariance knows. The base class is that of independent rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from gmmjax.choices.covariances import Covariance
from gmmjax.engine.arrays import Array, Numeric, is_traced, namespace
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.covariance.moment_rows import MomentRows, StreamedMoments
from gmmjax.errors import Message, Option, Spelled, counted

#: A summary warns if the asymptotic 5% J test would reject less or more often than this.
_TOLERABLE_SIZES = (0.02, 0.08)
SINGULAR = "the covariance of the moments is singular"
INDEFINITE = "the two-way clustered covariance of the moments is not positive definite"
NO_TWO_WAY_WEIGHT = Message(
    f"There is no efficient weight: {INDEFINITE}, as is common when one way has few clusters. Cluster in "
    "one way, or use ",
    Option("estimator", "2sls"),
    ".",
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRun:
    """A covariance option on one sample. It maps rows of moments (n, m) to their S (m, m)."""

    layout: Layout
    nobs: Numeric
    cov: Covariance = field(metadata={"static": True})
    #: The degrees of freedom that absorbed effects cost, and how many of them are nested in the clusters.
    n_absorbed: int = field(default=0, metadata={"static": True})
    n_nested: int = field(default=0, metadata={"static": True})
    bandwidth: Numeric = 1.0

    #: What a resample or a split must keep together: ``"clusters"``, ``"time"``, or ``None``.
    dependence: ClassVar[str | None] = None
    #: What ``rank_limit`` counts, and how to get more of them.
    unit: ClassVar[str] = "row"
    more_units: ClassVar[str] = "Add rows"

    def __call__(self, moments: MomentRows) -> Array:
        moments = self._centred(moments) if self.center else moments
        if isinstance(moments, StreamedMoments):
            return self._sum_in_blocks(moments) / self.divisor
        return self._sum_of_products(moments) / self.divisor

    @property
    def divisor(self) -> Numeric:
        """n, less the degrees of freedom that absorbed effects take from S."""
        return self.nobs - self.n_absorbed

    @property
    def scale(self) -> Numeric:
        """S is this times what the divisor n would give."""
        return self.nobs / self.divisor

    def _sum_of_products(self, moments: Array) -> Array:
        return moments.T @ moments

    def _sum_in_blocks(self, moments: StreamedMoments) -> Array:
        """``_sum_of_products`` in little memory. Only independent rows can be taken a few at a time."""
        if self.dependence is not None:
            return self._sum_of_products(np.hstack(list(moments.column_blocks())))
        total, present = np.zeros((moments.width, moments.width)), self.layout.present
        for rows, block in moments.row_blocks():
            layout = Layout(present=None if present is None else present[rows])
            total += replace(self, layout=layout)._sum_of_products(block)
        return total

    def _centred(self, moments: MomentRows) -> MomentRows:
        if isinstance(moments, StreamedMoments):
            return moments.centred(self.layout.present, self.nobs)
        present = 1 if self.layout.present is None else self.layout.present[:, None]
        return moments - present * moments.sum(0) / self.nobs

    @property
    def center(self) -> bool:
        return getattr(self.cov, "center", False)

    def centred(self, center: bool) -> Self:
        return replace(self, cov=replace(self.cov, center=center)) if hasattr(self.cov, "center") else self  # type: ignore[call-arg]

    def check_layout(self) -> None:
        """Raise if the model lacks what this covariance groups the rows by."""

    @property
    def needs_pilot(self) -> bool:
        """Whether S depends on a first look at all the model's moments."""
        return False

    def tuned(self, pilot: Callable[[], MomentRows]) -> Self:
        """Ready to be called. ``pilot`` gives the rows of all the moments, if they are needed."""
        return self

    def at_bandwidth(self, bandwidth: Numeric | None) -> Self:
        """As it was tuned for a fit that reports this bandwidth."""
        return self if bandwidth is None else replace(self, bandwidth=bandwidth)

    @property
    def sample_size(self) -> Numeric:
        """The n of a criterion's penalty."""
        return self._n_groups if self._counts_groups else self.nobs

    @property
    def _counts_groups(self) -> bool:
        return False

    @property
    def _n_groups(self) -> Numeric:
        """How many clusters or periods hold a row."""
        return self.nobs

    @property
    def sample_sizes(self) -> Sequence[Any]:
        """``sample_size`` alone; or, if it is a traced count of clusters or periods, every possible count."""
        size = self.sample_size
        if not is_traced(size):
            return (int(size),)
        if not self._counts_groups:
            return (size,)
        # ln ln n is negative below 3.
        return range(3, max(self.layout.n_clusters, self.layout.n_periods, 3) + 1)

    @property
    def _independent_units(self) -> Numeric:
        """S varies as much as a mean of this many independent products would."""
        return self.divisor

    @property
    def _finite_sample(self) -> bool:
        return getattr(self.cov, "finite_sample", False)

    @property
    def law(self) -> Law:
        """The law of a statistic that inverts this S."""
        return Law(self.sample_size, self._independent_units if self._finite_sample else None, self.center)

    def corrected_law(self, n_columns: int) -> Law:
        """The law of a Wald statistic in which ``corrected_nobs`` stands for n."""
        if not self._finite_sample:
            return self.law
        units, df = self._independent_units, self.residual_df(n_columns)
        if namespace(units) is np and units >= df + 1:
            return Law.student(df)
        return self.law.of_wald()

    def doubt_of_asymptotics(self, restrictions: int) -> str:
        """A warning if a J test of so many restrictions is far from its nominal level; else ``""``."""
        if self._finite_sample or restrictions < 1:
            return ""
        asymptotic, units = self.law, float(self._independent_units)
        if units <= restrictions:
            rate = "has no usable law"
        else:
            size = replace(asymptotic, units=units).pvalue(
                asymptotic.critical(0.95, restrictions), restrictions
            )
            if _TOLERABLE_SIZES[0] <= size <= _TOLERABLE_SIZES[1]:
                return ""
            rate = f"rejects valid moments about {size:.0%} of the time"
        return Message(
            f"The moments are many for the {self.unit}s: with {counted(restrictions, 'restriction')}, the "
            f"asymptotic 5% J test {rate}, and other tests may mislead too. ",
            Spelled(f"{type(self.cov).__name__}(finite_sample=True)", "--finite-sample"),
            " allows for that.",
        )

    @property
    def rank_limit(self) -> Numeric:
        """S has no usable inverse for this many moments or more."""
        return math.inf

    def why_singular(self, n_moments: int) -> str:
        """A clause such as ``"too few clusters: 5 for 8 moments"``; ``""`` if there are enough."""
        if self.rank_limit > n_moments:
            return ""
        return f"too few {self.unit}s: {int(self.rank_limit):,} for {counted(n_moments, 'moment')}"

    @property
    def why_no_inverse(self) -> str:
        """What to say of an S that turned out to have no Cholesky factor."""
        return SINGULAR

    def residual_df(self, n_columns: int) -> int:
        """The denominator's degrees of freedom of a small-sample test in a regression on so many columns."""
        return int(self.nobs) - n_columns - self.n_absorbed

    def corrected_nobs(self, n_columns: Numeric) -> Numeric:
        """What stands for n in that test's Wald statistic, as in Stata."""
        return self.nobs - n_columns - self.n_absorbed

    def held_out_nobs(self, n_controls: int) -> Numeric:
        """What stands for n in a split sample's test, whose S is taken under the null."""
        return self.divisor if self._finite_sample else self.nobs - n_controls - self.n_absorbed

    def small_sample(self, n_params: int) -> tuple[float, int]:
        """Stata's factor on an estimate's covariance, and Student's degrees of freedom."""
        return float(self.divisor) / float(self.corrected_nobs(n_params)), self.residual_df(n_params)

    @property
    def label(self) -> str:
        return self.cov.label

    @property
    def j_name(self) -> str:
        return f"Hansen J ({'centred' if self.center else 'uncentred'})"

    @property
    def reported_bandwidth(self) -> float | None:
        return None

    def notes(self, size: int, closed_gaps: bool) -> tuple[str, ...]:
        """Warnings for a fit on ``size`` moments. ``closed_gaps``: rows were dropped between others."""
        return ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spherical(LongRun):
    """Homoskedastic errors. S is the residual variance times Z'Z / n, so each back end forms it itself."""

    def __call__(self, moments: MomentRows) -> Array:
        raise NotImplementedError("A homoskedastic S needs the residuals and the instruments apart.")

    def doubt_of_asymptotics(self, restrictions: int) -> str:
        return ""

    @property
    def j_name(self) -> str:
        return "Sargan"
