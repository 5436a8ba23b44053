"""What NumPy and JAX spell differently.

Code that runs once for a data set takes either kind of array: NumPy for real data, which spares a
compilation for every new shape, and JAX inside a study.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.runtime.memo import one_call
from gmmjax.engine.runtime.settings import usual_settings

Array: TypeAlias = jax.Array | np.ndarray
#: One number, which may be traced, or an array of them.
Numeric: TypeAlias = Array | np.number | float
#: A condition, which may be traced, or an array of them.
Flag: TypeAlias = Array | np.bool | bool
P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host function with 64-bit JAX and the usual settings, leaving the caller's own alone."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), usual_settings(), one_call():
            return function(*args, **kwargs)

    return wrapper


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is a JAX array, else ``numpy``."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def each_row(function: Callable[[Array], T], rows: Array) -> T:
    """``jax.vmap``, or the same as a plain loop over NumPy's rows."""
    if namespace(rows) is jnp:
        return jax.vmap(function)(rows)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, rows))


def cast_floats(tree: T, dtype: Any) -> T:
    def cast(leaf: Array) -> Array:
        return (
            leaf.astype(dtype)
            if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            else leaf
        )

    return jax.tree.map(cast, tree)


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Add up the rows of ``values`` (n, m) by group."""
    if namespace(values, groups) is jnp:
        return jax.ops.segment_sum(values, groups, n_groups)
    return np.stack([np.bincount(groups, column, n_groups) for column in values.T], axis=1)


def chi2_sf(statistic: Numeric, df: Numeric) -> Array:
    """The upper tail of the chi-square law."""
    if namespace(statistic, df) is jnp:
        return jax.scipy.special.gammaincc(df / 2, jnp.maximum(statistic, 0) / 2)
    from scipy.special import chdtrc

    return chdtrc(df, np.maximum(statistic, 0))


def chi2_quantile(level: float, df: Numeric) -> Array:
    """The chi-square quantile, on the host."""
    from scipy.special import chdtri

    return chdtri(df, 1 - level)
