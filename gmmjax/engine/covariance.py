"""The covariance S of moment conditions: robust, clustered and HAC. NumPy or JAX arrays."""

import math
from dataclasses import dataclass, field, replace

import jax

from gmmjax.choices.covariances import HAC, Cluster, Covariance
from gmmjax.engine.arrays import Array, group_sums, namespace

#: Up to this many lags, adding them one by one beats the Fourier transform.
_DIRECT_LAGS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """Where each row sits among clusters and in time."""

    #: Codes from 0 to ``n_clusters - 1``.
    clusters: Array = None
    #: Periods from 0 to ``n_periods - 1``; ``None`` means row order without gaps.
    periods: Array = None
    #: 1 for a real row and 0 for the all-zero padding of a resample; ``None`` means no padding.
    present: Array = None
    n_clusters: int = field(default=0, metadata={"static": True})
    n_periods: int = field(default=0, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRun:
    """Maps rows of moments (n, m) to their S (m, m), with divisor n."""

    layout: Layout
    bandwidth: Array
    cov: Covariance = field(metadata={"static": True})

    @classmethod
    def of(cls, cov: Covariance, layout: Layout, pilot: Array = None) -> "LongRun":
        """``pilot`` holds the moments that an automatic bandwidth is taken from."""
        bandwidth = getattr(cov, "bandwidth", 1.0)
        if isinstance(cov, HAC) and bandwidth is None:
            xp = namespace(pilot)
            centred = cls(layout, 1.0, replace(cov, center=True))._units(pilot)[0]
            spread = xp.sqrt((centred**2).mean(0))
            bandwidth = andrews_bandwidth(centred / xp.where(spread > 0, spread, 1), cov.kernel)
        return cls(layout, bandwidth * 1.0, cov)

    def centred(self, center: bool) -> "LongRun":
        return replace(self, cov=replace(self.cov, center=center)) if hasattr(self.cov, "center") else self  # type: ignore[call-arg]

    def n_clusters(self) -> Array:
        """How many clusters hold a row; infinite unless S is clustered."""
        layout = self.layout
        if not isinstance(self.cov, Cluster):
            return math.inf
        present = namespace(layout).ones(len(layout.clusters)) if layout.present is None else layout.present
        return (group_sums(present[:, None], layout.clusters, layout.n_clusters) > 0).sum()

    def __call__(self, moments: Array) -> Array:
        units, nobs = self._units(moments)
        if not isinstance(self.cov, HAC):
            return units.T @ units / nobs
        total = units.T @ self._smoothed(units, self.cov)
        return (total + total.T) / (2 * nobs)

    def _units(self, moments: Array) -> tuple[Array, Array]:
        """The rows, cluster totals or periods whose products make up S, and n."""
        layout = self.layout
        present = 1 if layout.present is None else layout.present[:, None]
        nobs = moments.shape[0] if layout.present is None else layout.present.sum()
        if getattr(self.cov, "center", False):
            moments = moments - present * moments.sum(0) / nobs
        if isinstance(self.cov, Cluster):
            return group_sums(moments, layout.clusters, layout.n_clusters), nobs
        if isinstance(self.cov, HAC) and layout.periods is not None:
            return group_sums(moments, layout.periods, layout.n_periods), nobs
        return moments, nobs

    def _smoothed(self, series: Array, cov: HAC) -> Array:
        """Each period plus twice its kernel-weighted past."""
        xp = namespace(series, self.bandwidth)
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


def kernel_weights(x: Array, kernel: str) -> Array:
    """k(x) for x > 0."""
    xp = namespace(x)
    if kernel == "bartlett":
        return xp.maximum(1 - x, 0)
    if kernel == "parzen":
        return xp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * xp.maximum(1 - x, 0) ** 3)
    angle = 6 * math.pi * x / 5
    return 3 * (xp.sin(angle) / angle - xp.cos(angle)) / angle**2


def andrews_bandwidth(series: Array, kernel: str) -> Array:
    """Andrews' (1991) plug-in bandwidth, from an AR(1) for each column, equally weighted. At least 1."""
    xp = namespace(series)
    past, now = series[:-1] - series[:-1].mean(0), series[1:] - series[1:].mean(0)
    rho = xp.clip((past * now).sum(0) / xp.maximum((past**2).sum(0), 1e-300), -0.97, 0.97)
    weight = ((now - rho * past) ** 2).mean(0) ** 2 / (1 - rho) ** 4
    if kernel == "bartlett":
        constant, power, curvature = 1.1447, 1 / 3, 4 * rho**2 / (1 - rho**2) ** 2
    else:
        constant, power, curvature = (
            (2.6614 if kernel == "parzen" else 1.3221),
            1 / 5,
            4 * rho**2 / (1 - rho) ** 4,
        )
    alpha = (weight * curvature).sum() / xp.maximum(weight.sum(), 1e-300)
    return xp.maximum(constant * (alpha * series.shape[0]) ** power, 1.0)
