"""Serial correlation: HAC covariances, and the rule for their bandwidth."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from gmmjax.choices.covariances import HAC
from gmmjax.engine.arrays import Array, Numeric, group_sums, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.moment_rows import MomentRows, StreamedMoments
from gmmjax.errors import InputError, Message, Option, Spelled

#: Up to this many lags, adding them one by one beats the Fourier transform.
_DIRECT_LAGS = 12
#: The integral of each kernel's square. S varies as if from T / (bandwidth * this) independent periods.
_SQUARE_INTEGRALS = {"bartlett": 2 / 3, "parzen": 151 / 280, "quadratic_spectral": 1.0}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Serial(LongRun):
    """S from each period's moments and their kernel-weighted lags. On a panel it is Driscoll and Kraay's."""

    cov: HAC = field(metadata={"static": True})

    dependence = "time"
    unit = "period"
    more_units = "Add periods"

    def _sum_of_products(self, moments: Array) -> Array:
        series = self._by_period(moments)
        total = series.T @ self._smoothed(series)
        return (total + total.T) / 2

    def _sum_in_blocks(self, moments: StreamedMoments) -> Array:
        """A few columns at a time, since a kernel may reach back over every period."""
        periods = slice(None) if self.layout.periods is None else self.layout.periods
        # An automatic bandwidth is a plain number here, so the lags beyond it can be skipped.
        fixed = replace(self, cov=replace(self.cov, bandwidth=float(self.bandwidth)))
        smoothed = (fixed._smoothed(self._by_period(block))[periods] for block in moments.column_blocks())
        total = np.hstack([moments.crossed(np.asarray(block)) for block in smoothed])
        return (total + total.T) / 2

    def _by_period(self, moments: Array) -> Array:
        layout = self.layout
        return moments if layout.periods is None else group_sums(moments, layout.periods, layout.n_periods)

    def _smoothed(self, series: Array) -> Array:
        """Each period plus twice its kernel-weighted past."""
        xp, cov = namespace(series, self.bandwidth), self.cov
        length = series.shape[0]
        lags = length - 1
        if cov.bandwidth is not None and cov.kernel != "quadratic_spectral":
            lags = min(lags, math.ceil(cov.bandwidth) - 1)
        weights = 2 * kernel_weights(xp.arange(1, lags + 1) / self.bandwidth, cov.kernel).astype(series.dtype)
        if lags <= _DIRECT_LAGS:
            padded = xp.pad(series, ((lags, 0), (0, 0)))
            return sum((weights[j] * padded[lags - j - 1 : -j - 1] for j in range(lags)), series)
        size = 1 << (length + lags).bit_length()
        response = xp.fft.rfft(xp.pad(weights, (1, 0)), size)[:, None]
        return series + xp.fft.irfft(xp.fft.rfft(series, size, axis=0) * response, size, axis=0)[:length]

    @property
    def needs_pilot(self) -> bool:
        return self.cov.bandwidth is None

    def tuned(self, pilot: Callable[[], MomentRows]) -> Self:
        if self.cov.bandwidth is not None:
            return replace(self, bandwidth=float(self.cov.bandwidth))
        moments = self._centred(pilot())
        blocks = moments.column_blocks() if isinstance(moments, StreamedMoments) else [moments]
        return replace(self, bandwidth=andrews_bandwidth(map(self._by_period, blocks), self.cov.kernel))

    @property
    def _is_panel(self) -> bool:
        return self.layout.units is not None

    def check_layout(self) -> None:
        if self._is_panel and self.layout.periods is None:
            remedy = Spelled("Build the model with time=...", "Give --time COLUMN.")
            raise InputError(Option("cov", "hac"), " on a panel needs its periods. ", remedy)

    @property
    def _counts_groups(self) -> bool:
        return self._is_panel

    @property
    def _n_groups(self) -> Numeric:
        return self.layout.n_occupied(self.layout.periods, self.layout.n_periods)

    @property
    def _independent_units(self) -> Numeric:
        spanned = self.bandwidth * _SQUARE_INTEGRALS[self.cov.kernel]
        periods = self.sample_size if self._is_panel else self.divisor
        return periods / namespace(spanned).maximum(spanned, 1)

    @property
    def rank_limit(self) -> Numeric:
        if self._finite_sample:
            return self._independent_units
        return self.sample_size if self._is_panel else math.inf

    @property
    def label(self) -> str:
        return self.cov.label.replace("HAC", "Driscoll-Kraay") if self._is_panel else self.cov.label

    @property
    def reported_bandwidth(self) -> float:
        return float(self.bandwidth)

    def notes(self, size: int, closed_gaps: bool) -> tuple[str, ...]:
        neighbours = "HAC treats the rows on either side of a dropped row as neighbours. Pass "
        return (Message(neighbours, Option("time"), " to count the gaps."),) * closed_gaps


def kernel_weights(x: Array, kernel: str) -> Array:
    """k(x) for x > 0."""
    xp = namespace(x)
    if kernel == "bartlett":
        return xp.maximum(1 - x, 0)
    if kernel == "parzen":
        return xp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * xp.maximum(1 - x, 0) ** 3)
    angle = 6 * math.pi * x / 5
    return 3 * (xp.sin(angle) / angle - xp.cos(angle)) / angle**2


def andrews_bandwidth(blocks: Iterable[Array], kernel: str) -> Array:
    """Andrews' (1991) plug-in bandwidth, from an AR(1) for each column of the blocks. At least 1."""
    slopes, variances, lengths = zip(*map(_autoregressions, blocks), strict=True)
    xp = namespace(slopes)
    rho = xp.concatenate(slopes)
    weight = xp.concatenate(variances) ** 2 / (1 - rho) ** 4
    if kernel == "bartlett":
        constant, power, curvature = 1.1447, 1 / 3, 4 * rho**2 / (1 - rho**2) ** 2
    else:
        constant, power, curvature = (
            (2.6614 if kernel == "parzen" else 1.3221),
            1 / 5,
            4 * rho**2 / (1 - rho) ** 4,
        )
    alpha = (weight * curvature).sum() / xp.maximum(weight.sum(), 1e-300)
    return xp.maximum(constant * (alpha * lengths[0]) ** power, 1.0)


def _autoregressions(series: Array) -> tuple[Array, Array, int]:
    """Each column's slope and residual variance, once it has a mean square of 1; and the periods."""
    xp = namespace(series)
    spread = xp.sqrt((series**2).mean(0))
    series = series / xp.where(spread > 0, spread, 1)
    past, now = series[:-1] - series[:-1].mean(0), series[1:] - series[1:].mean(0)
    rho = xp.clip((past * now).sum(0) / xp.maximum((past**2).sum(0), 1e-300), -0.97, 0.97)
    return rho, ((now - rho * past) ** 2).mean(0), len(series)
