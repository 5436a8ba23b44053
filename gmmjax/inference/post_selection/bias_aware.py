"""Intervals that allow for a bias of known largest size (Armstrong and Kolesar, 2021)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from gmmjax.choices.method import Method
from gmmjax.criteria.base import Criterion
from gmmjax.criteria.focus.target import Target
from gmmjax.criteria.focus.worst_case import WorstCase
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.errors import InputError, Spelled
from gmmjax.inference.interval import Chosen, Interval, Wald

#: The normal law has no mass, in float64, beyond twice the first step.
_FIRST_STEP, _BISECTIONS = 5.0, 54


def half_length(bias: Numeric, std_error: Numeric, level: float) -> Array:
    """The h at which a normal error with this bias and spread lies in [-h, h] with probability ``level``.

    (h / std_error)^2 is a quantile of the noncentral chi-square(1), which JAX lacks.

    >>> half_length(np.array([0.0, 1.0, 50.0]), 1.0, 0.95).round(3)
    array([ 1.96 ,  2.646, 51.645])
    """
    xp = namespace(bias, std_error)
    cdf = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
    ratio = xp.asarray(bias / std_error)

    def narrowed(step: Numeric, beyond: Array) -> Array:
        """Bisect on (h - bias) / std_error."""
        too_short = cdf(beyond) - cdf(-beyond - 2 * ratio) < level
        return beyond + xp.where(too_short, _FIRST_STEP, -_FIRST_STEP) * 0.5**step

    beyond = xp.zeros_like(ratio)
    if xp is np:
        for step in range(_BISECTIONS):
            beyond = narrowed(step, beyond)
    else:
        beyond = jax.lax.fori_loop(0, _BISECTIONS, narrowed, beyond)
    return bias + std_error * beyond


def widened(std_error: Numeric, critical: Numeric, level: float) -> Numeric:
    """The spread at which a normal interval is as long as one with this ``critical`` value of the t ratio.

    So few clusters and ``small_sample`` widen a bias-aware interval as they do an ordinary one.
    """
    return std_error * critical / float(scipy.special.ndtri((1 + level) / 2))


def uses_own_variance(method: Method) -> bool:
    """Windmeijer's correction belongs to one set's two steps, so the S that all sets share cannot give it."""
    return method.cov_form == "windmeijer"


def as_worst_case(criterion: Criterion | None) -> WorstCase:
    if not isinstance(criterion, WorstCase):
        after = "a fixed set" if criterion is None else criterion.label
        raise InputError(
            f"A bias-aware interval needs bounds, and a choice that ignores the estimates, not {after}. Use ",
            Spelled("WorstCase(target, bounds)", "--criterion worst_case"),
            " alone.",
        )
    return criterion


@dataclass(frozen=True)
class BiasAware(Interval):
    """The interval after :class:`WorstCase`, for each parameter and for a target that is something else."""

    def _measures(self, chosen: Chosen) -> dict[str, Array]:
        criterion, context, fit = as_worst_case(chosen.criterion), chosen.context, chosen.fit
        if chosen.kappa is not None:
            raise InputError("A bias-aware interval is for one selected set, not an average. Use Select.")
        names, p, method = context.names, fit.n_params, context.problem.method
        targets = [Target(name) for name in dict.fromkeys([*names.params, criterion.target])]
        # A study knows neither the true value nor the estimate of a control's coefficient.
        targets = [target for target in targets if not target.reads_controls(names)]
        bias, variance = (part[:, 0] for part in criterion._risks(context, targets).of(fit.included[:, None]))
        plain = fit.variance / fit.nobs
        if uses_own_variance(method):
            slopes = jnp.stack(
                [jax.grad(partial(one.error, names))(fit.params, fit.params) for one in targets]
            )
            variance = jnp.diag(slopes @ plain @ slopes.T)
        critical = Wald()._measures(chosen)["width"][0] / (2 * jnp.sqrt(plain[0, 0]))
        reach = half_length(bias, widened(jnp.sqrt(variance), critical, chosen.level), chosen.level)
        measures = {"width": 2 * reach[:p]}
        if chosen.truth is not None:
            measures["coverage"] = jnp.abs(fit.params - chosen.truth) <= reach[:p]
        for target in targets[p:]:
            measures["target_width"] = 2 * reach[p]
            if (error := target.error(names, fit.params, chosen.truth)) is not None:
                measures["target_coverage"] = jnp.abs(error) <= reach[p]
        return {f"bias_aware_{name}": value for name, value in measures.items()}
