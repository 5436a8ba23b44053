"""What every covariance knows. The base class is that of independent rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax

from gmmjax.choices.covariances import Covariance
from gmmjax.engine.arrays import Array, Numeric
from gmmjax.engine.covariance.layout import Layout
from gmmjax.errors import counted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRun:
    """A covariance option on one sample. It maps rows of moments (n, m) to their S (m, m), with divisor n."""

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

    def __call__(self, moments: Array) -> Array:
        return self._sum_of_products(self._centred(moments) if self.center else moments) / self.nobs

    def _sum_of_products(self, moments: Array) -> Array:
        return moments.T @ moments

    def _centred(self, moments: Array) -> Array:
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

    def tuned(self, pilot: Callable[[], Array]) -> Self:
        """Ready to be called. ``pilot`` gives the rows of all the moments, if they are needed."""
        return self

    @property
    def rank_limit(self) -> Numeric:
        """S has no usable inverse for this many moments or more."""
        return math.inf

    def why_singular(self, n_moments: int) -> str:
        """A clause such as ``"too few clusters: 5 for 8 moments"``; ``""`` if there are enough."""
        if self.rank_limit > n_moments:
            return ""
        return f"too few {self.unit}s: {int(self.rank_limit):,} for {counted(n_moments, 'moment')}"

    def residual_df(self, n_columns: int) -> int:
        """The denominator's degrees of freedom of a small-sample test in a regression on so many columns."""
        return int(self.nobs) - n_columns - self.n_absorbed

    def corrected_nobs(self, n_columns: Numeric) -> Numeric:
        """What stands for n in that test's Wald statistic, as in Stata."""
        return self.nobs - n_columns - self.n_absorbed

    def small_sample(self, n_params: int) -> tuple[float, int]:
        """Stata's factor on an estimate's covariance, and Student's degrees of freedom."""
        return int(self.nobs) / float(self.corrected_nobs(n_params)), self.residual_df(n_params)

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

    def __call__(self, moments: Array) -> Array:
        raise NotImplementedError("A homoskedastic S needs the residuals and the instruments apart.")

    @property
    def j_name(self) -> str:
        return "Sargan"
