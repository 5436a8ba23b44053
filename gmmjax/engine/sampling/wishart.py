"""The QR factors of an n x m matrix of standard normals. They are independent, so R can be drawn alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from gmmjax.engine.arrays import Array


def bartlett_factor(key: Array, n: Array, order: int) -> Array:
    """The triangle R of the matrix's QR factorisation: R'R is Wishart with n > order degrees of freedom."""
    normal_key, diagonal_key = jax.random.split(key)
    above = np.triu_indices(order, 1)
    diagonal = jnp.sqrt(chi_square(diagonal_key, n - jnp.arange(order, dtype=float)))
    entries = jnp.concatenate([jnp.zeros(1), diagonal, jax.random.normal(normal_key, (len(above[0]),))])
    source = np.zeros((order, order), np.int32)
    source[np.diag_indices(order)] = 1 + np.arange(order)
    source[above] = 1 + order + np.arange(len(above[0]))
    # Without the barrier XLA would draw a normal for every cell of the square, and not in a vector loop.
    return lax.optimization_barrier(entries)[source]


def chi_square(key: Array, df: Array) -> Array:
    """Marsaglia and Tsang's (2000) exact method, for df of 2 or more; NaN below that.

    ``jax.random.gamma`` does the same with a key for each element, which doubles a study's compile time.
    """
    d = df / 2 - 1 / 3

    # NaN marks a draw not yet accepted. A separate flag could disagree, as XLA may round one test two ways.
    def pending(values: jax.Array) -> jax.Array:
        return jnp.isnan(values) & (df >= 2) & (df < jnp.inf)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, values = state
        x, a, b = jax.random.normal(jax.random.fold_in(key, count), (3, *df.shape))
        step = x / jnp.sqrt(9 * d)
        # Half a chi-square(2) is minus the logarithm of a uniform draw.
        accepted = -(a**2 + b**2) / 2 < x**2 / 2 + d * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        return count + 1, jnp.where(pending(values) & accepted, 2 * d * (1 + step) ** 3, values)

    start = (jnp.uint32(0), jnp.full_like(d, jnp.nan))
    return lax.while_loop(lambda state: pending(state[1]).any(), attempt, start)[1]


def orthonormal_frame(key: Array, n: int, order: int) -> Array:
    """The factor Q: uniform over n x m matrices with orthonormal columns."""
    normals = jax.random.normal(key, (n, order))
    root = jnp.linalg.cholesky(normals.T @ normals)
    return normals @ solve_triangular(root, jnp.eye(order), lower=True).T
