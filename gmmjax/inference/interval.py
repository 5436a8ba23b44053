"""The intervals that a study judges on each replication, and the ordinary Wald one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit, reported_variance
from gmmjax.models.base import Model
from gmmjax.models.units import wald_law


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
        model, method, fit = chosen.model, chosen.context.problem.method, chosen.fit
        covariance, df = reported_covariance(model, method, fit)
        # A value for every number of restrictions keeps the quantiles out of the compiled code.
        every = np.arange(len(fit.included) - fit.n_params + 1)
        long_run = model._covariance(method.cov).at_bandwidth(fit.bandwidth)
        n_direct = model._n_direct(every + fit.n_params)
        law = wald_law(long_run, method, len(model.param_names) + n_direct, fit.j_stat, every)

        def critical(restrictions: int) -> Array:
            if df is not None and not long_run.law.is_finite:
                from scipy.special import fdtri

                left = long_run.residual_df(len(model.param_names) + n_direct)
                values = restrictions * fdtri(restrictions, left, chosen.level)
            else:
                values = law.critical(chosen.level, restrictions)
            return jnp.broadcast_to(values, every.shape)[fit.size - fit.n_params].astype(covariance.dtype)

        reach = jnp.sqrt(critical(1) * jnp.diag(covariance))
        if chosen.truth is None:
            return {"width": 2 * reach}
        error = chosen.fit.params - chosen.truth
        measures: dict[str, Array] = {"coverage": jnp.abs(error) <= reach, "width": 2 * reach}
        if len(error) > 1:
            wald = error @ linalg.solve(covariance, error[:, None], floor=jnp.zeros(())).x[:, 0]
            measures["joint_coverage"] = wald <= critical(len(error))
        return measures


def reported_covariance(model: Model, method: Method, fit: SetFit) -> tuple[Array, int | None]:
    """The covariance of one set's ``params``, and Student's degrees of freedom under ``small_sample``."""
    scale, df = model._small_sample(method)
    return reported_variance(fit, scale), df
