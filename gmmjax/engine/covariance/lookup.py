"""From a covariance option to the class that carries it out."""

from gmmjax.choices.covariances import HAC, Cluster, Covariance, Homoskedastic, Robust
from gmmjax.engine.covariance.base import LongRun, Spherical
from gmmjax.engine.covariance.clustered import Clustered
from gmmjax.engine.covariance.serial import Serial

_KINDS: dict[type, type[LongRun]] = {
    Homoskedastic: Spherical,
    Robust: LongRun,
    Cluster: Clustered,
    HAC: Serial,
}


def kind_of(cov: Covariance) -> type[LongRun]:
    for option in type(cov).__mro__:
        if option in _KINDS:
            return _KINDS[option]
    raise NotImplementedError(f"No module of gmmjax.engine.covariance handles {cov!r}.")
