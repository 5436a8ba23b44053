"""Assumptions about the covariance S of the moments."""

from dataclasses import dataclass

from gmmjax.choices.validation import one_of, positive, resolve

KERNELS = ("bartlett", "parzen", "quadratic_spectral")


@dataclass(frozen=True)
class Covariance:
    """Base of the covariance choices."""

    @property
    def label(self) -> str:
        """The name used in summaries."""
        return type(self).__name__.lower() + self._centring

    @property
    def _centring(self) -> str:
        center = getattr(self, "center", None)
        return "" if center is None else ", centred" if center else ", uncentred"


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """``S = s2 Z'Z / n`` (``"homoskedastic"``). Two-step GMM is then 2SLS, and J is Sargan's."""


@dataclass(frozen=True)
class Robust(Covariance):
    """Independent rows with any variances (``"robust"``).

    Parameters
    ----------
    center
        Subtract the moments' means first, which keeps J powerful against invalid moments.
    """

    center: bool = True


@dataclass(frozen=True)
class Cluster(Covariance):
    """Any dependence within the model's ``clusters`` (``"cluster"``).

    Parameters
    ----------
    center
        As for :class:`Robust`.
    """

    center: bool = True


@dataclass(frozen=True)
class HAC(Covariance):
    """Serial correlation along the model's ``time``, or else its row order (``"hac"``).

    Parameters
    ----------
    kernel
        ``"bartlett"``, ``"parzen"`` or ``"quadratic_spectral"``.
    bandwidth
        Lag j has weight k(j / bandwidth), as in R and Stata; linearmodels' Bartlett 4 is 5 here.
        ``None`` takes Andrews' AR(1) rule on all the model's moments, so every set shares one bandwidth.
    center
        As for :class:`Robust`.
    """

    kernel: str = "bartlett"
    bandwidth: float | None = None
    center: bool = True

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, KERNELS)
        if self.bandwidth is not None:
            positive("bandwidth", self.bandwidth)

    @property
    def label(self) -> str:
        return f"HAC ({self.kernel.replace('_', ' ')}){self._centring}"


COVARIANCES = {"homoskedastic": Homoskedastic, "robust": Robust, "cluster": Cluster, "hac": HAC}


def as_covariance(value: Covariance | str) -> Covariance:
    return resolve("cov", value, Covariance, COVARIANCES)
