"""Quantiles for Hotelling's law. JAX lacks them, and the number of clusters may be traced."""

from functools import lru_cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, Numeric, namespace

#: The terms of the Chebyshev series that stands in for the special functions, which cost far more than a fit.
_TERMS = 24
#: The series reaches p-values of about exp(-450). Beyond them the map is all but a straight line.
_DEEPEST_TAIL = 450
_HALVINGS = 50
_NEWTON_STEPS = 6


def special(*values: Any) -> ModuleType:
    """SciPy's special functions, or JAX's if any value is a JAX array."""
    if namespace(values) is jnp:
        return jax.scipy.special
    import scipy.special

    return scipy.special


def beta_quantile(level: float, a: Numeric, b: Numeric) -> Array:
    if namespace(a, b) is np:
        return special().betaincinv(a, b, level)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jax.scipy.special.betainc(a, b, jax.nn.sigmoid(middle)) > level
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    reach = jnp.full(jnp.broadcast_shapes(jnp.shape(a), jnp.shape(b)), 40.0)
    return jnp.where(b > 0, jax.nn.sigmoid(lax.fori_loop(0, _HALVINGS, halve, (-reach, reach))[0]), jnp.nan)


def chi2_with_same_tail(u: Array, df: Array, units: Numeric, series: Array) -> Array:
    """The chi-square(df) value that is as far out as u = -ln(1 - B), for B ~ Beta(df / 2, (G - df) / 2)."""
    xp = namespace(u, df, series)
    reach, *terms = xp.asarray(series)[:, xp.clip(xp.asarray(df).astype(np.int32), 1, series.shape[1]) - 1]
    covered = xp.minimum(u, reach)
    x = 2 * xp.log1p(covered) / xp.log1p(reach) - 1
    last, before = terms[-1], 0.0
    for term in terms[-2:0:-1]:
        last, before = term + 2 * x * last - before, last
    return covered * (terms[0] + x * last - before) + (u - covered) * (units - df)


def chi2_series(units: Numeric, most_df: int) -> Array:
    """For each df, the largest u covered and then the Chebyshev terms of the value over u, in ln(1 + u)."""
    return _series(units, most_df) if namespace(units) is jnp else _known_series(float(units), most_df).copy()


@lru_cache(maxsize=32)
def _known_series(units: float, most_df: int) -> Array:
    return _series(units, most_df)


def _series(units: Numeric, most_df: int) -> Array:
    xp, functions, a = namespace(units), special(units), np.arange(1, most_df + 1) / 2
    # A set with as many restrictions as units fails, so its column need only be finite.
    b = xp.where(units / 2 > a, units / 2 - a, 0.5).astype(float)
    reach = xp.log1p(a / b) + _DEEPEST_TAIL / b
    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    u = xp.expm1(xp.log1p(reach) * (np.cos(angles)[:, None] + 1) / 2)
    upper = u > xp.log1p(a / b)
    # Each node takes its smaller tail, which does not round to 1.
    shapes = xp.where(upper, b, a), xp.where(upper, a, b)
    tail = functions.betainc(*shapes, xp.where(upper, xp.exp(-u), -xp.expm1(-u)))
    # Where a tail underflows, its leading term gives the value.
    log_beta = functions.gammaln(a) + functions.gammaln(b) - functions.gammaln(a + b)
    near_zero = u * xp.exp((functions.gammaln(a) - log_beta) / a)
    far_out = _gamma_quantile(a, xp.exp(-b * u - xp.log(b) - log_beta), upper)
    exact = _gamma_quantile(a, xp.maximum(tail, 1e-290), upper)
    half = xp.where(tail > 1e-290, exact, xp.where(upper, far_out, near_zero))
    basis = np.cos(np.arange(_TERMS)[:, None] * angles) * np.r_[1, [2] * (_TERMS - 1)][:, None] / _TERMS
    return xp.concatenate([reach[None], basis @ (2 * half / u)])


def _gamma_quantile(a: np.ndarray, tail: Array, upper: Array) -> Array:
    """Where the Gamma(a) law has this much above it, or below it unless ``upper``."""
    if namespace(tail) is np:
        return np.where(upper, special().gammainccinv(a, tail), special().gammaincinv(a, tail))
    functions, depth, sign = jax.scipy.special, -jnp.log(tail), jnp.where(upper, 1, -1)
    # Wilson and Hilferty's approximation, held within bounds that are sharp far out in either tail.
    cube_root = 1 - 1 / (9 * a) - sign * functions.ndtri(tail) / (3 * np.sqrt(a))
    least = jnp.where(upper, 1e-3, jnp.exp((functions.gammaln(a + 1) - depth) / a))
    start = jnp.clip(a * cube_root**3, least, a + jnp.sqrt(2 * a * depth) + depth)

    def newton(_: int, y: Array) -> Array:
        log_tail = jnp.log(jnp.where(upper, functions.gammaincc(a, y), functions.gammainc(a, y)))
        slope = jnp.exp(a * jnp.log(y) - y - functions.gammaln(a) - log_tail)
        return y * jnp.exp(sign * (log_tail + depth) / slope)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)
