"""Assumptions about the covariance S of the moments."""

from dataclasses import KW_ONLY, dataclass, field

from gmmjax.choices.validation import one_of, positive, resolve

KERNELS = ("bartlett", "parzen", "quadratic_spectral")


@dataclass(frozen=True)
class Covariance:
    """Base of the covariance choices."""

    #: Whether it was given as a string, which leaves its conventions to the model.
    _by_name: bool = field(default=False, init=False, repr=False, compare=False)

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
    finite_sample
        Allow for the error in S, which matters when the moments are many for the rows: p-values, intervals
        and criteria then take Hotelling's law in place of the chi-square. Statistics do not change.
    """

    center: bool = True
    _: KW_ONLY
    finite_sample: bool = False


@dataclass(frozen=True)
class Cluster(Covariance):
    """Any dependence within the model's ``clusters`` (``"cluster"``), which may go one way or two.

    Parameters
    ----------
    center
        As for :class:`Robust`.
    finite_sample
        Use laws that hold with few clusters, and count clusters in the criteria's penalties. ``False`` gives
        the asymptotic figures that other packages print, and counts rows.
    """

    center: bool = True
    _: KW_ONLY
    finite_sample: bool = True


@dataclass(frozen=True)
class HAC(Covariance):
    """Serial correlation along the model's ``time``, or else its row order (``"hac"``).

    On a panel, which has ``unit`` and ``time``, these are Driscoll and Kraay's weights: each period's moments
    are added up first, so the units may depend on one another too.

    Parameters
    ----------
    kernel
        ``"bartlett"``, ``"parzen"`` or ``"quadratic_spectral"``.
    bandwidth
        Lag j has weight k(j / bandwidth), as in R and Stata; linearmodels' Bartlett 4 is 5 here.
        ``None`` takes Andrews' AR(1) rule on all the model's moments, so every set shares one bandwidth.
    center, finite_sample
        As for :class:`Robust`. A wider bandwidth leaves fewer independent periods.
    """

    kernel: str = "bartlett"
    bandwidth: float | None = None
    center: bool = True
    _: KW_ONLY
    finite_sample: bool = False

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
