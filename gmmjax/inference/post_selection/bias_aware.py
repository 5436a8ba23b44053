"""Intervals that allow for a bias of known largest size (Armstrong and Kolesar, 2021)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from gmmjax.criteria.base import Criterion
from gmmjax.criteria.focus.target import Target
from gmmjax.criteria.focus.worst_case import WorstCase
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.errors import InputError, Spelled
from gmmjax.inference.interval import Chosen, Interval, reported_covariance

_BISECTIONS = 52


def half_length(bias: Numeric, std_error: Numeric, level: float, df: Numeric | None = None) -> Array:
    """The h at which an error of ``bias + std_error * T`` lies in [-h, h] with probability ``level``.

    T is normal, or Student's t with ``df``. For the normal law, (h / std_error)^2 is a quantile of the
    noncentral chi-square(1).

    >>> half_length(np.array([0.0, 1.0, 50.0]), 1.0, 0.95).round(3)
    array([ 1.96 ,  2.646, 51.645])
    """
    xp = namespace(bias, std_error, df)
    special = scipy.special if xp is np else jax.scipy.special
    ratio = xp.asarray(bias / std_error)

    def cdf(x: Array) -> Array:
        if df is None:
            return special.ndtr(x)
        return (1 + xp.sign(x) * special.betainc(0.5, df / 2, x**2 / (df + x**2))) / 2

    def narrowed(step: Numeric, angle: Array) -> Array:
        """Bisect on the arctangent of (h - bias) / std_error, whose range is finite."""
        beyond = xp.tan(angle)
        too_short = cdf(beyond) - cdf(-beyond - 2 * ratio) < level
        return angle + xp.where(too_short, 1, -1) * np.pi / 4 * 0.5**step

    angle = xp.zeros_like(ratio)
    if xp is np:
        for step in range(_BISECTIONS):
            angle = narrowed(step, angle)
    else:
        angle = jax.lax.fori_loop(0, _BISECTIONS, narrowed, angle)
    return bias + std_error * xp.tan(angle)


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
        names, p = context.names, fit.n_params
        targets = [Target(name) for name in dict.fromkeys([*names.params, criterion.target])]
        bias, variance = (part[:, 0] for part in criterion._risks(context, targets).of(fit.included[:, None]))
        reported, df = reported_covariance(chosen.model, context.problem.method, fit)
        small_sample = reported[0, 0] / (fit.variance[0, 0] / fit.nobs)
        reach = half_length(bias, jnp.sqrt(small_sample * variance), chosen.level, df)
        measures = {"width": 2 * reach[:p]}
        if chosen.truth is not None:
            measures["coverage"] = jnp.abs(fit.params - chosen.truth) <= reach[:p]
        for target in targets[p:]:
            measures["target_width"] = 2 * reach[p]
            if (error := target.error(names, fit.params, chosen.truth)) is not None:
                measures["target_coverage"] = jnp.abs(error) <= reach[p]
        return {f"bias_aware_{name}": value for name, value in measures.items()}
