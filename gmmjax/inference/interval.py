"""The intervals that a study judges on each replication, and the ordinary Wald one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, chi2_quantile
from gmmjax.engine.records import SetFit
from gmmjax.models.base import Model


class Chosen(NamedTuple):
    """What a procedure settled on in one replication. Its arrays are traced."""

    model: Model
    context: Context
    #: ``None`` when the set was fixed in advance.
    criterion: Criterion | None
    fit: SetFit
    #: The true parameters (p,), without controls, or ``None``.
    truth: Array | None
    level: float
    key: Array
    #: Where ``fit.params`` averages the sets, the kappa of their exponential weights.
    kappa: float | None = None


@dataclass(frozen=True)
class Interval:
    """Base of the intervals."""

    def _measures(self, chosen: Chosen) -> dict[str, Array]:
        """Whether the interval covers the truth, if that is known, and how wide it is."""
        raise NotImplementedError


@dataclass(frozen=True)
class Wald(Interval):
    """The estimate plus or minus a multiple of its standard error."""

    def _measures(self, chosen: Chosen) -> dict[str, Array]:
        from scipy.special import fdtri

        covariance, df = reported_covariance(chosen.model, chosen.context.problem.method, chosen.fit)

        def critical(restrictions: int) -> float:
            if df is None:
                return float(chi2_quantile(chosen.level, restrictions))
            return restrictions * fdtri(restrictions, df, chosen.level)

        reach = np.sqrt(critical(1)) * jnp.sqrt(jnp.diag(covariance))
        if chosen.truth is None:
            return {"width": 2 * reach}
        error = chosen.fit.params - chosen.truth
        measures = {"coverage": jnp.abs(error) <= reach, "width": 2 * reach}
        if len(error) > 1:
            wald = error @ linalg.solve(covariance, error[:, None], floor=jnp.zeros(())).x[:, 0]
            measures["joint_coverage"] = wald <= critical(len(error))
        return measures


def reported_covariance(model: Model, method: Method, fit: SetFit) -> tuple[Array, int | None]:
    """The covariance of one set's ``params``, and Student's degrees of freedom under ``small_sample``."""
    scale, df = model._small_sample(method)
    return scale * fit.variance / fit.nobs, df
